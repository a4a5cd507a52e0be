"""Confirm a block on the adaptive integrator, and mesh it anew where the two disagree.

An estimate of the discretisation error sees only what lies near the collocated solution. That solution may have
jumped a pole or stepped over a brief event, and refining it then only sharpens the wrong answer.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from polyopt.arrays import Floats
from polyopt.collocation.mesh import Mesh
from polyopt.collocation.radau import Grid
from polyopt.collocation.start import START_TOLERANCE, first_grids
from polyopt.errors import SolveError
from polyopt.estimation.problem.block import CORRECTABLE, RunBlock
from polyopt.measurements.prediction import predicted_values
from polyopt.process.graph import Axis
from polyopt.simulation.boundary import Solution, solve_scenario
from polyopt.simulation.simulate import TOLERANCE

NEGLIGIBLE_SHIFT = 0.05  # standard errors, by which the averaging of a log may move an estimate at most
LOOSEST, FOR_LOGS, TIGHTEST = 1e-6, 1e-8, 1e-12  # of the integrator's tolerances
DIGITS = 1e-7  # of an output's size: a smaller gap may be the integrator's own error
MOST_SPLITTINGS = 14


@dataclass(frozen=True)
class Agreement:
    """How a collocated solution compares with the integrator's.

    Attributes:
        gap: The largest difference in a fitted value, in standard deviations.
        is_refuted: Whether that is too much, or only the collocated solution leaves the model's bounds.
        failure: Why the integrator gave no answer, if it gave none.
        gaps: The integrator's values minus the fitted ones, if it is enough to correct those.
        needs_mesh: Whether it is refuted, and that is not enough.
    """

    gap: float = 0.0
    is_refuted: bool = False
    failure: str = ""
    gaps: Floats | None = None
    needs_mesh: bool = False

    def __or__(self, other: Agreement) -> Agreement:
        is_refuted, needs_mesh = self.is_refuted or other.is_refuted, self.needs_mesh or other.needs_mesh
        return Agreement(max(self.gap, other.gap), is_refuted, self.failure or other.failure, None, needs_mesh)


def replay(block: RunBlock, noise: float, allowed: float) -> Agreement:
    """Simulate at the block's unknowns. The gap is `allowed` to be so many times the `noise`."""
    if not block.grids:
        return Agreement()
    if (error := block.known_error) is not None and error <= allowed * noise:
        return Agreement(error / noise)
    first = _tolerance(block, noise)
    found = Agreement(failure="it was not run")
    # Only a tight tolerance may blame the mesh.
    for tolerance in (first, max(1e-3 * first, TIGHTEST)):
        try:
            solutions = _simulated(block, tolerance, block.grids if block.outside_bounds() else {})
        except SolveError as error:
            return Agreement(failure=f"{block.run.table.context}: {error}") if found.failure else found
        if not (found := _compared(block, solutions, noise, allowed)).needs_mesh:
            break
    return found


def _tolerance(block: RunBlock, noise: float) -> float:
    """The loosest at which the integrator's error is far below the noise."""
    run, closeness = block.run, 1.0
    for readings, sigma in zip(run.readings, run.split(noise * run.whitening.diagonal()), strict=True):
        values = np.abs(readings.values)
        closeness = max(closeness, values.max() / (sigma * values if readings.log else sigma).min())
    loosest = FOR_LOGS if block.averages else LOOSEST
    return 10.0 ** math.floor(math.log10(np.clip(2e-3 / closeness, TOLERANCE, loosest)))


def remeshed(block: RunBlock, mesh: Mesh, noise: float, allowed: float) -> RunBlock | None:
    """The block at the same unknowns, solved on a mesh on which the integrator confirms it; None if there is none."""
    try:
        first = block.solutions[0]
        # The floor of a power that runs out follows the tolerance, and may be what was too coarse.
        is_floored = any(grid.course and grid.course.floors for grid in block.grids.values())
        path = solve_scenario(
            first.scenario, TOLERANCE if is_floored else START_TOLERANCE, hints=block.hints[0], at_kinks=True
        )
        grids = first_grids(mesh, path, block.run.samples)
        making = replace(block.making, corrections=0.0)
        for _ in range(MOST_SPLITTINGS):
            solutions = _simulated(block, _tolerance(block, noise) if block.is_huge else TOLERANCE, grids)
            true = RunBlock(block.run, block.decisions, grids, solutions, making)
            if (solved := true.solved()) and not _compared(solved, solutions, noise, allowed).needs_mesh:
                return solved
            grids = _split_where_defective(true)
            if not true.elements < sum(grid.elements for grid in grids.values()) <= true.most_elements:
                break
    except SolveError:
        pass
    return None


def _simulated(block: RunBlock, tolerance: float, grids: Mapping[Axis, Grid]) -> list[Solution]:
    """Recorded at the samples, and at the points of `grids`."""
    samples = block.run.samples
    wanted = {
        axis: np.union1d(samples.get(axis, []), _inner_points(grids[axis]) if grids else []) for axis in block.grids
    }
    return [
        solve_scenario(old.scenario, tolerance, wanted, hints)
        for old, hints in zip(block.solutions, block.hints, strict=True)
    ]


def _inner_points(grid: Grid) -> Floats:
    return np.append(grid.positions.reshape(grid.elements, -1)[:, :-1], grid.edges[1:])


def _compared(block: RunBlock, solutions: list[Solution], noise: float, allowed: float) -> Agreement:
    run = block.run
    fitted = run.joined("targets") + block.misfits
    with np.errstate(all="ignore"):
        signed = run.targets_of(predicted_values(run, solutions)) - fitted
    if not np.isfinite(signed).all() or any(grid.course and grid.course.is_rough for grid in block.grids.values()):
        return Agreement(math.inf, is_refuted=True, needs_mesh=True)
    gaps, sigma, sizes = np.abs(signed), noise * run.whitening.diagonal(), block.sizes
    gap, is_far = float((gaps / sigma).max()), (gaps > np.maximum(allowed * sigma, DIGITS * sizes)).any()
    strays = block.outside_bounds() and set(block.outside_bounds()) - set(block.leaving_bounds(solutions))
    if (
        block.leans_on_integrator
        and not strays
        and (np.abs(signed + block.making.corrections) <= CORRECTABLE * sizes).all()
    ):
        # Over many rows, gaps that are each far below their sigma still move an estimate.
        matters = is_far or np.linalg.norm(np.where(gaps > DIGITS * sizes, gaps / sigma, 0.0)) > NEGLIGIBLE_SHIFT
        return Agreement(gap, bool(matters), gaps=signed)
    is_refuted = bool(is_far or strays or block.averages)
    return Agreement(gap, is_refuted, needs_mesh=is_refuted)


def _split_where_defective(true: RunBlock) -> dict[Axis, Grid]:
    """`true` holds the integrator's solution. It misses the collocation equations most where the mesh is too coarse."""
    transcription, scales = true.transcription, true.scales(1.0)
    defects = np.nan_to_num(np.abs(true.equations.values(true.w)), nan=np.inf)
    worst = {}
    for axis, grid in true.grids.items():
        sizes = scales[transcription.first_states(axis)]
        rows = transcription.zone_rows[axis].reshape(grid.elements, grid.points, -1)[:, :, : len(sizes)]
        worst[axis] = (defects[rows] / sizes).max(axis=(1, 2), initial=0.0)
    level = 0.03 * max(own.max() for own in worst.values())
    return {axis: grid.split(np.where(worst[axis] >= level, 3, 1)) for axis, grid in true.grids.items()}
