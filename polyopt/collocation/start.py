"""Start values and a first mesh from a simulation, which may follow the measured states."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping

import numpy as np

from polyopt.arrays import Floats
from polyopt.collocation.logs import leaps, logs_in
from polyopt.collocation.mesh import GUIDED_TOLERANCE, SHAPE_TOLERANCE, Mesh, coarsest_grid, first_grid, with_edges
from polyopt.collocation.radau import Grid
from polyopt.collocation.transcription import typical_sizes
from polyopt.process.graph import Axis, Quantity
from polyopt.process.profile import Profile
from polyopt.simulation.boundary import Solution
from polyopt.simulation.zone.path import Path

START_TOLERANCE = 1e-6
FEW_KNOTS = 30
LOST_SHAPE = 0.15  # of a record's spread
FEWEST_ELEMENTS = 20  # over all zones


def guide(state: Quantity, positions: Floats, values: Floats) -> Profile:
    """A path through a state's measurements. Replicates are averaged, and so are neighbours, while the shape stays."""
    distinct, group = np.unique(positions, return_inverse=True)
    order = np.argsort(positions, kind="stable")
    noise = np.quantile(np.abs(np.diff(values[order], 2)), 0.25) / 0.78 if len(values) > 2 else 0.0
    for knots in (FEW_KNOTS, 2 * FEW_KNOTS, 4 * FEW_KNOTS, 8 * FEW_KNOTS):
        own = group * knots // len(distinct) if len(distinct) > knots else group
        counts = np.bincount(own)
        times = np.bincount(own, positions) / counts if len(distinct) > knots else distinct
        means = np.bincount(own, values) / counts
        miss = np.sqrt(np.mean((values - np.interp(positions, times, means)) ** 2))
        if miss <= max(1.5 * noise, LOST_SHAPE * values.std()):
            break
    return Profile(times, np.clip(means, state.lower, state.upper), ramp=True)


def first_grids(
    mesh: Mesh,
    solution: Solution,
    samples: Mapping[Axis, Floats],
    guides: Mapping[Quantity, Profile] | None = None,
    exact: Collection[Quantity] | None = None,
) -> dict[Axis, Grid]:
    """Grids for a simulated solution. A guided state's path is noisy, and says nothing of the mesh.

    Args:
        exact: If given, the elements may span many rows of any logged input but these.
    """
    zones = solution.scenario.system.zones
    grids, guided = {}, guides or {}
    for zone in zones:
        path = solution.paths[zone.axis]
        assert isinstance(path, Path)
        sampled = min(len(np.unique(samples.get(zone.axis, []))), 2 * FEW_KNOTS)
        knots = max((len(guided[q].times) for q in zone.states if q in guided), default=0)
        fewest = max(math.ceil(FEWEST_ELEMENTS / len(zones)), sampled // 2, knots if knots > FEW_KNOTS else 0)
        sizes = np.array([typical_sizes(q, path.values[:, i]) for i, q in enumerate(zone.variables)]).T
        sizes = sizes.reshape(path.values.shape)
        for array in zone.arrays:  # a tail's shape does not matter, unless the error estimate finds that it does
            sizes[:, array] = sizes[:, array].clip(min=np.median(sizes[:, array].max(axis=0)))
        watched = np.array([q in zone.states and q not in guided for q in zone.variables], dtype=bool)
        tolerance = GUIDED_TOLERANCE if zone.arrays or any(q in guided for q in zone.states) else SHAPE_TOLERANCE
        coarsest = _coarsest(mesh, solution, zone.axis, exact)
        grid = first_grid(mesh, coarsest, fewest, path, sizes, watched, tolerance)
        grids[zone.axis] = grid.anchored(samples.get(zone.axis, np.empty(0)))
    return grids


def _coarsest(mesh: Mesh, solution: Solution, axis: Axis, exact: Collection[Quantity] | None) -> Grid:
    scenario = solution.scenario
    logs = {} if exact is None else logs_in(scenario, axis, exact)
    (first, last), none = scenario.spans[axis], np.empty(0)
    rows, jumps = (
        np.unique(np.concatenate([none, *map(own, logs.values())])) for own in (lambda log: log.times, leaps)
    )
    knots = np.union1d(scenario.knots(axis, but=logs), jumps[(jumps > first) & (jumps < last)])
    breaks = np.setdiff1d(scenario.breaks(axis), scenario.knots(axis))
    return coarsest_grid(mesh.points, knots, breaks, solution.paths[axis].course, rows[(rows > first) & (rows < last)])


def on_edges(
    mesh: Mesh, solution: Solution, edges: Mapping[Axis, Floats], exact: Collection[Quantity] | None = None
) -> dict[Axis, Grid]:
    """Grids with the edges of other ones. The solution's turns take the place of any that they have just missed."""
    grids = {axis: _coarsest(mesh, solution, axis, exact) for axis in edges}
    for axis, grid in grids.items():
        own, least = edges[axis], 1e-5 if grid.course else 1e-12
        grids[axis] = with_edges(grid, own[np.diff(own, prepend=-np.inf) > least * np.ptp(own)], least)
    return grids
