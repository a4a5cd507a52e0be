"""The collocation equations with the decisions fixed: Newton's method, sensitivities and adjoints."""

from __future__ import annotations

import contextlib
from typing import Any, Protocol

import numpy as np

from polyopt.arrays import Floats, Indices
from polyopt.collocation.equations import Equations
from polyopt.collocation.transcription import Transcription
from polyopt.runtime.deadline import stop_if_late
from polyopt.runtime.threads import free_at_home, side_by_side
from polyopt.solvers.newton import Residual, newton
from polyopt.solvers.stagewise import BROAD, Stages, StagewiseLU, sparse_lu


class Square(Protocol):
    """Equations that determine their dependent variables."""

    @property
    def equations(self) -> Equations: ...
    @property
    def dependents(self) -> Indices: ...


class Singular(Exception):
    """The equations do not determine the dependent variables at this point."""


def row_scales(values: Floats, rows: Indices, count: int) -> Floats:
    """Factors that make each row's largest entry 1."""
    largest = np.zeros(count)
    np.maximum.at(largest, rows, np.where(np.isfinite(values), np.abs(values), 0.0))
    return 1 / np.where(largest > 1e-300, largest, 1.0)


class Factorisation:
    """One sparse LU of the Jacobian in the dependent variables.

    Args:
        keep_order: Let later ones use this order of elimination. Their last digits then depend on this point.

    Raises:
        Singular: If there is none.
    """

    def __init__(self, transcription: Square, w: Floats, scales: Floats, keep_order: bool = False) -> None:
        stop_if_late()
        self._factors: Any
        equations = transcription.equations
        self.jacobian, ordering = equations.jacobian_matrix(w), equations.ordering
        self._dependents = transcription.dependents if ordering is None else ordering
        self._columns = scales[self._dependents]
        square = self.jacobian[:, self._dependents]
        square.data *= np.repeat(self._columns, np.diff(square.indptr))
        if not np.isfinite(self.jacobian.data).all():
            raise Singular
        self._rows = row_scales(square.data, square.indices, square.shape[0])
        square.data *= self._rows[square.indices]
        if equations.breadth >= BROAD and equations.stages is None:
            equations.stages = Stages.of(square)
        square.eliminate_zeros()
        stages = equations.stages if equations.stages and len(equations.stages.edges) > 2 else None
        try:
            with side_by_side():
                self._factors = StagewiseLU(square, stages) if stages else sparse_lu(square, ordering is not None)
        except RuntimeError as error:
            raise Singular from error
        free_at_home(self, self._factors)
        if ordering is None and keep_order and not stages:  # finding it takes twice as long as the rest
            equations.ordering = self._dependents[np.argsort(self._factors.perm_c)]

    def size_of(self, defects: Floats) -> float:
        return float(np.abs(self._rows * defects).sum())

    def change(self, defects: Floats) -> Floats:
        """The change in all variables that cancels each column of `defects`, to first order."""
        return self._cancelling(self._rows[:, None] * defects)

    def _cancelling(self, scaled: Floats) -> Floats:
        """SuperLU works on columns, so these arrays keep each column together."""
        with side_by_side() if scaled.shape[1] > 1 else contextlib.nullcontext():
            solution = self._factors.solve(scaled).T
            solution *= -self._columns
            change = np.zeros((len(solution), self.jacobian.shape[1]))
            for row, values in zip(change, solution, strict=True):
                row[self._dependents] = values
        return change.T

    def adjoint(self, gradients: Floats) -> Floats:
        """The multipliers that cancel each column of `gradients` in the dependent variables."""
        right = self._columns[:, None] * gradients[self._dependents]
        return -self._rows[:, None] * self._factors.solve(right, trans="T")

    def null_space(self, decisions: Indices) -> Floats:
        """How all variables follow each column of `decisions` (copies by slots), in all copies at once."""
        slots, columns = (
            np.broadcast_to(np.arange(decisions.shape[1]), decisions.shape),
            self.jacobian[:, decisions.ravel()],
        )
        places = np.repeat(slots.ravel(), np.diff(columns.indptr)) * columns.shape[0] + columns.indices
        defects = np.bincount(places, columns.data * self._rows[columns.indices], decisions.shape[1] * columns.shape[0])
        follow = self._cancelling(np.asarray(defects, float).reshape(decisions.shape[1], columns.shape[0]).T)
        follow[decisions, slots] = 1.0
        return follow


def solve_square(transcription: Transcription, w: Floats, scales: Floats, tolerance: float = 1e-10) -> Floats | None:
    """Solve for the dependent variables from `w`, or return None."""
    dependents = transcription.dependents

    def whole(part: Floats) -> Floats:
        full = w.copy()
        full[dependents] = part
        return full

    def linearise(part: Floats, _: Floats) -> Residual:
        factors = Factorisation(transcription, whole(part), scales)
        return lambda defect: -factors.change(defect[:, None])[dependents, 0]

    lower, upper = transcription.bounds()
    try:
        root = newton(
            lambda part: transcription.equations.values(whole(part)),
            linearise,
            w[dependents],
            scales[dependents],
            tolerance,
            (lower[dependents], upper[dependents]),
            most_steps=20,
        )
    except Singular:
        return None
    return None if root is None else whole(root)
