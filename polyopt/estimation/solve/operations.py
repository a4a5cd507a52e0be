"""What a fit can do to an iterate: take Newton steps or IPOPT's, refine the mesh, and replay on the integrator."""

from __future__ import annotations

import functools
import math
import operator
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from polyopt.arrays import Floats, Mask
from polyopt.collocation.mesh import Mesh
from polyopt.collocation.sequence import SAME_SEQUENCE, Fenced, best_across, has_sequence
from polyopt.estimation.problem.block import RunBlock
from polyopt.estimation.problem.iterate import Iterate
from polyopt.estimation.problem.problem import FitProblem
from polyopt.estimation.solve.budget import Budget
from polyopt.estimation.solve.checkpoint import Checkpoint
from polyopt.estimation.solve.dispatch import Team
from polyopt.estimation.solve.newton_steps import Descent
from polyopt.estimation.solve.optimum import SMALL
from polyopt.estimation.solve.replay import Agreement
from polyopt.estimation.solve.worker import Worker
from polyopt.runtime.progress import Progress
from polyopt.solvers.ipopt import WARM, Ipopt
from polyopt.solvers.program import Outcome

NEGLIGIBLE_ERROR = 0.02  # of a standard deviation
FINEST_ERROR = 1e-5
IPOPT_PASSES = 4  # in each of its iterations
FEWEST_PASSES = 60  # that a solve may take, whatever is left of the budget
# In standard errors, where a solve stops: for each experiment before the first refinement; and in a small problem.
ROUGH_STEP, FINEST_STEP = 1.0, 1e-8
NEAR_ENOUGH = 0.05  # where only the sum of squares matters, which is then 0.0025 too high at most

Effort = tuple[Counter[str], int, int, str, dict[str, float]]


@dataclass
class Operations:
    """
    Attributes:
        solver: The user's own, which then takes every step.
        steps: How many iterations each solver has taken.
        is_wary: Whether the integrator has refuted a solution. From then on it checks each Newton step.
        is_thorough: Whether the unknowns must be accurate, and IPOPT takes over from stalled steps.
    """

    problem: FitProblem
    mesh: Mesh
    solver: Ipopt | None
    progress: Progress
    team: Team = field(default_factory=Team)
    checkpoint: Checkpoint | None = None
    steps: Counter[str] = field(default_factory=Counter)
    descents: int = 0  # starts that SciPy's trust-region steps have made
    starts: int = 0
    doubt: str = ""  # why an optimum called for other starts
    far_at_start: dict[str, float] = field(default_factory=dict)  # as `far_columns` gives them
    is_cut_short: bool = False  # by the time limit
    has_handed_over: bool = False  # to IPOPT, far from the optimum
    is_wary: bool = False
    is_thorough: bool = True
    budget: Budget = field(default_factory=Budget)

    @property
    def iterations(self) -> int:
        return self.steps.total()

    @property
    def effort(self) -> Effort:
        return self.steps, self.descents, self.starts, self.doubt, self.far_at_start

    def add(self, effort: Effort) -> None:
        """That of another search."""
        steps, descents, starts, doubt, far = effort
        self.far_at_start = self.far_at_start if self.starts else far
        self.steps, self.doubt = self.steps + steps, self.doubt or doubt
        self.descents, self.starts = self.descents + descents, self.starts + starts

    @property
    def mesh_tolerance(self) -> float:
        return self.mesh.tolerance or NEGLIGIBLE_ERROR

    def may_remesh(self, iterate: Iterate) -> bool:
        return self.mesh.refine and iterate.has_mesh

    def by_newton(
        self, iterate: Iterate, held: Mask, rough: bool = False, guided: bool = False, most_damped: float = math.inf
    ) -> tuple[Iterate, bool]:
        """Also whether the steps got there. A `rough` solve stops early, as the mesh is about to change."""
        is_large = iterate.variables > SMALL
        tolerance = 0.95 * iterate.stationary if is_large else FINEST_STEP
        tolerance = tolerance if self.is_thorough else NEAR_ENOUGH
        if rough:
            tolerance = ROUGH_STEP * (math.sqrt(len(iterate.problem.experiments)) if is_large else 0.03)
        self.progress.solve(iterate.variables, "Newton")
        most_passes = max(self.budget.passes_left(iterate.variables), FEWEST_PASSES)

        def work() -> tuple[bool, int, int]:
            watch = functools.partial(self._watch, iterate)
            descent = Descent(iterate, self.team, held, watch, self.mesh if self.is_wary else None)
            with np.errstate(all="ignore"):
                succeeded = descent.run(tolerance, guided, most_damped, most_passes)
            if not (rough and succeeded):
                self.team.ask(Worker.assess, descent.noise)
            return succeeded, descent.iterations, descent.passes

        (succeeded, iterations, passes), blocks = self.team.on(iterate.problem, iterate.blocks, work)
        self.steps["Newton"] += iterations
        self.budget.charge(passes, iterate.variables)
        return Iterate(iterate.problem, blocks), succeeded

    def by_ipopt(self, iterate: Iterate, options: Mapping[str, Any], held: Mask) -> tuple[Iterate, Outcome]:
        # Along the measurements the residuals start at zero, and say nothing of the noise. And a
        # scale far below the data's makes pivots tiny, and the factorisation slow.
        least = 1e-4 if options is WARM or self.problem.sigma_known else 1e-2
        noise = max(iterate.noise, least * iterate.data_size)
        self.progress.solve(iterate.variables)
        if (options is not WARM or not self.is_thorough) and (
            passes := self.budget.passes_left(iterate.variables)
        ) < math.inf:
            options = {"max_iter": int(np.clip(passes / IPOPT_PASSES, 25, 200)), **options}
        watch = functools.partial(self._watch, iterate)

        def solve(point: tuple[Iterate, Any], reach: float) -> Fenced[tuple[Iterate, Outcome]]:
            found, outcome = point[0].improved(self.solver or Ipopt(), options, noise, held, watch, reach)
            self.steps["IPOPT"] += outcome.iterations
            self.budget.charge(IPOPT_PASSES * outcome.iterations, iterate.variables)
            cost = found.sum_of_squares if outcome.succeeded else math.inf
            return Fenced((found, outcome), cost, any(block.is_pressed for block in found.blocks))

        def simulated(point: tuple[Iterate, Outcome], insist: bool) -> tuple[Iterate, Outcome] | None:
            old = point[0].blocks
            new = [_resequenced(block, insist) for block in old]
            return (
                (Iterate(iterate.problem, [a or b for a, b in zip(new, old, strict=True)]), point[1])
                if any(new)
                else None
            )

        return best_across(solve((iterate, None), 0.0), solve, simulated, 1e-6 * noise**2).point

    def mended(self, iterate: Iterate) -> Iterate | None:
        """One experiment whose mesh no longer suits it stalls the steps of all. None if there is no such one."""
        if not self.may_remesh(iterate):
            return None
        work = lambda: any(self.team.ask(Worker.mend, self.mesh, iterate.noise))  # noqa: E731
        helped, blocks = self.team.on(iterate.problem, iterate.blocks, work)
        return Iterate(iterate.problem, blocks) if helped else None

    def refined(self, iterate: Iterate, allowed: bool, before: float) -> tuple[float, Iterate | None]:
        """The largest discretisation error; and the point on a finer mesh, if it needs one.

        Below the tolerance, refinement goes on only while it halves the error from `before`.
        """
        unit = iterate.unit
        targets = [self.mesh.tolerance] if self.mesh.tolerance else [FINEST_ERROR, 1e-4, 1e-3, NEGLIGIBLE_ERROR]
        # Errors below this are rounding, which no mesh removes.
        targets = [max(target, 1e-9 * iterate.data_size / unit) for target in targets]

        def work() -> tuple[float, bool]:
            measured = np.vstack(self.team.ask(Worker.measure, unit, targets))
            sizes = zip(targets, measured[:, 1:].sum(axis=0), strict=True)
            target = next((target for target, size in sizes if size <= SMALL), targets[-1])
            error = float(measured[:, 0].max())
            is_wanted = allowed and self.mesh.refine and (error > self.mesh_tolerance or error < before / 2)
            return error, is_wanted and any(self.team.ask(Worker.refine, target))

        if not iterate.has_mesh:
            return 0.0, None
        (error, is_finer), blocks = self.team.on(iterate.problem, iterate.blocks, work)
        if is_finer:
            self.progress.stage(f"refine the mesh: its error is {error:.2g} sigma")
        return error, Iterate(iterate.problem, blocks) if is_finer else None

    def weighing_fitted(self, iterate: Iterate) -> Iterate:
        self.progress.stage("weigh by the fitted values")
        return Iterate(iterate.problem.varied(weighs_fitted=True), iterate.blocks)

    def look_over(self, iterate: Iterate) -> None:
        """Replay the runs, so that those which the integrator confirms know their error."""
        work = functools.partial(self.team.ask, Worker.look_over, iterate.unit, self.mesh_tolerance)
        for block, seen in zip(iterate.blocks, self.team.on(iterate.problem, iterate.blocks, work)[1], strict=True):
            block.confirmation = seen.confirmation

    def replayed(self, iterate: Iterate, allowed: float) -> tuple[Agreement, Iterate | None]:
        """How far the integrator agrees; and the point on new meshes, if it does not and they can be found."""
        if not iterate.has_mesh:
            return Agreement(), None

        def work() -> tuple[Agreement, bool]:
            agreement = functools.reduce(operator.or_, self.team.ask(Worker.replay, iterate.unit, allowed))
            if not (agreement.is_refuted and self.mesh.refine):
                return agreement, False
            self.progress.stage(f"mesh anew: the integrator differs by {agreement.gap:.2g} sigma")
            self.is_wary = self.is_wary or agreement.needs_mesh
            return agreement, any(self.team.ask(Worker.remesh, self.mesh, iterate.unit, allowed))

        (agreement, is_new), blocks = self.team.on(iterate.problem, iterate.blocks, work)
        return agreement, Iterate(iterate.problem, blocks) if is_new else None

    def _watch(self, began: Iterate, squares: float, unknowns: Floats) -> None:
        self.progress.latest = lambda: self.problem.named(unknowns)
        self.save(began, unknowns)
        self.progress.iteration(squares)

    def save(self, iterate: Iterate, unknowns: Floats, now: bool = False) -> None:
        if self.checkpoint:
            self.checkpoint.note(self.problem, unknowns, iterate.blocks, now=now)


def _resequenced(block: RunBlock, insist: bool) -> RunBlock | None:
    simulated = block.simulated() if block.has_course and np.isfinite(block.w).all() else None
    if simulated is None or (
        has_sequence(block.grids, simulated, SAME_SEQUENCE)
        and (not insist or block.transcription.is_within_fences(block.w))
    ):
        return None
    return block.following(simulated)
