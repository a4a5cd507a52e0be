"""Find the optimum: try starts in turn, and say what went wrong if none leads to one."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from polyopt.errors import SolveError, listing
from polyopt.estimation.problem.block import RunBlock
from polyopt.estimation.problem.iterate import Iterate
from polyopt.estimation.problem.sizes import far_columns
from polyopt.estimation.solve.convergence import LARGEST_BIAS, Convergence, Stalled
from polyopt.estimation.solve.determinacy import Determinacy
from polyopt.estimation.solve.operations import Operations
from polyopt.estimation.solve.optimum import Optimum
from polyopt.estimation.solve.start_order import Start, StartOrder
from polyopt.runtime.deadline import OutOfTime


class UnsolvedError(SolveError):
    def __init__(self, message: str, last_iterate: Mapping[str, float] | None = None, experiments: Sequence[str] = ()):
        super().__init__(message, last_iterate)
        self.experiments = experiments


class LocalSearch(Operations):
    """Without a `solver` of the user's, Newton steps by experiment go first, and IPOPT takes over if they fail."""

    def run(self, second_opinion: bool = True) -> Optimum:
        """Without a `second_opinion`, the first optimum found is taken however poor it looks."""
        self.progress.latest = lambda: self.problem.named(self.problem.encoded("start"))
        strategy = StartOrder(self.problem, self.mesh, self.team, self.checkpoint, self.solver is None, self.budget)
        try:
            failures = self._try_starts(strategy, second_opinion)
            if strategy.best is None:
                raise self._give_up(failures, strategy)
            self.budget.renew(math.inf)
            return self._unbiased(strategy.best)
        except OutOfTime:
            if strategy.best is None or not strategy.best.is_sound:
                raise
            self.is_cut_short = True
            return strategy.best
        finally:
            self.doubt = strategy.doubt

    def _try_starts(self, strategy: StartOrder, second_opinion: bool) -> list[Stalled]:
        failures: list[Stalled] = []
        for start in strategy.starts(widely=second_opinion):
            if self.budget.is_spent:
                break
            self.progress.stage(start.label)
            self.starts += 1
            blocks = start.make()
            if blocks is None:
                continue
            first = strategy.first_iterate(blocks)
            if self.starts == 1:
                self.far_at_start = far_columns(first, is_start=True)
            try:
                optimum = self._from(start, first)
            except Stalled as failure:
                failures.append(failure.with_traceback(None))
                strategy.stalled = failure.iterate
                if failure.final:
                    break
                continue
            strategy.stalled = None
            if strategy.is_settled_by(optimum, self.is_wary or self.has_handed_over) or not second_opinion:
                break
        return failures

    def resume(self, blocks: list[RunBlock]) -> Optimum:
        """Converge from blocks that are near an optimum, such as that of a slightly different problem."""
        try:
            return self._from_near(Iterate(self.problem, blocks))
        except Stalled as failure:
            raise self._give_up([failure]) from None

    def _from(self, start: Start, iterate: Iterate) -> Optimum:
        if start.is_warm:
            self.descents += 1
            optimum = self._from_near(iterate)
        else:
            convergence = Convergence(self)
            optimum = convergence.settle(convergence.solve_from_afar(iterate, start.by_ipopt, start.is_guided))
        if not self.problem.loss.redescends:
            return optimum
        near = optimum.iterate
        return self._from_near(Iterate(near.problem.varied(loss=self.problem.loss), near.blocks))

    def _from_near(self, iterate: Iterate) -> Optimum:
        convergence = Convergence(self)
        return convergence.settle(convergence.solve(iterate))

    def _unbiased(self, optimum: Optimum) -> Optimum:
        """A relative sigma gives a value that errs low more weight. Where that matters, fitted values set it."""
        if optimum.determinacy.weighting_bias <= LARGEST_BIAS:
            return optimum
        try:
            return self._from_near(self.weighing_fitted(optimum.iterate))
        except Stalled:  # the bias is then a warning
            return optimum

    def _give_up(self, failures: list[Stalled], strategy: StartOrder | None = None) -> SolveError:
        if strategy and not failures:
            error = strategy.error or SolveError("The model cannot be solved at the start values.")
            starting = {unknown.name: unknown.start for unknown in self.problem.unknowns}
            return self._blaming(min(strategy.unsolved, key=len, default=[]), str(error), starting)

        def merit(failure: Stalled) -> tuple[bool, float]:
            assessment = failure.iterate.assessment
            return assessment is None or assessment.infeasibility > 1, np.nan_to_num(
                failure.iterate.sum_of_squares, nan=np.inf
            )

        failure = failures[-1] if failures[-1].final else min(failures, key=merit)
        iterate = failure.iterate
        lines = [f"The fit did not converge: {failure.reason}, with a sum of squares of {iterate.sum_of_squares:.6g}."]
        if iterate.assessment is not None and not failure.final:
            loose = np.flatnonzero(Determinacy(iterate, iterate.assessment).undetermined)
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
