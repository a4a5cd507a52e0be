"""Look for the best of several optima: from many starts, or from the best of an evolving population."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from polyopt.arrays import Floats, Mask, finite_number, seed_number, seeded, whole_number
from polyopt.collocation.mesh import Mesh
from polyopt.errors import InputError, SolveError, counted, suggest
from polyopt.estimation.problem.problem import FitProblem
from polyopt.estimation.solve.local_search import LocalSearch
from polyopt.estimation.solve.operations import Effort
from polyopt.estimation.solve.optimum import Optimum
from polyopt.estimation.solve.screening import FAILED, simulated_cost
from polyopt.runtime.deadline import OutOfTime
from polyopt.runtime.host import shared
from polyopt.runtime.progress import Progress

_ALGORITHMS = {"differential evolution": "DE", "particle swarm": "PSO", "genetic": "GA"}


@dataclass(frozen=True)
class Multistart:
    """Fit or optimise from the given start, and from further ones in a Latin hypercube.

    Attributes:
        starts: How many in all.
        spread: Where a parameter or a control has no bound, starts reach this factor from the given one.
        seed: The same seed gives the same starts.

    Examples:
        >>> run = po.Experiment({"f1_0": [0.2, 0.5, 0.8], "conversion": 0.1, "F1_cum": [0.2, 0.42, 0.62]})
        >>> fit = po.fit(po.models.mayo_lewis(), run, {"r1": 0.5, "r2": 0.5}, search=po.Multistart(3))
        >>> fit.optima["starts"].tolist()
        [3]
    """

    starts: int = 20
    _: KW_ONLY
    spread: float = 10.0
    seed: int = 0

    def __post_init__(self) -> None:
        whole_number(self.starts, "Multistart: starts", most=100_000)

    @property
    def _factor(self) -> float:
        return _checked_spread(self.spread)

    def _shares(self, size: int) -> Floats:
        """A row of numbers between 0 and 1 for each further start."""
        from scipy.stats import qmc  # slow to import

        return qmc.LatinHypercube(size, seed=seeded(self.seed, "Multistart: seed")).random(self.starts - 1)

    def _candidates(self, search: LocalSearch) -> list[Floats]:
        box = _Box(search.problem, self.spread)
        return [box.point(shares) for shares in self._shares(box.size)]


@dataclass(frozen=True)
class Population:
    """Evolve candidates with pymoo, by simulation alone. The fit then starts from the best, and from the given start.

    Attributes:
        method: "differential evolution", "particle swarm" or "genetic".
        size: Candidates in each generation.
        generations: How many to run.
        spread: Where a parameter has no bound, candidates reach this factor from its start.
        seed: The same seed gives the same search.

    Examples:
        >>> run = po.Experiment({"f1_0": [0.2, 0.5, 0.8], "conversion": 0.1, "F1_cum": [0.2, 0.42, 0.62]})
        >>> search = po.Population("particle swarm", size=5, generations=2)
        >>> fit = po.fit(po.models.mayo_lewis(), run, {"r1": 0.5, "r2": 0.5}, search=search)
        >>> fit.parameters["estimate"].round(2).tolist()
        [0.22, 0.77]
    """

    method: str = "differential evolution"
    _: KW_ONLY
    size: int = 30
    generations: int = 30
    spread: float = 10.0
    seed: int = 0

    def __post_init__(self) -> None:
        whole_number(self.size, "Population: size", least=5, most=100_000)
        whole_number(self.generations, "Population: generations")

    def _candidates(self, search: LocalSearch) -> list[Floats]:
        with _quiet_pymoo():
            return self._evolved(search)

    def _evolved(self, search: LocalSearch) -> list[Floats]:
        if not isinstance(self.method, str) or self.method not in _ALGORITHMS:
            raise InputError(f"Population: there is no method {self.method!r}. {suggest(self.method, _ALGORITHMS)}")
        from pymoo.core.problem import Problem as Landscape  # slow to import

        box, name = _Box(search.problem, self.spread), _ALGORITHMS[self.method]
        generations = int(self.generations)
        kind: Any = getattr(import_module(f"pymoo.algorithms.soo.nonconvex.{name.lower()}"), name)
        algorithm = kind(pop_size=int(self.size))
        landscape = Landscape(n_var=box.size, n_obj=1, xl=np.zeros(box.size), xu=np.ones(box.size))
        seed = seed_number(self.seed, "Population: seed")
        algorithm.setup(landscape, termination=("n_gen", generations), seed=seed)
        best = (FAILED, search.problem.encoded("start"))
        while algorithm.has_next() and (candidates := algorithm.ask()) is not None:
            search.progress.tick(f"{self.method}, generation {algorithm.n_iter or 1} of {generations}")
            points = [box.point(shares) for shares in candidates.get("X")]
            costs = list(search.team.map(simulated_cost, search.problem, points))
            best = min([best, *zip(costs, points, strict=True)], key=lambda entry: entry[0])
            candidates.set("F", np.array(costs)[:, None])
            algorithm.tell(infills=candidates)
        return [best[1]]


@shared
@contextmanager
def _quiet_pymoo() -> Iterator[None]:
    """It prints advice if its compiled parts are missing, which these methods do not need."""
    from pymoo.config import Config

    before, Config.warnings["not_compiled"] = Config.warnings["not_compiled"], False
    try:
        yield
    finally:
        Config.warnings["not_compiled"] = before


def _checked_spread(spread: float) -> float:
    if finite_number(spread, "spread") <= 1:
        raise InputError(f"spread is a factor, so it must be above 1, but is {spread:g}.")
    return spread


def spread_over(lower: Floats | float, upper: Floats | float, shares: Floats, logs: Mask | bool = False) -> Floats:
    """Values at `shares` of a range. One over a factor of 20 or more is divided in its logarithm, as `logs` are."""
    small, large = np.sort(np.abs(np.array([lower, upper])), axis=0)
    by_factor = (np.multiply(lower, upper) > 0) & ((large >= 20 * small) | logs)
    factors = np.divide(upper, lower, out=np.ones(np.shape(lower)), where=by_factor)
    return np.where(by_factor, lower * factors**shares, lower + shares * (upper - lower)).clip(lower, upper)


class _Box:
    """Where to look for the parameters."""

    def __init__(self, problem: FitProblem, spread: float) -> None:
        spread = _checked_spread(spread)
        self._problem, self._searched = problem, np.flatnonzero(problem.is_parameter)
        self.size = len(self._searched)
        if not self.size:
            raise InputError("`search` needs a parameter in `estimate`.")
        ends = []
        for unknown in (problem.unknowns[i] for i in self._searched):
            near = sorted([unknown.start / spread, unknown.start * spread])
            lower = unknown.lower if np.isfinite(unknown.encode(unknown.lower)) else near[0]
            if lower == 0 and unknown.start and np.isinf(unknown.upper):  # the bound only says "positive"
                lower = near[0]
            ends.append((lower, unknown.upper if np.isfinite(unknown.upper) else near[1]))
            if ends[-1][0] >= ends[-1][1] or (not unknown.start and np.isinf(unknown.upper - unknown.lower)):
                raise InputError(f"search: {unknown.name!r} starts at 0, so it needs both bounds. Give them.")
        self._ends = np.array(ends).T

    def point(self, shares: Floats) -> Floats:
        lower, upper = self._ends
        values = spread_over(lower, upper, shares, self._problem.logs[self._searched])
        point = self._problem.encoded("start")
        point[self._searched] = [
            self._problem.unknowns[i].encode(x) for i, x in zip(self._searched, values, strict=True)
        ]
        return point


@dataclass
class Optima:
    """Distinct optima, best first, with the number of starts that reached each."""

    found: list[Optimum]
    counts: list[int]
    failures: int = 0

    def add(self, optimum: Optimum) -> None:
        same = next((i for i, known in enumerate(self.found) if _coincide(known, optimum)), None)
        if same is None:
            place = sum(_rank(known) <= _rank(optimum) for known in self.found)
            self.found.insert(place, optimum)
            self.counts.insert(place, 1)
        else:
            self.counts[same] += 1

    def table(self) -> pd.DataFrame:
        rows = []
        for optimum, count in zip(self.found, self.counts, strict=True):
            iterate = optimum.iterate
            values = pd.Series(iterate.named())[iterate.problem.is_parameter]
            worse = (iterate.objective - self.found[0].iterate.objective) / self.found[0].determinacy.noise ** 2
            facts = {"starts": count, "sum_of_squares": iterate.sum_of_squares, "worse_by": worse}
            rows.append({**facts, "is_minimum": optimum.determinacy.is_minimum and not optimum.flaws, **values})
        return pd.DataFrame(rows, index=pd.RangeIndex(1, len(rows) + 1, name="optimum"))


def _rank(optimum: Optimum) -> tuple[int, float]:
    return optimum.flaws, optimum.iterate.objective


def _coincide(first: Optimum, second: Optimum) -> bool:
    """The points of one flat valley count as one optimum."""
    a, b = first.iterate, second.iterate
    if abs(a.objective - b.objective) > 0.3 * a.noise**2:
        return False
    errors = np.sqrt(first.determinacy.gauss_newton.diagonal()) * a.noise
    apart = np.abs(a.unknowns - b.unknowns) > np.maximum(0.3 * errors, 1e-4 * a.scales)
    return not (apart & ~first.determinacy.loose & ~second.determinacy.loose).any()


def _from_start(
    context: tuple[FitProblem, Mesh, Any], start: tuple[int, Floats]
) -> tuple[Optimum | SolveError, Effort]:
    (problem, mesh, solver), (number, point) = context, start
    local = LocalSearch(problem.started_at(point) if number else problem, mesh, solver, Progress(False))
    try:
        return local.run(second_opinion=not number), local.effort
    except SolveError as error:
        return error, local.effort


def search_globally(search: LocalSearch, method: object) -> Optima:
    """`search` is that from the given start; it counts the iterations of all."""
    if method is None:
        return Optima([search.run()], [1])
    if not isinstance(method, Multistart | Population):
        raise InputError(f"`search` must be a po.Multistart or a po.Population, but is {method!r}.")
    problem, optima, first_error = search.problem, Optima([], []), None
    points = [problem.encoded("start"), *method._candidates(search)]
    search.progress.latest = lambda: problem.named(points[0])
    context = (problem, search.mesh, search.solver)
    try:
        for number, (found, effort) in enumerate(search.team.map(_from_start, context, list(enumerate(points))), 1):
            if isinstance(found, SolveError):
                optima.failures, first_error = optima.failures + 1, first_error or found
            else:
                optima.add(found)
                best = optima.found[0].iterate
                search.progress.latest = best.named
                search.save(best, best.unknowns)
            search.add(effort)
            search.progress.tick(
                f"start {number} of {len(points)}; {counted(len(optima.found), 'optimum', 'optima')} so far"
            )
    except OutOfTime:
        if not optima.found:
            raise
        search.is_cut_short = True
    if first_error and not optima.found:
        message = f"None of the {len(points)} starts led to an optimum. From the given start: {first_error}"
        first_error.args = (message,)
        raise first_error
    return optima
