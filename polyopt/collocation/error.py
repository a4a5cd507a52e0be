"""Estimate the discretisation error of chosen variables, and find the elements that cause it.

The solution is put on a mesh with every element halved, where it leaves defects. One Newton step
there gives the error; the defects weighted by adjoints give each element's share of it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from polyopt.arrays import Floats, Indices
from polyopt.collocation.radau import Grid
from polyopt.collocation.square import Factorisation, Singular
from polyopt.collocation.transcription import Transcription
from polyopt.process.graph import Axis

# Random combinations of the watched variables stand in for all of them.
PROBES = 8
MOST_PARTS = 6


@dataclass
class MeshError:
    grids: Mapping[Axis, Grid]
    largest: float  # over the watched variables
    shares: dict[Axis, Floats]  # each element's effect on them, as a Euclidean norm

    def refined(self, target: float) -> dict[Axis, Grid]:
        """Grids on which the largest error should fall below `target`."""
        if self.largest <= target or not self.shares:
            return dict(self.grids)
        shares = np.concatenate(list(self.shares.values()))
        grids = list(self.grids.values())
        # Where the elements' defects do not explain the error, a quadrature causes it.
        if not (np.isfinite(self.largest) and np.isfinite(shares).all() and shares.sum() > 0.2 * self.largest):
            return halved(self.grids)
        # Cutting an element into n parts cuts its error by n**order. Find the cheapest cuts that
        # reduce the total as needed, with a margin so that one more solve is usually enough.
        points = grids[0].points
        order = min(points + 1, 2 * points - 1)
        goal = max(0.4 * target / self.largest, 2 / MOST_PARTS**order) * shares.sum()
        level, parts = shares.max(), np.ones(len(shares))
        while (shares / parts**order).sum() > goal:
            level *= 0.8
            parts = np.clip(np.ceil((shares / level) ** (1 / (order + 1))), 1, MOST_PARTS)
        by_zone = np.split(parts.astype(np.intp), np.cumsum([grid.elements for grid in grids])[:-1])
        return {axis: grid.split(own) for (axis, grid), own in zip(self.grids.items(), by_zone, strict=True)}


def halved(grids: Mapping[Axis, Grid]) -> dict[Axis, Grid]:
    return {axis: grid.split(2) for axis, grid in grids.items()}


def mesh_error(
    grids: Mapping[Axis, Grid], fine: Transcription, w: Floats, scales: Floats, watched: Indices
) -> MeshError:
    """`w` is the solution on `grids`, packed into `fine`, which has the halved grids. Errors are in `scales`."""
    defects = fine.equations.values(w)
    try:
        factors = Factorisation(fine, w, scales)
    except Singular:
        return MeshError(grids, np.inf, {axis: np.ones(grid.elements) for axis, grid in grids.items()})
    points = next(iter(grids.values())).points
    errors = factors.change(defects[:, None])[watched, 0] / scales[watched]
    errors /= 1 - 2.0 ** -min(points + 1, 2 * points - 1)  # the halved mesh has an error too
    probes = np.zeros((len(w), PROBES))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(watched), PROBES))
    probes[watched] = signs / scales[watched, None] / np.sqrt(PROBES)
    effects = factors.adjoint(probes) * defects[:, None]
    shares = {
        axis: np.linalg.norm(effects[fine.zone_rows[axis].reshape(grid.elements, -1)].sum(axis=1), axis=1)
        for axis, grid in grids.items()
    }
    largest = float(np.abs(errors).max(initial=0.0))
    return MeshError(grids, largest if np.isfinite(largest) else np.inf, shares)
