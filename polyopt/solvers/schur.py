"""A quadratic model in shared and own unknowns, reduced to the shared ones by its Schur complement."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from polyopt.arrays import Floats, Indices, Mask


class Quadratic:
    """2 g'd + d'Hd, summed over parts that each give their columns, g and H.

    Vectors run over all unknowns, though the model may hold only some of those that are not shared.
    """

    def __init__(self, is_shared: Mask, parts: Sequence[tuple[Indices, Floats, Floats]]) -> None:
        count = len(is_shared)
        columns = np.concatenate([own for own, _, _ in parts])
        self.gradient = np.bincount(columns, np.concatenate([slope for _, slope, _ in parts]), count).astype(float)
        self.diagonal = np.bincount(columns, np.concatenate([matrix.diagonal() for *_, matrix in parts]), count).astype(
            float
        )
        self._shared, self._own = np.flatnonzero(is_shared), np.unique(columns[~is_shared[columns]])
        place = np.zeros(count, dtype=np.intp)
        place[self._shared], place[self._own] = np.arange(len(self._shared)), np.arange(len(self._own))
        i = np.concatenate([np.repeat(own, len(own)) for own, _, _ in parts])
        j = np.concatenate([np.tile(own, len(own)) for own, _, _ in parts])
        values = np.concatenate([matrix.ravel() for *_, matrix in parts])

        def dense(kept: Mask, height: int) -> Floats:
            width = len(self._shared)
            sums = np.bincount(place[i[kept]] * width + place[j[kept]], values[kept], height * width)
            return sums.reshape(height, width).astype(float)

        self._among_shared = dense(is_shared[i] & is_shared[j], len(self._shared))
        self._cross = dense(~is_shared[i] & is_shared[j], len(self._own))
        kept = ~is_shared[i] & ~is_shared[j]
        self._among_own = sparse.csc_matrix((values[kept], (place[i[kept]], place[j[kept]])), (len(self._own),) * 2)

    def reduce(self, diagonal: Floats, gradient: Floats, forced: Floats) -> tuple[Floats, Floats] | None:
        """H and g in the shared unknowns while the own ones adapt; None unless H is positive definite in those.

        Args:
            diagonal: Adds to H, in the own unknowns; `gradient` likewise to g.
            forced: For each own unknown its step, or NaN where that is free.
        """
        own = self._own
        self._free = free = np.isnan(forced[own])
        self._step = np.nan_to_num(forced[own])
        slope = self.gradient[self._shared] + self._step @ self._cross
        self._responses = np.zeros((0, len(slope) + 1))
        if not free.any():
            return self._among_shared, slope
        matrix = self._among_own + sparse.diags(diagonal[own], format="csc")
        matrix = matrix if free.all() else matrix[free][:, free]
        if not (matrix.diagonal() > 0).all():
            return None
        scale = 1 / np.sqrt(matrix.diagonal())
        matrix.data *= scale[matrix.indices] * np.repeat(scale, np.diff(matrix.indptr))
        try:
            factors = linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        except RuntimeError:
            return None
        if not (factors.U.diagonal() > 0).all():  # without pivoting, the signs of U's diagonal are the inertia
            return None
        right = np.column_stack([self._cross, (self.gradient + gradient)[own] + self._among_own @ self._step])[free]
        self._responses = -scale[:, None] * factors.solve(scale[:, None] * right)
        changes = self._cross[free].T @ self._responses
        return self._among_shared + changes[:, :-1], slope + changes[:, -1]

    def expand(self, shared: Floats) -> tuple[Indices, Floats, float]:
        """After `reduce`: the own unknowns, their step for this one in the shared, and the model's change."""
        step = self._step.copy()
        step[self._free] = self._responses @ np.append(shared, 1.0)
        linear = self.gradient[self._own] @ step + self.gradient[self._shared] @ shared
        bend = step @ (self._among_own @ step + 2 * self._cross @ shared) + shared @ self._among_shared @ shared
        return self._own, step, float(2 * linear + bend)
