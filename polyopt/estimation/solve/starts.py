"""Ways to reach a point from which a fit converges."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from polyopt.arrays import Floats
from polyopt.collocation.mesh import Mesh
from polyopt.collocation.square import Singular
from polyopt.collocation.start import START_TOLERANCE, first_grids, guide, on_edges
from polyopt.errors import SolveError
from polyopt.estimation.problem.block import Making, RunBlock
from polyopt.estimation.problem.iterate import Iterate
from polyopt.estimation.problem.problem import FitProblem
from polyopt.estimation.problem.unknowns import Decisions
from polyopt.estimation.solve.budget import Budget
from polyopt.measurements.readings import Run, measured_roots
from polyopt.process.graph import Quantity
from polyopt.process.profile import Profile
from polyopt.simulation.boundary import Solution, solve_scenario

MOST_DENSE_ENTRIES = 5_000_000
TRIAL_PASSES = 5  # of a trust-region trial, which solves the equations from its last point
GUIDED_ACCURACY = 1e-4  # of the integrator, along noisy data


def _guides(run: Run) -> dict[Quantity, Profile]:
    states = [r for r in run.readings if r.quantity.derivative]
    return {r.quantity: guide(r.quantity, r.positions, r.values) for r in states}


def measures_states(problem: FitProblem) -> bool:
    return any(readings.quantity.derivative for run in problem.runs for readings in run.readings)


def suits_a_guide(problem: FitProblem) -> bool:
    """A path along the measurements does not show where the equations switch, and says little of a long array."""
    zones = [zone for run in problem.runs for zone in run.system.zones]
    return not any(zone.arrays or (zone.switches and not zone.switches.is_kink.all()) for zone in zones)


def can_follow_measurements(problem: FitProblem) -> bool:
    return measures_states(problem) or any(any(measured_roots(run)) for run in problem.runs)


def simulated(problem: FitProblem, mesh: Mesh, along_measurements: bool) -> list[RunBlock]:
    pairs = zip(problem.runs, problem.decisions, strict=True)
    return [simulated_run(problem, run, decisions, mesh, along_measurements) for run, decisions in pairs]


def simulated_run(
    problem: FitProblem, run: Run, decisions: Decisions, mesh: Mesh, follow: bool, edges: Sequence[Floats] | None = None
) -> RunBlock:
    """Simulate at the start values; or let measured states `follow` their data, and integrate only the rest.

    With poor constants a true simulation may ignite in the wrong place or not at all, and no local
    method recovers from that. Along the measured states, every other state is about right.

    Args:
        edges: Each zone's mesh, if it is known already.
    """
    guides = _guides(run) if follow else None
    solutions: list[Solution] = []
    for copy, (scenario, hints) in enumerate(zip(run.scenarios, measured_roots(run), strict=True)):
        try:
            solutions.append(
                solve_scenario(
                    scenario, GUIDED_ACCURACY if guides else START_TOLERANCE, None, hints, guides, at_kinks=True
                )
            )
        except SolveError as error:
            place = run.table.context + ("" if run.table.positions else f", row {run.row_label(copy)}")
            raise SolveError(f"{place} cannot be simulated at the start values. {error}") from error
    exact = decisions.numbers if mesh.refine and mesh.elements is None else None
    if (
        edges is not None
        and len(edges) == len(run.system.zones)
        and all(_spans(own, *span) for own, span in zip(edges, run.scenarios[0].spans.values(), strict=True))
    ):
        grids = on_edges(mesh, solutions[0], dict(zip(run.scenarios[0].spans, edges, strict=True)), exact)
    else:
        grids = first_grids(mesh, solutions[0], run.samples, guides, exact)
    block = RunBlock(run, decisions, grids, solutions, Making(mesh, is_replayed=True))
    block = block.at(block.with_unknowns(problem.encoded("start")))
    block.require_finite()
    return block


def _spans(edges: Floats, first: float, last: float) -> bool:
    return len(edges) > 1 and bool((np.diff(edges) > 0).all()) and (edges[0], edges[-1]) == (first, last)


def descended(start: Iterate, nudged: bool, budget: Budget) -> list[RunBlock] | None:
    """Take trust-region steps in the unknowns alone, solving the model's equations at each trial.

    Slower than simultaneous steps, but every step lowers the sum of squares.

    Args:
        nudged: Take another path: begin a little aside, which breaks any symmetry of the start, and
            measure steps by their effect instead of by the size of the unknowns.
    """
    from scipy.optimize import least_squares  # slow to import, and seldom needed

    problem, blocks = start.problem, start.blocks
    bounds = (problem.encoded("lower"), problem.encoded("upper"))
    first = start.unknowns
    if nudged:
        shift = np.random.default_rng(0).uniform(-0.1, 0.1, len(first)) * start.scales
        inside = (first + shift > bounds[0]) & (first + shift < bounds[1])
        first = np.clip(first + np.where(inside, shift, -shift), *bounds)
    # A faint pull to the start keeps rounding error from driving the steps along a null direction.
    pull = 1e-7 * start.data_size / start.scales
    loss, prior = problem.loss, problem.prior
    prior_slopes = sparse.csr_matrix(prior.root) @ sparse.identity(len(first), format="csr")[prior.columns]
    accepted = blocks  # where the Jacobian was last taken: the start of each Newton solve
    trial: tuple[Floats, list[RunBlock]] | None = None

    def residuals(unknowns: Floats) -> Floats:
        nonlocal trial
        solved = []
        budget.charge(TRIAL_PASSES, start.variables)
        for block in accepted:
            if (result := block.solved(unknowns)) is None:
                return np.full(problem.measurements + len(prior) + len(first), np.inf)
            solved.append(result)
        trial = (unknowns.copy(), solved)
        roots = [block.loss(loss).as_squares(block.weighted)[0] for block in solved]
        return np.concatenate([*roots, prior.residuals(unknowns), pull * (unknowns - first)])

    def jacobian(unknowns: Floats) -> Floats | sparse.csr_matrix:
        nonlocal accepted
        if trial is None or not np.array_equal(trial[0], unknowns):
            raise Singular
        accepted = trial[1]
        slopes = [sparse.diags(b.loss(loss).as_squares(b.weighted)[1]) @ b.sensitivities(len(first)) for b in accepted]
        matrix = sparse.vstack([*slopes, prior_slopes, sparse.diags(pull)], format="csr")
        return matrix.toarray() if np.prod(matrix.shape) < MOST_DENSE_ENTRIES else matrix

    size = sum(block.equations.variables for block in blocks)
    most_trials = max(min(np.clip(2e6 / size, 40, 2000), budget.passes_left(size) / TRIAL_PASSES / 2), 2)
    scales = "jac" if nudged else start.scales
    try:
        with np.errstate(all="ignore"):
            least_squares(
                residuals, first, jacobian, bounds, x_scale=scales, ftol=1e-10, xtol=1e-10, gtol=None,
                max_nfev=int(most_trials),
            )  # fmt: skip
    except (ValueError, Singular, np.linalg.LinAlgError):
        pass  # the last accepted point is still the best known
    return None if accepted is blocks else accepted
