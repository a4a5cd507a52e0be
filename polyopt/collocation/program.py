"""Join the equations of many runs into one scaled program for IPOPT."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from polyopt.arrays import Floats, Indices
from polyopt.collocation.equations import Equations, Scatter
from polyopt.collocation.square import row_scales


@dataclass
class Part:
    equations: Equations
    start: Floats
    columns: Indices  # each variable's place in the program; -1 holds it at its start


class JoinedProgram:
    """Minimise a sum of squares, subject to every part's equations.

    The solver sees variables divided by `scales`, and rows whose largest derivative at the start is 1.

    Args:
        weights: Of each scaled variable's square.
        pulls: Of each scaled variable's squared distance from its start.
        damping: Adds to the Hessian's diagonal only. It shortens steps along directions that nothing
            determines, and does not move the optimum.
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
    ) -> None:
        self._parts = parts
        self._scales = scales
        self._weights = weights
        self._pulls = pulls
        self._kept = [np.flatnonzero(part.columns >= 0) for part in parts]
        self._offsets = np.cumsum([0] + [part.equations.rows for part in parts])
        self.rows = int(self._offsets[-1])
        self.lower, self.upper = lower / scales, upper / scales
        self.start = np.zeros(len(scales))
        for part, kept in zip(parts, self._kept, strict=True):
            self.start[part.columns[kept]] = part.start[kept]
        self.start /= scales
        self.on_iteration: Callable[[Floats], None] | None = None
        self._jacobian = self._scatter_jacobian()
        self.jacobian_pattern = self._jacobian.pattern
        self.row_scales = row_scales(self.jacobian(self.start), self.jacobian_pattern[0], self.rows)
        matrix = self._jacobian.matrix
        matrix.data *= np.repeat(self.row_scales[self.jacobian_pattern[0]], np.diff(matrix.indptr))
        self._hessian = self._scatter_hessian(2 * (weights + pulls) + damping)
        self.hessian_pattern = self._hessian.pattern

    def _scatter_jacobian(self) -> Scatter:
        entries, done = [], 0
        for part, offset in zip(self._parts, self._offsets, strict=False):
            rows, local = part.equations.jacobian_scatter.pattern
            kept = np.flatnonzero(part.columns[local] >= 0)
            columns = part.columns[local[kept]]
            entries.append((offset + rows[kept], columns, done + kept, self._scales[columns]))
            done += len(rows)
        return Scatter(entries, self.rows, done)

    def _scatter_hessian(self, diagonal: Floats) -> Scatter:
        squared = np.flatnonzero(diagonal)
        entries, done = [(squared, squared, np.zeros_like(squared), diagonal[squared])], 1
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

    def objective(self, x: Floats) -> float:
        return float(np.sum(self._weights * x**2 + self._pulls * (x - self.start) ** 2))

    def gradient(self, x: Floats) -> Floats:
        if self.on_iteration:
            self.on_iteration(x)
        return 2 * (self._weights * x + self._pulls * (x - self.start))

    def constraints(self, x: Floats) -> Floats:
        values = [part.equations.values(w) for part, w in zip(self._parts, self.split(x), strict=True)]
        return self.row_scales * np.concatenate(values)

    def jacobian(self, x: Floats) -> Floats:
        return self._jacobian([part.equations.jacobian(w) for part, w in zip(self._parts, self.split(x), strict=True)])

    def hessian(self, x: Floats, weight: float, multipliers: Floats) -> Floats:
        by_part = np.split(multipliers * self.row_scales, self._offsets[1:-1])
        blocks = [p.equations.hessian(w, y) for p, w, y in zip(self._parts, self.split(x), by_part, strict=True)]
        return self._hessian([np.array([weight]), *blocks])
