"""`po.design`: the experiments that will tell most of the parameters."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from polyopt.analysis.design.criterion import RIDGE, Criterion
from polyopt.analysis.design.plan import Plan
from polyopt.analysis.design.search import FEASIBLE, Candidate, DesignSearch
from polyopt.analysis.design.trial import Trial
from polyopt.analysis.identifiability.subsets import errors_together
from polyopt.analysis.result import Analysis
from polyopt.arrays import Indices, finite_number, positive_number, seeded, whole_number
from polyopt.errors import InfeasibleError, InputError, SolveError, counted, listing
from polyopt.estimation.problem.unknowns import Parameter
from polyopt.measurements.experiment import Experiment
from polyopt.optimization.inputs import Bounds, Control
from polyopt.optimization.tables import CONFLICT_COLUMNS
from polyopt.process.process import Process
from polyopt.process.profile import Profile
from polyopt.process.scenario import Conditions
from polyopt.result import with_unit
from polyopt.runtime.deadline import CUT_SHORT, OutOfTime, read_time_limit, time_limited
from polyopt.runtime.progress import Progress
from polyopt.runtime.threads import one_blas_thread

_MEANINGS = {"D": "geometric mean", "A": "root mean square", "E": "longest"}


class Design(Analysis):
    """The result of `po.design`.

    Attributes:
        experiments: Each with its conditions, and a blank table to fill in or to hand to `fit.predict`.
        policy: The controls, by experiment and by the time from which they hold.
        parameters: By name: the assumed `value`, the `prior_std_error`, and the `std_error` to expect afterwards.
        covariance: Of the parameters, to expect afterwards.
        objective: Of the relative standard errors along the covariance's axes: their geometric mean (D),
            root mean square (A) or largest (E).
        warnings: What to know before running the experiments.

    Examples:
        Four values with a sigma of 2 will leave their mean a standard error of 1.

        >>> m = pyo.ConcreteModel()
        >>> m.level = pyo.Param(initialize=1.0, mutable=True)
        >>> m.y = pyo.Expression(expr=m.level)
        >>> plan = po.design(po.Process(m), {}, {"level": 10}, {"y": 2}, experiments=4)
        >>> len(plan.experiments), plan.parameters["std_error"].round(3).tolist()
        (4, [1.0])
    """

    def __init__(self, plan: Plan, found: Candidate, criterion: Criterion, name: str) -> None:
        self._name = name
        pairs = sorted(zip(found.trials, found.chosen, strict=True), key=lambda pair: pair[0].shares.round(3).tolist())
        trials = {f"design {number}": trial for number, (trial, _) in enumerate(pairs, 1)}
        # Only plain values are kept, so that a design can be pickled and stored.
        self._times, self._chosen = plan.times, {key: pair[1] for key, pair in zip(trials, pairs, strict=True)}
        self._time_label = "".join(with_unit(a.local_name, a.position.unit) for a in plan.process._axes[:1])
        self._controls = {
            with_unit(q.name, (q.state or q).unit): {key: plan.controls_at(t.shares)[q] for key, t in trials.items()}
            for q in (knob.quantity for knob in plan.knobs)
        }
        self._outputs = {
            with_unit(label, plan.process._matches(label)[0].unit): {
                k: t.response.values[rows] for k, t in trials.items()
            }
            for label, (_, rows) in zip(plan.sampled, plan.sensors, strict=False)
        }
        information = criterion.known + sum(criterion.information(trial.response, own) for trial, own in pairs)
        values, vectors = np.linalg.eigh(information)
        names = pd.Index([unknown.name for unknown in plan.shared], name="name")
        if values[0] < 10 * RIDGE:
            lost = names[(np.abs(vectors[:, values < 10 * RIDGE]) > 0.05).any(axis=1)]
            raise SolveError(
                f"No design of this size determines {listing(lost)}. Plan more experiments or samples, measure other "
                "outputs, or estimate fewer parameters."
            )
        sizes = plan.sizes[: len(names)]
        self.covariance = pd.DataFrame(vectors / values @ vectors.T * np.outer(sizes, sizes), names, names)
        columns = {
            "value": [unknown.start for unknown in plan.shared],
            "prior_std_error": errors_together(plan.prior_root, list(range(len(names)))) * sizes,
            "std_error": np.sqrt(np.diag(self.covariance)),
        }
        self.parameters = pd.DataFrame(columns, names)
        variance = {"D": np.exp(-np.log(values).mean()), "A": (1 / values).mean(), "E": 1 / values[0]}[name]
        self.objective: float = float(np.sqrt(variance))
        self.experiments: list[Experiment] = [_experiment(plan, key, t, self._chosen[key]) for key, t in trials.items()]
        self.policy: pd.DataFrame = _policy(plan, trials)
        self.warnings = []
        if not found.converged:
            self.warnings.append("The search stopped early. The design is feasible, but may not be the best.")

    @cached_property
    def _headlines(self) -> list[str]:
        return [
            f"{self._name}-optimal design of {counted(len(self.experiments), 'experiment')}, for the assumed values. "
            f"The {_MEANINGS[self._name]} axis of the relative covariance will be {100 * self.objective:.3g} %.",
            "Controls are chosen by SLSQP, and sampling times by exchange.",
        ]

    @cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"Standard errors, before and after": self.parameters.replace(np.inf, np.nan)}
        if self._controls:
            tables["Controls"] = self.policy
        if self._outputs:
            times = {name: self._times[chosen] for name, chosen in self._chosen.items()}
            tables["Sampling times"] = pd.DataFrame(times).rename(lambda i: i + 1).rename_axis("sample")
        return tables

    def plot(self) -> Any:
        """A Matplotlib figure of the controls, and of the expected outputs with their samples."""
        return self._chart().figure()

    def _chart(self) -> Any:
        from polyopt.plots.analyses import design_chart

        return design_chart(self)


def _experiment(plan: Plan, name: str, trial: Trial, chosen: Indices) -> Experiment:
    table = pd.DataFrame(np.nan, range(max(len(chosen), 1)), plan.sampled + plan.scalars)
    if plan.sampled:
        table.insert(0, plan.process._axes[0].local_name, plan.times[chosen])
    settings = plan.conditions | plan.controls_at(trial.shares)
    return Experiment(table, {quantity.name: value for quantity, value in settings.items()}, name)


def _policy(plan: Plan, trials: Mapping[str, Trial]) -> pd.DataFrame:
    starts, tables = [knob.start.times for knob in plan.knobs if isinstance(knob.start, Profile)], {}
    times = np.unique(np.concatenate(starts)) if starts else np.zeros(1)
    for name, trial in trials.items():
        controls = plan.controls_at(trial.shares).items()
        tables[name] = pd.DataFrame({q.name: s(times) if isinstance(s, Profile) else s for q, s in controls}, times)
    policy = pd.concat(tables, names=["experiment", plan.process._axes[0].local_name if starts else None])
    return policy if starts else policy.droplevel(1)


def design(
    process: Process,
    controls: Mapping[str, Control],
    estimate: Mapping[str, Parameter | float] | None = None,
    sigma: Mapping[str, Any] | None = None,
    *,
    prior: Any = None,
    experiments: int = 1,
    criterion: str = "D",
    times: ArrayLike | None = None,
    samples: int | None = None,
    spacing: float = 0.0,
    constraints: Mapping[str, Bounds] | None = None,
    path_constraints: Mapping[str, Bounds] | None = None,
    conditions: Conditions | None = None,
    starts: int = 3,
    seed: int = 0,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> Design:
    """Choose conditions, input profiles and sampling times that make the parameters most precise.

    Args:
        process: The model.
        controls: What each experiment may choose, as for `po.optimize`; each needs both bounds.
        estimate: The parameters, with the values to assume. The default is those of the fits in `prior`.
        sigma: The standard deviation of each output that will be measured, and of each input that has an error.
        prior: What is known already, as for `po.fit`.
        experiments: How many to plan together.
        criterion: What to shrink of the relative covariance: "D" its volume, "A" its trace, "E" its longest axis.
        times: The sampling times or, with `samples`, those to choose from. The last ends the experiment.
            The default is 200 over the continuous set.
        samples: How many of the times to choose for each experiment.
        spacing: The least time between two samples. With 0, a time may be sampled repeatedly.
        constraints: By name, a value or (lower, upper) for the end of each experiment.
        path_constraints: By name, (lower, upper) throughout.
        conditions: Constants, initial values and other inputs, by name.
        starts: How many searches to run: the first from the controls' start values, the others from random ones.
        seed: The same seed gives the same starts.
        progress: Whether to report on standard error. By default a long search does, on a terminal.
        time_limit: In seconds. Once it has passed, the best design of the finished searches is returned with a warning.

    Returns:
        A `Design`, in the model's units. It is optimal for the assumed values only.

    Raises:
        InputError: If an argument is invalid, or an output along the run has neither `times` nor `samples`.
        InfeasibleError: If no design that meets the constraints was found.
        SolveError: If the model cannot be solved, or no design of this size determines the parameters.

    Examples:
        A decay tells most of its rate constant k at x = 1 / k.

        >>> m = pyo.ConcreteModel()
        >>> m.k, m.x = pyo.Param(initialize=0.25, mutable=True), pyo.Param(initialize=1.0, mutable=True)
        >>> m.y = pyo.Expression(expr=pyo.exp(-m.k * m.x))
        >>> plan = po.design(po.Process(m), {"x": po.Control(1, 0, 10)}, {"k": 0.25}, {"y": 0.01}, starts=1)
        >>> plan.policy["x"].round(1).tolist()
        [4.0]
    """
    plan = Plan(process, controls, estimate, sigma or {}, prior, times, constraints, path_constraints, conditions)
    count, reporter = whole_number(experiments, "experiments", most=10_000), Progress(progress)
    if plan.sampled and times is None and samples is None:
        raise InputError(
            f"When is {plan.sampled[0]!r} measured? Give the `times`, or the number of `samples` to place."
        )
    chosen = _first_samples(plan, samples, spacing)
    search = DesignSearch(plan, Criterion(plan, criterion), None if samples is None else spacing)
    rng, found, failure, warnings = seeded(seed), list[Candidate](), None, []
    with one_blas_thread():
        with time_limited(read_time_limit(time_limit), search.last_iterate, spent=reporter.elapsed):
            for number in range(whole_number(starts, "starts", most=100_000) if plan.knobs else 1):
                shares = rng.uniform(size=(count, len(plan.first_shares)))
                if not number:  # experiments that start alike would stay alike
                    shares[0], shares[1:] = plan.first_shares, (shares[1:] + plan.first_shares) / 2
                try:
                    reporter.tick(f"design: start {number + 1} of {starts}")
                    found.append(search.from_start(shares, chosen))
                except SolveError as error:
                    failure = failure or error
                except OutOfTime:
                    if all(candidate.violation > FEASIBLE for candidate in found):
                        raise
                    warnings.append(CUT_SHORT)
                    break
        if not found:
            raise SolveError(f"No design was found: change the controls' start values or bounds. {failure}")
        best = min(found, key=lambda candidate: candidate.rank)
        if best.violation > FEASIBLE:
            raise _infeasible(plan, best)
        result = Design(plan, best, search.criterion, criterion)
    result.warnings += warnings
    return result


def _first_samples(plan: Plan, samples: int | None, spacing: float) -> Indices:
    times = plan.times
    if samples is None:
        return np.arange(len(times) if plan.sampled else 0)
    count = whole_number(samples, "samples", most=10_000)
    if not plan.sampled:
        raise InputError("samples: no output in `sigma` changes along a ContinuousSet, so there is nothing to time.")
    if finite_number(spacing, "spacing") < 0:
        raise InputError(f"spacing must not be negative, but is {spacing:g}.")
    even = np.ceil(np.arange(1, count + 1) * len(times) / count).astype(np.intp) - 1
    if (np.diff(times[even]) >= spacing).all():
        return even
    packed = [0]
    while len(packed) < count and packed[-1] < len(times):
        packed.append(int(np.searchsorted(times, times[packed[-1]] + spacing * (1 - 1e-9))))
    if packed[-1] >= len(times):
        raise InputError(f"{count} samples, {spacing:g} apart, do not fit into the times. Lower one of the two.")
    return np.array(packed)


def _infeasible(plan: Plan, best: Candidate) -> InfeasibleError:
    rows = []
    for limit, own in plan.limited:
        for side, bound, sign in limit.sides:
            worst = sign * max((sign * trial.response.values[own]).max() for trial in best.trials)
            violation = sign * (worst - bound) / limit.reference(bound)
            if violation > FEASIBLE:
                kind, which = "path" if limit.path else "end", "equal" if limit.lower == limit.upper else side
                rows.append((limit.name, kind, which, bound, worst, violation))
    table = pd.DataFrame(rows, columns=CONFLICT_COLUMNS)
    missed = listing(f"{row.name} reaches {row.value:.5g}, against {row.bound:g}" for row in table.itertuples())
    return InfeasibleError(
        f"No design that meets the constraints was found: {missed}. Relax them, or widen the controls' bounds.",
        nearest=table,
    )


def tidwell_mortimer(r1: float, r2: float) -> tuple[float, float]:
    """The two feeds, as mole fractions of monomer 1, that Tidwell and Mortimer advise for reactivity ratios.

    They are nearly D-optimal for low conversions and an additive error in the copolymer's composition.

    Args:
        r1: The assumed reactivity ratio of monomer 1.
        r2: That of monomer 2.

    Returns:
        The feeds `r2 / (2 + r2)` and `2 / (2 + r1)`.

    Raises:
        InputError: If a ratio is not positive.

    Examples:
        >>> po.tidwell_mortimer(0.5, 2.0)
        (0.5, 0.8)
    """
    r1, r2 = positive_number(r1, "r1"), positive_number(r2, "r2")
    return r2 / (2 + r2), 2 / (2 + r1)
