"""A sampled PID controller that corrects a recipe."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from polyopt.arrays import bound, finite_number, positive_number
from polyopt.errors import InputError, suggest
from polyopt.process.profile import Profile, Setting, as_setting

# Given the time and what is known of the plant, the inputs to hold until the next sample.
Law = Callable[[float, Mapping[str, float]], Mapping[str, float]]


@dataclass(frozen=True)
class PID:
    """control = recipe + gain (e + integral of e / integral_time + derivative_time de/dt), e = setpoint - measured.

    The integral stands still while it would push the control further beyond a bound. The derivative
    ignores changes of the setpoint.

    Attributes:
        measured: The name of the variable to hold at the setpoint.
        control: The name of the input to move.
        gain: Positive if raising the control raises the measured variable.
        setpoint: A number or a profile.
        recipe: The control's value without feedback: a number or a profile.
        integral_time: None for no integral action.
        start: The time from which feedback acts; before it the recipe runs alone.
    """

    measured: str
    control: str
    gain: float
    _: KW_ONLY
    setpoint: Any
    recipe: Any
    integral_time: float | None = None
    derivative_time: float = 0.0
    lower: float | None = None
    upper: float | None = None
    start: float | None = None

    def begin(self) -> Law:
        """A control law with a fresh memory."""
        subject = f"The PID for {self.control!r}"
        setpoint, recipe = (
            as_setting(self.setpoint, f"{subject}: setpoint"),
            as_setting(self.recipe, f"{subject}: recipe"),
        )
        gain, lead = (
            finite_number(self.gain, f"{subject}: gain"),
            finite_number(self.derivative_time, f"{subject}: derivative_time"),
        )
        reset = (
            math.inf if self.integral_time is None else positive_number(self.integral_time, f"{subject}: integral_time")
        )
        lower, upper = (
            bound(self.lower, -math.inf, f"{subject}: lower"),
            bound(self.upper, math.inf, f"{subject}: upper"),
        )
        start = bound(self.start, -math.inf, f"{subject}: start")
        if lower >= upper:
            raise InputError(f"{subject}: the lower bound {lower:g} is not below the upper bound {upper:g}.")
        integral = 0.0
        earlier: tuple[float, float] | None = None  # the last sample's time and value

        def law(time: float, known: Mapping[str, float]) -> dict[str, float]:
            nonlocal integral, earlier
            if self.measured not in known:
                raise InputError(
                    f"{subject} needs {self.measured!r}, which is not measured. {suggest(self.measured, known)}"
                )
            value, command = known[self.measured], _at(recipe, time)
            if time >= start and math.isfinite(value):
                error, interval = _at(setpoint, time) - value, time - earlier[0] if earlier else 0.0
                slope = (value - earlier[1]) / interval if earlier else 0.0
                command += gain * (error + integral / reset - lead * slope)
                push = gain * error * interval / reset
                if not ((push > 0 and command + push > upper) or (push < 0 and command + push < lower)):
                    integral += error * interval
                command += push
            earlier = (time, value) if math.isfinite(value) else None
            return {self.control: float(np.clip(command, lower, upper))}

        return law


def _at(setting: Setting, time: float) -> float:
    return float(setting(time)[0]) if isinstance(setting, Profile) else setting
