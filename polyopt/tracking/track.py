"""`po.track`: run an estimator over a table."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from polyopt.arrays import finite_number
from polyopt.errors import InputError, counted, listing, suggest
from polyopt.measurements.table import Table
from polyopt.process.events import EVENT_COLUMN, REPEATED_EVENT, Event
from polyopt.process.graph import Role
from polyopt.process.process import Process, require_process
from polyopt.process.scenario import Conditions
from polyopt.result import Result, notebook_html
from polyopt.runtime.interrupts import interruptible, stop_if_pressed
from polyopt.tracking.distributions import Mixture
from polyopt.tracking.ensembles import KeptEnsembles
from polyopt.tracking.interfaces import Method, Windowed
from polyopt.tracking.tracker import MEMORY, Estimate, Tracker


@dataclass(frozen=True, eq=False, repr=False)
class Track(Result):
    """The estimate after each row of a table, by time.

    Attributes:
        mean: Of each state, tracked constant and requested output.
        std: The standard deviations of those; blank for an observer.
        covariance: Rows by variables by variables, for the states and tracked constants; NaN for an observer.
        innovations: Each measured value, minus what was predicted for it just before. A delayed value's stands at
            the time it was drawn.
        steps: For each row, whether the method `failed`, any `note`, and the `seconds` taken.
        measured: The measured values, at the times they were drawn.
        units: By name, where the model states them.
        warnings: Sentences on why the estimates may not be trusted.
        ensemble: An ensemble method's equally weighted members, with the index (time, member), at the times of
            `ensemble_at`. None for other methods, and in a loaded track whose file does not hold them.
        method: The name of the method, and of any solver. It is blank in a loaded track whose file does not state it.

    Examples:
        >>> model, rest = po.models.transfer_function(1), {"u": 1, "x[1]": 1}  # at rest, y = gain
        >>> tuning = {"prior": {"gain": (1, 1)}, "sigma": {"y": 1}, "conditions": rest}
        >>> path = po.track(model, {"t": [0, 1, 2], "y": [2, 2, 2]}, po.EKF(), **tuning)
        >>> path.innovations["y"].round(2).tolist(), path.std["gain"].round(2).tolist()
        ([1.0, 0.5, 0.33], [0.71, 0.58, 0.5])
    """

    kind = "track"
    mean: pd.DataFrame
    std: pd.DataFrame
    covariance: np.ndarray
    innovations: pd.DataFrame
    steps: pd.DataFrame
    measured: pd.DataFrame
    units: dict[str, str]
    warnings: list[str] = field(default_factory=list)
    ensemble: pd.DataFrame | None = None
    method: str = ""
    _meanings: dict[str, tuple[str, str]] = field(default_factory=dict)  # unit and doc, in a report's order

    def __repr__(self) -> str:
        return f"Track({counted(len(self.mean), 'estimate')} of {listing(self.mean.columns)})"

    @cached_property
    def _conditions(self) -> dict[str, Any]:
        return self.mean.iloc[-1, : self.covariance.shape[-1]].to_dict()  # the outputs come last

    def _repr_html_(self) -> str:
        last = pd.DataFrame({"mean": self.mean.iloc[-1], "std": self.std.iloc[-1]})
        return notebook_html([f"{self._effort}. The estimate at {self.mean.index[-1]:g}:"], self.warnings, [last])

    @property
    def _effort(self) -> str:
        return counted(len(self.steps), "step") + (f" of {self.method}" if self.method else "")

    def plot(self, names: Sequence[str] | None = None, truth: pd.DataFrame | None = None) -> Any:
        """A Matplotlib figure of the estimates, with any bands of two standard deviations.

        Args:
            names: Which estimates to draw; by default all.
            truth: True values by time, to draw beside them.

        Raises:
            InputError: If a name has no estimate.
        """
        from polyopt.plots.tracks import track_chart

        return track_chart(self, names, truth).figure()

    def plot_ensemble(
        self, names: Sequence[str] | None = None, truth: pd.DataFrame | None = None, *, times: ArrayLike | None = None
    ) -> Any:
        """A Matplotlib figure of the members' histograms, with a row for each variable and a column for each time.

        Args:
            names: Which states and tracked constants to draw; by default all. Rows beyond 24 panels are left out.
            truth: True values by time, to mark beside the estimates.
            times: Which of the kept times to draw; by default all. Of more than six, six are spread evenly.

        Raises:
            InputError: If the track holds no ensemble, or none of such a name or time.
        """
        from polyopt.plots.tracks import ensemble_chart

        return ensemble_chart(self, names, truth, times).figure()


def track(
    process: Process,
    table: pd.DataFrame | Mapping[str, Any],
    method: Method,
    *,
    prior: Mapping[str, tuple[float, float]] | Mixture,
    sigma: Mapping[str, Any],
    process_noise: Mapping[str, float] | Mixture | None = None,
    conditions: Conditions | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    outputs: Sequence[str] = (),
    transition: Mapping[str, str] | None = None,
    delays: Mapping[str, float] | None = None,
    time: str | None = None,
    seed: int = 0,
    events: Sequence[Event] | None = None,
    ensemble_at: ArrayLike | None = None,
) -> Track:
    """Estimate states and drifting constants, row by row, as they would have been known at each time.

    Args:
        process: The model.
        table: Measurements and inputs, with the continuous set's name as a column or index. An input holds
            until its next value. Blanks and uneven times are ordinary.
        method: `MHE()`, a filter such as `EKF()`, or an observer. An observer has no covariance, so its `std` is blank.
        prior: (mean, standard deviation) at the first row's time, before that row is used. A constant named
            here is tracked. A state that is left out starts exactly at its initial value.
        sigma: The standard deviation of each measured variable: a number, or an absolute or relative `Sigma`.
            Inputs count as exact.
        process_noise: By name, q: the variance q^2 dt is added at the end of each interval dt.
        conditions: Constants, and inputs that the table does not hold.
        bounds: (lower, upper) for tracked variables, in place of the model's. MHE and the ensembles keep to them.
        outputs: Further variables or Expressions to report, with linearised standard deviations.
        transition: For an algebraic model in discrete time: each state, and the Expression for its next value.
        delays: By column, how long after its row's time a value arrives.
        time: The column of times, if the model has none. For a model along a reactor, the rows of one time are
            then a steady snapshot.
        seed: Of an ensemble's random numbers.
        events: Doses and withdrawals. An amount may be a tracked constant. A column such as `add(I)` holds others.
        ensemble_at: The times of the rows after which to keep an ensemble method's members; by default the last.

    Returns:
        The estimate after each row, in the model's units. Each of its `warnings` is raised as a Python warning too.

    Raises:
        InputError: If an argument or the table is wrong, or the method does not suit the model.
        SolveError: If a filter or an observer leaves the range in which the model is defined.

    Examples:
        >>> model, rest = po.models.transfer_function(1), {"u": 1, "x[1]": 1}  # at rest, y = gain
        >>> tuning = {"prior": {"gain": (1, 1)}, "sigma": {"y": 1}, "conditions": rest}
        >>> path = po.track(model, {"t": [0, 1, 2], "y": [2, 2, 2]}, po.EKF(), delays={"y": 1}, **tuning)
        >>> path.mean["gain"].round(2).tolist()  # each value arrives a row late
        [1.0, 1.5, 1.67]
    """
    return run_track(
        process, table, method, _warn, delays=delays, time=time, prior=prior, sigma=sigma, process_noise=process_noise,
        conditions=conditions, bounds=bounds, outputs=outputs, transition=transition, seed=seed, events=events,
        ensemble_at=ensemble_at,
    )  # fmt: skip


def _warn(sentence: str) -> None:
    warnings.warn(sentence, stacklevel=4)


def run_track(
    process: Process,
    table: Any,
    method: Method,
    warn: Callable[[str], None],
    *,
    delays: Mapping[str, float] | None = None,
    time: str | None = None,
    ensemble_at: ArrayLike | None = None,
    **tuning: Any,
) -> Track:
    """As `track`. Each warning goes to `warn`, even if the run stops."""
    axes = require_process(process)._axes
    steady = bool(axes) and time is not None and time not in (axes[0].name, axes[0].local_name)
    frame = _by_time(process, table, time)
    delays = _delays(delays or {}, frame, steady)
    late_rows = _rows_within(frame, max(delays.values(), default=0.0))
    memory = None if isinstance(method, Windowed) else max(MEMORY, late_rows)
    if not steady:
        tuning["conditions"] = _with_inputs(process, frame, tuning)
    tracker = Tracker(process, method, steady=steady, memory=memory, **tuning)
    ensembles = KeptEnsembles(tracker, frame.index, ensemble_at)
    estimates: list[Estimate] = []
    misses: defaultdict[int, dict[str, float]] = defaultdict(dict)
    try:
        with interruptible(lambda: estimates[-1].mean if estimates else {}):
            for estimate in _run(tracker, frame, delays, steady, misses):
                stop_if_pressed()
                estimates.append(ensembles.take_from(estimate))
    finally:
        for sentence in tracker.warnings:
            warn(sentence)
    index = pd.Index([estimate.time for estimate in estimates], name=frame.index.name)
    steps = pd.DataFrame([(e.failed, e.note, e.seconds) for e in estimates], index, ["failed", "note", "seconds"])
    mean, std = (pd.DataFrame([getattr(e, name) for e in estimates], index) for name in ("mean", "std"))
    innovations = pd.DataFrame([misses[row] for row in range(len(index))], index)
    units = {name: process._matches(name)[0].unit for name in mean}
    measured = frame.iloc[:, :0] if steady else frame[[name for name in frame if name in mean]]
    covariance = np.array([estimate.covariance for estimate in estimates])
    tables = (mean, std, covariance, innovations, steps, measured)
    label = method._label() if isinstance(method, Windowed) else type(method).__name__
    states_last = sorted(mean, key=lambda name: name not in measured and bool(process._matches(name)[0].derivative))
    meanings = process._meanings([*states_last, *innovations, index.name])
    return Track(*tables, units, tracker.warnings, ensembles.table(), label, meanings)


def _with_inputs(process: Process, frame: pd.DataFrame, tuning: Mapping[str, Any]) -> Any:
    """The conditions, with the first value of each input column of which the model knows no better."""
    conditions = tuning.get("conditions")
    arguments = [conditions, *(tuning.get(key) for key in ("sigma", "prior", "process_noise"))]
    named = {q for own in arguments for name in getattr(own, "keys", tuple)() for q in process._matches(name)}
    given = [q for name in getattr(conditions, "keys", tuple)() for q in process._matches(name)]
    found = {}
    for name, first in frame.iloc[0].dropna().items():
        for quantity in process._matches(name)[:1]:
            is_open = quantity in process._open_inputs(given)
            if quantity not in named and (
                is_open or (quantity.role is Role.FIXED and (quantity.value is None or quantity.doubt))
            ):
                found[name] = first
    return {**found, **({} if conditions is None else conditions)} if found else conditions


def _by_time(process: Process, table: Any, time: str | None) -> pd.DataFrame:
    """The table as numbers, sorted by time."""
    try:
        frame = pd.DataFrame(table if isinstance(table, pd.DataFrame | Mapping) else None).rename(
            columns=lambda name: str(name).strip()
        )
    except ValueError as error:
        raise InputError(f"The table's columns must be lists of one length: {error}.") from error
    if frame.empty or frame.columns.has_duplicates:
        raise InputError("The table must be a DataFrame with at least one row, and no two columns of one name.")
    full = [axis.name for axis in process._axes[:1] if axis.name in (*frame.columns, frame.index.name)]
    name = time or (full[0] if full else process._axes[0].local_name if process._axes else frame.index.name or "step")
    labels = frame.index
    if name not in frame.columns:
        if frame.index.name != name and (time or process._axes):
            raise InputError(f"The table has no column or index named {name!r}. {suggest(name, frame.columns)}")
        frame = frame.assign(**{name: frame.index})
    cells = Table("The table", labels, frame, [])
    numbers = pd.DataFrame({column: cells.numbers(column) for column in frame.columns})
    for row in np.flatnonzero(numbers[name].isna())[:1]:
        raise InputError(f"{cells.cell(int(row), name)}: the row has no time. Fill it in.")
    for column in filter(EVENT_COLUMN.fullmatch, frame.columns):
        acts = numbers[column].notna() & (numbers[column] != float(not column.lower().startswith("add")))
        for row in np.flatnonzero(acts & numbers[name].where(acts).duplicated())[:1]:
            raise InputError(f"{cells.cell(int(row), column)}: {REPEATED_EVENT}")
    # In discrete time the step's number may be a constant of the model too.
    return numbers.set_index(name, drop=bool(process._axes) or not process._matches(name)).sort_index(kind="stable")


def _delays(delays: Mapping[str, float], frame: pd.DataFrame, steady: bool) -> dict[str, float]:
    if delays and steady:
        raise InputError("`delays` is not available for steady snapshots.")
    for name, delay in delays.items():
        if name not in frame.columns:
            raise InputError(f"delays: the table has no column {name!r}. {suggest(name, frame.columns)}")
        if finite_number(delay, f"delays[{name!r}]") < 0:
            raise InputError(f"delays[{name!r}] must not be negative, but is {delay}.")
    return {name: delay for name, delay in delays.items() if delay}


def _rows_within(frame: pd.DataFrame, delay: float) -> int:
    """The most rows that pass before a late value arrives."""
    times = frame.index.to_numpy()
    return int((np.searchsorted(times, times + delay, side="right") - np.arange(len(times))).max())


def _run(
    tracker: Tracker,
    frame: pd.DataFrame,
    delays: Mapping[str, float],
    steady: bool,
    innovations: defaultdict[int, dict[str, float]],
) -> Iterator[Estimate]:
    """The estimate after each row. Each value's innovation is put in `innovations`, under the number of its row."""

    def update(row: int, time: Any, values: Any) -> Estimate:
        estimate, own = tracker._update(time, values)
        innovations[row] |= own
        return estimate

    if steady:
        for row, (day, snapshot) in enumerate(frame.groupby(level=0)):
            yield update(row, day, snapshot.reset_index(drop=True))
        return
    slack, times = 1e-9 * np.ptp(frame.index), frame.index.tolist()
    # Values that were drawn and arrive together need one replay between them.
    late: defaultdict[tuple[float, int], dict[str, float]] = defaultdict(dict)
    for name, delay in delays.items():
        for row in np.flatnonzero(frame[name].notna()).tolist():
            late[times[row] + delay, row][name] = frame[name].iloc[row]
    pending, prompt = sorted(late), frame.drop(columns=list(delays))
    for row, (time, values) in enumerate(zip(times, prompt.to_numpy().tolist(), strict=True)):
        tracker.prepare(time)
        updates = [update(row, time, dict(zip(prompt.columns, values, strict=True)))]
        while pending and pending[0][0] <= time + slack:
            arrival, drawn = pending.pop(0)
            updates.append(update(drawn, times[drawn], late[arrival, drawn]))
        note = "; ".join(dict.fromkeys(part for each in updates for part in each.note.split("; ") if part))
        yield replace(updates[-1], note=note, seconds=sum(each.seconds for each in updates))
