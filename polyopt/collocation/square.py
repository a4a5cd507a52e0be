"""The collocation equations with the decisions fixed: Newton's method, sensitivities and adjoints."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from polyopt.arrays import Floats, Indices
from polyopt.collocation.equations import Equations
from polyopt.collocation.transcription import Transcription
from polyopt.simulation.newton import Residual, newton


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

    Raises:
        Singular: If there is none.
    """

    def __init__(self, transcription: Square, w: Floats, scales: Floats) -> None:
        self.jacobian = transcription.equations.jacobian_matrix(w)
        self._dependents = transcription.dependents
        self._columns = scales[self._dependents]
        square = self.jacobian[:, self._dependents]
        square.data *= np.repeat(self._columns, np.diff(square.indptr))
        if not np.isfinite(self.jacobian.data).all():
            raise Singular
        self._rows = row_scales(square.data, square.indices, square.shape[0])
        square.data *= self._rows[square.indices]
        square.eliminate_zeros()
        try:
            self._factors = linalg.splu(square, diag_pivot_thresh=0.1)
        except RuntimeError as error:
            raise Singular from error

    def change(self, defects: Floats) -> Floats:
        """The change in all variables that cancels each column of `defects`, to first order."""
        change = np.zeros((self.jacobian.shape[1], defects.shape[1]))
        change[self._dependents] = -self._columns[:, None] * self._factors.solve(self._rows[:, None] * defects)
        return change

    def adjoint(self, gradients: Floats) -> Floats:
        """The multipliers that cancel each column of `gradients` in the dependent variables."""
        right = self._columns[:, None] * gradients[self._dependents]
        return -self._rows[:, None] * self._factors.solve(right, trans="T")

    def null_space(self, decisions: Indices) -> Floats:
        """How all variables follow each column of `decisions` (copies by slots), in all copies at once."""
        slots = np.broadcast_to(np.arange(decisions.shape[1]), decisions.shape).ravel()
        shape = (self.jacobian.shape[1], decisions.shape[1])
        seeds = sparse.csc_matrix((np.ones(decisions.size), (decisions.ravel(), slots)), shape=shape)
        return self.change((self.jacobian @ seeds).toarray()) + seeds.toarray()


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
