"""Large sparse equations, c(w) = A w + b + sum of kernels at many points, with exact derivatives.

A kernel's arguments are linear in w. Each derivative is therefore a constant sparse matrix, built
once, times the kernels' own nonzeros.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from polyopt.arrays import Floats, Indices
from polyopt.collocation.kernel import Kernel, Kind, kernel
from polyopt.errors import SolveError
from polyopt.process.symbols import BoundFunction, Formula
from polyopt.runtime.threads import side_by_side
from polyopt.solvers.program import Pattern
from polyopt.solvers.stagewise import Stages

MANY_POINTS = 50


@lru_cache(maxsize=4096)
def filled(count: int, value: float) -> Floats:
    """Read-only and shared, since thousands of arguments hold the same few values."""
    values = np.full(count, value, dtype=float)
    values.flags.writeable = False
    return values


@dataclass
class Linear:
    """At each of several points, a weighted sum of variables."""

    variables: Indices  # points by terms
    weights: Floats
    log: bool = False  # the sum is the logarithm of the argument

    @staticmethod
    def of(variables: Indices, log: bool = False) -> Linear:
        return Linear(variables[:, None], filled(len(variables), 1.0)[:, None], log)

    def at(self, w: Floats) -> Floats:
        total = (w[self.variables] * self.weights).sum(axis=1)
        return np.exp(total) if self.log else total


Argument = Linear | Floats  # an array holds a fixed value for each point


@dataclass
class _Use:
    arguments: Sequence[Argument]
    rows: Indices
    factors: Floats


class Builder:
    """Collects variables, rows and their terms."""

    def __init__(self) -> None:
        self.variables = 0
        self.rows = 0
        self.labels: list[tuple[int, Callable[[int], str]]] = []  # first row, and a name by offset from it
        self.linear: list[tuple[Indices, Indices, Floats]] = []
        self.constants: list[tuple[Indices, Floats]] = []
        self.uses: dict[Kernel, list[_Use]] = defaultdict(list)

    def add_variables(self, *shape: int) -> Indices:
        first, self.variables = self.variables, self.variables + int(np.prod(shape))
        return np.arange(first, self.variables).reshape(shape)

    def add_rows(self, points: int, size: int, label: Callable[[int, int], str]) -> Indices:
        """`label` names an equation, given its point and its entry there."""
        first, self.rows = self.rows, self.rows + points * size
        if points * size:
            self.labels.append((first, lambda offset: label(*divmod(offset, size))))
        return np.arange(first, self.rows).reshape(points, size)

    def add_linear(self, rows: ArrayLike, variables: ArrayLike, weights: ArrayLike) -> None:
        i, j, values = (array.ravel() for array in np.broadcast_arrays(rows, variables, weights))
        self.linear.append((i, j, values))

    def add_argument(self, rows: Indices, argument: Argument) -> None:
        """Add its value at each point to that point's row."""
        if not isinstance(argument, Linear):
            self.constants.append((rows, argument))
        elif argument.log:
            self.add_formula(_itself(), [argument], rows[:, None])
        else:
            self.add_linear(rows[:, None], argument.variables, argument.weights)

    def add_formula(
        self, formula: Formula, arguments: Sequence[Argument], rows: Indices, factors: ArrayLike = 1.0
    ) -> Kernel:
        """Add `factors` times the formula's results to `rows`, which are points by results."""
        kinds = tuple(
            (Kind.LOG if argument.log else Kind.FREE) if isinstance(argument, Linear) else Kind.FIXED
            for argument in arguments
        )
        used = kernel(formula, kinds)
        if rows.size:
            self.uses[used].append(_Use(arguments, rows, np.broadcast_to(factors, rows.shape)))
        return used


@cache
def _itself() -> Formula:
    a = ca.SX.sym("a")
    return Formula((), ca.Function("formula", [a], [a]))


class _KernelTerm:
    """One kernel at all the points that use it."""

    def __init__(self, kernel: Kernel, uses: list[_Use], variables: int) -> None:
        self.kernel = kernel
        self.rows = np.concatenate([use.rows for use in uses])
        self.factors = np.concatenate([use.factors for use in uses])
        self.points = len(self.rows)
        self.width = sum(isinstance(argument, Linear) for argument in uses[0].arguments)
        fixed, sources, weights, lengths = [], [np.empty(0, dtype=np.intp)], [np.empty(0)], [np.zeros(1, dtype=np.intp)]
        for use in uses:
            count, constants = len(use.rows), [a for a in use.arguments if not isinstance(a, Linear)]
            fixed.append(np.array(constants).reshape(-1, count).T)
            if free := [a for a in use.arguments if isinstance(a, Linear)]:
                sources.append(np.concatenate([a.variables for a in free], axis=1).ravel())
                weights.append(np.concatenate([a.weights for a in free], axis=1).ravel())
                lengths.append(np.tile([a.variables.shape[1] for a in free], count))
        self.fixed = np.concatenate(fixed).ravel()
        entries = (np.concatenate(weights), np.concatenate(sources), np.cumsum(np.concatenate(lengths)))
        self.gather = sparse.csr_matrix(entries, shape=(self.points * self.width, variables))
        self.gather.eliminate_zeros()
        self._bound: dict[int, BoundFunction] = {}

    def evaluate(self, function: Any, w: Floats, *more: Floats) -> Floats:
        if id(function) not in self._bound:
            self._bound[id(function)] = BoundFunction(function.map(self.points))
        bound, free = self._bound[id(function)], self.gather @ w
        if self.points < MANY_POINTS:
            return bound(free, self.fixed, *more)[0]
        with side_by_side():
            return bound(free, self.fixed, *more)[0]

    def expand(self, points: Indices, slots: Indices) -> tuple[Indices, Indices, Floats]:
        """For each (point, argument), its variables: which pair they belong to, their numbers, their weights."""
        rows = points * self.width + slots
        first = self.gather.indptr[rows]
        counts = self.gather.indptr[rows + 1] - first
        owner = np.repeat(np.arange(len(rows)), counts)
        entry = np.arange(len(owner)) + (first - (np.cumsum(counts) - counts))[owner]
        return owner, self.gather.indices[entry].astype(np.intp), self.gather.data[entry]


class Scatter:
    """Sums weighted source values into the nonzeros of a sparse matrix."""

    def __init__(self, entries: Sequence[tuple[Indices, Indices, Indices, Floats]], height: int, sources: int) -> None:
        """`entries` hold rows, columns, sources and weights."""
        none = np.empty(0, dtype=np.intp)
        rows, columns, source, weights = map(
            np.concatenate, zip((none, none, none, np.empty(0)), *entries, strict=True)
        )
        keys = columns.astype(np.int64) * height + rows
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        starts = np.flatnonzero(np.diff(keys, prepend=-1))
        columns, rows = np.divmod(keys[starts], max(height, 1))
        self.pattern: Pattern = (rows.astype(np.int32), columns.astype(np.int32))
        self.matrix = sparse.csr_matrix(
            (weights[order], source[order], np.append(starts, len(keys))), shape=(len(starts), sources)
        )

    def __call__(self, sources: Sequence[Floats]) -> Floats:
        return self.matrix @ np.concatenate([*sources, np.empty(0)])


def as_matrix(values: Floats, pattern: Pattern, shape: tuple[int, int]) -> sparse.csc_matrix:
    starts = np.searchsorted(pattern[1], np.arange(shape[1] + 1))
    return sparse.csc_matrix((values, pattern[0], starts), shape=shape)


class Equations:
    def __init__(self, builder: Builder) -> None:
        self.rows, self.variables = builder.rows, builder.variables
        self._labels = builder.labels
        self.ordering: Indices | None = None  # of the dependent variables, once a factorisation has found a sparse one
        self._terms = [_KernelTerm(kernel, uses, self.variables) for kernel, uses in builder.uses.items()]
        self.stages: Stages | None = None
        # The most equations at one point along a mesh.
        self.breadth = max((term.rows.shape[1] for term in self._terms if term.points > 1), default=0)
        empty = (np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp), np.empty(0))
        rows, columns, weights = map(np.concatenate, zip(empty, *builder.linear, strict=True))
        self._linear = sparse.csr_matrix((weights, (rows, columns)), shape=(self.rows, self.variables))
        self._constant = np.zeros(self.rows)
        for rows, values in builder.constants:
            self._constant[rows] += values

    def set_fixed(self, kernel: Kernel, values: Floats) -> None:
        """Change a kernel's fixed arguments, given point by point."""
        next(term for term in self._terms if term.kernel is kernel).fixed[:] = values.ravel()

    def label(self, row: int) -> str:
        first, name = max((entry for entry in self._labels if entry[0] <= row), key=lambda entry: entry[0])
        return name(row - first)

    def require_finite(self, w: Floats, context: str, fixed: Indices | None = None) -> None:
        """Name an equation that is NaN or infinite, or whose derivative is in a variable that is not `fixed`."""
        broken, what = np.flatnonzero(~np.isfinite(self.values(np.nan_to_num(w, posinf=0, neginf=0)))), "is"
        if not len(broken):
            rows, columns = self.jacobian_scatter.pattern
            bad = ~np.isfinite(self.jacobian(w)) & ~np.isin(columns, [] if fixed is None else fixed)
            broken, what = np.sort(rows[bad]), "has a derivative that is"
        if len(broken):
            raise SolveError(
                f"{context}, {self.label(broken[0])} {what} NaN or infinite. Look for a division by zero, "
                "or the root or logarithm of a number that is not positive, and start elsewhere."
            )

    def values(self, w: Floats) -> Floats:
        total = self._linear @ w + self._constant
        with np.errstate(all="ignore"):
            for term in self._terms:
                values = term.factors.ravel() * term.evaluate(term.kernel.value, w)
                total += np.bincount(term.rows.ravel(), values, self.rows)
        return total

    @cached_property
    def jacobian_scatter(self) -> Scatter:
        linear = self._linear.tocoo()
        entries = [(linear.row, linear.col, np.zeros_like(linear.row), linear.data)]
        offset = 1  # source 0 is the number 1
        for term in self._terms:
            block = term.kernel.jacobian
            point, nonzero = np.divmod(np.arange(term.points * len(block.rows)), max(len(block.rows), 1))
            source, variable, weight = term.expand(point, block.columns[nonzero])
            result = (point[source], block.rows[nonzero[source]])
            entries.append((term.rows[result], variable, offset + source, weight * term.factors[result]))
            offset += len(point)
        return Scatter(entries, self.rows, offset)

    def jacobian(self, w: Floats) -> Floats:
        blocks = [term.evaluate(term.kernel.jacobian.function, w) for term in self._terms]
        return self.jacobian_scatter([np.ones(1), *blocks])

    def jacobian_matrix(self, w: Floats) -> sparse.csc_matrix:
        return as_matrix(self.jacobian(w), self.jacobian_scatter.pattern, (self.rows, self.variables))

    @cached_property
    def hessian_scatter(self) -> Scatter:
        entries, offset = [], 0
        for term in self._terms:
            block = term.kernel.hessian
            point, nonzero = np.divmod(np.arange(term.points * len(block.rows)), max(len(block.rows), 1))
            half, left, left_weight = term.expand(point, block.rows[nonzero])
            pair, right, right_weight = term.expand(point[half], block.columns[nonzero[half]])
            source, left, weight = half[pair], left[pair], left_weight[pair] * right_weight
            # An entry off the kernel's diagonal stands for its mirror image too; one on it gives each pair twice.
            diagonal = (block.rows == block.columns)[nonzero[source]]
            weight *= np.where(diagonal, 0.5, 1.0) * np.where(left == right, 2.0, 1.0)
            entries.append((np.minimum(left, right), np.maximum(left, right), offset + source, weight))
            offset += len(point)
        return Scatter(entries, self.variables, offset)

    def hessian(self, w: Floats, multipliers: Floats) -> Floats:
        """The upper triangle of the Hessian of multipliers @ c(w)."""
        return self.hessian_scatter(
            [
                term.evaluate(term.kernel.hessian.function, w, (term.factors * multipliers[term.rows]).ravel())
                for term in self._terms
            ]
        )

    def hessian_matrix(self, w: Floats, multipliers: Floats) -> sparse.csc_matrix:
        """Whole. It is wanted once or twice on a mesh, so it does without the scatter's time and memory."""
        total = sparse.csr_matrix((self.variables, self.variables))
        for term in self._terms:
            block, size = term.kernel.hessian, term.points * term.width
            if len(block.rows):
                values = term.evaluate(block.function, w, (term.factors * multipliers[term.rows]).ravel())
                halved = values.reshape(term.points, -1) * np.where(block.rows == block.columns, 0.5, 1.0)
                rows = (term.width * np.arange(term.points)[:, None] + block.rows).ravel()
                counts = np.tile(np.bincount(block.columns, minlength=term.width), term.points)
                lower = sparse.csr_matrix((halved.ravel(), rows, np.append(0, np.cumsum(counts))), (size, size))
                total += term.gather.T.tocsr() @ (lower @ term.gather)
        return total + total.T
