"""`po.bootstrap`: refit to many data sets that might have been measured instead."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from polyopt.analysis.result import Analysis
from polyopt.arrays import Floats, confidence_level, seeded, whole_number
from polyopt.errors import InputError, SolveError, counted, listing, suggest
from polyopt.estimation.results.result import Fit, require_fit
from polyopt.estimation.solve.dispatch import team_of
from polyopt.measurements.censoring import censored_again
from polyopt.runtime.progress import Progress

ERRORS = ("normal", "residuals")


class Bootstrap(Analysis):
    """The result of `po.bootstrap`.

    Attributes:
        samples: The parameters of each refit that converged, one in each row.
        intervals: By name: estimate, bias, std_error, and the percentiles lower and upper.
        failures: How many refits did not converge.
        warnings: What to know before relying on the intervals.

    Examples:
        The mean of four values with a sigma of 2 has a standard error of 1.

        >>> m = pyo.ConcreteModel()
        >>> m.level = pyo.Param(initialize=1.0, mutable=True)
        >>> m.y = pyo.Expression(expr=m.level)
        >>> fit = po.fit(po.Process(m), po.Experiment({"y": [8, 9, 11, 12]}), {"level": 5}, {"y": 2})
        >>> found = po.bootstrap(fit, 20)
        >>> found.samples.shape, found.failures, found.warnings
        ((20, 1), 0, ['With 20 samples, the ends of these intervals are not well placed.'])
    """

    def __init__(self, fit: Fit, samples: pd.DataFrame, failures: int, level: float, scaled: bool) -> None:
        self._fit, self._level = fit, level
        self.samples: pd.DataFrame = samples
        self.failures: int = failures
        estimates = fit.parameters["estimate"]
        # A refit leaves an undetermined parameter where it starts, which would pass for precision.
        arbitrary = fit._optimum.determinacy.undetermined[fit._estimates.order]
        spread = {
            "bias": samples.mean() - estimates,
            "std_error": samples.std(),
            "lower": _stretched(fit, samples.quantile((1 - level) / 2), level, scaled),
            "upper": _stretched(fit, samples.quantile((1 + level) / 2), level, scaled),
        }
        self.intervals: pd.DataFrame = estimates.to_frame().assign(**{k: v.mask(arbitrary) for k, v in spread.items()})
        self.warnings = []
        if failures:
            self.warnings.append(
                f"{counted(failures, 'refit')} failed. Without those, the intervals may be too narrow."
            )
        if arbitrary.any():
            self.warnings.append(f"The data do not determine {listing(estimates.index[arbitrary], 25)}.")
        # A mean of the samples is itself uncertain.
        biased = self.intervals["bias"].abs() > (0.5 + 2 / np.sqrt(len(samples))) * self.intervals["std_error"]
        if biased.any():
            self.warnings.append(
                f"The estimate of {listing(estimates.index[biased], 25)} is biased, and percentile intervals move "
                "with a bias in place of undoing it. Prefer po.profile_likelihood."
            )
        if len(samples) * (1 - level) < 4 - 1e-9:
            self.warnings.append(
                f"With {counted(len(samples), 'sample')}, the ends of these intervals are not well placed."
            )

    @cached_property
    def _headlines(self) -> list[str]:
        return [f"{100 * self._level:g} % percentile intervals from {counted(len(self.samples), 'bootstrap sample')}."]

    @cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"Bootstrap intervals": self.intervals}

    def plot(self) -> Any:
        """A Matplotlib figure with a histogram of each parameter, its estimate and its interval."""
        return self._chart().figure()

    def _chart(self) -> Any:
        from polyopt.plots.analyses import bootstrap_chart

        return bootstrap_chart(self)


def bootstrap(
    fit: Fit,
    samples: int = 200,
    level: float = 0.95,
    *,
    errors: str = "normal",
    seed: int = 0,
    workers: Any = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Add new errors to the fitted values, measured inputs included, and fit again each time.

    Args:
        fit: The result of `po.fit`.
        samples: How many data sets to make.
        level: The confidence level.
        errors: "normal" draws them with the fit's sigmas. "residuals" draws each column's own residuals again,
            and so assumes neither their distribution nor their size.
        seed: The same seed gives the same samples.
        workers: Share the work out with Dask, as for `po.fit`.
        progress: Whether to report on standard error. By default a long run does, on a terminal.

    Returns:
        A `Bootstrap`, with percentile intervals in the model's units.

    Raises:
        InputError: If an argument is invalid, or there are no residuals to draw.
        SolveError: If more than half of the refits fail.

    Examples:
        The mean of four values with a sigma of 2 has a standard error of 1.

        >>> m = pyo.ConcreteModel()
        >>> m.level = pyo.Param(initialize=1.0, mutable=True)
        >>> m.y = pyo.Expression(expr=m.level)
        >>> fit = po.fit(po.Process(m), po.Experiment({"y": [8, 9, 11, 12]}), {"level": 5}, {"y": 2})
        >>> po.bootstrap(fit, 50).intervals["std_error"].round().tolist()
        [1.0]
    """
    count, reporter = whole_number(samples, "samples", least=2, most=100_000), Progress(progress)
    level = confidence_level(level)
    if errors not in ERRORS:
        raise InputError(f"errors: there is no kind {errors!r}. {suggest(errors, ERRORS)}")
    fit = require_fit(fit)
    if errors == "residuals" and not fit.dof:
        raise InputError("The fit has no degrees of freedom, so it has no residuals to draw. Use errors='normal'.")
    problem, rows, failure = fit._problem, [], None
    generators = seeded(seed).spawn(count)
    with reporter.interruptible(), team_of(workers, problem.processes) as team:
        for number, found in enumerate(team.map(_replicate, (fit, errors), generators), 1):
            reporter.tick(f"bootstrap sample {number} of {count}")
            if isinstance(found, SolveError):
                failure = found
            else:
                rows.append(found)
    if 2 * len(rows) < count or len(rows) < 2:
        raise SolveError(f"{count - len(rows)} of {counted(count, 'bootstrap refit')} failed. The last: {failure}")
    return Bootstrap(
        fit, pd.DataFrame(rows, columns=fit.parameters.index), count - len(rows), level, errors == "residuals"
    )


def _stretched(fit: Fit, ends: pd.Series, level: float, scaled: bool) -> pd.Series:
    """The samples take an estimated sigma for the true one, so the ends move out by t over the normal quantile."""
    problem, order, point = fit._problem, fit._estimates.order, fit._iterate.unknowns.copy()
    margins = fit._precision.margins(order, scaled)
    factors = margins.radius(level) / margins._replace(dof=np.full(len(order), np.inf)).radius(level)
    encoded = [problem.unknowns[number].encode(end) for number, end in zip(order, ends, strict=True)]
    point[order] += factors * (encoded - point[order])
    return pd.Series(problem.decode(point.clip(problem.encoded("lower"), problem.encoded("upper")))[order], ends.index)


def _draw(fit: Fit, errors: str, rng: np.random.Generator) -> Floats:
    """Weighted errors for all readings."""
    iterate = fit._iterate
    drawn = rng.standard_normal(len(iterate.weighted)) * np.sqrt(fit._precision.sandwich().by_reading("factor"))
    if errors == "residuals":
        # A fit shrinks each residual by its leverage, and leaves some with no trace of their error.
        left = 1 - fit._optimum.determinacy.leverage
        usable, restored = (
            (left > 1e-3) & (np.concatenate([run.sides for run in fit._problem.runs]) == 0),
            -iterate.weighted / np.sqrt(left.clip(min=1e-3)),
        )
        for members in fit._readings.groupby("name").indices.values():
            own = members[usable[members]]
            pool = restored[own if len(own) >= 5 else usable]
            drawn[members] = rng.choice(pool - pool.mean(), len(members))
    return drawn


def _replicate(context: tuple[Fit, str], rng: np.random.Generator) -> Floats | SolveError:
    """The parameters of one refit."""
    fit, errors = context[0], _draw(*context, rng)
    iterate, problem, blocks = fit._iterate, fit._problem, []
    edges = np.cumsum([len(block.residuals) for block in iterate.blocks])[:-1]
    for block, own in zip(iterate.blocks, np.split(errors, edges), strict=True):
        run = block.run
        values = run.values_of(run.joined("targets") + block.misfits + run.coloured(own))
        if run.sides.any():
            parts = [
                censored_again(new, r.values, r.sides) for r, new in zip(run.readings, run.split(values), strict=True)
            ]
            values, sides = map(np.concatenate, zip(*parts, strict=True))
            run = run.changed(limits=sides)
        run = run.changed(values=values)
        # The weights follow the new values as the fit's did, so that any bias from them shows.
        blocks.append(block.for_run(run if problem.weighs_fitted else run.sized_by(values)))
    prior = problem.prior
    targets = prior.root @ iterate.unknowns[prior.columns] + rng.standard_normal(len(prior))
    varied = problem.varied(runs=[block.run for block in blocks], prior=replace(prior, targets=targets))
    try:
        return problem.decode(fit._refit(varied, blocks).iterate.unknowns)[fit._estimates.order]
    except SolveError as error:
        return error
