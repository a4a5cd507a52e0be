"""`po.closed_loop`: a plant, its sensors, an estimator and controllers, sample by sample."""

from __future__ import annotations

import time as clock
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from polyopt.arrays import Floats, finite_number, seeded
from polyopt.control.cascade import Controllers, Law, Loop
from polyopt.errors import InputError, counted, listing
from polyopt.process.events import Event
from polyopt.process.graph import Quantity, Requirement, Role
from polyopt.process.process import Process, require_process
from polyopt.process.scenario import Conditions, Scenario, read_conditions, require_flexible, require_settable
from polyopt.result import notebook_html
from polyopt.runtime.threads import one_blas_thread
from polyopt.simulation.checks import about_unmet, along_the_run, is_missed
from polyopt.simulation.simulate import Request
from polyopt.simulation.stepper import Stepper

Estimator = Callable[[float, Mapping[str, float], Mapping[str, float]], Mapping[str, float]]


@dataclass(frozen=True)
class ClosedLoop:
    """What happened in a closed loop. Each table is indexed by the sample times; nothing acts at the last.

    Attributes:
        plant: The true variables, as each sample is taken: before the controllers act on it.
        known: What the controllers were told: measurements, overlaid by any estimates.
        inputs: What they applied to the plant, from each sample to the next.
        steps: For each sample, whether a controller `failed`, a `note` on why, and the `seconds` that they took.
            After a failure that controller's inputs stay as they were.
        warnings: Sentences on failed steps of the controllers, and a `Tracker`'s own warnings.
        setpoints: What each `PID` and `Linearizing` aimed at, under the name of its measured variable; blank before
            its `start`. Where several measure one variable, the columns are named as in "T by Fcw".

    Examples:
        >>> model = po.models.transfer_function(1, lag=1)
        >>> run = po.closed_loop(model, po.PID("y", "u", 3, setpoint=1, recipe=0, upper=1), [0, 1, 2], sigma={"y": 0})
        >>> run.inputs["u"].tolist(), run.known["y"].round(2).tolist(), run.warnings
        ([1.0, 1.0], [0.0, 0.45, 0.73], [])
    """

    plant: pd.DataFrame
    known: pd.DataFrame
    inputs: pd.DataFrame
    steps: pd.DataFrame
    warnings: list[str] = field(default_factory=list)
    setpoints: pd.DataFrame = field(default_factory=pd.DataFrame)
    _measured: dict[str, str] = field(default_factory=dict, repr=False)  # by column of `setpoints`
    _meanings: dict[str, tuple[str, str]] = field(default_factory=dict, repr=False)  # with the unit first

    def plot(self, names: Sequence[str] | None = None) -> Any:
        """A Matplotlib figure of the run, with the set points and any readings that differ from the plant's values.

        Args:
            names: Which variables to draw, up to 24; by default those with a set point, and the inputs that moved.

        Raises:
            InputError: If the run has no such variable.
        """
        from polyopt.plots.loops import loop_chart

        return loop_chart(self, names).figure()

    def _repr_html_(self) -> str:
        return notebook_html([f"{counted(len(self.steps), 'step')}. The plant:"], self.warnings, [self.plant])


def closed_loop(
    plant: Process,
    controllers: Any,
    times: ArrayLike,
    conditions: Conditions | None = None,
    *,
    sigma: Mapping[str, float] | None = None,
    estimator: Estimator | None = None,
    seed: int = 0,
    events: Sequence[Event] | None = None,
) -> ClosedLoop:
    """Simulate a plant under sampled feedback control.

    Args:
        plant: The true process; its `conditions` or its equations may differ from the controllers' models.
        controllers: A `PID`, `Linearizing` or `NMPC`, or a list of them for several loops; an empty list is the
            open loop. Your own needs a method `begin()` that returns a function (time, known) -> inputs by name.
            For a cascade, give the inner loop the name of the outer one's `control` as its `setpoint`, in any order.
        times: The sample times, rising from the set's first point.
        conditions: The plant's constants, initial values and inputs. A controller overrides its own inputs.
        sigma: The sensors: each measured variable's standard deviation, which may be 0. Without it the
            controllers know every variable exactly.
        estimator: A function (time, measurements, inputs held since the last sample) -> estimates by name; or a
            `Tracker`, which starts each loop afresh, or from the samples that you have given it before.
        seed: Of the sensors' noise.
        events: Doses and withdrawals in the plant. An `NMPC` or a `Tracker` knows only its own `events`.

    Returns:
        The run, in the model's units. A controller's failed step does not stop it, and is listed in `warnings`.

    Raises:
        InputError: If an argument is wrong, a controller lacks a value that it needs, two move one input, or
            a cascade has a set point that nobody gives or takes.
        ModelError: If the model's equations do not determine its variables.
        SolveError: If the plant cannot be integrated, or a `Tracker` stops.

    Examples:
        >>> model = po.models.transfer_function(1, lag=1)
        >>> run = po.closed_loop(model, po.PID("y", "u", 3, setpoint=1, recipe=0), np.linspace(0, 8, 41))
        >>> print(run.plant["y"].iloc[-1].round(2))  # without integral action, 3 / (1 + 3)
        0.75
    """
    given = read_conditions(require_process(plant), conditions, "conditions", None)
    unset = {quantity.name: quantity.value or 0.0 for quantity in plant._open_inputs(given)}  # until they are moved
    request = Request.read(plant, times, {**unset, **({} if conditions is None else conditions)}, None, events)
    samples = request.index.to_numpy(dtype=float)
    if len(plant._axes) != 1 or len(samples) < 2 or (np.diff(samples) <= 0).any() or samples[0] != plant._axes[0].first:
        raise InputError(
            "A closed loop needs a model with one ContinuousSet, and `times` that rise from the set's first point."
        )
    laws = Controllers([_begin(c) for c in (controllers if isinstance(controllers, Sequence) else [controllers])])
    _require_no_inputs(plant, request.scenario, laws.taken)
    loops = _by_column(plant, laws.loops)
    columns = {name: members[0] for name, members in request.columns.items()}
    sensors = _sensors(plant, sigma, columns)
    stepper, rng = Stepper(request.scenario), seeded(seed)
    watched: dict[Requirement, list[Floats]] = {own: [] for own in along_the_run(request.scenario)}
    rows: dict[str, list[dict[str, Any]]] = {"plant": [], "known": [], "inputs": [], "steps": [], "setpoints": []}
    # A Tracker has a memory, of which each loop gets its own.
    in_loop = getattr(estimator, "_in_loop", None)
    with one_blas_thread(), in_loop(samples[0]) if in_loop else nullcontext(estimator) as estimate:
        for time, following in zip(samples.tolist(), [*samples[1:].tolist(), None], strict=True):
            true = dict(zip(columns, stepper.read(list(columns.values())).tolist(), strict=True))
            known = {name: true[name] + deviation * rng.standard_normal() for name, deviation in sensors.items()}
            known |= estimate(time, dict(known), dict(laws.held)) if estimate else {}
            rows["plant"].append(true)
            rows["known"].append(known)
            for requirement, readings in watched.items():
                readings.append(stepper.read([requirement.gap, requirement.size]))
            if following is None:
                break
            began = clock.perf_counter()
            failures = laws.act(time, partial(_Readings, plant, known))
            seconds = clock.perf_counter() - began
            rows["steps"].append({"failed": bool(failures), "note": " ".join(failures), "seconds": seconds})
            rows["inputs"].append(dict(laws.held))
            rows["setpoints"].append({column: loop.aim for column, loop in loops.items()})
            moved = _inputs(plant, request.scenario, laws.held)
            if not failures and (idle := [name for name in unset if plant._one(name, "") not in moved]):
                raise InputError(f"Nothing sets {listing(idle)}. Give it in `conditions`, or let a controller move it.")
            stepper.advance(following, moved)
    tables = {name: pd.DataFrame(table, index=request.index[: len(table)]) for name, table in rows.items()}
    missed = [own.name for own, readings in watched.items() if is_missed(own, *np.array(readings).T)]
    doubts = _failures(tables["steps"]) + about_unmet(missed, "The plant")
    doubts += cast(Any, estimate).warnings if in_loop else []
    measured = {column: _own_name(plant, loop.measured) for column, loop in loops.items()}
    meanings = plant._meanings([*columns, *laws.held, request.index.name])
    return ClosedLoop(**tables, warnings=doubts, _measured=measured, _meanings=meanings)


class _Readings(dict[str, float]):
    """They answer to every name of a variable, such as a Port's."""

    def __init__(self, plant: Process, known: Mapping[str, float]) -> None:
        super().__init__(known)
        self._plant = plant

    def __missing__(self, name: str) -> float:
        members = self._plant._matches(name)
        if len(members) != 1 or members[0].name == name:
            raise KeyError(name)
        return self[members[0].name]

    def __contains__(self, name: object) -> bool:
        members = self._plant._matches(name)
        return super().__contains__(name) or (len(members) == 1 and super().__contains__(members[0].name))


def _failures(steps: pd.DataFrame) -> list[str]:
    notes = steps["note"][steps["failed"]]
    return [
        f"A controller failed in {len(notes)} of {counted(len(steps), 'step')}, and held its inputs. At {time:g}: "
        f"{note}"
        for time, note in notes.iloc[:1].items()
    ]


def _begin(controller: Any) -> Law:
    if not callable(getattr(controller, "begin", None)):
        raise InputError(
            f"`controllers` must be a po.PID, po.Linearizing, po.NMPC or a list of them, but holds {controller!r}."
        )
    return controller.begin()


def _own_name(plant: Process, name: str) -> str:
    """As in the tables, where `name` may be a Port's, or one that only an estimator knows."""
    members = plant._matches(name)
    return members[0].name if len(members) == 1 else name


def _by_column(plant: Process, loops: Sequence[Loop]) -> dict[str, Loop]:
    names = [_own_name(plant, loop.measured) for loop in loops]
    return {
        name if names.count(name) == 1 else f"{name} by {loop.control}": loop
        for name, loop in zip(names, loops, strict=True)
    }


def _require_no_inputs(plant: Process, scenario: Scenario, setpoints: Sequence[str]) -> None:
    for name in setpoints:
        if any(scenario.system.is_known(quantity) for quantity in plant._matches(name)):
            raise InputError(
                f"The set point {name!r} has the name of an input or a constant of the plant. Name it after the inner "
                "loop's measured variable, or give it a new name."
            )


def _sensors(plant: Process, sigma: Mapping[str, float] | None, columns: dict[str, Quantity]) -> dict[str, float]:
    if sigma is None:
        return dict.fromkeys(columns, 0.0)
    if not isinstance(sigma, Mapping):
        raise InputError(f"sigma must be a dict of standard deviations by name, but is {sigma!r}.")
    sensors = {}
    for quantity, deviation in plant._expand(sigma, "sigma").items():
        if finite_number(deviation, f"sigma[{quantity.name!r}]") < 0:
            raise InputError(f"sigma[{quantity.name!r}] must not be negative, but is {deviation}.")
        columns.setdefault(quantity.name, quantity)
        sensors[quantity.name] = float(deviation)
    return sensors


def _inputs(plant: Process, scenario: Scenario, held: Mapping[str, float]) -> dict[Quantity, float]:
    def cure(name: str) -> str:
        return f"If it is a set point, give an inner loop setpoint={name!r}."

    for name in held:
        try:
            for quantity in plant._find(name, "controllers"):
                require_settable(quantity, "controllers")
        except InputError as error:
            raise InputError(f"{error} {cure(name)}") from None
    inputs = plant._expand(held, "controllers")
    for quantity in inputs:
        require_flexible(scenario.system, quantity, "controllers")
        if quantity.role is Role.FREE and not scenario.system.is_known(quantity):
            raise InputError(
                f"controllers: the plant's equations determine {quantity.name!r}. Move an input instead. "
                f"{cure(quantity.name)}"
            )
    return inputs
