"""Find the optimum: try starts in turn, and refine the mesh until its error no longer matters."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from polyopt.arrays import Floats, Mask
from polyopt.collocation.mesh import Mesh
from polyopt.errors import SolveError, listing
from polyopt.estimation.block import MOST_REFINEMENTS, Block
from polyopt.estimation.checkpoint import Checkpoint
from polyopt.estimation.descent import Descent
from polyopt.estimation.iterate import STATIONARY, Iterate
from polyopt.estimation.optimum import SMALL, Optimum
from polyopt.estimation.precision import Precision
from polyopt.estimation.problem import Problem
from polyopt.estimation.strategy import MOST_FOR_IPOPT, Strategy
from polyopt.estimation.team import Team
from polyopt.solvers.ipopt import WARM, Ipopt, reached_own_limit
from polyopt.solvers.program import Outcome
from polyopt.solvers.progress import Progress

NEGLIGIBLE_ERROR = 0.02  # of a standard deviation
FINEST_ERROR = 1e-5
USELESS_ERROR = 1.0
# In standard errors, where a solve stops: for each experiment before the first refinement; and in a small problem.
ROUGH_STEP, FINEST_STEP = 1.0, 1e-8
MOST_RETRIES = 4
MOST_MENDINGS = 3
MOST_REWEIGHTINGS = 300

_COLD = {"mu_init": 1e-2, "bound_push": 1e-3, "bound_frac": 1e-3}
# A large problem's first solve is followed by another, so it stops once the objective has settled.
_ROUGH = {
    "acceptable_iter": 1,
    "acceptable_obj_change_tol": 2e-3,
    "acceptable_constr_viol_tol": 1e-4,
    "acceptable_tol": 1e20,
    "acceptable_dual_inf_tol": 1e20,
}


class UnsolvedError(SolveError):
    def __init__(self, message: str, last_iterate: Mapping[str, float] | None = None, experiments: Sequence[str] = ()):
        super().__init__(message, last_iterate)
        self.experiments = experiments


@dataclass
class _Failure:
    iterate: Iterate
    reason: str
    final: bool = False  # the user's own limit stopped it


@dataclass
class Search:
    """Without a `solver` of the user's, Newton steps by experiment go first, and IPOPT takes over if they fail."""

    problem: Problem
    mesh: Mesh
    solver: Ipopt | None
    progress: Progress
    team: Team = field(default_factory=Team)
    checkpoint: Checkpoint | None = None
    iterations: int = 0

    def run(self, second_opinion: bool = True) -> Optimum:
        """Without a `second_opinion`, the first optimum found is taken however poor it looks."""
        failures: list[_Failure] = []
        self.progress.latest = lambda: self.problem.named(self.problem.encoded("start"))
        strategy = Strategy(self.problem, self.mesh, self.team, self.checkpoint, by_newton=self.solver is None)
        for start in strategy.starts(widely=second_opinion):
            self.progress.stage(start.label)
            blocks = start.make()
            if blocks is None:
                continue
            result = self._converge(strategy.first_iterate(blocks), start.is_warm, start.by_ipopt, start.is_guided)
            strategy.stalled = result.iterate if isinstance(result, _Failure) else None
            if isinstance(result, Optimum) and self.problem.loss.redescends:
                near = result.iterate
                result = self._converge(Iterate(near.problem.varied(loss=self.problem.loss), near.blocks), warm=True)
            if isinstance(result, _Failure):
                failures.append(result)
                if result.final:
                    break
            elif strategy.is_settled_by(result) or not second_opinion:
                break
        if strategy.best is None:
            raise self._give_up(failures, strategy)
        return strategy.best

    def resume(self, blocks: list[Block]) -> Optimum:
        """Converge from blocks that are near an optimum, such as that of a slightly different problem."""
        result = self._converge(Iterate(self.problem, blocks), warm=True)
        if isinstance(result, _Failure):
            raise self._give_up([result])
        return result

    def _converge(
        self, iterate: Iterate, warm: bool, by_ipopt: bool = False, is_guided: bool = False
    ) -> Optimum | _Failure:
        """Solve, refine and solve again, until the derivatives confirm an optimum."""
        is_first = not warm
        rough = is_first and self.mesh.refine and any(block.grids for block in iterate.blocks)
        loose = np.zeros(len(iterate.unknowns), dtype=bool)
        retries, reweightings, mendings = MOST_RETRIES, MOST_REWEIGHTINGS, MOST_MENDINGS
        history: list[float] = []  # the mesh's error after each solve
        while True:
            may_use_ipopt = iterate.variables <= MOST_FOR_IPOPT
            uses_ipopt = self.solver is not None or (may_use_ipopt and (by_ipopt or retries < MOST_RETRIES - 1))
            if not uses_ipopt:
                stepped, succeeded = self._step(iterate, rough, loose, is_guided and is_first)
                if not (succeeded or is_first) and mendings and (mended := self._mended(stepped)):
                    iterate, mendings = mended, mendings - 1
                    continue
                stopped = "Newton's method stalled"
                uses_ipopt = not succeeded and not is_first and may_use_ipopt
                iterate = iterate if uses_ipopt else stepped
            if uses_ipopt:
                # Left alone, IPOPT wanders far along a flat valley. So the unknowns are held back until the
                # first solve has shown which of them are determined.
                options = WARM if not is_first else _COLD | _ROUGH if iterate.variables > SMALL else _COLD
                iterate, outcome = self._solve(iterate, options, loose | is_first)
                stopped, succeeded = (
                    f"IPOPT ended with {outcome.status} after {outcome.iterations} iterations",
                    outcome.succeeded,
                )
                if self.solver and reached_own_limit(self.solver, outcome):
                    return _Failure(iterate, stopped, final=True)
            precision, converged = None, False
            if uses_ipopt or not (rough and succeeded) or iterate.problem.learns_noise:
                assessment = iterate.assessment
                if assessment is None:
                    return _Failure(iterate, f"{stopped}, where the model's equations are singular or not finite")
                if not succeeded and max(assessment.step, assessment.infeasibility) > 1:
                    return _Failure(iterate, stopped)
                precision = Precision(iterate, assessment)
                biased = uses_ipopt and ((loose | is_first) & ~precision.loose).any()
                converged, loose = not biased and iterate.has_converged(precision.loose), precision.loose
                stopped += f", {assessment.step:.2g} standard errors from a stationary point"
            was_rough, rough, is_first, by_ipopt = rough, False, False, False
            if iterate.problem.learns_noise and (reweighted := iterate.reweighted()) is not None:
                iterate, reweightings = reweighted, reweightings - 1
                if not reweightings:
                    return _Failure(iterate, "the estimate of the noise does not settle")
                continue
            error, refined = self._refine(iterate, len(history) < MOST_REFINEMENTS)
            history.append(error)
            # An error that refinement does not shrink belongs to a spurious solution of the collocation equations.
            stuck = refined is None or (len(history) > 3 and history[-1] > 0.5 * history[-4])
            if self.mesh.refine and stuck and error > max(USELESS_ERROR, self.mesh.tolerance or 0.0):
                return _Failure(iterate, f"the discretisation error stays at {error:.2g} standard deviations")
            if refined is not None:
                iterate = refined
            elif converged and precision:
                self.save(iterate, iterate.unknowns, now=True)
                return Optimum(iterate, precision, error, self.mesh.tolerance or NEGLIGIBLE_ERROR)
            elif not retries:
                return _Failure(iterate, stopped)
            else:
                retries -= not was_rough

    def _step(self, iterate: Iterate, rough: bool, held: Mask, is_guided: bool) -> tuple[Iterate, bool]:
        tolerance = 0.95 * STATIONARY if iterate.variables > SMALL else FINEST_STEP
        if rough:
            tolerance = ROUGH_STEP * (
                math.sqrt(len(iterate.problem.experiments)) if iterate.variables > SMALL else 0.03
            )
        self.progress.solve(iterate.variables, "Newton")

        def work() -> tuple[bool, int]:
            descent = Descent(iterate, self.team.ask, held, functools.partial(self._watch, iterate))
            with np.errstate(all="ignore"):
                succeeded = descent.run(tolerance, is_guided)
            if not (rough and succeeded):
                self.team.ask("assess", descent.noise)
            return succeeded, descent.iterations

        (succeeded, iterations), blocks = self.team.on(iterate.problem, iterate.blocks, work)
        self.iterations += iterations
        return Iterate(iterate.problem, blocks), succeeded

    def _mended(self, iterate: Iterate) -> Iterate | None:
        """One experiment whose mesh no longer suits it stalls the steps of all."""
        if not (self.mesh.refine and any(block.grids for block in iterate.blocks)):
            return None
        helped, blocks = self.team.on(iterate.problem, iterate.blocks, lambda: any(self.team.ask("mend", self.mesh)))
        return Iterate(iterate.problem, blocks) if helped else None

    def _solve(self, iterate: Iterate, options: Mapping[str, Any], held: Mask) -> tuple[Iterate, Outcome]:
        # Along the measurements the residuals start at zero, and say nothing of the noise. And a
        # scale far below the data's makes pivots tiny, and the factorisation slow.
        least = 1e-4 if options is WARM or self.problem.sigma_known else 1e-2
        noise = max(iterate.noise, least * iterate.data_size)
        self.progress.solve(iterate.variables)
        watch = functools.partial(self._watch, iterate)
        iterate, outcome = iterate.improved(self.solver or Ipopt(), options, noise, held, watch)
        self.iterations += outcome.iterations
        return iterate, outcome

    def _watch(self, began: Iterate, squares: float, unknowns: Floats) -> None:
        self.progress.latest = lambda: self.problem.named(unknowns)
        self.save(began, unknowns)
        self.progress.iteration(squares)

    def save(self, iterate: Iterate, unknowns: Floats, now: bool = False) -> None:
        if self.checkpoint:
            self.checkpoint.note(self.problem, unknowns, iterate.blocks, now=now)

    def _refine(self, iterate: Iterate, allowed: bool) -> tuple[float, Iterate | None]:
        """The largest discretisation error; and the point on a finer mesh, if it needs one."""
        unit = 1.0 if self.problem.sigma_known else iterate.noise
        targets = [self.mesh.tolerance] if self.mesh.tolerance else [FINEST_ERROR, 1e-4, 1e-3, NEGLIGIBLE_ERROR]
        # Errors below this are rounding, which no mesh removes.
        targets = [max(target, 1e-9 * iterate.data_size / unit) for target in targets]

        def work() -> tuple[float, bool]:
            measured = np.vstack(self.team.ask("measure", unit, targets))
            sizes = zip(targets, measured[:, 1:].sum(axis=0), strict=True)
            target = next((target for target, size in sizes if size <= SMALL), targets[-1])
            return float(measured[:, 0].max()), allowed and self.mesh.refine and any(self.team.ask("refine", target))

        if not any(block.grids for block in iterate.blocks):
            return 0.0, None
        (error, is_finer), blocks = self.team.on(iterate.problem, iterate.blocks, work)
        if is_finer:
            self.progress.stage(f"refine the mesh: its error is {error:.2g} sigma")
        return error, Iterate(iterate.problem, blocks) if is_finer else None

    def _give_up(self, failures: list[_Failure], strategy: Strategy | None = None) -> SolveError:
        if strategy and not failures:
            error = strategy.error or SolveError("The model cannot be solved at the start values.")
            starting = {unknown.name: unknown.start for unknown in self.problem.unknowns}
            return self._blaming(min(strategy.unsolved, key=len, default=[]), str(error), starting)

        def merit(failure: _Failure) -> tuple[bool, float]:
            assessment = failure.iterate.assessment
            return assessment is None or assessment.infeasibility > 1, np.nan_to_num(
                failure.iterate.sum_of_squares, nan=np.inf
            )

        failure = failures[-1] if failures[-1].final else min(failures, key=merit)
        iterate = failure.iterate
        lines = [f"The fit did not converge: {failure.reason}, with a sum of squares of {iterate.sum_of_squares:.6g}."]
        if iterate.assessment is not None and not failure.final:
            loose = np.flatnonzero(Precision(iterate, iterate.assessment).undetermined)
            if len(loose):
                lines.append(
                    f"There the data do not determine {listing(self.problem.unknowns[i].name for i in loose)}."
                )
        if strategy and strategy.error:
            lines.append(str(strategy.error))
        lines.append(
            "Raise the limit in the solver's options."
            if failure.final
            else "Try other start values, bound the parameters or estimate their logarithms, or estimate fewer of them."
        )
        assessed = [(b.run.experiment, b.assessed(iterate.noise, iterate.problem.loss)) for b in iterate.blocks]
        unsolved = [name for name, found in assessed if not failure.final and (found is None or found[1] > 1)]
        return self._blaming(list(dict.fromkeys(unsolved)), " ".join(lines), iterate.named())

    def _blaming(self, experiments: list[str], message: str, last: Mapping[str, float]) -> SolveError:
        """Only if the others can be solved are these experiments to blame."""
        if not 0 < len(experiments) < len(self.problem.experiments):
            return SolveError(message, last)
        message += (
            f" Only {listing(map(repr, experiments))} cannot be solved: correct the data, or ask for skip_failed."
        )
        return UnsolvedError(message, last, experiments)
