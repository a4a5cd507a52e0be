"""From one start to a confirmed optimum, in five stages: solve, judge, reweigh, refine and confirm.

Any of the last three may change the problem, and so send it back to the first.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from polyopt.arrays import Mask
from polyopt.errors import counted, listing
from polyopt.estimation.problem import weights
from polyopt.estimation.problem.block import MOST_REFINEMENTS
from polyopt.estimation.problem.iterate import Iterate
from polyopt.estimation.solve.determinacy import Determinacy
from polyopt.estimation.solve.operations import NEAR_ENOUGH, Operations
from polyopt.estimation.solve.optimum import LARGE, SMALL, Optimum
from polyopt.estimation.solve.replay import Agreement
from polyopt.estimation.solve.start_order import MOST_FOR_IPOPT
from polyopt.solvers.ipopt import WARM, reached_own_limit

USELESS_ERROR = 1.0  # of the discretisation, in standard deviations
REPLAY_SLACK = 2.5  # times the estimated error, which is only an estimate
MOST_RETRIES = 4
NEWTON_RETRIES = 1  # before IPOPT takes over
VARIABLES_PER_DAMPED_STEP = 20_000  # the larger the problem, the more IPOPT costs beside a Newton step
MOST_MENDINGS = 3
MOST_REMESHINGS = 4
MOST_REWEIGHTINGS = 300
# Shares by which settled weights may still change. The second moves an estimate by about 0.01 standard errors.
SETTLED, ROUGHLY_SETTLED = 1e-5, 5e-3
LARGEST_BIAS = 1 / 3  # in standard errors; a 95 % interval then still covers 93.7 %

_COLD = {"mu_init": 1e-2, "bound_push": 1e-3, "bound_frac": 1e-3}
# A large problem's first solve is followed by another, so it stops once the objective has settled.
_ROUGH = {
    "acceptable_iter": 1,
    "acceptable_obj_change_tol": 2e-3,
    "acceptable_constr_viol_tol": 1e-4,
    "acceptable_tol": 1e20,
    "acceptable_dual_inf_tol": 1e20,
}
# After a hand-over, until Newton's steps can go on.
_UNTIL_NEAR = {"acceptable_obj_change_tol": 0.1, "acceptable_constr_viol_tol": 1e-2, "max_iter": 15}


class Stalled(Exception):
    """This start leads to no optimum. It is `final` if the user's own limit stopped it."""

    def __init__(self, iterate: Iterate, reason: str, final: bool = False) -> None:
        super().__init__(reason)
        self.iterate, self.reason, self.final = iterate, reason, final


@dataclass
class Solved:
    """Where a solver has stopped."""

    iterate: Iterate
    succeeded: bool
    account: str = "Newton's method stalled"
    pulled: Mask | None = None  # the unknowns that IPOPT has held back
    is_rough: bool = False  # it was meant to stop early


@dataclass
class Convergence:
    """Serves one start, and counts how often each stage has sent it back."""

    operations: Operations
    loose: Mask | None = None  # the unknowns that the latest judgement found poorly determined
    errors: list[float] = field(default_factory=list)  # of the mesh, after each solve
    retries: int = 0
    mendings: int = 0
    remeshings: int = 0
    reweightings: int = 0
    is_fenced: bool = False  # whether the latest solve has ended at a kink, where a crossing passes a sample

    def settle(self, solved: Solved) -> Optimum:
        """Raises Stalled if there is no optimum to be had from here."""
        budget, is_comparable = self.operations.budget, solved.iterate.problem.loss is self.operations.problem.loss
        while not (is_comparable and budget.gives_up(solved.iterate.objective, solved.succeeded)):
            if isinstance(outcome := self._review(solved), Optimum):
                self.operations.save(outcome.iterate, outcome.iterate.unknowns, now=True)
                return outcome
            solved = self.solve(outcome)
        raise Stalled(solved.iterate, "it does no better than an earlier start")

    def _review(self, solved: Solved) -> Optimum | Iterate:
        """The optimum, or else the point to solve from next."""
        iterate, determinacy = solved.iterate, self.judge(solved)
        # No other start will be compared with so large a problem, so its weights may change before it is confirmed.
        if determinacy and iterate.variables > LARGE and determinacy.weighting_bias > LARGEST_BIAS:
            iterate = self.operations.weighing_fitted(iterate)
        if reweighted := self.reweigh(iterate):
            return reweighted
        if determinacy and self.errors and iterate.variables > SMALL:
            # The replay is due anyway, and a run that it confirms needs no other estimate of its mesh's error.
            self.operations.look_over(iterate)
        finer = self.refine(iterate)
        is_finished = finer is None and determinacy is not None
        agreement = Agreement()
        if is_finished or self._looks_spurious(iterate):
            agreement, remeshed = self.confirm(finer or iterate)
            if remeshed:
                return remeshed
        self._require_useful_mesh(iterate, finer)
        if is_finished and determinacy:
            error = max(self.errors[-1], agreement.gap if _has_huge(iterate) else 0.0)
            return Optimum(iterate, determinacy, error, self.operations.mesh_tolerance, agreement)
        if finer is None and not solved.is_rough:
            self.retries += 1
            if self.retries > MOST_RETRIES:
                raise Stalled(iterate, solved.account)
        return finer or iterate

    def solve_from_afar(self, iterate: Iterate, by_ipopt: bool, is_guided: bool) -> Solved:
        operations, is_rough = self.operations, self.operations.may_remesh(iterate)
        everything = np.ones(len(iterate.unknowns), dtype=bool)
        if not self._uses_ipopt(iterate, by_ipopt):
            # From the measurements, steps that need shortening seldom recover. Where each is dear, IPOPT takes over.
            is_narrow = not any(block.is_broad for block in iterate.blocks)
            hands_over = is_guided and is_narrow and iterate.variables > SMALL and self._uses_ipopt(iterate, True)
            patience = 1 + iterate.variables // VARIABLES_PER_DAMPED_STEP if hands_over else np.inf
            stepped, succeeded = operations.by_newton(iterate, ~everything, is_rough, is_guided, patience)
            if succeeded or not hands_over or (stepped.assessment and stepped.assessment.infeasibility <= 1):
                return Solved(stepped, succeeded, is_rough=is_rough)
            operations.progress.stage("hand over to IPOPT")
            operations.has_handed_over = True
            return self._mended(self._by_ipopt(iterate, _COLD | _ROUGH | _UNTIL_NEAR, everything, is_rough))
        # Left alone, IPOPT wanders far along a flat valley. So the unknowns are held back until the
        # first solve has shown which of them are determined.
        if iterate.variables <= SMALL:
            return self._by_ipopt(iterate, _COLD, everything, is_rough)
        return self._mended(self._by_ipopt(iterate, _COLD | _ROUGH, everything, is_rough))

    def _mended(self, rough: Solved) -> Solved:
        """A first mesh knows an ignition only from the measurements, and may be too coarse to have a solution."""
        mended = self.operations.mended(rough.iterate) if rough.succeeded else None
        return self.solve(mended) if mended else rough

    def solve(self, iterate: Iterate) -> Solved:
        """From near an optimum. If Newton's steps stall, unsuitable meshes are mended, and then IPOPT takes over."""
        held = np.zeros(len(iterate.unknowns), dtype=bool) if self.loose is None else self.loose
        is_tired = self.retries > NEWTON_RETRIES and self.operations.is_thorough
        while not self._uses_ipopt(iterate, is_tired or iterate.is_held_back or self.is_fenced):
            stepped, succeeded = self.operations.by_newton(iterate, held)
            if not succeeded and self.mendings < MOST_MENDINGS and (mended := self.operations.mended(stepped)):
                iterate, self.mendings = mended, self.mendings + 1
            elif succeeded or not self._uses_ipopt(iterate, self.operations.is_thorough or _may_be_held(iterate)):
                return Solved(stepped, succeeded)
            else:
                break
        is_outside = iterate.is_held_back and iterate.assessment and iterate.assessment.missed
        return self._by_ipopt(iterate, _COLD if is_outside else WARM, held, is_rough=False)

    def _uses_ipopt(self, iterate: Iterate, is_wanted: bool) -> bool:
        return self.operations.solver is not None or (is_wanted and iterate.variables <= MOST_FOR_IPOPT)

    def _by_ipopt(self, iterate: Iterate, options: dict, held: Mask, is_rough: bool) -> Solved:
        iterate, outcome = self.operations.by_ipopt(iterate, options, held)
        account = f"IPOPT ended with {outcome.status} after {counted(outcome.iterations, 'iteration')}"
        if self.operations.solver and reached_own_limit(self.operations.solver, outcome):
            raise Stalled(iterate, account, final=True)
        return Solved(iterate, outcome.succeeded, account, held, is_rough)

    def judge(self, solved: Solved) -> Determinacy | None:
        """What the data determine, if the derivatives show a stationary point, whatever the solver reported."""
        iterate = solved.iterate
        if solved.is_rough and solved.succeeded and solved.pulled is None and not iterate.problem.adapts_weights:
            return None
        assessment = iterate.assessment
        if assessment is None:
            raise Stalled(iterate, f"{solved.account}, where the model's equations are singular or not finite")
        by_ipopt, is_lost = solved.pulled is not None, max(assessment.step, assessment.infeasibility) > 1
        if assessment.missed:
            solved.account += f", and misses the constraint {listing(assessment.missed)}"
        # Newton's steps stall short of a kink, from where IPOPT can go on.
        may_be_kink = not (by_ipopt or solved.succeeded) and any(block.has_course for block in iterate.blocks)
        may_be_kink &= self.operations.is_thorough or _may_be_held(iterate)
        self.is_fenced = may_be_kink or any(not edge.name for edge in assessment.active)
        if not solved.succeeded and not may_be_kink and (is_lost or (assessment.missed and by_ipopt)):
            raise Stalled(iterate, solved.account)
        solved.account += f", {assessment.step:.2g} standard errors from a stationary point"
        determinacy = Determinacy(iterate, assessment)
        self.loose = determinacy.loose
        is_biased = solved.pulled is not None and (solved.pulled & ~determinacy.loose).any()
        near_enough = iterate.stationary if self.operations.is_thorough else NEAR_ENOUGH
        return determinacy if not is_biased and iterate.has_converged(determinacy.loose, near_enough) else None

    def reweigh(self, iterate: Iterate) -> Iterate | None:
        """The same point with new weights, unless they have settled."""
        reweighted = weights.reweighted(iterate, ROUGHLY_SETTLED if iterate.variables > LARGE else SETTLED)
        if reweighted:
            self.reweightings += 1
            if self.reweightings >= MOST_REWEIGHTINGS:
                raise Stalled(reweighted, "the estimate of the noise does not settle")
        return reweighted

    def refine(self, iterate: Iterate) -> Iterate | None:
        """The same point on a finer mesh, if it needs one and may have it."""
        before = self.errors[-1] if self.errors else np.inf
        error, finer = self.operations.refined(iterate, len(self.errors) < MOST_REFINEMENTS, before)
        self.errors.append(error)
        return finer

    def _looks_spurious(self, iterate: Iterate) -> bool:
        """Refinement shrinks the error of a true solution, and that seldom leaves the model's bounds."""
        if not self.operations.may_remesh(iterate):
            return False
        *earlier, error = self.errors
        return error > self.operations.mesh_tolerance and bool(
            (earlier and error > 0.5 * min(earlier)) or iterate.outside_bounds
        )

    def confirm(self, iterate: Iterate) -> tuple[Agreement, Iterate | None]:
        """Replay on the integrator. If it disagrees, the same point on new meshes is to be solved again."""
        slack = 1.0 if _has_huge(iterate) else REPLAY_SLACK
        allowed = slack * max(self.operations.mesh_tolerance, min(self.errors[-1], USELESS_ERROR))
        agreement, remeshed = self.operations.replayed(iterate, allowed)
        if agreement.is_refuted and self.operations.mesh.refine:
            self.remeshings += 1
            if remeshed is None or self.remeshings > MOST_REMESHINGS:
                raise Stalled(
                    iterate, f"the integrator differs from the collocation by {agreement.gap:.2g} standard deviations"
                )
            self.errors.clear()
        return agreement, remeshed

    def _require_useful_mesh(self, iterate: Iterate, finer: Iterate | None) -> None:
        errors = self.errors
        is_stuck = finer is None or (len(errors) > 3 and errors[-1] > 0.5 * errors[-4])
        if self.operations.mesh.refine and is_stuck and errors[-1] > max(USELESS_ERROR, self.operations.mesh_tolerance):
            raise Stalled(iterate, f"the discretisation error stays at {errors[-1]:.2g} standard deviations")


def _may_be_held(iterate: Iterate) -> bool:
    """By a constraint or at a kink, where Newton's steps must stall."""
    return any(block.has_moving_turns or len(block.limited) for block in iterate.blocks)


def _has_huge(iterate: Iterate) -> bool:
    """If so, the replay is the only measure of the discretisation error."""
    return any(block.is_huge for block in iterate.blocks)
