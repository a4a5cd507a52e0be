"""Find the optimum: try starts in turn, and refine the mesh until its error no longer matters."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from polyopt.arrays import Floats, Mask
from polyopt.collocation.error import MeshError, halved
from polyopt.collocation.mesh import Mesh
from polyopt.errors import SolveError, listing
from polyopt.estimation import starts
from polyopt.estimation.block import MOST_ELEMENTS, MOST_REFINEMENTS, Block
from polyopt.estimation.iterate import Iterate
from polyopt.estimation.loss import HUBER
from polyopt.estimation.precision import Precision
from polyopt.estimation.problem import Problem
from polyopt.solvers.ipopt import WARM, Ipopt, reached_own_limit
from polyopt.solvers.program import Outcome
from polyopt.solvers.progress import Progress

NEGLIGIBLE_ERROR = 0.02  # of a standard deviation
FINEST_ERROR = 1e-5
USELESS_ERROR = 1.0
SMALL = 5_000  # variables, up to which more accuracy and a second opinion cost little
FEW_UNKNOWNS = 40
MOST_RETRIES = 4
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


@dataclass
class Optimum:
    iterate: Iterate
    precision: Precision
    mesh_error: float  # the largest, in standard deviations
    mesh_tolerance: float

    @property
    def flaws(self) -> int:
        """Signs of a point that only the discretised equations allow; it may well have the lower sum of squares."""
        return (self.mesh_error > self.mesh_tolerance) + bool(self.iterate.outside_bounds)


@dataclass
class _Failure:
    iterate: Iterate
    reason: str
    final: bool = False  # the user's own limit stopped it


@dataclass
class Search:
    problem: Problem
    mesh: Mesh
    solver: Ipopt
    progress: Progress
    iterations: int = 0
    _start_error: SolveError | None = None
    _simulated: dict[bool, list[Block] | None] = field(default_factory=dict)

    def run(self, second_opinion: bool = True) -> Optimum:
        """Without a `second_opinion`, the first optimum found is taken however poor it looks."""
        best: Optimum | None = None
        self.progress.latest = lambda: self.problem.named(self.problem.encoded("start"))
        failures: list[_Failure] = []
        for label, make, warm in self._starts():
            self.progress.stage(label)
            blocks = make()
            if blocks is None:
                continue
            result = self._converge(self._first_iterate(blocks), warm)
            if isinstance(result, Optimum) and self.problem.loss.redescends:
                near = result.iterate
                result = self._converge(Iterate(near.problem.varied(loss=self.problem.loss), near.blocks), warm=True)
            if isinstance(result, _Failure):
                failures.append(result)
                if result.final:
                    break
                continue
            margin = 1e-4 * result.iterate.noise**2
            if best is None or result.flaws != best.flaws:
                gain = math.inf if best is None or result.flaws < best.flaws else -math.inf
            else:
                gain = best.iterate.objective - result.iterate.objective
            if gain > margin:
                best = result
            assert best is not None
            if not second_opinion or (abs(gain) <= margin and best.precision.is_minimum) or not self._is_doubtful(best):
                break  # two starts agree, or nothing suggests a false minimum
        if best is None:
            raise self._give_up(failures)
        return best

    def resume(self, blocks: list[Block]) -> Optimum:
        """Converge from blocks that are near an optimum, such as that of a slightly different problem."""
        result = self._converge(Iterate(self.problem, blocks), warm=True)
        if isinstance(result, _Failure):
            raise self._give_up([result])
        return result

    def _first_iterate(self, blocks: list[Block]) -> Iterate:
        """From afar a redescending loss would reject good data, so Huber's goes first."""
        return Iterate(self.problem.varied(loss=HUBER) if self.problem.loss.redescends else self.problem, blocks)

    def _starts(self) -> Iterator[tuple[str, Callable[[], list[Block] | None], bool]]:
        """Label, maker, and whether the start is near an optimum already."""
        problem = self.problem
        follow = starts.can_follow_measurements(problem)
        # IPOPT's steps need not lower the sum of squares, and may leave the basin of a fair start. Data on
        # the states prevent that; without them, descend first if it is cheap.
        descend_first = not starts.measures_states(problem) and len(problem.unknowns) <= FEW_UNKNOWNS
        descent = ("start by trust-region steps", lambda: self._descend(nudged=False), True)
        if descend_first:
            yield descent
        if follow:
            yield "start along the measurements", lambda: self._simulate(True), False
        if not descend_first and follow:
            yield descent
        yield "start from a simulation", lambda: self._simulate(False), False
        if not descend_first and not follow:
            yield descent
        yield "start by trust-region steps from a point nearby", lambda: self._descend(nudged=True), True
        if self.mesh.refine and any(run.system.zones for run in self.problem.runs):
            yield "start on a finer mesh", lambda: self._finer(follow), False

    def _simulate(self, follow: bool) -> list[Block] | None:
        if follow not in self._simulated:
            try:
                self._simulated[follow] = starts.simulated(self.problem, self.mesh, follow)
            except SolveError as error:
                self._simulated[follow], self._start_error = None, self._start_error or error
        return self._simulated[follow]

    def _descend(self, nudged: bool) -> list[Block] | None:
        blocks = self._simulate(False)
        return blocks and starts.descended(self._first_iterate(blocks), nudged)

    def _finer(self, follow: bool) -> list[Block] | None:
        blocks = self._simulate(follow) or self._simulate(False)
        return blocks and [block.on(halved(halved(block.transcription.grids))) for block in blocks]

    def _is_doubtful(self, optimum: Optimum) -> bool:
        """Whether the point looks enough like a false minimum to pay for another start."""
        iterate, problem = optimum.iterate, self.problem
        if optimum.precision.is_saddle:
            return True
        misfit = problem.sigma_known and special.chdtrc(max(problem.dof, 1), iterate.sum_of_squares) < 1e-3
        unexplained = not problem.sigma_known and iterate.noise > 0.1 * iterate.data_size
        if problem.learns_noise:
            unexplained = iterate.data_size < 10
        return iterate.variables <= SMALL and bool(
            misfit or unexplained or iterate.outside_bounds or optimum.precision.loose.any()
        )

    def _converge(self, iterate: Iterate, warm: bool) -> Optimum | _Failure:
        """Solve, refine and solve again, until the derivatives confirm an optimum."""
        rough = not warm and iterate.variables > SMALL
        # Left alone, IPOPT wanders far along a flat valley. So the unknowns are held back until the
        # first solve has shown which of them are determined.
        held = np.full(len(iterate.unknowns), not warm)
        retries, reweightings = MOST_RETRIES, MOST_REWEIGHTINGS
        history: list[float] = []  # the mesh's error after each solve
        while True:
            iterate, outcome = self._solve(iterate, WARM if warm else _COLD | _ROUGH if rough else _COLD, held)
            warm = True
            stopped = f"IPOPT ended with {outcome.status} after {outcome.iterations} iterations"
            if reached_own_limit(self.solver, outcome):
                return _Failure(iterate, stopped, final=True)
            assessment = iterate.assessment
            if assessment is None:
                return _Failure(iterate, f"{stopped}, where the model's equations are singular or not finite")
            if not outcome.succeeded and max(assessment.step, assessment.infeasibility) > 1:
                return _Failure(iterate, stopped)
            precision = Precision(iterate, assessment)
            biased = (held & ~precision.loose).any()
            converged, held = not biased and iterate.has_converged(precision.loose), precision.loose
            if (reweighted := iterate.reweighted()) is not None:
                iterate, reweightings = reweighted, reweightings - 1
                if not reweightings:
                    return _Failure(iterate, "the estimate of the noise does not settle")
                continue
            errors = self._mesh_errors(iterate)
            history.append(max((error.largest for error in errors), default=0.0))
            refined = self._refine(iterate, errors) if len(history) <= MOST_REFINEMENTS else None
            # An error that refinement does not shrink belongs to a spurious solution of the collocation equations.
            stuck = refined is None or (len(history) > 3 and history[-1] > 0.5 * history[-4])
            if self.mesh.refine and stuck and history[-1] > max(USELESS_ERROR, self.mesh.tolerance or 0.0):
                return _Failure(iterate, f"the discretisation error stays at {history[-1]:.2g} standard deviations")
            if refined is not None:
                iterate = refined
            elif converged:
                return Optimum(iterate, precision, history[-1], self.mesh.tolerance or NEGLIGIBLE_ERROR)
            elif retries:
                retries -= 1
            else:
                return _Failure(iterate, f"{stopped}, {assessment.step:.2g} standard errors from a stationary point")

    def _solve(self, iterate: Iterate, options: Mapping[str, Any], held: Mask) -> tuple[Iterate, Outcome]:
        # Along the measurements the residuals start at zero, and say nothing of the noise. And a
        # scale far below the data's makes pivots tiny, and the factorisation slow.
        least = 1e-4 if options is WARM or self.problem.sigma_known else 1e-2
        noise = max(iterate.noise, least * iterate.data_size)
        self.progress.solve(iterate.variables)
        iterate, outcome = iterate.improved(self.solver, options, noise, held, self._watch)
        self.iterations += outcome.iterations
        return iterate, outcome

    def _watch(self, squares: float, unknowns: Floats) -> None:
        self.progress.latest = lambda: self.problem.named(unknowns)
        self.progress.iteration(squares)

    def _error_unit(self, iterate: Iterate) -> float:
        """What the discretisation error is measured against."""
        return 1.0 if self.problem.sigma_known else iterate.noise

    def _mesh_errors(self, iterate: Iterate) -> list[MeshError]:
        unit = self._error_unit(iterate)
        with np.errstate(all="ignore"):
            return [b.mesh_error(unit) if b.transcription.grids else MeshError({}, 0.0, {}) for b in iterate.blocks]

    def _refine(self, iterate: Iterate, errors: list[MeshError]) -> Iterate | None:
        if not self.mesh.refine:
            return None
        targets = [self.mesh.tolerance] if self.mesh.tolerance else [FINEST_ERROR, 1e-4, 1e-3, NEGLIGIBLE_ERROR]
        # Errors below this are rounding, which no mesh removes.
        floor = 1e-9 * iterate.data_size / self._error_unit(iterate)
        for target in targets:
            grids = [error.refined(max(target, floor)) for error in errors]
            counts = [sum(grid.elements for grid in each.values()) for each in grids]
            present = [sum(grid.elements for grid in error.grids.values()) for error in errors]
            size = sum(
                b.equations.rows * new / max(old, 1)
                for b, new, old in zip(iterate.blocks, counts, present, strict=True)
            )
            if size <= SMALL:
                break
        grow = [old < new <= MOST_ELEMENTS for old, new in zip(present, counts, strict=True)]
        if not any(grow):
            return None
        self.progress.stage(f"refine the mesh: its error is {max(e.largest for e in errors):.2g} sigma")
        blocks = [b.on(new) if finer else b for b, new, finer in zip(iterate.blocks, grids, grow, strict=True)]
        return Iterate(iterate.problem, blocks)

    def _give_up(self, failures: list[_Failure]) -> SolveError:
        if not failures:
            error = self._start_error or SolveError("The model cannot be solved at the start values.")
            return SolveError(str(error), {unknown.name: unknown.start for unknown in self.problem.unknowns})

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
        if self._start_error is not None:
            lines.append(str(self._start_error))
        lines.append(
            "Raise the limit in the solver's options."
            if failure.final
            else "Try other start values, bound the parameters or estimate their logarithms, or estimate fewer of them."
        )
        return SolveError(" ".join(lines), iterate.named())
