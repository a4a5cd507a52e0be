"""The user's say in the mesh, and the first mesh for a simulated path."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import polynomial

from polyopt.arrays import Floats, Mask, finite_number, whole_number
from polyopt.collocation.radau import Grid, apart, hair, nearest
from polyopt.errors import InputError
from polyopt.process.course import Course
from polyopt.simulation.zone.path import Path

# How closely the first mesh follows the start path, relative to each state's size.
# A path along noisy measurements is not worth following as closely as a true simulation.
SHAPE_TOLERANCE = 1e-4
GUIDED_TOLERANCE = 1e-3
MOST_FIRST_ELEMENTS = 150


@dataclass(frozen=True, kw_only=True)
class Mesh:
    """How to discretise. The defaults choose the elements, and refine them as needed.

    Attributes:
        points: Radau points in each element, 1 to 5.
        elements: Start from this many equal elements in each zone; input steps add boundaries.
        refine: Whether to refine after a solve. Without it, too large an error is only reported.
        tolerance: The discretisation error allowed in any fitted value, as a share of that value's
            standard deviation. The default is 0.02, and down to 1e-5 while the problem stays small.

    Raises:
        InputError: If a number is out of its range.

    Examples:
        >>> run = po.Experiment({"f1_0": [0.2, 0.5, 0.8], "conversion": 0.1, "F1_cum": [0.2, 0.42, 0.62]})
        >>> mesh = po.Mesh(points=2, elements=4, refine=False)
        >>> po.fit(po.models.mayo_lewis(), run, {"r1": 0.5, "r2": 0.5}, mesh=mesh).statistics["elements"]
        12
    """

    points: int = 3
    elements: int | None = None
    refine: bool = True
    tolerance: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.points, int | np.integer) or not 1 <= self.points <= 5:
            raise InputError(f"Mesh: points must be 1, 2, 3, 4 or 5, but is {self.points!r}.")
        if self.elements is not None:
            whole_number(self.elements, "Mesh: elements", most=100_000)
        if self.tolerance is not None and finite_number(self.tolerance, "Mesh: tolerance") <= 0:
            raise InputError(f"Mesh: tolerance must be positive, but is {self.tolerance!r}.")


def coarsest_grid(points: int, knots: Floats, breaks: Floats, course: Course | None, rows: Floats) -> Grid:
    """Its edges are the `knots` of the inputs, and the turns; and any of the other `breaks` that is no turn."""
    if course is None:
        return Grid(np.union1d(knots, breaks), points, rows=rows)
    if course.turns:
        breaks = breaks[np.abs(nearest(np.sort(course.positions), breaks) - breaks) > 3 * hair(knots)]
    fixed = np.union1d(knots, breaks)
    course = apart(course, fixed, knots)
    approaches = [position for turn in course.turns for position in turn.approach]
    return Grid(np.unique(np.concatenate([fixed, course.positions, approaches])), points, course, fixed, rows)


def first_grid(mesh: Mesh, grid: Grid, fewest: int, path: Path, sizes: Floats, watched: Mask, tolerance: float) -> Grid:
    """A refinement of `grid`, on which a polynomial follows the watched columns of `path`."""
    breaks = grid.edges
    length = breaks[-1] - breaks[0]
    if mesh.elements is not None:
        return with_edges(grid, np.linspace(breaks[0], breaks[-1], mesh.elements + 1))
    grid = grid.split(np.ceil(grid.widths / length * fewest - 1e-9).astype(int).clip(min=1))
    # At a dose, the path's value on the edge itself belongs to the element before.
    positions = np.nextafter(path.positions, -np.inf) if len(grid.dosed) else path.positions
    positions = (
        np.where(np.isin(positions, breaks), np.nextafter(positions, np.inf), positions)
        if len(grid.dosed)
        else positions
    )
    values, sizes = path.values[:, watched], sizes[:, watched]
    most = grid.elements + MOST_FIRST_ELEMENTS
    misfits: dict[tuple[float, float], float] = {}
    while grid.elements < most:
        spans = list(itertools.pairwise(grid.edges.tolist()))
        misfits |= {
            span: _misfit(positions, values, sizes, grid.points, *span) for span in spans if span not in misfits
        }
        rough = np.array([misfits[span] > tolerance for span in spans])
        if not rough.any():
            break
        grid = grid.split(np.where(rough, 2, 1))
    return _graded(grid, breaks)


def with_edges(grid: Grid, edges: Floats, apart_by: float = 1e-9) -> Grid:
    """With those of some more edges that are not nearly there already."""
    is_clear = np.abs(nearest(grid.edges, edges) - edges) > apart_by * np.ptp(grid.edges)
    is_inside = (edges > grid.edges[0]) & (edges < grid.edges[-1])
    return replace(grid, edges=np.union1d(edges[is_clear & is_inside], grid.edges))


def _misfit(positions: Floats, values: Floats, sizes: Floats, points: int, first: float, last: float) -> float:
    inside = slice(np.searchsorted(positions, first, side="left"), np.searchsorted(positions, last, side="right"))
    local = (positions[inside] - first) / (last - first)
    if len(local) < points + 3 or not values.shape[1]:
        return 0.0
    basis = polynomial.polyvander(local, points)
    fitted = basis @ np.linalg.lstsq(basis, values[inside], rcond=None)[0]
    return float((np.abs(fitted - values[inside]) / sizes[inside].max(axis=0)).max())


def _graded(grid: Grid, breaks: Floats) -> Grid:
    """Let widths change gradually, so that a sharp front can move during a solve and stay resolved."""
    for _ in range(math.ceil(math.log2(grid.widths.max() / grid.widths.min())) + 1):
        widths = grid.widths
        joined = ~np.isin(grid.edges[1:-1], breaks)
        wide = np.zeros(grid.elements, dtype=bool)
        wide[1:] |= joined & (widths[1:] > 3 * widths[:-1])
        wide[:-1] |= joined & (widths[:-1] > 3 * widths[1:])
        if not wide.any():
            break
        grid = grid.split(np.where(wide, 2, 1))
    return grid
