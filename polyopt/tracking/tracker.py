"""`po.Tracker`: an estimator that takes one sample at a time."""

from __future__ import annotations

import copy
import os
import warnings
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from polyopt.arrays import finite_number, seed_number, whole_number
from polyopt.errors import InputError, SolveError, listing
from polyopt.process.events import Event
from polyopt.process.process import Process
from polyopt.process.scenario import Conditions
from polyopt.runtime.threads import one_blas_thread
from polyopt.tracking import checkpoint, doubts
from polyopt.tracking.distributions import Mixture
from polyopt.tracking.doubts import Doubt, Record
from polyopt.tracking.events import joined, without_events
from polyopt.tracking.interfaces import Diverged, Leg, LooksAhead, Method, Sample, State, Windowed
from polyopt.tracking.problem import Row, TrackingProblem
from polyopt.tracking.snapshots import Snapshots

MEMORY = 20  # rows that a filter or an observer can go back over, by default
_OUT_OF_RANGE = "It may have left the range in which the model is defined."
_FILTER_CURE = f"{_OUT_OF_RANGE} Narrow the prior, or use po.MHE or an ensemble with bounds."
_OBSERVER_CURE = f"{_OUT_OF_RANGE} Start it nearer the truth, tune it more gently, or use po.MHE."


@dataclass(frozen=True)
class Estimate:
    """What is known at the latest sample's time.

    Attributes:
        time: Of the latest sample, even if this update brought an earlier one.
        mean: Of each state, tracked constant and requested output, by name, in the model's units.
        std: The standard deviations of those.
        covariance: Of the states and tracked constants, in that order. An observer has none: this and `std` are NaN.
        innovations: The latest values, minus what was predicted for them. A late sample's take the place of those.
        failed: Whether the method could not use the latest sample, and gives its prediction.
        note: Anything to know of this step, such as a late sample that could not be used.
        seconds: What the update took.
        warnings: Sentences on why this step may not be trusted.
        ensemble: The equally weighted members that an ensemble method carries on, by the states and tracked
            constants. None for other methods.

    Examples:
        >>> model, rest = po.models.transfer_function(1), {"u": 1, "x[1]": 1}  # at rest, y = gain
        >>> tracker = po.Tracker(model, po.EKF(), prior={"gain": (1, 1)}, sigma={"y": 1}, conditions=rest)
        >>> estimate = tracker.update(0, {"y": 2})
        >>> round(estimate.mean["gain"], 2), round(estimate.std["gain"], 2), estimate.innovations
        (1.5, 0.71, {'y': 1.0})
    """

    time: float
    mean: dict[str, float]
    std: dict[str, float]
    covariance: np.ndarray
    innovations: dict[str, float]
    failed: bool
    note: str
    seconds: float
    warnings: list[str] = field(default_factory=list)
    ensemble: pd.DataFrame | None = field(default=None, repr=False)


@dataclass
class _Entry:
    """A row, and everything as it stood after it."""

    row: Row
    number: int
    held: dict[str, float]  # the inputs given so far
    state: State
    innovations: dict[str, float]


class Tracker:
    """Estimates states and drifting constants from a stream of samples.

    It takes the arguments of `po.track`, but for the table, `delays`, `time` and `ensemble_at`; and two more.
    It can be pickled. Give each thread its own.

    Args:
        steady: Each sample is a table: a snapshot of a steady reactor.
        memory: How many rows a late sample may lie back: by default MHE's horizon, or else 20.

    Raises:
        InputError: If an argument is wrong, or the method does not suit the model.

    Examples:
        >>> model, rest = po.models.transfer_function(1), {"u": 1, "x[1]": 1}  # at rest, y = gain
        >>> tracker = po.Tracker(model, po.EKF(), prior={"gain": (1, 1)}, sigma={"y": 1}, conditions=rest)
        >>> [round(tracker.update(time, {"y": 2}).mean["gain"], 2) for time in (0, 2, 1)]  # the last is late
        [1.5, 1.67, 1.75]
    """

    def __init__(
        self,
        process: Process,
        method: Method,
        *,
        prior: Mapping[str, tuple[float, float]] | Mixture,
        sigma: Mapping[str, Any],
        process_noise: Mapping[str, float] | Mixture | None = None,
        conditions: Conditions | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        outputs: Sequence[str] = (),
        transition: Mapping[str, str] | None = None,
        steady: bool = False,
        memory: int | None = None,
        seed: int = 0,
        events: Sequence[Event] | None = None,
    ) -> None:
        if not isinstance(method, Method) or isinstance(method, type):
            raise InputError(
                f"The method must be an estimator such as po.MHE(horizon=5) or po.EKF(), but is {method!r}."
            )
        tuning = {
            "prior": prior, "sigma": sigma, "process_noise": process_noise, "conditions": conditions, "bounds": bounds,
            "outputs": outputs, "transition": transition, "steady": steady, "memory": memory, "events": events,
        }  # fmt: skip
        self._arguments = {"process": process, "method": method} | {
            name: value.copy() if isinstance(value, dict | list | pd.Series) else value
            for name, value in tuning.items()
        }
        self._problem = problem = TrackingProblem(
            process, prior, process_noise, sigma, conditions, bounds, transition, outputs, steady, events
        )
        self._engine = method._engine(problem.model, problem.prior, problem.noise)
        self._seed = seed_number(seed)
        usual = method._memory() if isinstance(method, Windowed) else MEMORY
        self._memory = usual if memory is None else whole_number(memory, "memory", most=10**9)
        self._names = [*problem.model.names, *(quantity.name for quantity in problem.reported)]
        self._identity = {"method": type(method).__name__, "tracked": problem.model.names, "memory": self._memory}
        if isinstance(method, Windowed):
            self._identity |= method._identity()
        self._entries: list[_Entry] = []  # the first may be there only as the base of the second
        self._record = Record()
        self._left_by_loop = False  # whether all that it holds is a closed loop's run

    def __getstate__(self) -> dict[str, Any]:
        """A copy is compiled anew, so that it shares no solver's buffers."""
        run = {"_entries": list(self._entries), "_record": Record(dict(self._record.tallies))}
        return run | {"_arguments": self._arguments, "_seed": self._seed, "_left_by_loop": self._left_by_loop}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Tracker.__init__(self, **state["_arguments"])
        vars(self).update(state)

    @property
    def warnings(self) -> list[str]:
        """Sentences on why the estimates so far may not be trusted."""
        return list(self._sentences().values())

    def _sentences(self) -> dict[str, str]:
        return self._record.sentences(self._entries[-1].state if self._entries else {})

    def _rng(self, number: int) -> np.random.Generator:
        """Each row has random numbers of its own, so that going back over it gives the same."""
        return np.random.default_rng([self._seed, number])

    def _apply(self, before: _Entry | None, row: Row) -> _Entry:
        problem = self._problem
        if before is None:
            before = _Entry(Row(row.time), 0, without_events(row.inputs), self._engine.start(self._rng(0)), {})
        state, rng = before.state, self._rng(before.number + 1)
        held = joined(before.held if row.time == before.row.time else without_events(before.held), row.inputs)
        *early, last = problem.legs(before.row.time, row.time, before.held)
        try:
            for leg in early:
                state = self._engine.step(state, leg, self._blank(leg, before.held), rng)
            sample, names = problem.sample(row, held, state["mean"])
            state = self._engine.step(state, last, replace(sample, names=tuple(names)), rng)
            if not np.isfinite(np.append(state["mean"], state.get("covariance", []))).all():
                raise Diverged("the estimate is no longer finite")
        except (Diverged, np.linalg.LinAlgError) as error:
            cure = getattr(error, "cure", "") or (_FILTER_CURE if "covariance" in before.state else _OBSERVER_CURE)
            raise SolveError(
                f"The estimator stopped at {row.time:g}: {error}. {cure}",
                dict(zip(problem.model.names, before.state["mean"].tolist(), strict=True)),
            ) from error
        state = state | {"watch": doubts.watched(before.state, state, sample, names)}
        misses = sample.values - state["predicted"]
        innovations = {name: float(misses[np.equal(names, name)].mean()) for name in dict.fromkeys(names)}
        return _Entry(row, before.number + 1, held, state, {k: v for k, v in innovations.items() if np.isfinite(v)})

    def _blank(self, leg: Leg, held: Mapping[str, float]) -> Sample:
        return self._problem.sample(Row(leg.end), held, np.empty(0))[0]

    def _row(self, time: float, values: Any) -> Row:
        time = finite_number(time, "A sample's time")
        if isinstance(self._problem.model, Snapshots):
            table = pd.DataFrame(values).dropna(axis=1, how="all")
            return Row(time, table.astype(object).where(table.notna(), None).to_dict("list"))
        if not isinstance(values, Mapping | pd.Series):
            raise InputError(f"A sample must be a dict of values by name, but is {values!r}.")
        return self._problem.sort(time, dict(values.items()))

    def update(self, time: float, values: Mapping[str, float] | pd.Series | pd.DataFrame) -> Estimate:
        """Use the values drawn at `time`: measurements, inputs that hold from then on, and events such as `add(I)`.

        A time before the latest is a late sample. It is put in its place, and the samples since are used again.

        Args:
            time: When the values were drawn, in the model's unit.
            values: By name; a blank is left out. With `steady`, a table.

        Returns:
            The estimate at the latest time. Each kind of warning is raised as a Python warning once.

        Raises:
            InputError: If a name is unknown, a value is no number, or a measurement has no sigma.
            SolveError: If the method cannot go on. The tracker then stays as it was.
        """
        known = set(self._record.tallies)
        estimate = self._update(time, values)[0]
        for key, sentence in self._sentences().items():
            # Each kind is raised once. An observer is expected to start unsettled.
            if key not in known and not key.startswith("unsettled"):
                warnings.warn(sentence, stacklevel=2)
        return estimate

    def _update(self, time: float, values: Any) -> tuple[Estimate, dict[str, float]]:
        """The estimate, and the innovations of these values alone. It raises no warnings."""
        began, row, entries = perf_counter(), self._row(time, values), self._entries
        found: list[Doubt] = []
        innovations: dict[str, float] = {}
        if not entries and (stale := self._problem.stale_states(row)):
            note = (
                f"The first row is at {row.time:g}, and there {listing(stale)} still have their initial values, which "
                "the model leaves earlier. Add a row, blank if need be, at the start of the run; or give them a prior"
            )
            found.append(Doubt("start", row.time, note))
        place = bisect_right(entries, row.time, key=lambda entry: entry.row.time)
        rows = [row, *(entry.row for entry in entries[place:])]
        same = entries[place - 1].row if place else None
        if same and same.time == row.time and not same.measured.keys() & row.measured.keys():
            place, rows[0] = place - 1, Row(row.time, same.measured | row.measured, joined(same.inputs, row.inputs))
        if not place and entries and (entries[0].number > 1 or row.time < entries[0].row.time):
            oldest = entries[1 if entries[0].number > 1 else 0].row.time
            names = ", ".join(row.measured | row.inputs)
            note = f"the sample of {names} from {row.time:g} was not used: the window starts at {oldest:g}"
            found.append(Doubt("unused", row.time, note))
        else:
            old = {(d.kind, d.time) for e in entries[place:] for d in doubts.of_method(e.state, e.row.time)}
            entries = entries[:place]
            with one_blas_thread():
                for each in rows:
                    entries.append(self._apply(entries[-1] if entries else None, each))
            self._entries = entries[-self._memory - 2 :]
            innovations = {name: miss for name, miss in entries[place].innovations.items() if name in row.measured}
            found += doubts.of_innovations(entries[place].state, row.time, innovations)
            missed = self._problem.unmet(entries[place].state["mean"], row.time, entries[place].held)
            found += [doubts.Doubt("unmet", row.time, f"the estimate misses {name}", name) for name in missed]
            found += [
                d for e in entries[place:] for d in doubts.of_method(e.state, e.row.time) if (d.kind, d.time) not in old
            ]
        for doubt in found:
            self._record.add(doubt)
        self._left_by_loop = False
        return self._estimate(found, innovations, perf_counter() - began), innovations

    def prepare(self, time: float) -> None:
        """With an advanced-step MHE, solve ahead for a sample at `time`, so that its update is quick.

        With other methods, or a `time` that is not after the latest sample's, it does nothing.
        """
        if isinstance(self._engine, LooksAhead) and self._entries and time > self._entries[-1].row.time:
            last = self._entries[-1]
            legs = self._problem.legs(last.row.time, finite_number(time, "A sample's time"), last.held)
            with one_blas_thread(), np.errstate(all="ignore"):
                self._engine.prepare(last.state, legs[0], self._blank(legs[0], last.held))

    def __call__(self, time: float, measured: Mapping[str, float], inputs: Mapping[str, float]) -> dict[str, float]:
        """Serve as the `estimator` of a closed loop, which reports inputs after they have acted."""
        self._require_start(time)
        if self._entries and inputs:
            last, given = self._entries[-1], self._row(time, inputs).inputs
            self._entries[-1] = replace(
                last, row=replace(last.row, inputs=last.row.inputs | given), held=last.held | given
            )
        return self.update(time, measured).mean

    def _require_start(self, time: float) -> None:
        if self._entries and time < (latest := self._entries[-1].row.time):
            raise InputError(
                f"The loop is at {time:g}, but its Tracker already holds samples up to {latest:g}. "
                "Give each loop a new Tracker. A late sample goes to `update`."
            )

    @contextmanager
    def _in_loop(self, start: float) -> Iterator[Tracker]:
        """A copy for one closed loop, with what the user has fed this one. If nothing, this one gets the run."""
        running, is_fed = copy.copy(self), bool(self._entries) and not self._left_by_loop
        if not is_fed:
            running._entries, running._record = [], Record()
        running._require_start(start)
        try:
            yield running
        finally:
            if not is_fed:
                self._left_by_loop, self._entries, self._record = True, running._entries, running._record

    def _estimate(self, found: Sequence[Doubt], innovations: dict[str, float], seconds: float) -> Estimate:
        last = self._entries[-1]
        mean = last.state["mean"]
        covariance = last.state.get("covariance", np.full((len(mean), len(mean)), np.nan))
        values, variances = self._problem.derived(last.row.time, last.held, mean, covariance)
        deviations = np.sqrt(np.append(np.diag(covariance), variances).clip(min=0.0))
        notes = [last.state.get("note"), *(doubt.note for doubt in found if doubt.kind != "start")]
        ensemble = None
        if (members := last.state.get("members")) is not None:
            numbers = pd.Index(np.arange(len(members)), name="member")  # no RangeIndex, which a file would not keep
            ensemble = pd.DataFrame(members, numbers, self._problem.model.names, copy=True)
        return Estimate(
            last.row.time,
            dict(zip(self._names, np.append(mean, values).tolist(), strict=True)),
            dict(zip(self._names, deviations.tolist(), strict=True)),
            covariance.copy(),
            last.innovations | innovations,
            bool(last.state.get("failed")),
            "; ".join(dict.fromkeys(filter(None, notes))),
            seconds,
            [doubts.sentence_of(doubt) for doubt in found],
            ensemble,
        )

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a checkpoint, whole or not at all. It holds neither the model nor the tuning.

        Args:
            path: The JSON file.
            overwrite: Whether to replace an existing file.

        Raises:
            InputError: If the file exists without `overwrite`, or cannot be written.
        """
        run = {"seed": self._seed, "rows": [asdict(e) for e in self._entries], "doubts": self._record.tallies}
        checkpoint.write(path, self._identity | run, overwrite)

    def load(self, path: str | os.PathLike[str]) -> None:
        """Resume from a checkpoint of a Tracker that was made with the same arguments.

        Args:
            path: A file that `save` wrote.

        Raises:
            InputError: If it is missing or damaged, or is from another method, memory or set of variables.
        """
        content = checkpoint.read(path)
        for key, own in self._identity.items():
            if content.get(key) != own:
                raise InputError(
                    f"{path} is from another tracker: its {key} is {content.get(key)}, but this one's is {own}."
                )
        try:
            entries = [_Entry(**entry | {"row": Row(**entry["row"])}) for entry in content["rows"]]
            self._seed, self._entries = int(content["seed"]), entries
            self._record, self._left_by_loop = Record(content.get("doubts", {})), False
        except (KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged: {error!r}.") from error
