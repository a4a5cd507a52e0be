"""Reach a local optimum of the discretised problem, or show that its constraints conflict."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from polyopt.arrays import Floats
from polyopt.collocation.error import halved
from polyopt.collocation.mesh import Mesh
from polyopt.collocation.sequence import SAME_SEQUENCE, Fenced, best_across, has_sequence
from polyopt.collocation.square import solve_square
from polyopt.collocation.start import START_TOLERANCE, first_grids, on_edges
from polyopt.errors import InfeasibleError, SolveError, counted
from polyopt.optimization.block import ScenarioBlock
from polyopt.optimization.curvature import Shape, curvature
from polyopt.optimization.descent import descend
from polyopt.optimization.goals import Summand
from polyopt.optimization.problem import Knob, RecipeProblem
from polyopt.optimization.program import Assembly
from polyopt.optimization.remesh import simulated_on
from polyopt.optimization.tables import conflicts, describe_conflicts, named_controls
from polyopt.process.graph import Ref
from polyopt.runtime.progress import Progress
from polyopt.simulation.boundary import Solution, solve_scenario
from polyopt.solvers import ipopt
from polyopt.solvers.program import Outcome

# On replay a constraint may be missed by this share of its bound. The mesh and the solves aim well below it.
TOLERANCE = 1e-4
LOST = 100.0  # a scaled defect
LARGE = 3_000  # variables
# How far to try a doubtful direction, as shares of the controls' scales.
PROBES = {Shape.STRICT: (0.1,), Shape.FLAT: (0.1, 0.5), Shape.UNKNOWN: (0.1, 0.5), Shape.SADDLE: (0.1, 0.5, 1e-2, 1e-3)}

_COMMON = {"tol": 1e-9, "max_iter": 100, "constr_mult_init_max": 1e3}
_COLD = _COMMON | {"mu_init": 1e-3, "bound_push": 1e-3, "bound_frac": 1e-3}
_WARM = _COMMON | ipopt.WARM
# Beside a front, no step may miss the equations by much, as measured by each state's size at each point.
_NEAR = {"theta_max_fact": 0.2, "max_iter": 100}
_PATIENT = _COLD | {"mu_init": 1e-1, "mu_strategy": "adaptive", "bound_push": 1e-2, "bound_frac": 1e-2, "max_iter": 500}


def tolerance_of(mesh: Mesh) -> float:
    return mesh.tolerance or TOLERANCE


class _Lost(Exception):
    """IPOPT has gone far from a model with fronts. It seldom returns, and each step there may take minutes."""


@dataclass
class Attempt:
    blocks: list[ScenarioBlock]  # where IPOPT stopped
    prices: list[Floats] | None  # of each block's variables, if it converged
    account: str
    assembly: Assembly
    outcome: Outcome
    unit: float  # of the program's objective


@dataclass
class LocalSolver:
    mesh: Mesh
    solver: ipopt.Ipopt
    progress: Progress
    iterations: int = 0
    has_fronts: bool = False  # whether a fixed mesh has misled IPOPT

    @property
    def tolerance(self) -> float:
        return tolerance_of(self.mesh)

    def optimum(self, blocks: list[ScenarioBlock], scale: float, warm: bool) -> Attempt:
        """A solve that has reached a stationary point. `scale` is the objective's."""
        # On a large problem, iterations that lead nowhere are dear.
        patience = {"max_iter": 40} if sum(block.equations.rows for block in blocks) > LARGE else {}
        if self.has_fronts:  # a polynomial overshoots at a front, perhaps to the far side of a pole
            blocks = [simulated_on(block) for block in blocks]
        first = attempt = self._solve(blocks, (_WARM if warm else _COLD) | patience, 1 / scale)
        if attempt.prices is None:
            blocks, attempt = self._approached(blocks, scale) or (blocks, attempt)
            scale = max(scale, abs(blocks[0].objective))
        if attempt.prices is None and conflicts(blocks, self.tolerance).size:
            blocks = self._feasible(blocks, scale)
            attempt = self._solve(blocks, _COLD, 1 / scale)
        if attempt.prices is None:
            finer = [block.on(halved(block.grids)) for block in blocks] if self.mesh.refine else blocks
            attempt = self._solve(finer, _PATIENT, 1 / scale)
        if attempt.prices is None:
            raise SolveError(
                f"No policy was found: {first.account}. Check that the objective cannot improve without end, bound "
                "the controls, or start nearer to a sensible policy.",
                named_controls(blocks[0]),
            )
        return attempt

    def _approached(self, blocks: list[ScenarioBlock], scale: float) -> tuple[list[ScenarioBlock], Attempt] | None:
        """Where simulated steps have got to, and IPOPT's solve from there; None if there is no simulation."""
        self.progress.stage("approach the optimum in simulated steps")
        is_first, self.has_fronts, last = not self.has_fronts, True, None
        for near in descend(blocks, scale, self.mesh, self.progress, smooth=is_first):
            last = near, self._solve(near, _WARM, 1 / max(scale, abs(near[0].objective)))
            if last[1].prices is not None:
                break
        return last

    def examine(self, point: Attempt, scale: float, least_gain: float) -> tuple[Shape, list[ScenarioBlock] | None]:
        """The shape of a stationary point, and a better one if its least favourable direction leads to any.

        Real moves judge that direction, as curvature shows neither an inflection nor the size of a gain.
        """
        leading = point.blocks[0]
        found = curvature(point.assembly.program, point.outcome, len(leading.slots), TOLERANCE * scale / point.unit)
        if found.direction is None or found.multipliers is None:
            return found.shape, None
        prices = point.unit * np.append(found.multipliers / point.assembly.scales, 0.0)
        columns = [part.columns.copy() for part in point.assembly.parts]
        for own, block in zip(columns[1:], point.blocks[1:], strict=True):
            own[block.slots] = -1  # the shared controls count once

        def lagrangian(blocks: list[ScenarioBlock]) -> float:
            return blocks[0].objective + sum(prices[own] @ b.w for own, b in zip(columns, blocks, strict=True))

        def judged(blocks: list[ScenarioBlock]) -> list[ScenarioBlock]:
            """A move takes a front off its elements, and the mesh's error would then pass for a gain."""
            true = [simulated_on(block) if self.has_fronts else block for block in blocks]
            return true if [len(block.w) for block in true] == [len(block.w) for block in blocks] else blocks

        gains, here = [], judged(point.blocks)
        for length in PROBES[found.shape]:
            trials = [_moved(point, sign * length * found.direction, scale) for sign in (1.0, -1.0)]
            for moved in sorted(map(judged, filter(None, trials)), key=lagrangian):
                gains.append(lagrangian(here) - lagrangian(moved))
                if gains[-1] > least_gain:
                    self.progress.stage("leave a stationary point that is no optimum")
                    size = max(abs(leading.objective), abs(moved[0].objective)) or scale
                    attempt = self._solve(moved, _WARM, 1 / size)
                    reached = np.inf if attempt.prices is None else judged(attempt.blocks)[0].objective
                    if reached < here[0].objective - least_gain:
                        return Shape.SADDLE, attempt.blocks
        is_harmless = found.shape is Shape.SADDLE and gains and max(gains) <= least_gain
        return Shape.FLAT if is_harmless else found.shape, None

    def _solve(
        self, blocks: list[ScenarioBlock], options: Mapping[str, Any], cost: float, softness: float = 0.0
    ) -> Attempt:
        """In whichever sequence of crossings does best."""

        def solve(point: Attempt | list[ScenarioBlock], through: float) -> Fenced[Attempt | list[ScenarioBlock]]:
            start = point.blocks if isinstance(point, Attempt) else point
            found = self._solve_in_sequence(start, options, cost, softness, through=through)
            value = np.inf if found.prices is None else found.assembly.program.objective(found.outcome.x)
            return Fenced(found, value, any(block.is_pressed for block in found.blocks))

        def simulated(point: Attempt | list[ScenarioBlock], insist: bool) -> list[ScenarioBlock] | None:
            assert isinstance(point, Attempt)
            new = [self._resequenced(block, insist) for block in point.blocks]
            return [a or b for a, b in zip(new, point.blocks, strict=True)] if any(new) else None

        return cast(Attempt, best_across(solve(blocks, 0.0), solve, simulated, 1e-6).point)

    def beside(self, leading: ScenarioBlock, solution: Solution) -> ScenarioBlock:
        """Another scenario's block, on the leading one's mesh but with its own crossings."""
        grids = leading.grids
        if leading.has_course:
            solution = solve_scenario(solution.scenario, START_TOLERANCE, hints=solution.scalars)
            grids = on_edges(self.mesh, solution, {axis: grid.edges for axis, grid in grids.items()})
        return ScenarioBlock(leading.problem, solution, grids, False, {})

    def _resequenced(self, block: ScenarioBlock, insist: bool) -> ScenarioBlock | None:
        if not (block.has_course and np.isfinite(block.w).all()):
            return None
        solution = solve_scenario(block.solution.scenario, START_TOLERANCE, hints=block.solution.scalars, forced=insist)
        if not insist and has_sequence(block.grids, solution, SAME_SEQUENCE):
            return None
        grids = on_edges(self.mesh, solution, {axis: grid.edges for axis, grid in block.grids.items()})
        return ScenarioBlock(block.problem, solution, grids, block.leading, block.in_true_time(block.watchpoints))

    def _solve_in_sequence(
        self,
        blocks: list[ScenarioBlock],
        options: Mapping[str, Any],
        cost: float,
        softness: float = 0.0,
        through: float = 0.0,
    ) -> Attempt:
        is_near = self.has_fronts and options["mu_init"] == _WARM["mu_init"]
        options = {**options, **_NEAR} if is_near else options
        assembly, unit = Assembly(blocks, cost, softness, through, pointwise=is_near), 1 / (cost or 1.0)
        program = assembly.program
        self.progress.solve(len(program.start))

        defects: list[float] = []

        def watch(x: Floats) -> None:
            w = program.split(x)[0]
            self.progress.latest = lambda: named_controls(blocks[0].at(w))
            self.progress.iteration(blocks[0].problem.sense * program.objective(x) * unit)
            defects.append(float(np.abs(program.constraints(x)).max(initial=0.0)))
            if self.has_fronts and defects[-1] > LOST * max(1.0, defects[0]):
                raise _Lost(
                    Outcome(x.copy(), "Diverging_Iterates", len(defects), np.zeros(program.rows), np.zeros(len(x)))
                )

        program.on_iteration = watch
        try:
            outcome = ipopt.prepare(program, self.solver, options)(None)
        except _Lost as lost:
            (outcome,) = lost.args
        program.on_iteration = None
        self.iterations += outcome.iterations
        with np.errstate(all="ignore"):
            stopped = assembly.blocks_at(outcome)
        account = f"IPOPT ended with {outcome.status} after {counted(outcome.iterations, 'iteration')}"
        if ipopt.reached_own_limit(self.solver, outcome):
            message = f"No policy was found: {account}. Raise the limit in the solver's options."
            raise SolveError(message, named_controls(stopped[0]))
        prices = [own * unit for own in assembly.prices(outcome)] if outcome.succeeded else None
        return Attempt(stopped, prices, account, assembly, outcome, unit)

    def _feasible(self, blocks: list[ScenarioBlock], scale: float) -> list[ScenarioBlock]:
        """A point that meets the constraints, found by minimising their squared relative violations.

        Raises:
            InfeasibleError: If they cannot all be met.
        """
        self.progress.stage("look for any policy that meets the constraints")
        attempt = self._solve(blocks, _COLD, 0.0, softness=100.0)
        if attempt.prices is None:
            attempt = self._solve(blocks, _PATIENT, 0.0, softness=100.0)
        if attempt.prices is None:
            return blocks
        nearest = attempt.blocks
        for _ in range(3 if self.mesh.refine else 0):  # the verdict must not rest on a coarse mesh
            errors = [block.mesh_error(1e3 * scale) for block in nearest]
            if not conflicts(nearest, self.tolerance).size or max(error.largest for error in errors) <= self.tolerance:
                break
            finer = [block.on(error.refined(self.tolerance)) for block, error in zip(nearest, errors, strict=True)]
            attempt = self._solve(finer, _WARM, 0.0, softness=100.0)
            nearest = nearest if attempt.prices is None else attempt.blocks
        table = conflicts(nearest, self.tolerance)
        if table.size and (aside := self._feasible_aside(nearest)):
            return aside
        if table.size:
            raise InfeasibleError(describe_conflicts(table, nearest[0]), named_controls(nearest[0]), table)
        return nearest

    def _feasible_aside(self, blocks: list[ScenarioBlock]) -> list[ScenarioBlock] | None:
        """At a symmetric policy the violations are stationary even where they are worst, so begin beside it."""
        leading, (lower, upper) = blocks[0], blocks[0].problem.bounds
        nudge = np.random.default_rng(0).uniform(0.01, 0.03, len(lower)) * leading.problem.scales
        controls = (leading.w[leading.slots] + nudge).clip(lower, upper)
        attempt = self._solve([block.with_controls(controls) for block in blocks], _COLD, 0.0, 100.0)
        return (
            attempt.blocks
            if attempt.prices is not None and not conflicts(attempt.blocks, self.tolerance).size
            else None
        )


def _with_controls(block: ScenarioBlock, controls: Floats) -> Floats:
    w = block.w.copy()
    w[block.slots] = controls
    return w


def _moved(point: Attempt, step: Floats, scale: float) -> list[ScenarioBlock] | None:
    """The blocks solved anew after a step in the scaled controls, if that is possible."""
    leading, count = point.blocks[0], len(step)
    controls = leading.w[leading.slots] + step * leading.problem.scales
    moved = []
    for block in point.blocks:
        w = _with_controls(block, controls.clip(point.assembly.lower[:count], point.assembly.upper[:count]))
        scales = block.scales()
        scales[block.cost.variables] = scale
        with np.errstate(all="ignore"):
            solved = solve_square(block.transcription, w, scales, 1e-9)
        if solved is None or any((solved[b.variables] <= 0).any() for b in block.bounded if b.kind == "stage"):
            return None
        moved.append(block.at(solved))
    return moved


def first_block(problem: RecipeProblem, mesh: Mesh) -> ScenarioBlock:
    try:
        solution = solve_scenario(problem.scenario, START_TOLERANCE)
    except SolveError as error:
        raise SolveError(f"The model cannot be simulated at the controls' start values. {error}") from error
    grids = first_grids(mesh, solution, {})
    for limit in problem.limits:
        for summand in [Summand(limit.measure, limit.measure.axis)] if limit.measure else limit.summands:
            positions = grids[summand.axis].positions if summand.axis else np.zeros(1)
            values = solution.evaluate(
                solution.scenario.system.output([Ref(summand.quantity)]), summand.axis, positions
            )
            limit.size = max(limit.size, float(np.nan_to_num(np.abs(values), posinf=0.0).max()))
    block = ScenarioBlock(problem, solution, grids, True, {})
    block.equations.require_finite(block.w, "At the controls' start values")
    return ScenarioBlock(problem, solution, grids, True, {}) if _enlarge_tiny_controls(block) else block


def _enlarge_tiny_controls(block: ScenarioBlock) -> bool:
    """A start such as 1e-9 may only stand for zero. As a scale it would make any policy look stationary."""
    problem, scale = block.problem, objective_scale(block)
    owners = [knob for knob in problem.knobs for _ in knob.lower]

    def is_felt(knob: Knob) -> bool:
        step = np.array([100 * knob.scale if owner is knob else 0.0 for owner in owners])
        with np.errstate(all="ignore"):
            w = solve_square(block.transcription, _with_controls(block, block.w[block.slots] + step), block.scales())
        if w is None:
            return True
        changes = [np.abs(w - block.w)[own.variables].max() / own.scale for own in block.bounded if own.limit]
        return max([abs(block.at(w).objective - block.objective) / scale, *changes]) > 1e-2

    before = problem.scales
    for knob in problem.knobs:
        while knob.scale < 1e-3 * min(float(np.max(knob.upper - knob.lower)), 1.0) and not is_felt(knob):
            knob.least_size = 100 * knob.scale
    return bool((problem.scales != before).any())


def objective_scale(block: ScenarioBlock) -> float:
    """The objective's size or, if that is larger, how much one variable can change it."""
    scales = block.scales()
    scales[block.slots] = block.problem.scales
    scales[block.cost.variables] = 0.0
    for variables in block.targets.values():
        scales[variables] = 0.0
    gradient = block.equations.jacobian_matrix(block.w).tocsr()[block.cost.rows].toarray()[0]
    size = abs(block.objective)
    change = float(np.abs(gradient * scales).max())
    return (size if size > 1e-3 * change else change) or 1.0
