"""Start values and a first mesh from a simulation, which may follow the measured states."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping

import numpy as np

from polyopt.arrays import Floats
from polyopt.collocation.mesh import GUIDED_TOLERANCE, SHAPE_TOLERANCE, Mesh, first_grid
from polyopt.collocation.radau import Grid
from polyopt.collocation.transcription import typical_sizes
from polyopt.process.graph import Axis, Quantity
from polyopt.process.profile import Profile
from polyopt.simulation.boundary import Solution
from polyopt.simulation.integrator import Path

START_TOLERANCE = 1e-6
MOST_KNOTS = 30
FEWEST_ELEMENTS = 20  # over all zones


def guide(state: Quantity, positions: Floats, values: Floats) -> Profile:
    """A path through a state's measurements. Replicates, and neighbours in a long record, are averaged."""
    distinct, group = np.unique(positions, return_inverse=True)
    if len(distinct) > MOST_KNOTS:
        group = group * MOST_KNOTS // len(distinct)
    counts = np.bincount(group)
    times, means = np.bincount(group, positions) / counts, np.bincount(group, values) / counts
    if len(distinct) <= MOST_KNOTS:
        times = distinct
    return Profile(times, np.clip(means, state.lower, state.upper), ramp=True)


def first_grids(
    mesh: Mesh, solution: Solution, samples: Mapping[Axis, Floats], guided: Collection[Quantity] = ()
) -> dict[Axis, Grid]:
    """Grids for a simulated solution. A guided state's path is noisy, and says nothing of the mesh."""
    zones = solution.scenario.system.zones
    grids = {}
    for zone in zones:
        path = solution.paths[zone.axis]
        assert isinstance(path, Path)
        sampled = min(len(np.unique(samples.get(zone.axis, []))), 2 * MOST_KNOTS)
        fewest = max(math.ceil(FEWEST_ELEMENTS / len(zones)), sampled // 2)
        sizes = np.array([typical_sizes(q, path.values[:, i]) for i, q in enumerate(zone.variables)]).T
        sizes = sizes.reshape(path.values.shape)
        watched = np.array([q in zone.states and q not in guided for q in zone.variables], dtype=bool)
        tolerance = GUIDED_TOLERANCE if any(q in guided for q in zone.states) else SHAPE_TOLERANCE
        grids[zone.axis] = first_grid(
            mesh, solution.scenario.breaks(zone.axis), fewest, path, sizes, watched, tolerance
        )
    return grids
