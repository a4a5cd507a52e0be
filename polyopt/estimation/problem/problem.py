"""Check a fit's arguments, and number its unknowns."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from polyopt.arrays import Floats, Indices, Mask
from polyopt.errors import InputError, counted, listing, suggest
from polyopt.estimation.problem.constraints import read_constraints
from polyopt.estimation.problem.prior import fitted_values, make_prior, read_knowledge
from polyopt.estimation.problem.shared_units import require_one_unit
from polyopt.estimation.problem.unknowns import Decisions, Parameter, Unknown, as_parameter, make_unknown
from polyopt.measurements.correlation import FEWEST_IN_SERIES
from polyopt.measurements.experiment import MOST_RUNS, Experiment, NamedExperiments, named_experiments
from polyopt.measurements.loss import Loss, read_loss
from polyopt.measurements.noise import Noise, require_mapping
from polyopt.measurements.readings import Run, applicable, make_runs, read_experiment
from polyopt.measurements.table import Table
from polyopt.measurements.variance import NoiseEstimate, Variances, with_common_sigma
from polyopt.process.events import names_in
from polyopt.process.graph import Quantity
from polyopt.process.process import Process, require_process
from polyopt.process.profile import Profile, Setting
from polyopt.process.scenario import Conditions, known_for, read_conditions, require_settable


class FitProblem:
    def __init__(
        self,
        process: Process,
        experiments: Experiment | Sequence[Experiment] | NamedExperiments,
        estimate: Mapping[str, Parameter | float],
        sigma: Mapping[str, Any] | None,
        error_covariance: pd.DataFrame | str | None,
        conditions: Conditions | None,
        *,
        prior: object = None,
        loss: str = "squares",
        constraints: Mapping[str, Any] | None = None,
        may_lack_data: bool = False,
    ) -> None:
        self.loss: Loss = read_loss(loss)
        if self.loss.is_robust and isinstance(error_covariance, str):
            raise InputError("An unknown error_covariance needs loss='squares'. Use a po.UnknownSigma for each output.")
        knowledge = read_knowledge(prior)
        self._fitted = fitted_values(knowledge)
        self.process = require_process(process)
        self.experiments = named_experiments(experiments)
        if not isinstance(estimate, Mapping):
            raise InputError("`estimate` must be a dict of po.Parameter by name, such as {'k': po.Parameter(0.1)}.")
        if conditions is not None and not isinstance(conditions, Mapping | pd.Series):
            raise InputError(f"conditions must be a dict of values by name, but is a {type(conditions).__name__}.")
        self.conditions = {} if conditions is None else dict(conditions.items())
        self.estimate = {name: as_parameter(name, value) for name, value in estimate.items()}
        self.sigma = require_mapping(sigma, "sigma")
        self.error_covariance = error_covariance
        if constraints is not None and not isinstance(constraints, Mapping):
            raise InputError(f"`constraints` must be a dict of (lower, upper) by name, but is {constraints!r}.")
        self.constraints = dict(constraints or {})
        for name, parameter in self.estimate.items():
            for run in parameter.local if isinstance(parameter.local, Mapping) else ():
                if run not in self.experiments:
                    raise InputError(
                        f"estimate[{name!r}]: `local` names no experiment {run!r}. {suggest(run, self.experiments)}"
                    )
        processes = [experiment.process or process for experiment in self.experiments.values()]
        for context, named in (
            ("estimate", estimate),
            ("sigma", self.sigma),
            ("conditions", self.conditions),
            ("constraints", self.constraints),
        ):
            for name in named:
                if not any(candidate._matches(name) for candidate in processes):
                    processes[0]._find(name, context)
                require_one_unit(name, named[name], context, [process, *processes])
        self.unknowns: list[Unknown] = []
        self._columns: dict[str, Any] = {}
        self._numbers: dict[tuple[Any, ...], int] = {}
        self.runs: list[Run] = []
        self.decisions: list[Decisions] = []
        self._overridden: set[str] = set()
        read = {name: self.read(name, experiment) for name, experiment in self.experiments.items()}
        events = (event for _, table, _ in read.values() for event in table.events)
        # Every experiment looks through them for the constants that they use, so one of each sort is enough.
        self._events = list({frozenset(names_in([event])): event for event in events}.values())
        for name, experiment in self.experiments.items():
            self._add(name, experiment, *read[name])
        given = {q.name for run in self.runs for q in (k.state or k for k in run.scenarios[0].settings)}
        local = {unknown.quantity.name for unknown in self.unknowns if unknown.sigma is None}
        self.prior = make_prior(knowledge, self.unknowns, process, given - local)
        self.sigma_known = False
        self._check_whole(may_lack_data)
        unsettled = [own for run in self.runs for own in run.series if own.is_estimated]
        if not self.sigma_known and (len(self.prior) or unsettled or self.loss.is_robust or self.censored):
            self.runs, self.sigma_known = [with_common_sigma(run) for run in self.runs], True
        self.noise_estimate = NoiseEstimate()
        variances = Variances(self.runs)
        self.learns_noise = bool(variances)
        self.weighs_fitted = False  # whether a relative sigma is a share of the fitted value, not of the measured one
        columns = [readings for run in self.runs for readings in run.readings]
        self.follows_predictions = any(readings.follows_prediction for readings in columns)
        # Those that are estimated, by column, with their standard errors.
        self.correlation_times = {own.name: (np.nan, np.nan) for own in unsettled}
        for name in self.correlation_times:
            if sum(np.isfinite(own.gaps).sum() for own in unsettled if own.name == name) < FEWEST_IN_SERIES:
                raise InputError(
                    f"sigma[{name!r}]: estimating a correlation_time takes over {FEWEST_IN_SERIES} values in a "
                    "row. Give it as a number."
                )
        if variances:
            self.runs, self.noise_estimate = variances.first_guess()
            if self.dof < self.noise_estimate.unknowns and not may_lack_data:
                raise InputError(
                    f"Too few data: {counted(self.dof, 'degree')} of freedom cannot determine the size of the noise "
                    "as well. Give the sigmas as numbers, or add measurements."
                )

    def varied(self, **attributes: Any) -> FitProblem:
        """A copy with other runs, unknowns, loss or prior. The unknowns keep their numbers."""
        problem = copy(self)
        problem.__dict__.update(attributes)
        return problem

    @property
    def curves(self) -> set[str]:
        """The outputs whose errors are correlated along an abscissa, and not in time."""
        return {own.name for run in self.runs for own in run.series if own.is_curve}

    @property
    def adapts_weights(self) -> bool:
        return self.learns_noise or self.weighs_fitted or self.follows_predictions or bool(self.correlation_times)

    @property
    def censored(self) -> int:
        return sum(int(np.count_nonzero(run.sides)) for run in self.runs)

    def with_weights_held(self) -> FitProblem:
        return self.varied(learns_noise=False, weighs_fitted=False, follows_predictions=False, correlation_times={})

    def started_at(self, variables: Floats) -> FitProblem:
        starts = self.decode(variables).tolist()
        unknowns = [replace(unknown, start=start) for unknown, start in zip(self.unknowns, starts, strict=True)]
        runs = []
        for run, decisions in zip(self.runs, self.decisions, strict=True):
            shared = {q: n[0, 0] for q, n in decisions.numbers.items() if n[0, 0] >= 0}
            changes = {q: starts[i] for q, i in shared.items() if unknowns[i].sigma is None}
            runs.append(replace(run, scenarios=[scenario.changed(changes) for scenario in run.scenarios]))
        return self.varied(unknowns=unknowns, runs=runs)

    def pinned_at(self, variables: Floats, which: Mask) -> FitProblem:
        """Hold some unknowns, by closing their bounds."""
        unknowns = list(self.unknowns)
        for i, value in zip(np.flatnonzero(which), self.decode(variables)[which].tolist(), strict=True):
            unknowns[i] = replace(unknowns[i], lower=value, upper=value)
        return self.varied(unknowns=unknowns)

    def _column(self, name: str, of: Callable[[Unknown], Any]) -> np.ndarray:
        """A read-only array over the unknowns, of which a large fit has tens of thousands."""
        if self._columns.get("of") is not self.unknowns:
            self._columns = {"of": self.unknowns}
        if name not in self._columns:
            self._columns[name] = np.array([of(unknown) for unknown in self.unknowns])
            self._columns[name].flags.writeable = False
        return self._columns[name]

    @property
    def pinned(self) -> Mask:
        return self._column("pinned", lambda unknown: unknown.lower == unknown.upper)

    @property
    def is_parameter(self) -> Mask:
        return self._column("is_parameter", lambda unknown: unknown.sigma is None)

    @property
    def is_shared(self) -> Mask:
        return self._column("is_shared", lambda unknown: unknown.experiment is None)

    @property
    def is_common(self) -> Mask:
        """Shared by all experiments, and so by any new one."""
        return self._column("is_common", lambda unknown: unknown.experiment is None and unknown.group is None)

    @property
    def sizes(self) -> Floats:
        """Two rows: each input's sigma, and the model's hint; 0 where there is none."""
        return self._column("sizes", lambda unknown: (unknown.sigma or 0.0, unknown.quantity.scale or 0.0)).T

    @property
    def processes(self) -> list[Process]:
        return [self.process, *(run.process for run in self.runs)]

    @property
    def local_names(self) -> list[str]:
        return list(dict.fromkeys(u.quantity.name for u in self.unknowns if u.group is not None))

    @property
    def logs(self) -> Mask:
        return self._column("logs", lambda unknown: unknown.log)

    @property
    def measurements(self) -> int:
        return sum(run.whitening.shape[0] for run in self.runs)

    @property
    def dof(self) -> int:
        equalities = {own.key for each in self.decisions for own in each.constraints if own.lower == own.upper}
        return self.measurements + len(self.prior) + len(equalities) - int((~self.pinned).sum())

    def read(self, name: str, experiment: Experiment) -> tuple[Process, Table, dict[Quantity, Setting]]:
        """An experiment's model, table and own conditions."""
        process = experiment.process or self.process
        return process, *read_experiment(process, name, experiment, self.sigma, [*self.conditions, *self.estimate])

    def noise_of(self, name: str, experiment: Experiment, table: Table) -> Noise:
        process = experiment.process or self.process
        sigmas = [applicable(process, self.sigma), require_mapping(experiment.sigma, "sigma")]
        covariance = self.error_covariance if experiment.error_covariance is None else experiment.error_covariance
        return Noise(process, table, sigmas, covariance, name)

    def _add(
        self, name: str, experiment: Experiment, process: Process, table: Table, own: dict[Quantity, Setting]
    ) -> None:
        if process._axes and not table.positions and len(table.labels) > MOST_RUNS:
            raise InputError(
                f"{table.context} has no column {process._axes[0].local_name!r}, so each of its {len(table.labels):,} "
                "rows "
                f"is a run of its own; the limit is {MOST_RUNS:,}. Add that column, or average the rows."
            )
        common = read_conditions(process, applicable(process, self.conditions), "conditions", self._events)
        noise = self.noise_of(name, experiment, table)
        in_table = {quantity for column in table.settings for quantity in column.members}
        estimated: dict[Quantity, int] = {}
        for quantity, parameter in process._expand(applicable(process, self.estimate), "estimate", sets=True).items():
            require_settable(quantity, "estimate")
            if quantity in common:
                raise InputError(f"{quantity.name!r} is both in `estimate` and in `conditions`. Keep one.")
            if quantity in own or quantity in in_table:  # this experiment knows its value
                self._overridden.add(quantity.name)
            else:
                estimated[quantity] = self._parameter(quantity, parameter, name)
        starts = {quantity: self.unknowns[number].start for quantity, number in estimated.items()}
        limited = [quantity for label in self.constraints for quantity in process._matches(label)]
        runs = make_runs(name, process, table, noise, {**common, **own, **starts}, estimated, noise.quantities, limited)
        shared_conditions: dict[Quantity, Indices] = {}
        for run in runs:
            copies = len(run.scenarios)
            decisions = Decisions(
                {known_for(q): np.full((copies, 1), number) for q, number in estimated.items()} | shared_conditions,
                {known_for(q): self.unknowns[number].log for q, number in estimated.items()},
            )
            self._reconcile(run, decisions, shared_conditions)
            decisions.logs = {quantity: decisions.logs.get(quantity, False) for quantity in decisions.numbers}
            decisions.constraints = read_constraints(process, self.constraints, run, decisions)
            self.runs.append(run)
            self.decisions.append(decisions)

    def _parameter(self, quantity: Quantity, parameter: Parameter, experiment: str) -> int:
        group, owner = (experiment, experiment) if parameter.local or parameter.local == {} else (None, None)
        if isinstance(parameter.local, Mapping):
            if experiment not in parameter.local:
                raise InputError(f"estimate[{quantity.name!r}]: `local` has no group for {experiment!r}. Add one.")
            group = parameter.local[experiment]
        key = (quantity.name, group)
        if key not in self._numbers:
            self._numbers[key] = len(self.unknowns)
            if parameter.start is None and quantity.name in self._fitted:
                parameter = replace(parameter, start=self._fitted[quantity.name])
            self.unknowns.append(make_unknown(quantity, parameter, owner))
        return self._numbers[key]

    def _reconcile(self, run: Run, decisions: Decisions, shared_conditions: dict[Quantity, Indices]) -> None:
        for readings in run.readings:
            if readings.levels is None:
                continue
            quantity = readings.quantity
            setting = run.scenarios[0].setting(quantity)
            numbers = np.full((len(run.scenarios), len(setting.values) if isinstance(setting, Profile) else 1), -1)
            is_condition = readings.rows[0] < 0
            lower = max(quantity.lower, 0.0) if readings.log else quantity.lower
            for i, value in enumerate(readings.values):
                numbers[slice(None) if is_condition else readings.copies[i], readings.levels[i]] = len(self.unknowns)
                sigma = readings.sigma[i] * (value if readings.log else 1.0)
                name = f"{quantity.name}[{run.experiment}]"
                if len(readings) > 1 or not (is_condition or run.table.positions):
                    name += (
                        f"[{readings.positions[i]:g}]"
                        if is_condition
                        else f"[row {run.table.labels[readings.rows[i]]}]"
                    )
                start = float(np.clip(value, lower, quantity.upper))
                self.unknowns.append(Unknown(name, quantity, run.experiment, start, lower, quantity.upper, sigma=sigma))
            decisions.numbers[quantity] = numbers
            if is_condition:
                shared_conditions[quantity] = numbers

    def _check_whole(self, may_lack_data: bool) -> None:
        for name in sorted(self._overridden - {key[0] for key in self._numbers}):
            raise InputError(
                f"estimate: every experiment sets {name!r}, in its conditions or as a column, so nothing is left to "
                "estimate. Remove it from one of the two."
            )
        if not self.unknowns:
            raise InputError("There is nothing to fit. Name a parameter in `estimate`, or give an input a sigma.")
        weighted = [np.isfinite(readings.sigma).all() for run in self.runs for readings in run.readings]
        self.sigma_known = any(weighted)
        for run in self.runs if self.sigma_known else ():
            bare = [readings.name for readings in run.readings if np.isnan(readings.sigma).any()]
            if bare:
                raise InputError(
                    f"{run.table.context}: there is no sigma for {listing(map(repr, dict.fromkeys(bare)))}. "
                    "Give every measured column a sigma, or give none at all."
                )
        if self.dof < (0 if self.sigma_known else 1) and not may_lack_data:
            inputs = sum(unknown.sigma is not None for unknown in self.unknowns)
            variance = "" if self.sigma_known else " and the variance of the noise"
            raise InputError(
                f"Too few data: {counted(self.measurements - inputs, 'measured value')} cannot determine "
                f"{counted(len(self.unknowns) - inputs, 'parameter')}{variance}. Add measurements, or estimate fewer "
                "parameters."
            )

    def encoded(self, attribute: str) -> Floats:
        """Start values or bounds, as the solver's variables."""
        return self._column(attribute, lambda unknown: float(unknown.encode(getattr(unknown, attribute)))).copy()

    def decode(self, variables: Floats) -> Floats:
        logs = self.logs
        with np.errstate(over="ignore"):
            return np.where(logs, np.exp(np.where(logs, variables, 0.0)), variables)

    def named(self, variables: Floats) -> dict[str, float]:
        return dict(zip((unknown.name for unknown in self.unknowns), self.decode(variables).tolist(), strict=True))
