"""Join the equations of many runs into one scaled program for IPOPT."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from polyopt.arrays import Floats, Indices
from polyopt.collocation.equations import Equations, Scatter
from polyopt.collocation.square import row_scales


@dataclass
class Part:
    equations: Equations
    start: Floats
    columns: Indices  # each variable's place in the program; -1 holds it at its start
    costs: dict[int, float] = field(
        default_factory=dict
    )  # rows that are no constraints, but weighted parts of the objective


@dataclass
class Shaped:
    """A further cost of some scaled variables, each on its own."""

    columns: Indices
    derivatives: Callable[[Floats], tuple[Floats, Floats, Floats]]  # of order 0, 1 and 2


_UNSHAPED = Shaped(np.empty(0, dtype=np.intp), lambda x: (x, x, x))


class JoinedProgram:
    """Minimise a sum of squares and the parts' costs, subject to every part's equations.

    The solver sees variables divided by `scales`, and rows whose largest derivative at the start is 1.

    Args:
        weights: Of each scaled variable's square.
        pulls: Of each scaled variable's squared distance from its start.
        damping: Adds to the Hessian's diagonal only. It shortens steps along directions that nothing
            determines, and does not move the optimum.
        factors: Of the rows, in place of those from the start.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        scales: Floats,
        lower: Floats,
        upper: Floats,
        weights: Floats,
        pulls: Floats,
        damping: Floats,
        factors: Floats | None = None,
        shaped: Shaped = _UNSHAPED,
    ) -> None:
        self._shaped = shaped
        self._parts = parts
        self._weights, self._pulls, self._damping = weights, pulls, damping
        self._kept = [np.flatnonzero(part.columns >= 0) for part in parts]
        self._offsets = np.cumsum([0] + [part.equations.rows for part in parts])
        self._costs = costs = {
            offset + row: cost
            for part, offset in zip(parts, self._offsets, strict=False)
            for row, cost in part.costs.items()
        }
        self._is_constraint = np.ones(self._offsets[-1], dtype=bool)
        self._is_constraint[list(costs)] = False
        self.rows = int(self._is_constraint.sum())
        self.on_iteration: Callable[[Floats], None] | None = None
        self.rescale(scales, lower, upper, factors)

    def rescale(self, scales: Floats, lower: Floats, upper: Floats, factors: Floats | None = None) -> None:
        """Restart with other scales. The patterns stay the same, so a prepared solver remains valid."""
        self._scales, self._factors = scales, np.ones(self._offsets[-1])
        self.restart(lower, upper)
        self._jacobian = self._scatter_jacobian()
        rows, columns = self._jacobian.pattern
        self._factors = (
            row_scales(self._all_derivatives(self.start), rows, len(self._factors)) if factors is None else factors
        )
        self._factors[list(self._costs)] = list(self._costs.values())
        matrix = self._jacobian.matrix
        matrix.data *= np.repeat(self._factors[rows], np.diff(matrix.indptr))
        self._latest.clear()
        self._in_jacobian, self._in_gradient = self._is_constraint[rows], np.flatnonzero(~self._is_constraint[rows])
        self.jacobian_pattern = (
            np.cumsum(self._is_constraint)[rows[self._in_jacobian]] - 1,
            columns[self._in_jacobian],
        )
        self._hessian = self._scatter_hessian(2 * (self._weights + self._pulls) + self._damping)
        self.hessian_pattern = self._hessian.pattern

    def restart(self, lower: Floats, upper: Floats) -> None:
        """Take up new bounds, and whatever has changed in the parts' start values."""
        self.lower, self.upper = lower / self._scales, upper / self._scales
        self.start = np.zeros(len(self._scales))
        for part, kept in zip(self._parts, self._kept, strict=True):
            self.start[part.columns[kept]] = part.start[kept]
        self.start /= self._scales
        self._latest: dict[str, tuple[Floats, Floats]] = {}

    def _scatter_jacobian(self) -> Scatter:
        entries, done = [], 0
        for part, offset in zip(self._parts, self._offsets, strict=False):
            rows, local = part.equations.jacobian_scatter.pattern
            kept = np.flatnonzero(part.columns[local] >= 0)
            columns = part.columns[local[kept]]
            entries.append((offset + rows[kept], columns, done + kept, self._scales[columns]))
            done += len(rows)
        return Scatter(entries, len(self._factors), done)

    def _scatter_hessian(self, diagonal: Floats) -> Scatter:
        squared = np.flatnonzero(diagonal)
        entries, done = [(squared, squared, np.zeros_like(squared), diagonal[squared])], 1
        shaped = self._shaped.columns
        entries.append((shaped, shaped, done + np.arange(len(shaped)), np.ones(len(shaped))))
        done += len(shaped)
        for part in self._parts:
            first, second = (part.columns[local] for local in part.equations.hessian_scatter.pattern)
            kept = np.flatnonzero((first >= 0) & (second >= 0))
            rows, columns = np.minimum(first, second)[kept], np.maximum(first, second)[kept]
            entries.append((rows, columns, done + kept, self._scales[rows] * self._scales[columns]))
            done += len(first)
        return Scatter(entries, len(self._scales), done)

    def split(self, x: Floats) -> list[Floats]:
        """Each part's own variables, in the model's units."""
        natural = x * self._scales
        variables = [part.start.copy() for part in self._parts]
        for w, part, kept in zip(variables, self._parts, self._kept, strict=True):
            w[kept] = natural[part.columns[kept]]
        return variables

    def _once(self, name: str, x: Floats, compute: Callable[[list[Floats]], Floats]) -> Floats:
        """The objective and the constraints come from the same evaluation."""
        if name not in self._latest or not np.array_equal(self._latest[name][0], x):
            self._latest[name] = (x.copy(), compute(self.split(x)))
        return self._latest[name][1]

    def _all_values(self, x: Floats) -> Floats:
        def compute(variables: list[Floats]) -> Floats:
            values = [part.equations.values(w) for part, w in zip(self._parts, variables, strict=True)]
            return self._factors * np.concatenate(values)

        return self._once("values", x, compute)

    def _all_derivatives(self, x: Floats) -> Floats:
        def compute(variables: list[Floats]) -> Floats:
            return self._jacobian([part.equations.jacobian(w) for part, w in zip(self._parts, variables, strict=True)])

        return self._once("derivatives", x, compute)

    def _shape(self, x: Floats, order: int) -> Floats:
        return self._shaped.derivatives(x[self._shaped.columns])[order]

    def squares(self, x: Floats) -> float:
        return float(self._weights @ x**2 + self._shape(x, 0).sum())

    def objective(self, x: Floats) -> float:
        squares = self.squares(x) + float(self._pulls @ (x - self.start) ** 2)
        return squares + (float(self._all_values(x)[~self._is_constraint].sum()) if len(self._in_gradient) else 0.0)

    def gradient(self, x: Floats) -> Floats:
        if self.on_iteration:
            self.on_iteration(x)
        gradient = 2 * (self._weights * x + self._pulls * (x - self.start))
        gradient[self._shaped.columns] += self._shape(x, 1)
        if len(self._in_gradient):
            columns = self._jacobian.pattern[1][self._in_gradient]
            gradient += np.bincount(columns, self._all_derivatives(x)[self._in_gradient], len(x))
        return gradient

    def constraints(self, x: Floats) -> Floats:
        return self._all_values(x)[self._is_constraint]

    def jacobian(self, x: Floats) -> Floats:
        return self._all_derivatives(x)[self._in_jacobian]

    def hessian(self, x: Floats, weight: float, multipliers: Floats) -> Floats:
        weights = np.full(len(self._factors), weight)
        weights[self._is_constraint] = multipliers
        by_part = np.split(weights * self._factors, self._offsets[1:-1])
        blocks = [p.equations.hessian(w, y) for p, w, y in zip(self._parts, self.split(x), by_part, strict=True)]
        return self._hessian([np.array([weight]), weight * self._shape(x, 2), *blocks])

    def prices(self, x: Floats, multipliers: Floats) -> Floats:
        """At an optimum, how fast the objective rises with the active bound of each variable, in its own unit."""
        rows, columns = self.jacobian_pattern
        return (self.gradient(x) + np.bincount(columns, self.jacobian(x) * multipliers[rows], len(x))) / self._scales
