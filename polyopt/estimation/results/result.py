"""The result of a fit."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from polyopt.errors import InputError, counted, listing, suggest
from polyopt.estimation.problem.iterate import Iterate
from polyopt.estimation.problem.prior import Knowledge
from polyopt.estimation.problem.problem import FitProblem
from polyopt.estimation.results import diagnostics
from polyopt.estimation.results.bands import Derived, Prediction, Subject
from polyopt.estimation.results.estimates import Estimates
from polyopt.estimation.results.export import export_fit
from polyopt.estimation.results.goodness import LackOfFit, lack_of_fit, log_likelihood, readings_table
from polyopt.estimation.results.precision import Precision
from polyopt.estimation.results.refit import Refit
from polyopt.estimation.results.sampling import Spread
from polyopt.estimation.results.steps import steps_warning
from polyopt.estimation.results.summary import (
    data_warnings,
    headlines,
    interval_warnings,
    summarise,
    unit_warnings,
    verdict,
    warnings_of,
)
from polyopt.estimation.solve.global_search import Optima
from polyopt.estimation.solve.local_search import LocalSearch
from polyopt.estimation.solve.optimum import Optimum
from polyopt.measurements.experiment import Experiment
from polyopt.measurements.prediction import predict, require_locals, settings_to_predict
from polyopt.measurements.readings import read_experiment
from polyopt.measurements.roots import MOST_KEPT, Roots
from polyopt.measurements.variance import Law
from polyopt.process.graph import Quantity
from polyopt.process.profile import Setting
from polyopt.process.scenario import read_conditions
from polyopt.result import Result, notebook_html
from polyopt.rounding import to_uncertainty
from polyopt.runtime.deadline import CUT_SHORT
from polyopt.runtime.threads import one_blas_thread


class Fit(Result):
    """Estimates and what can be said of them. `po.fit` makes it, and only from a converged solve.

    Values are in the model's units. A local parameter is named like `U[run 1]`.

    Attributes:
        sum_of_squares: Of the weighted residuals, with no factor 1/2.
        dof: Measured values minus unknowns. A prior counts as so many values.
        converged: Always True, since a fit that fails raises a SolveError.
        is_minimum: Whether the exact reduced Hessian is positive definite, with no flat direction.
        log_likelihood: Of the measured values at the estimates.
        aic: Akaike's information criterion; see `po.compare`. Estimated sigmas and reconciled inputs count as
            parameters.
        bic: The Bayesian information criterion, likewise.
        skipped: The experiments that could not be solved, and were left out on request.
        statistics: The size of the problem, the iterations, those of them that IPOPT took, the `starts` of the
            local search, the `doubt` that called for more than one (a text), how many SciPy's trust-region steps
            made (`descents`), the seconds; and, in standard deviations, the
            largest `mesh_error` as estimated and `replay_error` against the integrator.

    Examples:
        >>> run = po.Experiment({"f1_0": [0.2, 0.5, 0.8], "conversion": 0.1, "F1_cum": [0.2, 0.42, 0.62]})
        >>> fit = po.fit(po.models.mayo_lewis(), run, {"r1": 0.5, "r2": 0.5}, {"F1_cum": 0.01})
        >>> fit.parameters["estimate"].round(2).to_dict(), fit.dof
        ({'r1': 0.22, 'r2': 0.77}, 1)
        >>> new = po.Experiment({"f1_0": [0.3], "conversion": [0.5], "F1_cum": [None]})
        >>> fit.bands(new)["F1_cum"][["lower", "predicted", "upper"]].round(2).values.tolist()
        [[0.27, 0.29, 0.3]]
    """

    kind = "fit"
    sum_of_squares: float
    dof: int
    converged: bool
    is_minimum: bool
    log_likelihood: float
    aic: float
    bic: float
    skipped: list[str]
    statistics: dict[str, Any]
    _optima: Optima
    _optimum: Optimum
    _iterate: Iterate
    _problem: FitProblem
    _refit: Refit
    _estimates: Estimates
    _precision: Precision

    def __init__(
        self, optima: Optima, search: LocalSearch, skipped: Sequence[str] = (), seconds: float = math.inf
    ) -> None:
        self._optima, self._refit = (
            optima,
            Refit(search.mesh, search.solver, search.is_wary, seconds - search.progress.elapsed),
        )
        self._optimum = optimum = optima.found[0]
        self._iterate, self._problem = iterate, problem = optimum.iterate, optimum.iterate.problem
        self._estimates = Estimates(optimum, self._refit)
        self._precision, parameters = self._estimates.precision, self._estimates.order
        self.skipped, self._is_cut_short = list(skipped), search.is_cut_short
        self._far_at_start = search.far_at_start
        self.sum_of_squares = iterate.sum_of_squares
        self.dof = problem.dof
        self.converged = True
        self.is_minimum = self._optimum.determinacy.is_minimum
        self.log_likelihood = log_likelihood(iterate)
        free = len(problem.unknowns) + (problem.noise_estimate.unknowns if problem.sigma_known else 1)
        free += len(problem.correlation_times)
        self.aic = 2 * free - 2 * self.log_likelihood
        self.bic = free * math.log(problem.measurements) - 2 * self.log_likelihood
        self.statistics = {
            "experiments": len(problem.experiments),
            "measurements": problem.measurements,
            "parameters": len(parameters),
            "reconciled_inputs": len(problem.unknowns) - len(parameters),
            "variables": iterate.variables,
            "constraints": iterate.variables - len(problem.unknowns),
            "elements": sum(block.elements for block in iterate.blocks),
            "iterations": search.iterations,
            "ipopt_iterations": search.steps["IPOPT"],
            "descents": search.descents,
            "starts": search.starts,
            "doubt": search.doubt,
            "seconds": search.progress.elapsed,
            "mesh_error": optimum.mesh_error,
            "replay_error": math.nan if optimum.agreement.failure else optimum.agreement.gap,
        }

    def __repr__(self) -> str:
        parameters = counted(len(self.parameters), "parameter")
        return f"Fit({parameters}, sum_of_squares={self.sum_of_squares:.6g}, dof={self.dof})"

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """By name: estimate, std_error, lower and upper (95 %), and a note on any that needs care."""
        return self.intervals()

    def intervals(self, level: float = 0.95, *, hessian: str = "gauss-newton", scaled: bool = False) -> pd.DataFrame:
        """The table of `parameters`, found in another way.

        Args:
            level: The confidence level.
            hessian: "gauss-newton" or "exact".
            scaled: Take the size of the noise from the residuals, although sigmas were given.

        Raises:
            InputError: If `scaled` finds no degrees of freedom.
            SolveError: If the exact Hessian is wanted, and is not positive definite.
        """
        return self._estimates.table(level, hessian, scaled)

    @cached_property
    def covariance(self) -> pd.DataFrame:
        """Of the parameters; NaN for one that is on a bound or not determined."""
        return self.covariance_matrix()

    def covariance_matrix(self, *, hessian: str = "gauss-newton", scaled: bool = False) -> pd.DataFrame:
        """`covariance`, with the choices of `intervals`."""
        return self._estimates.covariance(hessian, scaled)

    @cached_property
    def correlation(self) -> pd.DataFrame:
        """Of the parameters, shared and local."""
        errors = np.sqrt(np.diag(self.covariance))
        return self.covariance / np.outer(errors, errors)

    def ellipse(
        self, first: str, second: str, level: float = 0.95, *, hessian: str = "gauss-newton", scaled: bool = False
    ) -> pd.DataFrame:
        """Points around the joint confidence region of two parameters, an ellipse in the logarithm of a log one.

        Args:
            first: A parameter's name, which is also that of the first column.
            second: Likewise.
            level: As for `intervals`.
            hessian: As for `intervals`.
            scaled: As for `intervals`.

        Raises:
            InputError: If either is on a bound, or not determined.
        """
        return self._estimates.ellipse(first, second, level, hessian, scaled)

    @cached_property
    def t_values(self) -> pd.DataFrame:
        """`t` is the estimate over its standard error, and `p_value` the chance of that if the truth is zero.

        `t_95` is the estimate over the half-width of its 95 % interval; above `reference` it counts as precise.
        """
        ratios = self.parameters["estimate"] / self.parameters["std_error"]
        margins = self._precision.margins(self._estimates.order)
        columns = {
            "t": ratios,
            "p_value": 2 * special.stdtr(margins.dof.clip(max=1e12), -ratios.abs()),
            "t_95": ratios.abs() / margins.radius(0.95),
            "reference": special.stdtrit(max(self.dof, 1), 0.95),
        }
        return pd.DataFrame(columns)

    @cached_property
    def noise(self) -> pd.DataFrame:
        """A row for each sigma that was estimated. The variance is `sigma^2 |value|^power`.

        An estimated `correlation_time` or `correlation_length` adds its column, and that of its standard error.
        """
        laws = self._problem.noise_estimate.laws
        if not self._problem.sigma_known:
            sigma = math.sqrt(self.sum_of_squares / self.dof)
            laws = {"all outputs": Law("constant", sigma, sigma / math.sqrt(2 * self.dof))}
        columns = ["form", "sigma", "std_error", "power", "power_std_error"]
        table = pd.DataFrame(list(map(asdict, laws.values())), pd.Index(list(laws), name="name"), columns)
        for kind, is_curve in (("correlation_time", False), ("correlation_length", True)):
            found = self._problem.correlation_times.items()
            if own := {name: pair for name, pair in found if (name in self._problem.curves) == is_curve}:
                more = pd.DataFrame(own.values(), list(own), [kind, f"{kind}_std_error"])
                table = table.join(more, how="outer").rename_axis("name")
        return table

    @cached_property
    def error_covariance(self) -> pd.DataFrame | None:
        """Of the outputs' errors within a row, if it was estimated."""
        return self._problem.noise_estimate.covariance

    @cached_property
    def optima(self) -> pd.DataFrame:
        """The distinct optima that `search` found, best first. `worse_by` is a difference in chi-square."""
        return self._optima.table()

    @cached_property
    def _knowledge(self) -> Knowledge:
        return self._estimates.knowledge()

    @cached_property
    def _readings(self) -> pd.DataFrame:
        return readings_table(self._iterate)

    @cached_property
    def _scored(self) -> pd.DataFrame:
        return self._readings.assign(score=diagnostics.scores(self._optimum, self._precision.sandwich()))

    @cached_property
    def lack_of_fit(self) -> LackOfFit | None:
        """A test of the residuals against the noise; None if there are neither given sigmas nor replicates."""
        is_robust = self._problem.loss.is_robust
        left_out = diagnostics.suspects(self._scored).index.to_numpy() if is_robust else np.empty(0, dtype=np.intp)
        return lack_of_fit(self._optimum, self._precision.sandwich(), left_out)

    @cached_property
    def suspects(self) -> pd.DataFrame:
        """The measured values and inputs that lie too far from the fit, worst first. `score` is in normal deviates."""
        return diagnostics.suspects(self._scored).reset_index(drop=True)

    @cached_property
    def faulty_sensors(self) -> pd.DataFrame:
        """The columns that are steadily off: everywhere, in one experiment, or at one position in all of them."""
        return diagnostics.faulty_sensors(self._scored)

    @cached_property
    def residual_tests(self) -> pd.DataFrame:
        """For each kind of measurement, p-values for bias, serial correlation, normality and even scatter.

        The tests need 8 values or more.
        """
        return diagnostics.residual_tests(self._scored)

    @cached_property
    def residuals(self) -> pd.DataFrame:
        """A row for each measured output. `residual` is measured minus predicted, divided by any sigma.

        If values are `censored`, that column says on which side. Their residual is 0 while the prediction is there too.
        """
        outputs = self._readings[self._readings["unknown"] < 0]
        return outputs.drop(columns="unknown").reset_index(drop=True)

    @cached_property
    def reconciled(self) -> pd.DataFrame:
        """A row for each input that has a sigma: its measured value, and its estimated true one."""
        inputs = self._readings[self._readings["unknown"] >= 0].rename(columns={"predicted": "reconciled"})
        errors = self._precision.errors(inputs["unknown"].to_numpy(dtype=int))
        return inputs.drop(columns="unknown").assign(std_error=errors).reset_index(drop=True)

    @cached_property
    def warnings(self) -> list[str]:
        """What to know before relying on the estimates, in plain words."""
        estimates = unit_warnings(self._iterate, self._far_at_start)
        estimates += warnings_of(self._optima, self.parameters, self.lack_of_fit)
        estimates += interval_warnings(
            self._problem, self._estimates.checked_ends(), diagnostics.serial_correlations(self._scored)
        )
        estimates += steps_warning(self._optimum, self._precision)
        if self._is_cut_short:
            estimates.insert(0, CUT_SHORT)
        if self.skipped:
            estimates.insert(0, f"Left out, as they cannot be solved: {listing(map(repr, self.skipped), 25)}.")
        return estimates + data_warnings(self._problem, self.suspects, self.faulty_sensors)

    def summary(self) -> str:
        """The verdict, the warnings and the parameters, as text."""
        return summarise([self._verdict(), *self._headlines], self.warnings, self.parameters, self._meanings)

    @cached_property
    def _headlines(self) -> list[str]:
        return headlines(self._optima, self.lack_of_fit, self.statistics)

    # A loaded fit has these from its file, so it gives conditions, predictions and samples without a solve.

    @cached_property
    def _experiments(self) -> Mapping[str, Experiment | None]:
        return self._problem.experiments

    @cached_property
    def _conditions(self) -> dict[str, Any]:
        return self._estimates.shared_conditions()

    @cached_property
    def _own_conditions(self) -> dict[str, dict[str, Any]]:
        return {name: self._estimates.conditions_of(name) for name in self._experiments}

    @cached_property
    def _meanings(self) -> dict[str, tuple[str, str]]:
        """Unit and meaning of each parameter, and of each column that was reconciled."""
        named = {u.name if u.sigma is None else u.quantity.name: u.quantity for u in self._problem.unknowns}
        return {name: (quantity.unit, quantity.doc) for name, quantity in named.items()}

    @cached_property
    def _local_names(self) -> list[str]:
        return self._problem.local_names

    @cached_property
    def _sigma(self) -> Mapping[str, Any]:
        return self._problem.sigma

    @cached_property
    def _roots(self) -> Roots:
        blocks = self._iterate.blocks
        return Roots.of(
            (own.scenario, hints)
            for block in blocks[:: len(blocks) // MOST_KEPT + 1]
            if block.run.system.zones or not all(stage.explicit for stage in block.run.system.stages)
            for own, hints in zip(block.solutions, block.hints, strict=True)
        )

    @cached_property
    def _spread(self) -> Spread:
        return self._estimates.spread(scaled=False)

    def _name_of(self, experiment: Experiment | str) -> str | None:
        fitted = self._experiments
        if isinstance(experiment, str):
            if experiment not in fitted:
                raise InputError(f"The fit has no experiment {experiment!r}. {suggest(experiment, fitted)}")
            return experiment
        if not isinstance(experiment, Experiment):
            raise InputError(
                f"Expected a po.Experiment or the name of a fitted one, but got {type(experiment).__name__}."
            )
        same = [name for name, known in fitted.items() if known is experiment]
        return next(iter(same or [name for name, known in fitted.items() if known and known._equals(experiment)]), None)

    def conditions(self, experiment: Experiment | str | None = None) -> dict[str, Any]:
        """The estimates as `conditions` for `po.simulate` or another fit, with the fit's common conditions.

        Args:
            experiment: A fitted one, or its name. They then include its own conditions, local parameters and
                reconciled inputs; but not inputs that differ between the rows of a steady table.

        Raises:
            InputError: If the experiment was not fitted.
        """
        if experiment is None:
            return dict(self._conditions)
        name = self._name_of(experiment)
        if name is None:
            raise InputError("That experiment was not part of the fit. Use `conditions()` for the shared estimates.")
        return dict(self._own_conditions[name])

    def predict(self, experiment: Experiment | str) -> pd.DataFrame:
        """An experiment's table, with the model's values in place of the measured ones.

        Args:
            experiment: A fitted one or its name; or a new one, such as one held out for validation. That must give any
                local parameter in its conditions, unless the fit is loaded and has an experiment of its name. A
                wholly blank column is predicted in every row. Of several solutions, it takes the one near its measured
                values, or else near the fitted experiment with the closest conditions.

        Raises:
            InputError: If a local parameter has no value.
            SolveError: If the experiment cannot be simulated.
        """
        name, source = self._name_of(experiment), self._source
        # A loaded fit may have been given another model, so it simulates where it can.
        if name is not None and (source is None or isinstance(experiment, str) or len(self.reconciled)):
            table, fitted = self._subject(name).table, self.residuals[self.residuals["experiment"] == name]
            assert table is not None
            columns = {column: np.full(len(table.labels), np.nan) for column in fitted["name"].unique()}
            for column, rows in fitted.groupby("name"):
                columns[column][table.labels.get_indexer(rows["row"].tolist())] = rows["predicted"]
            return table.frame.assign(**columns).drop(columns=table.from_index)
        assert isinstance(experiment, Experiment)
        like = name or (experiment.name if source and experiment.name in self._experiments else None)
        _, process, table, settings, *_ = self._new_subject(experiment, like)
        assert table is not None
        return predict(table.context, process, table, settings, self._roots)

    def bands(
        self,
        experiment: Experiment | str | None = None,
        outputs: Sequence[str] | None = None,
        times: ArrayLike | None = None,
        *,
        derived: Derived | None = None,
        level: float = 0.95,
        scaled: bool = False,
    ) -> pd.DataFrame:
        """Predictions with pointwise bands: `bands(...)["X"]` is the table for the output X.

        Its `lower` and `upper` hold the true curve, and `prediction_lower` and `prediction_upper` a new measurement.

        Args:
            experiment: A fitted one or its name, or a new one as for `predict`. The default is the only fitted
                one or, if there are several, the model under the fit's common conditions.
            outputs: Any Vars and Expressions. The default is the experiment's measured columns.
            times: The default is 101 points over the experiment. A steady table gives its own rows.
            derived: Further quantities by name, each a function of a table of the outputs and the parameters.
            level: The confidence level.
            scaled: As for `intervals`.

        Returns:
            For each output: predicted, std_error, lower, upper, prediction_lower and prediction_upper.

        Raises:
            InputError: If an output is a constant, or a local parameter has no value.
            SolveError: If the experiment cannot be simulated.
        """
        if experiment is None and len(self._problem.experiments) == 1:
            experiment = next(iter(self._problem.experiments))
        subject = self._subject(experiment)
        process, table = subject.process, subject.table
        measured = [column.name for column in table.measured] if table else self.residuals["name"].unique().tolist()
        names = [outputs] if isinstance(outputs, str) else list(dict.fromkeys(outputs or measured))
        members = {output: process._find(output, "outputs") for output in names}
        # A component's name stands for its members, unless they are one variable in a chain of zones.
        names = [
            label
            for output, own in members.items()
            for label in ([output] if len(own) == 1 else dict.fromkeys(map(process._label, own)))
        ]
        if derived is not None and not isinstance(derived, Mapping):
            raise InputError("`derived` must be a dict of functions by name, such as {'PDI': lambda t: t.Mw / t.Mn}.")
        with one_blas_thread():
            prediction = Prediction(self._optimum, subject, names, times, self._roots)
            if derived:
                prediction.derive(derived)
            return prediction.bands(self._precision, level, scaled)

    def _subject(self, experiment: Experiment | str | None) -> Subject:
        problem, name = self._problem, None if experiment is None else self._name_of(experiment)
        if name is not None:
            process, table, _ = problem.read(name, problem.experiments[name])
            return Subject(
                name, process, table, read_conditions(process, self.conditions(name), "conditions", None), set()
            )
        assert not isinstance(experiment, str)
        subject = self._new_subject(experiment, None)
        if experiment is None or subject.table is None:
            return subject
        return subject._replace(noise=problem.noise_of("", experiment, subject.table))

    def _new_subject(self, experiment: Experiment | None, like: str | None) -> Subject:
        """It takes what it does not set from the fit, or from the fitted experiment that it is `like`."""
        own_model = experiment.process if experiment else None
        process = own_model or (self._source.process(like) if self._source else self._problem.process)
        table, own = None, dict[Quantity, Setting]()
        if experiment:
            table, own = read_experiment(
                process, experiment.name or "to predict", experiment, self._sigma, self.conditions()
            )
        settings, given = settings_to_predict(process, table, own, self.conditions(like))
        require_locals(process, table, given, [] if like else self._local_names)
        return Subject(None, process, table, settings, given)

    def sample(self, count: int, *, seed: int = 0, scaled: bool = False) -> pd.DataFrame:
        """Draws of the shared parameters from their covariance, one in each row, as `scenarios` for `po.optimize`.

        They are normal, in the logarithm of a log parameter, and widened by Student's t at 95 % where the sigma is
        estimated. A parameter on a bound is drawn as if that were not there; any draw beyond a bound is moved to it.

        Args:
            count: How many.
            seed: The same seed gives the same draws.
            scaled: As for `intervals`.

        Raises:
            InputError: If the data do not determine a shared parameter.
        """
        return (self._estimates.spread(scaled=True) if scaled else self._spread).draw(count, seed)

    def plot(self, kind: str | None = None) -> Any:
        """A Matplotlib figure.

        Args:
            kind: "data" (with bands), "traces", "distributions", "parity", "residuals", "inputs", "correlations" or
                "ellipses".
                The default is the first of these that suits the fit.

        Raises:
            InputError: If that kind does not suit the fit.
        """
        from polyopt.plots.fits import FitPlots

        available = FitPlots(self).available
        if kind is not None and kind not in available:
            raise InputError(f"This fit has no plot {kind!r}. {suggest(kind, available)}")
        return available[kind or next(iter(available))][1]().figure()

    def _repr_html_(self) -> str:
        return notebook_html([self._verdict(), *self._headlines], self.warnings, [to_uncertainty(self.parameters)])

    def _verdict(self) -> str:
        return verdict(self.parameters, self.lack_of_fit, self.warnings)

    def to_pyomo(self) -> Any:
        """The fit as a plain Pyomo model, discretised by pyomo.dae and loaded with the solution."""
        return export_fit(self._iterate)


def require_fit(fit: object) -> Fit:
    """A loaded one is made again from its file."""
    if not isinstance(fit, Fit):
        raise InputError(f"Expected the result of po.fit, but got {type(fit).__name__}.")
    return fit._source.live if fit._source else fit
