"""Some of a fit's experiments, and all the work that needs their blocks: in this process, or on Dask."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from polyopt.arrays import Floats, Indices
from polyopt.collocation.error import MeshError
from polyopt.collocation.mesh import Mesh
from polyopt.collocation.square import Singular
from polyopt.errors import SolveError
from polyopt.estimation.problem.block import MANY_BLOCKS, RunBlock
from polyopt.estimation.problem.problem import FitProblem
from polyopt.estimation.solve import starts
from polyopt.estimation.solve.replay import Agreement, remeshed, replay
from polyopt.runtime.memory import return_free_pages
from polyopt.runtime.threads import in_threads
from polyopt.solvers.schur import Quadratic

WORTH_A_THREAD = 1_500  # variables in a block
MOST_CHORD_STEPS = 8
Answer = TypeVar("Answer")


@dataclass
class Standing:
    """A worker's account of its present point. The cost is that once the equations are solved, to first order."""

    cost: float
    violation: float  # the sum of the equations' scaled defects
    infeasibility: Floats  # as `Linearised.infeasibility`
    gradient: Floats  # of half the cost, in all unknowns
    squared_norms: Floats  # of the residuals' derivatives


class Worker:
    """Its methods' arguments and answers are what travels between a worker and the fit."""

    def __init__(self, problem: FitProblem, blocks: list[RunBlock]) -> None:
        self.problem, self._blocks = problem, blocks
        self._noise = 1.0
        self._trials: list[RunBlock] = []
        self._errors: list[MeshError] = []

    def _each(self, function: Callable[[RunBlock], Answer]) -> list[Answer]:
        def quietly(block: RunBlock) -> Answer:
            with np.errstate(all="ignore"):
                return function(block)

        return in_threads(
            quietly, self._blocks, max((block.size for block in self._blocks), default=0) > WORTH_A_THREAD
        )

    def blocks(self) -> list[RunBlock]:
        return self._blocks

    def start(self, mesh: Mesh, follow: bool, meshes: Mapping[str, Any]) -> dict[str, str]:
        """Simulate each run; and say why not, for any experiment that cannot be."""
        self._blocks, failures, seen = [], {}, dict[str, int]()
        for run, decisions in zip(self.problem.runs, self.problem.decisions, strict=True):
            number = seen[run.experiment] = seen.get(run.experiment, -1) + 1
            edges = meshes[run.experiment][number] if run.experiment in meshes else None
            try:
                if run.experiment not in failures:
                    self._blocks.append(starts.simulated_run(self.problem, run, decisions, mesh, follow, edges))
            except SolveError as error:
                failures[run.experiment] = str(error)
        if failures:
            self._blocks = []
        return failures

    def linearise(self, noise: float, curved: bool) -> Standing | None:
        """None if some block's equations are singular or not finite. `curved` takes second derivatives too."""
        loss, self._noise = self.problem.loss, noise

        def prepare(block: RunBlock) -> bool:
            try:
                linear = block.linearised(noise)
            except Singular:
                return False
            return not curved or bool(linear.hessians(loss))

        if not all(self._each(prepare)):
            return None
        cost, violation, infeasibility, parts = 0.0, 0.0, np.zeros(2), []
        for block in self._blocks:
            linear = block.linearised(noise)
            residuals = block.weighted + linear.correction[block.residuals]
            own = block.loss(loss)
            weights, pulls = own.weight(residuals), own.pull(residuals)
            cost, violation = cost + float(own.cost(residuals).sum()), violation + linear.violation
            infeasibility = np.maximum(infeasibility, linear.infeasibility(noise))
            exact = linear.hessians(loss) if curved else [None] * len(linear.groups)
            for (numbers, _, rows), hessian in zip(linear.groups, exact, strict=True):
                free = numbers >= 0
                slopes = linear.slopes[rows][:, free]
                weighted = weights[rows, None] * slopes
                matrices = [slopes.T @ weighted] + ([] if hessian is None else [hessian[np.ix_(free, free)]])
                parts.append((numbers[free], pulls[rows] @ slopes, matrices))
        self._models = [
            Quadratic(self.problem.is_shared, [(columns, slope, matrices[i]) for columns, slope, matrices in parts])
            for i in range(2 if curved else 1)
        ]
        return Standing(cost, violation, infeasibility, self._models[0].gradient, self._models[0].diagonal)

    def reduce(self, exact: bool, diagonal: Floats, gradient: Floats, forced: Floats) -> tuple[Floats, Floats] | None:
        self._model = self._models[1 if exact else 0]
        return self._model.reduce(diagonal, gradient, forced)

    def expand(self, shared: Floats) -> tuple[Indices, Floats, float]:
        return self._model.expand(shared)

    def lift(self, step: Floats, share: float) -> float:
        """Try a step that leaves the equations unsolved. Returns their violation."""
        self._trials = self._each(lambda block: block.at(block.linearised(self._noise).predicted(step, share)))
        with np.errstate(all="ignore"):
            sizes = [
                block.linearised(self._noise).factors.size_of(trial.equations.values(trial.w))
                for block, trial in zip(self._blocks, self._trials, strict=True)
            ]
        return float(np.sum(sizes))

    def attempt(self, step: Floats, accuracy: float, wary: Mesh | None) -> float:
        """The cost after a step, with the equations solved there until each block's is known to `accuracy`."""

        def tried(block: RunBlock) -> RunBlock | None:
            trial = self._restored(block, step, accuracy)
            if wary is None or not block.grids or block.is_huge:
                return trial
            allowed = _rough_gap(block, self._noise)
            if trial and not replay(trial, self._noise, allowed).needs_mesh:
                return trial
            return remeshed(trial or block.stepped(step), wary, self._noise, allowed)

        trials = self._each(tried)
        self._trials = [trial for trial in trials if trial is not None]
        if len(self._trials) < len(trials):
            return np.inf
        with np.errstate(all="ignore"):
            return float(np.sum([trial.loss(self.problem.loss).cost(trial.weighted).sum() for trial in self._trials]))

    def _restored(self, block: RunBlock, step: Floats, accuracy: float) -> RunBlock | None:
        """By chord steps with the old factors while they converge, and else by Newton's method or the integrator."""
        linear, cost = block.linearised(self._noise), block.loss(self.problem.loss).cost
        w = first = linear.predicted(step, 1.0)
        scales, before = linear.scales.copy(), np.inf
        scales[block.residuals] = np.inf
        for _ in range(MOST_CHORD_STEPS):
            change = linear.factors.change(block.equations.values(w)[:, None])[:, 0]
            size = np.abs(change / scales).max()
            if not (np.isfinite(change).all() and size <= 0.7 * before + 1e-12):
                break
            old, w, before = w[block.residuals], linear.moved(w, change), size
            if size < 1e-12 or (size < 1e-3 and abs(np.sum(cost(w[block.residuals]) - cost(old))) <= accuracy):
                return block.at(w).in_sequence()
        if block.is_huge and step.any():
            return block.stepped(step).resimulated()
        return block.at(first).solved() or (None if block.has_course else block.stepped(step).solved())

    def accept(self) -> None:
        self._replace(self._trials)

    def _replace(self, blocks: list[RunBlock]) -> None:
        """Others may still hold the old blocks, which must not double the memory."""
        is_bulky = len(blocks) > MANY_BLOCKS or any(block.is_huge for block in blocks)
        for old, new in zip(self._blocks, blocks, strict=True):
            if old is not new:
                old.release(wholly=is_bulky)
        self._blocks = blocks
        if is_bulky:
            return_free_pages()

    def mend(self, mesh: Mesh, noise: float) -> bool:
        """Mesh each block anew whose equations cannot be solved where it is. Returns whether that helped any."""
        return self._renew(
            lambda b: None if b.solved() or not b.grids else remeshed(b, mesh, noise, _rough_gap(b, noise))
        )

    def look_over(self, noise: float, allowed: float) -> None:
        def look(block: RunBlock) -> None:
            if block.grids and not (block.has_course or block.leans_on_integrator) and block.known_error is None:
                agreement = replay(block, noise, math.inf)
                if not (agreement.failure or agreement.is_refuted) and agreement.gap <= allowed:
                    block.confirmation = block.w, agreement.gap * noise

        self._each(look)

    def replay(self, noise: float, allowed: float) -> Agreement:
        agreements = self._each(lambda block: replay(block, noise, allowed))
        self._refuted = {id(block): own for block, own in zip(self._blocks, agreements, strict=True) if own.is_refuted}
        return functools.reduce(operator.or_, agreements)

    def remesh(self, mesh: Mesh, noise: float, allowed: float) -> bool:
        """The blocks that the latest replay has refuted. Returns whether that helped any."""

        def renewed(block: RunBlock) -> RunBlock | None:
            if (agreement := self._refuted.get(id(block))) is None:
                return None
            block.release(wholly=False)
            return remeshed(block, mesh, noise, allowed) if agreement.gaps is None else block.corrected(agreement.gaps)

        return self._renew(renewed)

    def _renew(self, renewed: Callable[[RunBlock], RunBlock | None]) -> bool:
        found = self._each(renewed)
        self._replace([new or old for new, old in zip(found, self._blocks, strict=True)])
        return any(found)

    def assess(self, noise: float) -> None:
        """Do here what the fit will ask of the blocks, so that it need not build their equations."""

        def finish(block: RunBlock) -> None:
            block.assessed(noise, self.problem.loss)
            if len(self._blocks) > MANY_BLOCKS:  # else the factors serve again, to check the intervals
                block.release(wholly=False)

        self._each(finish)
        for block in self._blocks:
            block.outside_bounds()

    def measure(self, unit: float, targets: Sequence[float]) -> Floats:
        """For each block: its discretisation error, and its size once refined to each target."""
        self._unit = unit
        self._errors = self._each(lambda block: block.mesh_error(unit, targets[-1]))
        rows = [
            [error.largest] + [block.size * _elements(error.refined(t)) / max(block.elements, 1) for t in targets]
            for block, error in zip(self._blocks, self._errors, strict=True)
        ]
        return np.array(rows)

    def refine(self, target: float) -> bool:
        """Whether any mesh has changed."""
        finer = {id(block): error.refined(target) for block, error in zip(self._blocks, self._errors, strict=True)}
        grows = {
            id(block) for block in self._blocks if block.elements < _elements(finer[id(block)]) <= block.most_elements
        }

        def refined(block: RunBlock) -> RunBlock:
            new = block.on(finer[id(block)])
            block.release(wholly=len(finer) > MANY_BLOCKS)
            return new

        self._replace([refined(block) if id(block) in grows else block for block in self._blocks])
        for block in self._blocks:
            block.making = replace(block.making, tolerance=2 * target * self._unit)
        return bool(grows)


def _rough_gap(block: RunBlock, noise: float) -> float:
    """How closely the integrator must agree on the way, in units of the noise: far from the data, less closely."""
    return 0.1 + 0.03 * float(np.nan_to_num(np.abs(block.weighted)).max()) / noise


def _elements(grids: Mapping[Any, Any]) -> int:
    return sum(grid.elements for grid in grids.values())
