"""An experiment made ready to solve: its scenarios, and its readings with their errors."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from polyopt.arrays import Floats, Indices
from polyopt.errors import InputError, suggest
from polyopt.measurements.column import Readings
from polyopt.measurements.correlation import series_in
from polyopt.measurements.experiment import Experiment
from polyopt.measurements.memory import Series, separation
from polyopt.measurements.noise import Noise, require_mapping, sigma_columns
from polyopt.measurements.table import Column, Table, sort_columns
from polyopt.process.events import read_events
from polyopt.process.graph import Axis, Quantity, Ref, Role, Where
from polyopt.process.process import Process
from polyopt.process.profile import Profile, Setting
from polyopt.process.scenario import (
    Scenario,
    make_scenario,
    read_conditions,
)
from polyopt.process.symbols import Formula
from polyopt.process.system import System


@dataclass
class Run:
    """One solve's worth of an experiment. The rows of an algebraic model are copies within one run."""

    experiment: str
    process: Process
    table: Table
    scenarios: list[Scenario]
    readings: list[Readings]
    whitening: sparse.csr_matrix  # L, with L L' the covariance of the readings, but for any correlation in time
    series: Sequence[Series] = ()  # the columns whose errors are correlated in time
    correlation_times: dict[str, float] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_separation_factors"}

    @cached_property
    def sides(self) -> Floats:
        return self.joined("sides")

    @cached_property
    def separation(self) -> sparse.csr_matrix:
        return separation(self.series, self.correlation_times, self.whitening.shape[0])

    @cached_property
    def _separation_factors(self) -> Any:
        return linalg.splu(self.separation.tocsc())

    def separated(self, errors: Floats) -> Floats:
        """The independent parts of errors that have unit variance."""
        return self.separation @ errors if self.series else errors

    def remembered(self, weighted: Floats) -> Floats:
        """The inverse of `separated`."""
        return self._separation_factors.solve(weighted) if self.series and weighted.size else weighted

    def standardised(self, misfits: Floats) -> Floats:
        if self.whitening.nnz == len(misfits):
            return misfits / self.whitening.diagonal()
        return linalg.spsolve(self.whitening.tocsc(), misfits) if np.isfinite(misfits).all() else np.nan * misfits

    def whitened(self, misfits: Floats) -> Floats:
        """As weighted residuals, which are independent and have unit variance."""
        return self.separated(self.standardised(misfits))

    def coloured(self, weighted: Floats) -> Floats:
        """The inverse of `whitened`."""
        return self.whitening @ self.remembered(weighted)

    @property
    def log_determinant(self) -> float:
        """Of the covariance of the values that are not censored."""
        sizes = self.whitening.diagonal() / (self.separation.diagonal() if self.series else 1.0)
        return 2 * float(np.log(sizes[self.sides == 0]).sum())

    def correlated(self, times: Mapping[str, float]) -> Run:
        return replace(self, correlation_times={own.name: times[own.name] for own in self.series})

    @property
    def system(self) -> System:
        return self.scenarios[0].system

    def joined(self, attribute: str) -> np.ndarray:
        return np.concatenate([getattr(readings, attribute) for readings in self.readings])

    def split(self, joined: np.ndarray) -> list[np.ndarray]:
        return np.split(joined, np.cumsum([len(readings) for readings in self.readings])[:-1])

    def changed(self, whitening: sparse.csr_matrix | None = None, **joined: Floats) -> Run:
        """The same run with other values or sigmas."""
        parts = {name: self.split(values) for name, values in joined.items()}
        readings = [replace(r, **{name: own[i] for name, own in parts.items()}) for i, r in enumerate(self.readings)]  # type: ignore[arg-type]
        return replace(self, readings=readings, whitening=self.whitening if whitening is None else whitening)

    def targets_of(self, values: Floats) -> Floats:
        """As they are compared: by their logarithm, where the sigma is of that."""
        return np.concatenate(
            [np.log(v) if r.log else v for r, v in zip(self.readings, self.split(values), strict=True)]
        )

    def values_of(self, targets: Floats) -> Floats:
        return np.concatenate(
            [np.exp(t) if r.log else t for r, t in zip(self.readings, self.split(targets), strict=True)]
        )

    def sized_by(self, sizes: Floats) -> Run:
        """With each given relative sigma as a share of these."""
        parts = zip(self.readings, self.split(sizes), strict=True)
        sigma = np.concatenate([r.spec._of(own) if r.is_relative else r.sigma for r, own in parts])
        return self.changed(
            (sparse.diags(np.nan_to_num(sigma / self.joined("sigma"), nan=1.0)) @ self.whitening).tocsr(), sigma=sigma
        )

    def row_label(self, copy: int) -> object:
        """Which row of a steady table a copy is."""
        return self.table.labels[self.joined("rows")[self.joined("copies") == copy][0]]

    @property
    def samples(self) -> dict[Axis, Floats]:
        return _samples(self.readings)


def make_runs(
    name: str,
    process: Process,
    table: Table,
    noise: Noise,
    settings: Mapping[Quantity, Setting],
    estimated: Collection[Quantity],
    flexible: Collection[Quantity],
    also_read: Sequence[Quantity] = (),
) -> list[Run]:
    """`settings` are the conditions, and the start values of the `estimated` quantities.

    Each `flexible` column of an algebraic model may be an input or an output, as its equations need.
    The runs cover what is `also_read`, at their ends.
    """
    solved = _choose_inputs(process, table, flexible, settings) if not process._axes else []
    system = process._system([*settings, *(q for column in table.settings for q in column.members)], solved)
    for quantity in noise.quantities:
        if quantity in estimated and not quantity.derivative:
            raise InputError(f"{table.context}: {quantity.name!r} is estimated and has a sigma. Choose one of the two.")
    for column in table.measured:
        if system.is_known(column.members[0]):
            raise InputError(f"{table.context}: {column.name!r} is both a condition and a measured column. Keep one.")
    rows = np.arange(len(table.labels))
    if not table.positions:  # each row is an experiment of its own
        rows = rows[np.any([np.isfinite(column.values) for column in table.measured] or [rows < 0], axis=0)]
    outputs = [r for column in table.measured for r in _outputs(process, table, noise, column)]
    if not outputs:
        raise InputError(
            f"{table.context} has no measured value. Add a column that names a Var or Expression of the model."
        )
    if table.positions:
        groups = [[{**settings, **profiles_in(table)}]]
    else:
        by_row = [{**settings, **_row_settings(table, row)} for row in rows.tolist()]
        groups = [[row] for row in by_row] if process._axes else [by_row]
    runs, doses = [], read_events(process, table.events, table.context)
    for number, group in enumerate(groups):
        own = rows[[number]] if len(groups) > 1 else rows
        readings = [r.select(np.isin(r.rows, own)) for r in outputs]
        readings = [
            r if table.positions else replace(r, copies=np.searchsorted(own, r.rows)) for r in readings if len(r)
        ]
        formulas = [r.formula(system) for r in readings]
        readings = [_along_profiles(r, formula, table, group[0]) for r, formula in zip(readings, formulas, strict=True)]
        formulas += [system.output([Ref(quantity)]) for quantity in also_read]
        first = make_scenario(system, group[0], formulas, _samples(readings), table.context, doses)
        scenarios = [first] + [first.changed(row) for row in group[1:]]
        # A condition has one true value and is measured once, however many rows share it.
        readings += [r for r in _inputs(table, noise, scenarios, own) if not number or r.rows[0] >= 0]
        series = series_in(table, readings, noise)
        runs.append(Run(name, process, table, scenarios, readings, _whitening(readings, noise), *series))
    return runs


def _samples(readings: Sequence[Readings]) -> dict[Axis, Floats]:
    samples = defaultdict(list)
    for group in readings:
        if group.axis and group.levels is None:
            samples[group.axis].append(group.positions)
    return {axis: np.concatenate(positions) for axis, positions in samples.items()}


def _choose_inputs(
    process: Process, table: Table, flexible: Collection[Quantity], settings: Collection[Quantity]
) -> list[Quantity]:
    """In an implicit relation between measured columns, decide which ones the equations are solved for.

    The optimum is the same for any choice. Columns move between the table's settings and measurements;
    the result lists the constants that have become unknowns.
    """
    incidence = process._incidence()
    held = sorted({q for quantities in incidence for q in quantities}, key=str)
    columns = {
        c.members[0]: c for c in table.settings + table.measured if c.members[0] in flexible and c.members[0] in held
    }
    unknowns = [q for q in held if q.role is Role.FREE and q not in settings]
    candidates = list(dict.fromkeys([*unknowns, *columns]))
    if len(unknowns) == len(incidence) or len(candidates) < len(incidence):
        return []
    # The cheapest matching takes unmeasured variables first, then measured ones, then constants.
    prices = {q: 1.0 if q not in columns else 3.0 if q.role is Role.FIXED else 2.0 for q in candidates}
    costs = [[prices[q] if q in quantities else 0.0 for q in candidates] for quantities in incidence]
    try:
        chosen = {candidates[j] for j in csgraph.min_weight_full_bipartite_matching(sparse.csr_matrix(costs))[1]}
    except ValueError:
        return []  # the structural diagnostics will explain
    for quantity, column in columns.items():
        if quantity.role is not Role.EXPRESSION:
            if quantity not in chosen:
                table.numbers(column.name)  # an input cannot be censored
            (table.settings if column in table.settings else table.measured).remove(column)
            (table.measured if quantity in chosen else table.settings).append(column)
    return [q for q in chosen if q.role is Role.FIXED]


def _outputs(process: Process, table: Table, noise: Noise, column: Column) -> Iterator[Readings]:
    present = np.flatnonzero(np.isfinite(column.values))
    for quantity, rows in table.locate(process, column, present) if len(present) else ():
        values = column.values[rows]
        sigma = noise.of(quantity, values, rows, is_input=False) if quantity in noise else np.full(len(rows), np.nan)
        positions = table.positions[quantity.axis][rows] if quantity.axis else np.full(len(rows), np.nan)
        readings = Readings(
            column.name,
            quantity,
            rows,
            positions,
            values,
            sigma,
            np.zeros_like(rows),
            log=noise.is_log(quantity),
            axis=quantity.axis,
            spec=noise.spec(quantity),
            limits=column.sides[rows] if column.sides[rows].any() else None,
        )
        is_tied = noise.correlated(quantity) or getattr(readings.spec, "form", "") == "correlated"
        for row in rows[readings.sides != 0][:1] if is_tied or readings.correlation_time is not None else ():
            raise InputError(
                f"{table.cell(row, column.name)}: a censored value cannot have an error that is correlated with "
                "others. Give the column a plain sigma, or leave the cell blank."
            )
        first = positions <= (quantity.axis.first if quantity.axis and quantity.body_at_start is not None else -np.inf)
        if first.any():
            yield replace(readings.select(first), at_start=True)
        if not first.all():
            yield readings.select(~first)


def _along_profiles(
    readings: Readings, formula: Formula, table: Table, settings: Mapping[Quantity, Setting]
) -> Readings:
    """A scalar Expression of a constant that has been given a profile is read at its row's position."""
    if readings.axis is None and len(table.positions) == 1:
        ((axis, positions),) = table.positions.items()
        follows = any(
            ref.where is Where.HERE and isinstance(settings.get(ref.quantity), Profile) for ref in formula.args
        )
        if follows and np.isfinite(positions[readings.rows]).all():
            return replace(readings, axis=axis, positions=positions[readings.rows])
    return readings


def _row_settings(table: Table, row: int) -> dict[Quantity, Setting]:
    for column in table.settings:
        if np.isnan(column.values[row]):
            raise InputError(f"{table.cell(row, column.name)}: this input is blank. Fill it in, or drop the row.")
    return {quantity: float(column.values[row]) for column in table.settings for quantity in column.members}


def _profile_rows(table: Table, column: Column, quantity: Quantity) -> tuple[Indices, Floats | None]:
    """The rows that set a quantity in a table along an axis, and their positions; None if it has one value."""
    rows = np.flatnonzero(np.isfinite(column.values))
    if not len(rows):
        raise InputError(f"{table.context}: the column {column.name!r} is blank. Fill it in, or drop it.")
    positions = table.positions.get(quantity.axis) if quantity.axis else next(iter(table.positions.values()))
    if np.ptp(column.values[rows]) == 0 and (quantity.axis is None or positions is None or len(rows) == 1):
        return rows[:1], None
    if positions is None or np.isnan(positions[rows]).any():
        raise InputError(
            f"{table.context}: {column.name!r} changes between rows, so each of its rows needs a position."
        )
    times, first, group = np.unique(positions[rows], return_index=True, return_inverse=True)
    for row in rows[column.values[rows] != column.values[rows[first]][group]][:1]:
        raise InputError(
            f"{table.cell(row, column.name)}: this input has two values at {positions[row]:g}. "
            "Keep one, or make each run an Experiment of its own."
        )
    return rows[first], times


def profiles_in(table: Table) -> dict[Quantity, Setting]:
    settings: dict[Quantity, Setting] = {}
    for column in table.settings:
        for quantity in column.members:
            rows, times = _profile_rows(table, column, quantity)
            values, is_ramp = column.values[rows], column.name in (table.ramp or ())
            if times is None:
                settings[quantity] = float(values[0])
            elif np.ptp(values) == 0 and quantity.axis:  # a constant input holds from the start
                settings[quantity] = Profile([min(times[0], quantity.axis.first), *times[1:]], values, ramp=is_ramp)
            else:
                settings[quantity] = Profile(times, values, ramp=is_ramp)
    return settings


def _inputs(table: Table, noise: Noise, scenarios: list[Scenario], rows: Indices) -> list[Readings]:
    """A sigma on a known quantity makes each of its values a reading, and its true value an unknown."""
    scenario, system = scenarios[0], scenarios[0].system
    columns = {quantity: column for column in table.settings for quantity in column.members}
    result = []
    for quantity in filter(system.is_known, noise.quantities):
        setting, column = scenario.setting(quantity), columns.get(quantity)
        axis = quantity.axis
        if isinstance(setting, Profile):
            axis = axis or system.zones[0].axis
            values, positions = setting.values, setting.times
        else:
            values = np.array([s.setting(quantity) for s in (scenarios if column else scenarios[:1])], dtype=float)
            positions = np.full(len(values), axis.first if axis else np.nan)
        source = None if column is None else _profile_rows(table, column, quantity)[0] if table.positions else rows
        sigma = noise.of(quantity, values, source, is_input=True)
        count = np.arange(len(values))
        levels, copies = (count, 0 * count) if isinstance(setting, Profile) else (0 * count, count)
        source = np.full(len(values), -1) if source is None else source
        log = noise.is_log(quantity)
        readings = Readings(quantity.name, quantity, source, positions, values, sigma, copies, levels, log, axis=axis)
        readings.spec = noise.spec(quantity)
        result.append(readings.select(np.isfinite(sigma)))
    return [readings for readings in result if len(readings)]


def _whitening(groups: Sequence[Readings], noise: Noise) -> sparse.csr_matrix:
    sigma = np.nan_to_num(np.concatenate([readings.sigma for readings in groups]), nan=1.0)
    quantities = [readings.quantity for readings in groups for _ in range(len(readings))]
    rows = np.concatenate([readings.rows for readings in groups])
    together = defaultdict(list)
    for i, (quantity, row) in enumerate(zip(quantities, rows, strict=True)):
        if noise.correlated(quantity):
            together[row].append(i)
    matrix = sparse.diags(sigma).tolil() if together else sparse.diags(sigma)
    for members in together.values():
        matrix[np.ix_(members, members)] = noise.cholesky([quantities[i] for i in members])
    return matrix.tocsr()


def read_experiment(
    process: Process, name: str, experiment: Experiment, sigma: Mapping[str, Any], given: Iterable[str]
) -> tuple[Table, dict[Quantity, Setting]]:
    """Its table, and its own conditions. `given` names what the task sets or estimates besides."""
    source = experiment.table.attrs.get("sources", {}).get(name)
    context = f"Experiment {name!r}" + (f" ({source})" if source else "")
    ignored = sigma_columns([sigma, require_mapping(experiment.sigma, f"{context}: sigma")])
    names = [*given, *getattr(experiment.conditions, "keys", tuple)()]
    inputs = process._open_inputs(quantity for own in names for quantity in process._matches(own))
    table = sort_columns(process, experiment.table, context, ignored, inputs)
    table.events, table.ramp = (*experiment.events, *table.events), experiment.ramp
    set_by_columns = [column.name for column in table.settings]
    for column_name in table.ramp or ():
        if column_name not in set_by_columns or not table.positions:
            raise InputError(
                f"{context}: ramp: {column_name!r} is no input column along a time. "
                + suggest(column_name, set_by_columns)
            )
    own = read_conditions(process, experiment.conditions, f"{context}: conditions", table.events)
    for column in table.settings:
        if any(quantity in own for quantity in column.members):
            raise InputError(f"{context}: {column.name!r} is both a column and a condition. Keep one.")
    return table, own


def applicable(process: Process, named: Mapping[str, Any]) -> dict[str, Any]:
    """The entries that one of several reactor configurations knows."""
    return {name: value for name, value in named.items() if process._matches(name)}


def measured_roots(run: Run) -> list[dict[Ref, float]]:
    """For each copy, measured values that tell which root of an equation is meant: along a zone, the first one."""
    hints: list[dict[Ref, float]] = [{} for _ in run.scenarios]
    for readings in run.readings:
        quantity = readings.quantity
        if Ref(quantity) in run.system.unknowns:
            for copy, value in zip(
                readings.copies, np.clip(readings.values, quantity.lower, quantity.upper), strict=True
            ):
                hints[copy][Ref(quantity)] = float(value)
        elif quantity.axis and quantity in run.system.zone_of[quantity.axis].algebraics:
            first = readings.values[readings.positions.argmin()]
            if quantity.lower < first < quantity.upper:
                hints[0][Ref(quantity)] = float(first)
    return hints
