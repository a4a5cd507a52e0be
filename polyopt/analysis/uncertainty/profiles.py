"""`po.profile_likelihood` and `po.joint_region`: intervals and regions that need no linearisation."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from polyopt.analysis.result import Analysis
from polyopt.arrays import Floats, whole_number
from polyopt.errors import InputError, SolveError, listing
from polyopt.estimation.results.refit import moved
from polyopt.estimation.results.result import Fit, require_fit
from polyopt.estimation.results.walk import BETTER, walk
from polyopt.estimation.solve.dispatch import team_of
from polyopt.runtime.progress import Progress
from polyopt.runtime.threads import one_blas_thread

STRIDES = 4


class _Side(NamedTuple):
    """A walk, without its solutions."""

    points: list[tuple[float, float]]  # the unknown, and the sum of squares
    end: float
    how: str


class LikelihoodProfiles(Analysis):
    """The result of `po.profile_likelihood`.

    Attributes:
        intervals: By name: estimate, lower, upper, and a note on an end that is open, on a bound or not found.
            An end that the data do not set is infinite, or 0 for a log parameter.
        curves: For each name, the `rise` in chi-square at each `value` of the parameter.
        threshold: The rise at which an interval ends.
        warnings: What to know before relying on the intervals.

    Examples:
        >>> run = po.Experiment({"f1_0": [0.2, 0.5, 0.8], "conversion": 0.1, "F1_cum": [0.2, 0.42, 0.62]})
        >>> fit = po.fit(po.models.mayo_lewis(), run, {"r1": 0.5, "r2": 0.5}, {"F1_cum": 0.01})
        >>> profiles = po.profile_likelihood(fit, ["r1"])
        >>> round(profiles.threshold, 2), list(profiles.curves["r1"])  # chi-square's 95 % point
        (3.84, ['value', 'rise'])
    """

    def __init__(self, fit: Fit, walks: dict[str, list[_Side]], level: float) -> None:
        self._fit, self._level = fit, level
        numbers = np.array([fit._estimates.number(name) for name in walks])
        # Each parameter has its own degrees of freedom, so its curve is scaled to the one threshold.
        self.threshold: float = float(fit._precision.margins(numbers).radius(level).max()) ** 2
        units = dict(zip(walks, fit._precision.rises(numbers, level) / self.threshold, strict=True))
        self.curves: dict[str, pd.DataFrame] = {}
        rows = {}
        for name, (down, up) in walks.items():
            number, (variables, squares) = fit._estimates.number(name), np.array([*down.points[:0:-1], *up.points]).T
            values = _decoded(fit, number, variables)
            rises = (squares - fit.sum_of_squares) / units[name]
            self.curves[name] = pd.DataFrame({"value": values, "rise": rises})
            notes = [_note(down, "below", "lower", values[0]), _note(up, "above", "upper", values[-1])]
            ends = _decoded(fit, number, [down.end, up.end])
            rows[name] = [fit.parameters.loc[name, "estimate"], *ends, "; ".join(filter(None, notes))]
        columns = ["estimate", "lower", "upper", "note"]
        self.intervals: pd.DataFrame = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="name"), columns)
        self.warnings = [
            f"The fit is not the best optimum: chi-square is lower by {-curve['rise'].min():.3g} at {name} = "
            f"{curve['value'][curve['rise'].idxmin()]:.6g}. Fit again from there, or with a `search`."
            for name, curve in self.curves.items()
            if curve["rise"].min() < -BETTER
        ]
        for how, text in (
            ("open", "The data set no limit on one side or both of"),
            ("failed", "An end was not found for"),
        ):
            names = [name for name, both in walks.items() if any(side.how == how for side in both)]
            if names:
                self.warnings.append(f"{text} {listing(names, 25)}.")

    @cached_property
    def _headlines(self) -> list[str]:
        return [
            f"{100 * self._level:g} % profile-likelihood intervals: with the other unknowns refitted, chi-square "
            f"rises by {self.threshold:.3g} at their ends."
        ]

    @cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"Profile-likelihood intervals": self.intervals}

    def plot(self) -> Any:
        """A Matplotlib figure of each profile, beside the parabola that the standard error implies."""
        return self._chart().figure()

    def _chart(self) -> Any:
        from polyopt.plots.analyses import profiles_chart

        return profiles_chart(self)


def profile_likelihood(
    fit: Fit,
    parameters: Sequence[str] | None = None,
    level: float = 0.95,
    *,
    workers: Any = None,
    progress: bool | None = None,
) -> LikelihoodProfiles:
    """Intervals from the likelihood itself: each parameter is moved, and the others refitted, until the data object.

    Args:
        fit: The result of `po.fit`.
        parameters: The default is those that all experiments share or, without any, the local ones.
        level: The confidence level.
        workers: Share the work out with Dask, as for `po.fit`.
        progress: Whether to report on standard error. By default a long run does, on a terminal.

    Returns:
        A `LikelihoodProfiles`, with intervals in the model's units.

    Raises:
        InputError: If the fit has no such parameter, or the level is not between 0 and 1.

    Examples:
        The mean of four values with a sigma of 2 has a standard error of 1.

        >>> m = pyo.ConcreteModel()
        >>> m.level = pyo.Param(initialize=1.0, mutable=True)
        >>> m.y = pyo.Expression(expr=m.level)
        >>> fit = po.fit(po.Process(m), po.Experiment({"y": [8, 9, 11, 12]}), {"level": 5}, {"y": 2})
        >>> po.profile_likelihood(fit).intervals[["lower", "upper"]].round(2).values.tolist()
        [[8.04, 11.96]]
    """
    fit = require_fit(fit)
    problem, reporter = fit._problem, Progress(progress)
    shared = [unknown.name for unknown in problem.unknowns if unknown.experiment is None]
    names = [parameters] if isinstance(parameters, str) else parameters or shared or list(fit.parameters.index)
    numbers = {name: fit._estimates.number(name) for name in names}
    if not numbers:
        raise InputError("The fit has no parameter to profile.")
    rises = dict(zip(numbers, fit._precision.rises(np.array(list(numbers.values())), level), strict=True))
    walks: dict[str, list[_Side]] = {name: [] for name in numbers}
    sides = [(name, side) for name in numbers for side in (-1, 1)]
    with reporter.interruptible(), team_of(workers, problem.processes) as team:
        for (name, _), found in zip(sides, team.map(_one_side, (fit, rises), sides), strict=True):
            reporter.tick(f"profile of {name}")
            walks[name].append(found)
    return LikelihoodProfiles(fit, walks, level)


def _one_side(context: tuple[Fit, dict[str, float]], wanted: tuple[str, int]) -> _Side:
    (fit, rises), (name, side) = context, wanted
    number = fit._estimates.number(name)
    found = walk(fit._refit, fit._optimum, number, side, rises[name], STRIDES)
    return _Side([(p.iterate.unknowns[number], p.iterate.sum_of_squares) for p in found.points], found.end, found.how)


def joint_region(
    fit: Fit, first: str, second: str, level: float = 0.95, *, slices: int = 15, progress: bool | None = None
) -> pd.DataFrame:
    """Points around the joint likelihood region of two parameters, with the other unknowns refitted at each.

    Args:
        fit: The result of `po.fit`.
        first: The parameter across which the region is cut into slices, so that it may bend like a banana.
        second: The other parameter.
        level: The confidence level.
        slices: How many cuts to make.
        progress: Whether to report on standard error. By default a long run does, on a terminal.

    Returns:
        A closed outline, with a column for each parameter. Its `note` marks points where a bound cuts the region.
        Where the region is open in `second`, the point lies at that limit, such as infinity.

    Raises:
        InputError: Unless the two are different parameters of the fit.
        SolveError: If the region is open in `first`, or the model cannot be fitted on its edge.

    Examples:
        Two constants, each measured with a sigma of 1, lie in a circle. Its radius is the root of chi-square's 5.99.

        >>> m = pyo.ConcreteModel()
        >>> m.c = pyo.Param([1, 2], initialize=1.0, mutable=True)
        >>> m.y = pyo.Expression([1, 2], rule=lambda m, i: m.c[i])
        >>> fit = po.fit(po.Process(m), po.Experiment({"y[1]": [3], "y[2]": [4]}), {"c": 1}, {"y": 1})
        >>> region = po.joint_region(fit, "c[1]", "c[2]", slices=3)
        >>> np.hypot(region["c[1]"] - 3, region["c[2]"] - 4).round(2).unique().tolist()
        [2.45]
    """
    fit = require_fit(fit)
    across, along = fit._estimates.number(first), fit._estimates.number(second)
    if across == along:
        raise InputError(f"A joint region needs two different parameters, but got {first!r} twice.")
    count, reporter = whole_number(slices, "slices", least=3, most=10_000), Progress(progress)
    top = fit.sum_of_squares + fit._precision.rises(np.array([across, along]), level, 2).max()
    problem = fit._problem.with_weights_held()
    with one_blas_thread():
        tips = [walk(fit._refit, fit._optimum, across, side, top - fit.sum_of_squares, STRIDES) for side in (-1, 1)]
        if any(tip.how in ("open", "failed") for tip in tips):
            raise SolveError(
                f"The region has no end in {first!r}. Bound that parameter, or see po.profile_likelihood for its "
                "open interval."
            )
        spine = [*tips[0].points[:0:-1], *tips[1].points]
        path = np.array([point.iterate.unknowns for point in spine])
        edges: list[list[tuple[float, float, str]]] = [[], []]
        shares = (1 - np.cos(np.linspace(0, np.pi, count + 2))) / 2
        for place, value in enumerate(tips[0].end + shares * (tips[1].end - tips[0].end)):
            reporter.tick(f"slice {place + 1} of {len(shares)}")
            guess = np.array([np.interp(value, path[:, across], column) for column in path.T])
            tip = {0: tips[0], len(shares) - 1: tips[1]}.get(place)
            if tip and tip.how == "crossed":
                edges[1 if place else 0].append((value, guess[along], ""))
                continue
            near = spine[int(np.abs(path[:, across] - value).argmin())].iterate.blocks
            centre = fit._refit(problem.pinned_at(guess, np.arange(len(guess)) == across), moved(near, guess))
            for edge, side in zip(edges, (-1, 1), strict=True):
                end = walk(fit._refit, centre, along, side, max(top - centre.iterate.sum_of_squares, 1e-9 * top))
                if end.how == "failed":
                    raise SolveError(
                        f"The model cannot be fitted on the region's edge at {first} = "
                        f"{_decoded(fit, across, value):.6g}. Bound {second!r}, or lower the level."
                    )
                cut = "bound" if tip or end.how == "bound" else ""
                edge.append((value, end.end, "open" if end.how == "open" else cut))
    firsts, seconds, notes = zip(*edges[0], *edges[1][::-1], edges[0][0], strict=True)
    return pd.DataFrame({first: _decoded(fit, across, firsts), second: _decoded(fit, along, seconds), "note": notes})


def _decoded(fit: Fit, number: int, variables: Any) -> Floats:
    return np.exp(variables) if fit._problem.unknowns[number].log else np.asarray(variables, dtype=float)


def _note(side: _Side, direction: str, bound: str, last: float) -> str:
    notes = {
        "open": f"open {direction}",
        "bound": f"reaches its {bound} bound",
        "failed": f"no fit {direction} {last:.5g}",
    }
    return notes.get(side.how, "")
