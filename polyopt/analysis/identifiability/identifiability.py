"""`po.identifiability`: which parameters the data can determine, before a fit or after one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from polyopt.analysis.identifiability import subsets
from polyopt.analysis.identifiability.planning import planned_iterate, sizes_of
from polyopt.analysis.result import Analysis
from polyopt.arrays import Floats, positive_number
from polyopt.errors import InputError, counted, listing
from polyopt.estimation.problem.iterate import Iterate
from polyopt.estimation.problem.unknowns import Parameter, Unknown
from polyopt.estimation.results.result import Fit, require_fit
from polyopt.measurements.experiment import Experiment
from polyopt.process.process import Process
from polyopt.process.scenario import Conditions
from polyopt.runtime.threads import one_blas_thread
from polyopt.solvers.information import marginal_root

MOST_RANKED = 40  # beyond this many parameters, the local ones adapt without being ranked


class Identifiability(Analysis):
    """The result of `po.identifiability`. An error is a standard error as a share of the parameter's size.

    Attributes:
        ranking: By name, most informative first: its `value`; its `error_alone`, `error_in_subset` and
            `error_with_all`, when it is estimated in that company; and whether it is `estimable`.
        subset: The names that can be estimated together, with the others held.
        combinations: For each parameter to `hold`: the `partners` that mimic it, whether that is `exact`, the
            `steps` in all of them that leave the outputs alone (in the logarithm if `relative`), and a `text`.
        warnings: The texts of the combinations.

    Examples:
        >>> m = pyo.ConcreteModel()
        >>> m.c = pyo.Param(["a", "b"], initialize=1.0, mutable=True)
        >>> m.y = pyo.Expression(expr=m.c["a"] * m.c["b"])
        >>> found = po.identifiability(po.Process(m), po.Experiment({"y": [np.nan]}), {"c": 2.0}, {"y": 0.1})
        >>> found.subset, found.warnings
        (['c[a]'], ['c[a] and c[b] cannot be told apart: only c[a] * c[b] is determined.'])
    """

    def __init__(self, iterate: Iterate, noise: float, max_error: float, max_inflation: float) -> None:
        problem = iterate.problem
        assert iterate.assessment is not None
        few = problem.is_parameter.sum() <= MOST_RANKED or not problem.is_shared.any()
        numbers = np.flatnonzero(problem.is_parameter if few else problem.is_shared)
        if not len(numbers):
            raise InputError("There is no parameter to study. Name some in `estimate`.")
        self._adapting = int(problem.is_parameter.sum()) - len(numbers)
        self._unknowns = unknowns = [problem.unknowns[i] for i in numbers]
        self._values = problem.decode(iterate.unknowns)[numbers]
        self._sizes = sizes_of(unknowns, self._values)
        root = marginal_root(iterate.assessment.units, numbers, np.ones(len(problem.unknowns), dtype=bool))
        matrix = root * np.where(problem.logs[numbers], 1.0, self._sizes) / noise
        # No value could stand in for a local parameter, so those are chosen first.
        order = subsets.ranked(matrix, first=~problem.is_shared[numbers])
        chosen = subsets.estimable(matrix, order, max_error, max_inflation)
        in_subset = np.full(len(numbers), np.nan)
        in_subset[chosen] = subsets.errors_together(matrix, chosen) if chosen else []
        with np.errstate(divide="ignore"):
            alone = 1 / np.linalg.norm(matrix, axis=0)
        columns = {
            "value": self._values,
            "error_alone": alone,
            "error_in_subset": in_subset,
            "error_with_all": subsets.errors_together(matrix, list(range(len(numbers)))),
            "estimable": np.isfinite(in_subset),
        }
        shown = sorted(order, key=lambda i: (unknowns[i].experiment is not None, i not in chosen))
        self.ranking: pd.DataFrame = pd.DataFrame(columns, pd.Index([u.name for u in unknowns], name="name")).iloc[
            shown
        ]
        self.subset: list[str] = [unknowns[i].name for i in shown if i in chosen]
        rows = [self._explain(direction) for direction in subsets.directions(matrix, order, chosen)]
        self.combinations: pd.DataFrame = pd.DataFrame(
            rows, columns=["hold", "partners", "exact", "relative", "steps", "text"]
        ).set_index("hold")
        self.warnings = self.combinations["text"].tolist()

    def _explain(self, direction: subsets.Direction) -> list[Any]:
        members = [self._unknowns[i] for i in direction.members]
        values, exact = self._values[direction.members], np.isinf(direction.error)
        absolute = direction.steps * self._sizes[direction.members]
        relative = _reads_better_as_factors(members, values, absolute)
        steps = absolute / values if relative else absolute
        names, steps = [member.name for member in members], steps / steps[0]
        held, partners = names[0], names[1:]
        if not partners:
            text = f"{held} does not affect" if exact else f"{held} has too little effect on"
            text += " the measurements, once the local parameters adapt." if self._adapting else " the measurements."
        else:
            shown = steps * (_whole_multiple(steps) if exact else 1.0)
            moves = [f"{n} by {f'c^{s:.3g}' if relative else f'{s:.3g} c'}" for n, s in zip(names, shown, strict=True)]
            moves = [move.removesuffix("^1").replace("by 1 c", "by c") for move in moves]
            change = f"{'Multiplying' if relative else 'Raising'} {listing(moves, 12)}"
            text = f"{change} changes {'no output, for any small c' if exact else 'the outputs too little'}."
            if len(partners) == 1:
                sign, size = steps[1] > 0, f"{abs(steps[1]):.2g}"
                power, multiple = (held, held) if size == "1" else (f"{held}^{size}", f"{size} {held}")
                product = f"{partners[0]} {'/' if sign else '*'} {power}"
                total = f"{partners[0]} {'-' if sign else '+'} {multiple}"
                known = product if relative else total
                text = f"{partners[0]} and {held} cannot be told apart: only {known} is determined."
        return [held, partners, bool(exact), relative, dict(zip(names, steps.tolist(), strict=True)), text]

    @cached_property
    def _headlines(self) -> list[str]:
        held = self.ranking.index[~self.ranking["estimable"]]
        lines = [f"{len(self.subset)} of {counted(len(self.ranking), 'parameter')} can be estimated together."]
        if self._adapting:
            lines.append(f"Left free to adapt, and not ranked: {counted(self._adapting, 'local parameter')}.")
        if len(held):
            lines.append(f"Hold {listing(held, 25)} at known values, or measure something else.")
        return lines

    @cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"Standard errors as shares of each parameter's size": self.ranking}

    def plot(self) -> Any:
        """A Matplotlib figure of the first 40 parameters' errors: alone, in the subset and with all."""
        return self._chart().figure()

    def _chart(self) -> Any:
        from polyopt.plots.analyses import identifiability_chart

        return identifiability_chart(self)


def _reads_better_as_factors(members: Sequence[Unknown], values: Floats, steps: Floats) -> bool:
    """Rate constants trade by factors, but activation energies by amounts: the steps are then more alike."""
    if not values.all() or any(member.log for member in members):
        return bool(values.all())
    if len({member.quantity.unit for member in members}) > 1:
        return True
    powers = 2 * steps / values / (steps / values)[np.abs(steps / values).argmax()]
    if np.allclose(powers, powers.round(), atol=1e-4) and powers.round().all():  # a product, with squares or roots
        return True
    return bool(np.ptp(np.log(np.abs(steps / values))) <= np.ptp(np.log(np.abs(steps))))


def _whole_multiple(steps: Floats) -> float:
    """The least factor that makes all steps whole numbers, or else 1."""
    return next((n for n in range(1, 7) if np.allclose(n * steps, np.round(n * steps), atol=0.01)), 1)


def identifiability(
    subject: Fit | Process,
    experiments: Experiment | Sequence[Experiment] | None = None,
    estimate: Mapping[str, Parameter | float] | None = None,
    sigma: Mapping[str, Any] | None = None,
    *,
    error_covariance: pd.DataFrame | None = None,
    conditions: Conditions | None = None,
    prior: Any = None,
    max_error: float = 0.5,
    max_inflation: float = 20.0,
) -> Identifiability:
    """Rank the parameters, choose those that can be estimated together, and explain the rest.

    Give a fit alone, to study it at its estimates. Or give the arguments of `po.fit`, to study them at the
    start values with no fit; a wholly blank column then stands for measurements still to be made.

    Args:
        subject: A fit, or the model.
        experiments: Those made or planned.
        estimate: The parameters, with the values to assume.
        sigma: The standard deviation of each measured column, in the model's units.
        error_covariance: Of errors that are correlated, as for `po.fit`.
        conditions: Constants, initial values and inputs that hold for all experiments.
        prior: What is known already, as for `po.fit`.
        max_error: The largest standard error in the subset, as a share of each parameter's size.
        max_inflation: How many times larger than alone an error of over 5 % may be in the subset.

    Returns:
        An `Identifiability`. Beyond 40 parameters, the local ones adapt without being ranked.

    Raises:
        InputError: If a fit comes with other data, or there is no fit and a measured column has no sigma.
        SolveError: If the model cannot be solved at the start values.

    Examples:
        Four planned values with a sigma of 2 give a level of 10 to within a tenth.

        >>> m = pyo.ConcreteModel()
        >>> m.level = pyo.Param(initialize=1.0, mutable=True)
        >>> m.y = pyo.Expression(expr=m.level)
        >>> planned = po.Experiment({"y": [np.nan] * 4})
        >>> po.identifiability(po.Process(m), planned, {"level": 10}, {"y": 2}).ranking["error_alone"].round(3).tolist()
        [0.1]
    """
    limits = positive_number(max_error, "max_error"), positive_number(max_inflation, "max_inflation")
    with one_blas_thread():
        if not isinstance(subject, Fit):
            iterate = planned_iterate(subject, experiments, estimate, sigma, error_covariance, conditions, prior)
            return Identifiability(iterate, 1.0, *limits)
        fit = require_fit(subject)
        if any(given is not None for given in (experiments, estimate, sigma, error_covariance, conditions, prior)):
            raise InputError(
                "A fit brings its own experiments, parameters and sigmas. Give the process to change them."
            )
        return Identifiability(fit._iterate, fit._optimum.determinacy.noise, *limits)
