"""Find a policy: solve, refine and replay, until the integrator confirms it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from polyopt.arrays import Floats
from polyopt.collocation.error import halved
from polyopt.collocation.mesh import Mesh
from polyopt.collocation.start import START_TOLERANCE, first_grids
from polyopt.errors import InfeasibleError, SolveError
from polyopt.optimization.block import Block
from polyopt.optimization.goals import Limit, Summand, reading_axis
from polyopt.optimization.problem import Problem
from polyopt.optimization.program import Assembly
from polyopt.optimization.replay import Replay
from polyopt.optimization.tables import conflicts, describe_conflicts, named_controls
from polyopt.process.graph import Quantity, Ref, Role
from polyopt.process.profile import Setting
from polyopt.simulation.boundary import solve_scenario
from polyopt.solvers import ipopt
from polyopt.solvers.progress import Progress

# On replay a constraint may be missed by this share of its bound. The mesh and the solves aim well below it.
TOLERANCE = 1e-4
MOST_ROUNDS = 30
MOST_ELEMENTS = 4_000

_COMMON = {"tol": 1e-9, "max_iter": 500, "constr_mult_init_max": 1e3}
_COLD = _COMMON | {"mu_init": 1e-3, "bound_push": 1e-3, "bound_frac": 1e-3}
_WARM = _COMMON | ipopt.WARM
_CAUTIOUS = _COLD | {"mu_init": 1e-1, "mu_strategy": "adaptive", "bound_push": 1e-2, "bound_frac": 1e-2}


@dataclass
class Found:
    blocks: list[Block]  # the nominal scenario first
    prices: list[Floats]  # of each block's variables, in the objective's unit
    replays: list[Replay]  # the nominal one, then every scenario's
    objective_scale: float
    mesh_error: float
    iterations: int


@dataclass
class Search:
    problem: Problem
    scenarios: list[dict[Quantity, Setting]]
    mesh: Mesh
    solver: ipopt.Ipopt
    progress: Progress
    iterations: int = 0
    _included: list[int] = field(default_factory=lambda: [0])  # which replay each block belongs to

    @property
    def tolerance(self) -> float:
        return self.mesh.tolerance or TOLERANCE

    def run(self) -> Found:
        blocks, warm = [first_block(self.problem, self.mesh)], False
        first_scale = scale = objective_scale(blocks[0])
        for _ in range(MOST_ROUNDS):
            blocks, prices = self._optimum(blocks, scale, warm)
            # An objective that falls to nothing must be solved, and resolved by the mesh, on its new scale.
            warm, earlier, scale = True, scale, max(abs(blocks[0].objective), 1e-4 * first_scale)
            errors = [block.mesh_error(scale / 10) for block in blocks]
            finer = [error.refined(self.tolerance / 10) if self.mesh.refine else error.grids for error in errors]
            counts = [
                [sum(grid.elements for grid in grids.values()) for grids in pair]
                for pair in zip((e.grids for e in errors), finer, strict=True)
            ]
            if any(old < new <= MOST_ELEMENTS for old, new in counts) or scale < earlier / 100:
                self.progress.stage("refine the mesh")
                blocks = [block.on(grids) for block, grids in zip(blocks, finer, strict=True)]
                continue
            replays = self._replay(blocks[0])
            tightened = self._tightened(blocks, replays)
            if tightened is None:
                found = Found(blocks, prices, replays, scale, max(error.largest for error in errors), self.iterations)
                self._require_confirmed(found)
                return found
            self.progress.stage("hold the constraints where the replay missed them")
            blocks = tightened
        raise SolveError(
            f"The policy had not settled after {MOST_ROUNDS} solves. Use fewer stages, or a move penalty.",
            named_controls(blocks[0]),
        )

    def _solve(
        self, blocks: list[Block], options: Mapping[str, Any], cost: float, softness: float = 0.0
    ) -> tuple[list[Block], list[Floats] | None, str]:
        """The blocks where IPOPT stopped, their prices if it converged, and its account."""
        assembly = Assembly(blocks, cost, softness)
        program = assembly.program
        self.progress.solve(len(program.start))
        program.on_iteration = lambda x: self.progress.iteration(
            self.problem.sense * program.objective(x) / (cost or 1.0)
        )
        outcome = ipopt.prepare(program, self.solver, options)(None)
        program.on_iteration = None
        self.iterations += outcome.iterations
        with np.errstate(all="ignore"):
            stopped = assembly.blocks_at(outcome)
        account = f"IPOPT ended with {outcome.status} after {outcome.iterations} iterations"
        if ipopt.reached_own_limit(self.solver, outcome):
            raise SolveError(
                f"No policy was found: {account}. Raise the limit in the solver's options.", named_controls(stopped[0])
            )
        return (
            stopped,
            [prices / (cost or 1.0) for prices in assembly.prices(outcome)] if outcome.succeeded else None,
            account,
        )

    def _optimum(self, blocks: list[Block], scale: float, warm: bool) -> tuple[list[Block], list[Floats]]:
        stopped, prices, account = self._solve(blocks, _WARM if warm else _COLD, 1 / scale)
        if prices is not None:
            return stopped, prices
        if self.problem.limits:
            blocks = self._feasible(blocks)
        finer = [block.on(halved(block.grids)) for block in blocks] if self.mesh.refine else blocks
        for start, options in ((blocks, _COLD), (finer, _CAUTIOUS)):
            again, prices, _ = self._solve(start, options, 1 / scale)
            if prices is not None:
                return again, prices
        raise SolveError(
            f"No policy was found: {account}. Check that the objective cannot improve without end, bound the "
            "controls, or start nearer to a sensible policy.",
            named_controls(stopped[0]),
        )

    def _feasible(self, blocks: list[Block]) -> list[Block]:
        """A point that meets the constraints, found by minimising their squared relative violations.

        Raises:
            InfeasibleError: If they cannot all be met.
        """
        self.progress.stage("look for any policy that meets the constraints")
        for options in (_COLD, _CAUTIOUS):
            nearest, prices, _ = self._solve(blocks, options, 0.0, softness=100.0)
            if prices is not None:
                break
        else:
            return blocks
        for _ in range(3 if self.mesh.refine else 0):  # the verdict must not rest on a coarse mesh
            errors = [block.mesh_error(math.inf) for block in nearest]
            if max(error.largest for error in errors) <= self.tolerance:
                break
            finer = [block.on(error.refined(self.tolerance)) for block, error in zip(nearest, errors, strict=True)]
            again, prices, _ = self._solve(finer, _WARM, 0.0, softness=100.0)
            nearest = again if prices is not None else nearest
        table: pd.DataFrame = conflicts(nearest, self.tolerance)
        if len(table):
            raise InfeasibleError(describe_conflicts(table, nearest[0]), named_controls(nearest[0]), table)
        return nearest

    def _replay(self, leading: Block) -> list[Replay]:
        solution, replays = leading.solution, []
        for number, changes in enumerate([{}, *self.scenarios]):
            try:
                replays.append(Replay(solution.scenario.changed(changes), leading.grids, solution.scalars))
            except SolveError as error:
                place = f" in scenario {number} of {len(self.scenarios)}" if number else ""
                raise SolveError(f"The policy cannot be replayed{place}. {error}", named_controls(leading)) from error
        return replays

    def _tightened(self, blocks: list[Block], replays: list[Replay]) -> list[Block] | None:
        """Add what the replays show to be missing: the model's own bounds, points between the mesh's, scenarios.

        Most scenarios never bind, so only the worst for each constraint joins the program.
        """
        problem, margin = self.problem, self.tolerance / 3
        limits = self._own_bounds_missed(replays[0])
        problem.limits += limits
        numbers = self._included
        points: list[dict[Summand, Floats]] = []
        for number, block in zip(numbers, blocks, strict=True):
            found = {s: p for limit in problem.limits for s, p in replays[number].breaches(limit, margin).items()}
            held = block.in_true_time(block.path_points)
            new = {
                s: p[np.abs(p[:, None] - held[s]).min(axis=1) > 1e-9 * np.ptp(held[s])] if s in held else p
                for s, p in found.items()
            }
            points.append({summand: positions for summand, positions in new.items() if len(positions)})
        table = np.array([[v for limit in problem.limits for v in replay.violations(limit)] for replay in replays])
        table[numbers] = -math.inf
        worst = sorted({int(column.argmax()) for column in table.T if column.max() > margin})
        if not (limits or worst or any(points)):
            return None
        self._included = numbers + worst
        joined = [Block(problem, replays[number].solution, blocks[0].grids, False, {}) for number in worst]
        return [block.on(block.grids, more) for block, more in zip(blocks, points, strict=True)] + joined

    def _own_bounds_missed(self, replay: Replay) -> list[Limit]:
        """A Var's bounds become a constraint only once they are missed: a state that rests on one would stall IPOPT."""
        problem, system = self.problem, self.problem.scenario.system
        missed = []
        for quantity in system.description.quantities:
            name, bounded = (
                f"the bounds of {quantity.name}",
                math.isfinite(quantity.lower) or math.isfinite(quantity.upper),
            )
            if bounded and quantity.role is Role.FREE and system.is_determined(quantity):
                summand = Summand(quantity, reading_axis(problem.process, quantity) if quantity.axis else None)
                limit = Limit(name, [summand], quantity.lower, quantity.upper, path=quantity.axis is not None)
                limit.size = max(abs(replay.worst(limit, sign)) for sign in (-1.0, 1.0))
                is_new = all(name != other.name for other in problem.limits)
                if is_new and limit.size > 1e-12 and max(replay.violations(limit)) > self.tolerance / 3:
                    missed.append(limit)
        return missed

    def _require_confirmed(self, found: Found) -> None:
        for limit in self.problem.limits if self.mesh.refine else ():
            excess = max(max(replay.violations(limit)) for replay in found.replays)
            if excess > self.tolerance:
                raise SolveError(
                    f"On replay the policy misses the constraint on {limit.name} by {excess:.2g} of its bound, however "
                    "the mesh is refined. The process may be too unstable to run without feedback, or not smooth.",
                    named_controls(found.blocks[0]),
                )


def first_block(problem: Problem, mesh: Mesh) -> Block:
    try:
        solution = solve_scenario(problem.scenario, START_TOLERANCE)
    except SolveError as error:
        raise SolveError(f"The model cannot be simulated at the controls' start values. {error}") from error
    grids = first_grids(mesh, solution, {})
    for limit in problem.limits:
        for summand in limit.summands:
            positions = grids[summand.axis].positions if summand.axis else np.zeros(1)
            values = solution.evaluate(
                solution.scenario.system.output([Ref(summand.quantity)]), summand.axis, positions
            )
            limit.size = max(limit.size, float(np.nan_to_num(np.abs(values), posinf=0.0).max()))
    block = Block(problem, solution, grids, True, {})
    block.equations.require_finite(block.w, "At the controls' start values")
    return block


def objective_scale(block: Block) -> float:
    """The objective's size or, if that is larger, how much one variable can change it."""
    scales = block.scales()
    scales[block.slots] = np.concatenate([np.full(len(knob.lower), knob.scale) for knob in block.problem.knobs])
    scales[block.cost.variables] = 0.0
    for variables in block.targets.values():
        scales[variables] = 0.0
    gradient = block.equations.jacobian_matrix(block.w).tocsr()[block.cost.rows].toarray()[0]
    size = abs(block.objective)
    change = float(np.abs(gradient * scales).max())
    return (size if size > 1e-3 * change else change) or 1.0
