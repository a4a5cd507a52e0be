"""Confidence and prediction bands, from the outputs' derivatives in the unknowns of a fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from polyopt.arrays import Floats
from polyopt.collocation.mesh import Mesh
from polyopt.collocation.start import START_TOLERANCE, first_grids
from polyopt.errors import InputError, SolveError
from polyopt.estimation.problem.block import Making, RunBlock
from polyopt.estimation.problem.unknowns import Decisions
from polyopt.estimation.results.precision import Precision
from polyopt.estimation.results.sandwich import Group, Sandwich
from polyopt.estimation.solve.operations import NEGLIGIBLE_ERROR
from polyopt.estimation.solve.optimum import Optimum
from polyopt.measurements.column import Readings
from polyopt.measurements.noise import Estimated, Noise
from polyopt.measurements.prediction import predicted_values, runs_to_predict, simulate_run, warn_of_gaps
from polyopt.measurements.readings import Run, profiles_in
from polyopt.measurements.roots import Roots
from polyopt.measurements.sigma import Sigma
from polyopt.measurements.table import Table, sort_columns
from polyopt.process.graph import Quantity, Ref
from polyopt.process.process import Process
from polyopt.process.profile import Setting
from polyopt.process.scenario import known_for
from polyopt.simulation.simulate import index_of

Derived = Mapping[str, Callable[[pd.DataFrame], ArrayLike]]
ACCURACY = 1e-4  # of the discretisation, relative to each output's largest value


class Subject(NamedTuple):
    """What to predict."""

    fitted: str | None  # the experiment's name, if it took part in the fit
    process: Process
    table: Table | None
    settings: Mapping[Quantity, Setting]
    own: set[Quantity]  # what a new experiment sets itself, in place of any estimate
    noise: Noise | None = None  # the sigmas that a new experiment has, its own or the fit's


class Prediction:
    """Outputs at the estimates, and their derivatives in the fit's unknowns."""

    def __init__(
        self,
        optimum: Optimum,
        subject: Subject,
        outputs: Sequence[str],
        times: ArrayLike | None,
        roots: Roots,
    ) -> None:
        fitted, process, table, settings, self._own, self._noise = subject
        self._process, self._roots = process, roots
        self._optimum, self._problem, self._fitted = optimum, optimum.iterate.problem, fitted
        self._block = next((block for block in optimum.iterate.blocks if block.run.experiment == fitted), None)
        if table is not None and table.positions:
            settings = {**profiles_in(table), **settings}
        frame = _frame(process, table, outputs, times)
        wanted = sort_columns(process, frame, table.context if table else "bands")
        wanted.events = table.events if table else ()
        for column in wanted.settings:
            if column.name in outputs:
                raise InputError(f"outputs: {column.name!r} is a constant or an input. Use `derived` for a parameter.")
        self.index = frame.index
        count = len(self._problem.unknowns)
        self.values = {name: np.full(len(frame), np.nan) for name in outputs}
        self.slopes = {name: sparse.csr_matrix((len(frame), count)) for name in outputs}
        runs, unmeasured = runs_to_predict("bands", process, wanted, settings)
        for run in runs:
            block = self._solved(run, unmeasured)
            run = block.run
            values = run.joined("values") + (0.0 if block.leans_on_integrator else block.misfits)
            slopes = run.whitening @ block.sensitivities(count)
            for readings, own in zip(run.readings, run.split(np.arange(len(values))), strict=True):
                if readings.name in outputs:
                    self.values[readings.name][readings.rows] = values[own]
                    self.slopes[readings.name] += (
                        sparse.identity(len(frame), format="csc")[:, readings.rows] @ slopes[own]
                    )
        self._parameters = {
            unknown.quantity.name: i
            for i, unknown in enumerate(self._problem.unknowns)
            if unknown.sigma is None and i in block.numbers
        }

    def _decisions(self, run: Run) -> Decisions:
        unknowns, by_row = self._problem.unknowns, {q for column in run.table.settings for q in column.members}
        if self._block is not None:
            numbers = {q: own[:1] for q, own in self._block.decisions.numbers.items() if q not in by_row}
        else:
            numbers = {
                known_for(quantity): np.array([[i]])
                for i in np.flatnonzero(self._problem.is_common)
                for quantity in run.process._matches(unknowns[i].name)
                if quantity not in self._own
            }
        logs = {quantity: bool(own[0, 0] >= 0 and unknowns[own[0, 0]].log) for quantity, own in numbers.items()}
        return Decisions({q: np.repeat(own, len(run.scenarios), axis=0) for q, own in numbers.items()}, logs)

    def _solved(self, run: Run, unmeasured: set[Ref]) -> RunBlock:
        fitted = self._block
        if (
            fitted
            and fitted.run.table.positions
            and fitted.run.scenarios[0].spans == run.scenarios[0].spans
            and not fitted.leans_on_integrator
        ):
            solutions, grids = fitted.solutions, fitted.grids
        else:
            solutions = simulate_run(run, START_TOLERANCE, unmeasured, dense=True, roots=self._roots)
            grids = first_grids(Mesh(), solutions[0], run.samples, exact=self._decisions(run).numbers)
        values = predicted_values(run, solutions)
        warn_of_gaps(run, values)
        is_number = np.isfinite(values)
        if not is_number.any():
            raise SolveError(
                f"{run.table.context}: the model gives no number for {run.readings[0].name}, so it has no band."
            )
        kept = [r.select(own) for r, own in zip(run.readings, run.split(is_number), strict=True) if own.any()]
        run, values = replace(run, readings=kept), values[is_number]
        names = pd.Series(np.repeat([readings.name for readings in run.readings], list(map(len, run.readings))))
        sizes = pd.Series(np.abs(values)).groupby(names).transform("max").to_numpy()
        sigma = ACCURACY / NEGLIGIBLE_ERROR * np.where(sizes > 0, sizes, 1.0)
        run = run.changed(sparse.diags(sigma, format="csr"), values=values, sigma=sigma)
        block = RunBlock(run, self._decisions(run), grids, solutions)
        return block.changed(making=Making(is_replayed=block.averages)).accurate(NEGLIGIBLE_ERROR)

    def derive(self, derived: Derived) -> None:
        """Add functions of the outputs and the parameters, differentiated by central differences."""
        iterate, outputs = self._optimum.iterate, list(self.values)
        count = len(iterate.unknowns)
        slopes = {name: self.slopes[name].tocsc() for name in outputs}
        felt = {*self._parameters.values(), *(j for matrix in slopes.values() for j in matrix.nonzero()[1].tolist())}

        def evaluate(j: int, step: float) -> dict[str, Floats]:
            moved = self._problem.decode(iterate.unknowns + np.where(np.arange(count) == j, step, 0.0))
            columns = {name: self.values[name] + step * slopes[name][:, j].toarray()[:, 0] for name in outputs}
            table = pd.DataFrame({name: moved[i] for name, i in self._parameters.items()} | columns, index=self.index)
            return {name: _applied(name, function, table) for name, function in derived.items()}

        found = {name: np.zeros((len(self.index), count)) for name in derived}
        for j in felt:
            step = 1e-6 * iterate.scales[j]
            above, below = evaluate(j, step), evaluate(j, -step)
            for name in derived:
                found[name][:, j] = (above[name] - below[name]) / (2 * step)
        self.values |= evaluate(0, 0.0)
        self.slopes |= {name: sparse.csr_matrix(matrix) for name, matrix in found.items()}

    def bands(self, precision: Precision, level: float, scaled: bool) -> pd.DataFrame:
        tables = {}
        for name, values in self.values.items():
            margins = precision.margins_of(self.slopes[name], scaled)
            errors, radius = np.where(np.isfinite(values), np.sqrt(margins.variance), np.nan), margins.radius(level)
            sigma, is_log, group = self._noise_of(name, values, precision.sandwich(scaled, freed=True))
            with np.errstate(all="ignore"):
                added = (group.noise if group else 1.0) * (sigma * (values if is_log else 1.0)) ** 2
                margins = precision.margins_of(self.slopes[name], scaled, added, group)
                reach = margins.radius(level) * np.sqrt(margins.variance)
                ends = [values * np.exp(side * reach / values) if is_log else values + side * reach for side in (-1, 1)]
            columns = {
                "predicted": values,
                "std_error": errors,
                "lower": values - radius * errors,
                "upper": values + radius * errors,
                "prediction_lower": ends[0],
                "prediction_upper": ends[1],
            }
            tables[name] = pd.DataFrame(columns, index=self.index)
        return pd.concat(tables, axis=1)

    def _noise_of(self, name: str, values: Floats, sandwich: Sandwich) -> tuple[Any, bool, Group | None]:
        """A new measurement's sigma, whether that is of its logarithm, and the fit's values that scatter like it.

        The sigma is NaN if the experiment has none, and the fitted ones have none or differ.
        """
        runs = self._problem.runs
        alike = [r for run in runs for r in run.readings if r.name == name and r.levels is None]
        own = [r for run in runs if run.experiment == self._fitted for r in run.readings if r.name == name]
        members = self._process._matches(name)
        if self._noise and members and members[0] in self._noise:
            spec = self._noise.spec(members[0])
            if not isinstance(spec, Estimated):
                sigma = spec._of(values) if isinstance(spec, Sigma) else self._noise.typical(members[0])
                known = [r for r in alike if r.spec is not None and not isinstance(r.spec, Estimated)]
                group = sandwich.groups[sandwich.key_of(known[0])] if known else None
                if np.isfinite(sigma).any():
                    return sigma, self._noise.is_log(members[0]), group
        sigmas = [(self._sigma_like(r, values), r.log) for r in own or alike]
        if not sigmas or any(
            log != sigmas[0][1] or not np.allclose(sigma, sigmas[0][0], 1e-9, 0, True) for sigma, log in sigmas
        ):
            return np.nan, False, None
        return *sigmas[0], sandwich.groups[sandwich.key_of((own or alike)[0])]

    def _sigma_like(self, readings: Readings, values: Floats) -> Any:
        spec = readings.spec
        if isinstance(spec, Estimated):
            return self._problem.noise_estimate.laws[spec.group](values)
        if spec is None or isinstance(spec, Sigma):
            return 1.0 if spec is None else spec._of(values)
        # Sigmas by row stand for one instrument, in whichever runs of the experiment they lie.
        rows = [
            r.sigma for run in self._problem.runs for r in run.readings if r.spec is spec and r.name == readings.name
        ]
        return np.median(np.concatenate(rows))


def _frame(process: Process, table: Table | None, outputs: Sequence[str], times: ArrayLike | None) -> pd.DataFrame:
    """A table whose blank columns are the outputs."""
    if table is None or table.positions:
        if table is not None and times is None and len(process._axes) == 1:
            ((axis, positions),) = table.positions.items()
            last = np.nanmax(np.append(positions, axis.first))
            times = np.linspace(axis.first, last, 101) if last > axis.first else None
        return pd.DataFrame(np.nan, index=index_of(process, times), columns=list(outputs))
    if times is not None:
        raise InputError(f"times: each row of {table.context} is an experiment of its own. Leave the times out.")
    frame = table.frame[[column.name for column in table.settings + table.measured]].reset_index(drop=True)
    # A measured value tells which root of an equation is meant, so only an incomplete column is blanked.
    blank = [name for name in outputs if name not in frame or frame[name].isna().any()]
    return frame.assign(**dict.fromkeys(blank, np.nan)).set_axis(
        table.labels.rename(None) if table.labels.nlevels == 1 else pd.RangeIndex(len(frame))
    )


def _applied(name: str, function: Callable[[pd.DataFrame], ArrayLike], table: pd.DataFrame) -> Floats:
    try:
        with np.errstate(all="ignore"):
            return np.broadcast_to(np.asarray(function(table), dtype=float), len(table))
    except (KeyError, AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"derived[{name!r}] must be a function that turns a table into a value for each row, but failed with "
            f"{error!r}. The table holds {', '.join(table.columns)}; name anything else in `outputs`."
        ) from error
