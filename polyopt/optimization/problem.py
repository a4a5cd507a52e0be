"""Check an optimisation's arguments, and turn them into a first scenario."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from polyopt.arrays import Floats, bound, finite_number, positive_number, whole_number
from polyopt.errors import InputError, counted
from polyopt.optimization.goals import Limit, Summand, as_terms, read_limits, read_term
from polyopt.optimization.inputs import Bounds, Control, Objective
from polyopt.optimization.own import (
    held_values,
    own_limits,
    own_objective,
    own_rate_limit,
    require_coarse_stages,
    warn_of_idle_bounds,
)
from polyopt.process.events import listed_events, read_events
from polyopt.process.graph import Axis, Quantity, Ref, Role
from polyopt.process.process import Process, require_process
from polyopt.process.profile import Profile, Setting, as_setting, levels_of
from polyopt.process.scenario import (
    Conditions,
    known_for,
    make_scenario,
    read_conditions,
    require_settable,
)

SHORTEST = 1e-3  # of the start, for a duration or a stage that has no lower bound


@dataclass(eq=False)
class Knob:
    """A control, checked. The clock of a free duration is one too, with a value for each of its edges."""

    quantity: Quantity
    axis: Axis | None
    start: Setting
    lower: Floats
    upper: Floats
    control: Control = field(default_factory=Control)
    least_size: float = 0.0  # where the start is so small that nothing feels it

    @property
    def scale(self) -> float:
        width = float(np.max(self.upper - self.lower))
        size = float(np.abs(levels_of(self.start)).max()) or self.quantity.scale or 0.0
        size = max(size, self.least_size)
        # Bounds that are only a formality say nothing of the size.
        return width if 0 < width < math.inf and (not size or width < 100 * size) else size or 1.0


class RecipeProblem:
    def __init__(
        self,
        process: Process,
        controls: Mapping[str, Control],
        minimize: Objective | None,
        maximize: Objective | None,
        constraints: Mapping[str, Bounds] | None,
        path_constraints: Mapping[str, Bounds] | None,
        settings: Mapping[Quantity, Setting],
        duration: float | Control | None = None,
        stage_length: tuple[float | None, float | None] | None = None,
        events: object = None,
    ) -> None:
        self.process, self.events = process, listed_events(events)
        if not as_terms(minimize, "minimize") and not as_terms(maximize, "maximize"):
            minimize, maximize = own_objective(process)
        # Reported as the user asked, and minimised inside.
        self.sense = -1.0 if minimize is None else 1.0
        self.objective: list[Summand] = [
            summand
            for objective, name, sign in ((minimize, "minimize", 1.0), (maximize, "maximize", -1.0))
            for term in as_terms(objective, name)
            for summand in read_term(process, term, name, sign)
        ]
        self.limits: list[Limit] = read_limits(process, constraints, "constraints", path=False)
        self.limits += read_limits(process, path_constraints, "path_constraints", path=True)
        spans = self._spans(duration)
        self.knobs = read_knobs(process, controls, spans)
        for knob in self.knobs:
            if (knob.quantity.state or knob.quantity) in settings:
                raise InputError(f"{knob.quantity.name!r} is both in `controls` and in `conditions`. Keep one.")
        given = {**settings, **{knob.quantity.state or knob.quantity: knob.start for knob in self.knobs}}
        system = process._system(given)
        self.limits += own_limits(process, system, {knob.quantity: knob.control.ramp for knob in self.knobs})
        warn_of_idle_bounds(system, [knob.quantity for knob in self.knobs])
        formulas = [system.output([Ref(summand.quantity)]) for summand in self.summands]
        self.scenario = make_scenario(system, given, formulas, {}, "optimize", read_events(process, self.events))
        for knob in self.knobs:
            require_coarse_stages(self.scenario, knob.quantity, knob.control.stages)
        self.stage_length: tuple[float, float] | None = None
        if duration is not None or stage_length is not None:
            self._set_duration(spans, duration, stage_length)
        if not self.knobs:
            raise InputError("There is nothing to choose. Name an input or a constant in `controls`.")

    @property
    def summands(self) -> list[Summand]:
        return [*self.objective, *(summand for limit in self.limits for summand in limit.summands)]

    def _spans(self, duration: float | Control | None) -> dict[Axis, tuple[float, float]]:
        axes = self.process._axes
        if duration is None:
            return {axis: (axis.first, axis.last) for axis in axes}
        if len(axes) != 1:
            raise InputError(
                "`duration` needs a model with one ContinuousSet. Make a zone's length a constant of the model."
            )
        length = duration.start if isinstance(duration, Control) else duration
        length = axes[0].last - axes[0].first if length is None else positive_number(length, "duration")
        return {axes[0]: (axes[0].first, axes[0].first + length)}

    def _set_duration(
        self,
        spans: dict[Axis, tuple[float, float]],
        duration: float | Control | None,
        stage_length: object,
    ) -> None:
        if len(spans) != 1:
            raise InputError("`stage_length` needs a model with one ContinuousSet.")
        ((axis, (first, last)),) = spans.items()
        self.scenario = replace(self.scenario, spans=spans)
        is_free = isinstance(duration, Control) or stage_length is not None
        for sample in self.scenario.samples:
            if is_free or (sample.sample and sample.sample[1] > last):
                raise InputError(
                    f"The problem needs {sample.name}, so it takes no free or shorter duration, nor free stages."
                )
        if not is_free:
            return
        chosen = {knob.quantity for knob in self.knobs}
        timed = [
            repr(q.name) for q, own in self.scenario.settings.items() if isinstance(own, Profile) and q not in chosen
        ]
        timed += [f"the target of {s.quantity.name!r}" for s in self.objective if isinstance(s.target, Profile)]
        if timed:
            raise InputError(
                f"With a free duration or free stages no input or target can change at fixed times, but {timed[0]} "
                "does. Make it constant, or a control."
            )
        shortest = longest = last - first
        if isinstance(duration, Control):
            shortest, longest = _range(duration, np.array([last - first]), 0.0, math.inf, "duration")
            shortest = max(shortest, SHORTEST * (last - first))
        stages = 1 if stage_length is None else self._free_stages(stage_length, last - first, shortest, longest)
        edges = np.linspace(first, last, stages + 1)
        lower, upper = np.full(stages + 1, -math.inf), np.full(stages + 1, math.inf)
        lower[[0, -1]], upper[[0, -1]] = [first, first + shortest], [first, first + longest]
        clock = Profile(edges, edges, ramp=True)
        self.knobs.append(Knob(axis.position, axis, clock, lower, upper))
        self.scenario = self.scenario.changed({axis.position: clock})

    def _free_stages(self, stage_length: object, start: float, shortest: float, longest: float) -> int:
        counts = {knob.control.stages for knob in self.knobs} - {1}
        if len(counts) != 1:
            raise InputError(
                "`stage_length` frees the stages that the controls share: give them one number of stages above 1."
            )
        if not isinstance(stage_length, tuple | list) or len(stage_length) != 2:
            raise InputError(f"`stage_length` must be (shortest, longest), but is {stage_length!r}.")
        (stages,) = counts
        lower = max(bound(stage_length[0], 0.0, "The shortest stage"), SHORTEST * start / stages)
        upper = bound(stage_length[1], math.inf, "The longest stage")
        if lower >= upper or stages * lower > longest or stages * upper < shortest:
            raise InputError(
                f"{counted(stages, 'stage')} of {lower:g} to {upper:g} cannot make up the duration. Widen "
                "`stage_length`."
            )
        self.stage_length = (lower, upper)
        return stages

    @property
    def scales(self) -> Floats:
        """Of every value of every control."""
        return np.concatenate([np.full(len(knob.lower), knob.scale) for knob in self.knobs])

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        """Likewise."""
        return np.concatenate([k.lower for k in self.knobs]), np.concatenate([k.upper for k in self.knobs])

    def read_scenarios(self, scenarios: pd.DataFrame | None) -> list[dict[Quantity, Setting]]:
        """Each row's values, as changes to a scenario."""
        if scenarios is None:
            return []
        if not isinstance(scenarios, pd.DataFrame) or scenarios.empty:
            raise InputError("`scenarios` must be a DataFrame with a row of constants for each, as fit.sample() gives.")
        rows = [
            read_conditions(self.process, row, f"scenarios, row {label}", self.events)
            for label, row in scenarios.iterrows()
        ]
        system, chosen = self.scenario.system, {knob.quantity for knob in self.knobs}
        for quantity in map(known_for, rows[0]):
            used = quantity in system.knowns or quantity.state is None
            if quantity in chosen or not (system.is_known(quantity) and used):
                raise InputError(
                    f"scenarios: {quantity.name!r} must be a constant, an input or an initial value that is no "
                    "control. If the model gives it no value, put its nominal one in `conditions`."
                )
        return [{known_for(quantity): value for quantity, value in row.items()} for row in rows]


def read_knobs(
    process: Process, controls: Mapping[str, Control], spans: Mapping[Axis, tuple[float, float]]
) -> list[Knob]:
    if not isinstance(controls, Mapping) or not all(isinstance(control, Control) for control in controls.values()):
        raise InputError("`controls` must be a dict of po.Control by name, such as {'T': po.Control(340, 300, 400)}.")
    knobs = []
    for quantity, control in process._expand(controls, "controls", sets=True).items():
        if (limit := own_rate_limit(process, quantity)) is not None:
            control = replace(control, rate_limit=min(limit, control.rate_limit or math.inf))
        knobs.append(_knob(quantity, control, spans))
    return knobs


def _knob(quantity: Quantity, control: Control, spans: Mapping[Axis, tuple[float, float]]) -> Knob:
    subject = f"controls[{quantity.name!r}]"
    require_settable(quantity, "controls")
    stages = whole_number(control.stages, f"{subject}: stages", most=10_000)
    axis = None if quantity.derivative else quantity.axis or (next(iter(spans)) if len(spans) == 1 else None)
    if axis is None and (stages > 1 or control.ramp):
        raise InputError(f"{subject} has one value for the whole run, so it takes no stages or ramp.")
    start: Any = _own_start(quantity, control, subject) if control.start is None else control.start
    edges = np.linspace(*spans[axis], stages + 1) if axis else np.zeros(2)
    times = edges if control.ramp else edges[:-1]
    if isinstance(start, Sequence | np.ndarray) and not isinstance(start, str):
        values = np.array([finite_number(value, f"Each start value of {subject}") for value in start])
        if len(values) != len(times):
            raise InputError(f"{subject} needs one start value, or {len(times)}, but has {len(values)}.")
    else:
        guess = as_setting(start, f"The start of {subject}")
        middles = edges if control.ramp else (edges[:-1] + edges[1:]) / 2
        values = guess(middles) if isinstance(guess, Profile) else np.full(len(times), guess)
    lower, upper = _range(control, values, quantity.lower, quantity.upper, subject)
    if control.rate_limit is not None:
        positive_number(control.rate_limit, f"{subject}: rate_limit")
    if finite_number(control.move_penalty, f"{subject}: move_penalty") < 0:
        raise InputError(f"{subject}: move_penalty must not be negative, but is {control.move_penalty:g}.")
    if control.previous is not None:
        finite_number(control.previous, f"{subject}: previous")
    lowest, highest = np.full(len(times), lower), np.full(len(times), upper)
    for stage, value in held_values(quantity, edges, control.ramp, subject).items():
        values[stage] = lowest[stage] = highest[stage] = value
    if control.ramp and quantity.pinned and quantity.role is Role.FIXED:
        warnings.warn(
            f"{subject}: the ramp keeps the values at which the model fixes it at the ends of its set. To free them, "
            "unfix the Var or make it a Param.",
            stacklevel=2,
        )
    setting = Profile(times, values, ramp=control.ramp) if len(times) > 1 else float(values[0])
    return Knob(known_for(quantity), axis, setting, lowest, highest, control)


def _own_start(quantity: Quantity, control: Control, subject: str) -> Setting:
    """The model's value or, without one, the middle of the bounds, or 1."""
    lower, upper = _range(control, np.empty(0), quantity.lower, quantity.upper, subject)
    value = known_for(quantity).value
    if value is None:
        value = (lower + upper) / 2 if math.isfinite(upper - lower) else quantity.scale or 1.0
    return quantity.profile or min(max(value, lower), upper)


def _range(control: Control, start: Floats, lower: float, upper: float, subject: str) -> tuple[float, float]:
    lower = bound(control.lower, lower, f"The lower bound of {subject}")
    upper = bound(control.upper, upper, f"The upper bound of {subject}")
    if lower >= upper:
        raise InputError(
            f"{subject}: the lower bound {lower:g} is not below the upper bound {upper:g}. "
            "Swap them or, to hold it at one value, give that value instead of a Control."
        )
    for value in start[(start < lower) | (start > upper)][:1]:
        raise InputError(
            f"{subject}: the start {value:g} lies outside its bounds [{lower:g}, {upper:g}]. Move the start or the "
            "bounds."
        )
    return lower, upper


def read_settings(
    process: Process,
    conditions: Conditions | None,
    estimates: Any,
    controls: Mapping[str, Control],
    events: object = None,
) -> dict[Quantity, Setting]:
    """The conditions, over whatever a fit has estimated and no control sets."""
    settings = read_conditions(require_process(process), conditions, "conditions", listed_events(events))
    if estimates is None:
        return settings
    if not callable(getattr(estimates, "conditions", None)):
        raise InputError(f"`estimates` must be the result of po.fit, but is a {type(estimates).__name__}.")
    fitted = read_conditions(process, estimates.conditions(), "estimates", None)
    chosen = process._expand(controls, "controls", sets=True) if isinstance(controls, Mapping) else {}
    return {quantity: value for quantity, value in fitted.items() if quantity not in chosen} | settings
