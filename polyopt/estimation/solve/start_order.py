"""Which starts a fit tries, in what order, and when it has tried enough."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from polyopt.arrays import Floats
from polyopt.collocation.error import halved
from polyopt.collocation.mesh import Mesh
from polyopt.errors import SolveError, listing
from polyopt.estimation.problem.block import RunBlock
from polyopt.estimation.problem.iterate import Iterate
from polyopt.estimation.problem.problem import FitProblem
from polyopt.estimation.solve import screening, starts
from polyopt.estimation.solve.budget import Budget
from polyopt.estimation.solve.checkpoint import Checkpoint
from polyopt.estimation.solve.dispatch import Team
from polyopt.estimation.solve.newton_steps import WIDEST_IN_LOGS
from polyopt.estimation.solve.optimum import SMALL, Optimum
from polyopt.estimation.solve.worker import Worker
from polyopt.measurements.loss import HUBER
from polyopt.solvers.information import gradient
from polyopt.solvers.newton import inside

MOST_FOR_IPOPT = 200_000  # variables, beyond which one factorisation of the whole problem takes too much memory
UNSTABLE = 1e4  # times the variables' sizes
FEW_UNKNOWNS = 40
MOST_SCREENED = 12  # parameters, beyond which a scatter of points says little
SCREENED_STARTS, EVENT_STARTS = 5, 2
AGREEMENTS = 4  # other starts that must end at a doubtful optimum; a false one often has the widest basin


@dataclass(frozen=True)
class Start:
    label: str
    make: Callable[[], list[RunBlock] | None]
    is_warm: bool = False  # trust-region steps have brought it near an optimum
    by_ipopt: bool = False  # who takes the first steps
    is_guided: bool = False  # along the measurements, so far from solving the equations
    is_second: bool = False  # Newton's steps have stalled from here
    is_nudged: bool = False  # off any symmetry that all other starts share


@dataclass
class StartOrder:
    """
    Attributes:
        by_newton: Whether Newton steps go first. If not, IPOPT takes every step.
        doubt: Why the first optimum was not taken as it was.
        best: The best optimum so far.
        stalled: Where the latest start ended, if it failed.
        error: Why the given start could not be simulated; `unsolved` lists the experiments, for each way tried.
    """

    problem: FitProblem
    mesh: Mesh
    team: Team
    checkpoint: Checkpoint | None
    by_newton: bool
    budget: Budget
    doubt: str = ""
    best: Optimum | None = None
    stalled: Iterate | None = None
    error: SolveError | None = None
    unsolved: list[list[str]] = field(default_factory=list)
    _agreements: int = 0  # later starts that have ended at the best optimum
    _given: dict[bool, list[RunBlock] | None] = field(default_factory=dict)

    def first_iterate(self, blocks: list[RunBlock]) -> Iterate:
        """From afar a redescending loss would reject good data, so Huber's goes first."""
        return Iterate(self.problem.varied(loss=HUBER) if self.problem.loss.redescends else self.problem, blocks)

    def starts(self, widely: bool) -> Iterator[Start]:
        """Those that may still improve on the best. `widely` allows starts far from the given one."""
        return filter(self._is_worthwhile, self._all_starts(widely))

    def _is_worthwhile(self, start: Start) -> bool:
        if self.best is None:
            return True
        is_costly = start.by_ipopt and self.by_newton and not start.is_second
        return (not is_costly or bool(self.best.flaws)) and (self._agreements < AGREEMENTS or start.is_nudged)

    def is_settled_by(self, found: Optimum, was_troubled: bool) -> bool:
        """Keep the better optimum. True once other starts confirm it, or if nothing suggests a false minimum."""
        best = self.best
        if best is None or found.flaws != best.flaws:
            gain = math.inf if best is None or found.flaws < best.flaws else -math.inf
        else:
            gain = best.iterate.objective - found.iterate.objective
        agrees = best is not None and abs(gain) <= found.blur + best.blur
        if best is None or gain > 1e-4 * found.iterate.noise**2:
            self.best, best, was_sound = found, found, best is not None and best.is_sound
            if not (agrees and was_sound):
                self._agreements, doubt = 0, found.doubt(was_troubled)
                self.doubt = self.doubt or doubt
                self.budget.renew(found.urgency, found.iterate.objective, found.iterate.sum_of_squares)
                return not doubt
        if agrees:
            self._agreements += 1
        is_enough = not self.by_newton or self._agreements >= AGREEMENTS
        return (agrees and is_enough and best.determinacy.is_minimum) or not best.doubt(was_troubled)

    def _all_starts(self, widely: bool) -> Iterator[Start]:
        follow, guided = starts.can_follow_measurements(self.problem), starts.measures_states(self.problem)
        along = partial(Start, "start along the measurements", lambda: self._at_start(True), is_guided=True)
        simulated = partial(Start, "start from a simulation", lambda: self._at_start(False))
        is_second = False
        if self.by_newton:
            is_resumed = bool(self.checkpoint and self.checkpoint.unknowns)
            ways = [simulated, along] if follow else [simulated]
            first, *others = (
                reversed(ways) if guided and not is_resumed and starts.suits_a_guide(self.problem) else ways
            )
            yield first()
            stalled = self.stalled
            yield from (start() for start in others)
            is_huge = max(sum(block.size for block in blocks or ()) for blocks in self._given.values()) > MOST_FOR_IPOPT
            # Eliminating the states is unstable along a record of many cycles. IPOPT's steps eliminate nothing.
            if is_second := bool(stalled and first is along and _is_unstable(stalled)):
                yield along(by_ipopt=True, is_second=True)
            if widely and self.best and (leap := _leap(self.best)) is not None:
                yield Start("start a whole Gauss-Newton step away", partial(self._at, leap, False))
            if widely and not is_huge:
                bases = [self.problem.encoded("start"), *([self.best.iterate.unknowns] if self.best else [])]
                for base in bases:
                    yield from self._screened(
                        screening.between_samples(self.problem, base),
                        "start with an event at another time",
                        EVENT_STARTS,
                    )
            if widely and not is_huge and 0 < self.problem.is_parameter.sum() <= MOST_SCREENED:
                yield from self._screened(
                    screening.scattered(self.problem), "start from the best of some points around"
                )
            # A mesh suits the values that it was made for, so after a long way the steps may stall on it.
            if stalled and self.mesh.refine and stalled.blocks[0].grids and np.isfinite(stalled.unknowns).all():
                yield Start("start again on a new mesh", partial(self._at, stalled.unknowns, guided), is_guided=guided)
            if is_huge:
                return
        # IPOPT's steps need not lower the sum of squares, and may leave the basin of a fair start. Data on
        # the states prevent that; without them, descend first if it is cheap, unless the user has asked for IPOPT.
        descent = Start("start by trust-region steps", lambda: self._descended(nudged=False), is_warm=True)
        order = [start(by_ipopt=True) for start in ([along, simulated] if follow and not is_second else [simulated])]
        order.insert(0 if self.by_newton and not guided and len(self.problem.unknowns) <= FEW_UNKNOWNS else 1, descent)
        yield from order
        yield Start(
            "start by trust-region steps from a point nearby",
            lambda: self._descended(True),
            is_warm=True,
            is_nudged=True,
        )
        if self.mesh.refine and any(run.system.zones for run in self.problem.runs):
            yield Start("start on a finer mesh", lambda: self._finer(follow), by_ipopt=True)

    def _screened(self, points: list[Floats], label: str, most: int = SCREENED_STARTS) -> Iterator[Start]:
        """The given start may lie on a plateau, or in the wrong valley."""
        variables = self.best.iterate.variables if self.best else 0
        if not 0 < len(points) < self.budget.passes_left(variables):
            return
        self.budget.charge(len(points), variables)
        costs = np.array(list(self.team.map(screening.simulated_cost, self.problem, points)))
        for i in np.argsort(costs, kind="stable")[:most]:
            if costs[i] < screening.FAILED:
                yield Start(label, partial(self._at, points[i], False))

    def _simulated(
        self, problem: FitProblem, follow: bool, meshes: Mapping[str, Any]
    ) -> tuple[list[RunBlock], dict[str, str]]:
        answers, blocks = self.team.on(problem, [], lambda: self.team.ask(Worker.start, self.mesh, follow, meshes))
        return blocks, {name: reason for answer in answers for name, reason in answer.items()}

    def _at(self, point: Floats, follow: bool) -> list[RunBlock] | None:
        blocks, failures = self._simulated(self.problem.started_at(point), follow, {})
        return None if failures else blocks

    def _at_start(self, follow: bool) -> list[RunBlock] | None:
        if follow not in self._given:
            blocks, failures = self._simulated(self.problem, follow, self.checkpoint.meshes if self.checkpoint else {})
            self._given[follow] = None if failures else blocks
            if failures:
                more = f" Nor can {listing(map(repr, list(failures)[1:]))}." if len(failures) > 1 else ""
                self.error = self.error or SolveError(next(iter(failures.values())) + more)
                self.unsolved.append(list(failures))
        return self._given[follow]

    def _descended(self, nudged: bool) -> list[RunBlock] | None:
        blocks = self._at_start(False)
        return blocks and starts.descended(self.first_iterate(blocks), nudged, self.budget)

    def _finer(self, follow: bool) -> list[RunBlock] | None:
        blocks = self._at_start(follow) or self._at_start(False)
        return blocks and [block.on(halved(halved(block.grids))) for block in blocks]


def _is_unstable(stalled: Iterate) -> bool:
    """Whether its small defects would grow beyond all measure."""
    return stalled.variables <= SMALL and (stalled.assessment is None or stalled.assessment.infeasibility > UNSTABLE)


def _leap(optimum: Optimum) -> Floats | None:
    """Steps are measured against a parameter's start, so they hardly move one that starts many decades too small."""
    iterate, problem, known = optimum.iterate, optimum.iterate.problem, optimum.determinacy
    if known.information.decrease < max(10 * known.noise**2, 0.1 * iterate.sum_of_squares):
        return None
    step = -known.gauss_newton.times(gradient(known.units, len(iterate.unknowns))[:, None])[:, 0]
    if np.abs(step[problem.logs]).max(initial=0.0) > WIDEST_IN_LOGS:
        return None
    return inside(iterate.unknowns, iterate.unknowns + step, (problem.encoded("lower"), problem.encoded("upper")))
