"""Solve a sparse system stage by stage, in its block triangular form.

One LU of a whole horizon fills in between elements, by the square of the number of states. Substitution does not.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from polyopt.arrays import Floats, Indices, Mask

BROAD = 40  # equations at one point, from which elements are eliminated one by one
SMALLEST_STAGE = 256  # variables; smaller blocks are taken together
BORDER = 32  # entries in a row or column
LAST_RESORT = 1e-8  # scales a row of the border, which would fill in everything if it were an early pivot


def sparse_lu(matrix: sparse.csc_matrix, is_ordered: bool) -> Any:
    """Raises RuntimeError if the matrix is singular."""
    return linalg.splu(matrix, "NATURAL" if is_ordered else "COLAMD", 0.1, relax=1, panel_size=1)


def banded_order(pattern: sparse.csr_matrix) -> tuple[Indices, Mask]:
    """An order of elimination with little fill; and the border, which comes last.

    The border is what is coupled to a great many others, as a monomer is to every chain length.
    """
    size = pattern.shape[0]
    is_border = np.maximum(np.diff(pattern.indptr), np.bincount(pattern.indices, minlength=size)) > BORDER
    core = np.flatnonzero(~is_border)
    order = csgraph.reverse_cuthill_mckee(pattern[core][:, core]) if len(core) else core
    return np.append(core[order], np.flatnonzero(is_border)), is_border


@dataclass(frozen=True)
class Stages:
    """With its rows and columns in these orders, a matrix is block lower triangular between the `edges`."""

    rows: Indices
    columns: Indices
    edges: list[int]
    weights: Floats  # of the rows

    @staticmethod
    def of(matrix: sparse.csc_matrix) -> Stages:
        """By its pattern, stored zeros included."""
        size = matrix.shape[0]
        pattern = sparse.csc_matrix((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape).tocsr()
        rows = csgraph.maximum_bipartite_matching(pattern)
        whole = Stages(np.arange(size), np.arange(size), [0, size], np.ones(size))
        if (rows < 0).any():
            return whole
        needs = pattern[rows]
        labels = csgraph.connected_components(needs, connection="strong")[1]
        if (np.repeat(labels, np.diff(needs.indptr)) < labels[needs.indices]).any():  # SciPy does not promise its order
            return whole
        edges = [0]
        for end in np.cumsum(np.bincount(labels)).tolist():
            if end - edges[-1] >= SMALLEST_STAGE or end == size:
                edges.append(end)
        stage = np.searchsorted(edges, np.cumsum(np.bincount(labels))[labels])
        needs.data[np.repeat(stage, np.diff(needs.indptr)) != stage[needs.indices]] = 0.0
        needs.eliminate_zeros()
        order = banded_order(needs)[0]
        order = order[np.argsort(stage[order], kind="stable")]
        return Stages(rows[order], order, edges, np.where(np.diff(needs.indptr) > BORDER, LAST_RESORT, 1.0)[order])


class StagewiseLU:
    """Serves as SciPy's SuperLU does. Raises RuntimeError if the matrix is singular."""

    def __init__(self, matrix: sparse.csc_matrix, stages: Stages) -> None:
        ordered = matrix[:, stages.columns].tocsr()[stages.rows].tocsc()
        ordered.data *= stages.weights[ordered.indices]
        ordered.sort_indices()
        self._stages, self._parts = stages, []
        for first, last in itertools.pairwise(stages.edges):
            starts = ordered.indptr[first : last + 1]
            values, rows = (part[starts[0] : starts[-1]] for part in (ordered.data, ordered.indices))
            is_own, size = rows < last, last - first
            own_starts = np.append(0, np.cumsum(is_own))[starts - starts[0]]
            own = sparse.csc_matrix((values[is_own], rows[is_own] - first, own_starts), (size, size))
            later, places = np.unique(rows[~is_own], return_inverse=True)
            coupling = sparse.csc_matrix((values[~is_own], places, starts - starts[0] - own_starts), (len(later), size))
            self._parts.append((slice(first, last), sparse_lu(own, True), later, coupling))

    def solve(self, right: Floats, trans: str = "N") -> Floats:
        """For each column of `right`."""
        rows, columns, weights = self._stages.rows, self._stages.columns, self._stages.weights[:, None]
        values, solution = weights * right[rows] if trans == "N" else right[columns], np.empty_like(right)
        if trans == "N":
            for own, factors, later, coupling in self._parts:
                values[own] = factors.solve(values[own])
                values[later] -= coupling @ values[own]
        else:
            for own, factors, later, coupling in reversed(self._parts):
                values[own] = factors.solve(values[own] - coupling.T @ values[later], "T")
            values *= weights
        solution[columns if trans == "N" else rows] = values
        return solution
