"""Inputs that change along a run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from polyopt.arrays import Floats, Indices, finite_number
from polyopt.errors import InputError, counted

LONG = 500  # values, from which a profile counts as a log: too many for a step or an element of their own


class Profile:
    """An input's values at given times.

    Each value holds from its time to the next one, and the last one to the end of the run. With
    `ramp=True` straight lines join the values instead. In `conditions`, a dict or Series of
    values by time stands for a Profile of steps.

    Args:
        times: In the unit of the model's continuous set, in any order. The first must not lie after the run's start. A
            value from before it is what the initial conditions see, so a run can start at rest and then be stepped.
        values: One for each time, in the input's unit.
        ramp: Join them by straight lines.

    Raises:
        InputError: If a time is repeated, or a value is missing or no number.

    Examples:
        >>> po.Profile([0, 10], [340, 350])(5).tolist(), po.Profile([0, 10], [340, 350], ramp=True)(5).tolist()
        ([340.0], [345.0])
    """

    def __init__(
        self, times: Sequence[float] | Floats, values: Sequence[float] | Floats, *, ramp: bool = False
    ) -> None:
        positions, levels = _numbers(times, "Each time of a profile"), _numbers(values, "Each value of a profile")
        if not len(positions) or len(positions) != len(levels):
            raise InputError(
                f"A profile needs one value for each time, but has {counted(len(positions), 'time')} and "
                f"{counted(len(levels), 'value')}."
            )
        order = np.argsort(positions)
        self.times: Floats = positions[order]
        self.values: Floats = levels[order]
        self.ramp = ramp
        repeated = self.times[1:][np.diff(self.times) == 0]
        if len(repeated):
            raise InputError(f"A profile has two values at time {repeated[0]:g}. Keep one.")

    def __repr__(self) -> str:
        return f"Profile({self.times.tolist()}, {self.values.tolist()}, ramp={self.ramp})"

    def __call__(self, times: ArrayLike) -> Floats:
        """The input at these times. At a step it has its new value."""
        levels, weights = self._weights(np.atleast_1d(np.asarray(times, dtype=float)))
        return (self.values[levels] * weights).sum(axis=1)

    def _weights(self, times: Floats) -> tuple[Indices, Floats]:
        """For each time, which values make up the input, and their weights."""
        last = len(self.times) - 1
        level = np.clip(np.searchsorted(self.times, times, side="right") - 1, 0, last)
        if not self.ramp or not last:
            return level[:, None], np.ones((len(times), 1))
        level = np.minimum(level, last - 1)
        share = np.clip((times - self.times[level]) / (self.times[level + 1] - self.times[level]), 0.0, 1.0)
        return np.column_stack([level, level + 1]), np.column_stack([1 - share, share])


class Tabulated(Profile):
    """Of a function that is known only as far as its set goes."""

    def __init__(self, profile: Profile, name: str, reach: tuple[float, float]) -> None:
        super().__init__(profile.times, profile.values, ramp=profile.ramp)
        self._name, self._reach = name, reach

    def _weights(self, times: Floats) -> tuple[Indices, Floats]:
        first, last = self._reach
        if times.max(initial=last) > last + 1e-6 * (last - first):
            raise InputError(
                f"{self._name} is known only up to {last:g}, where its set ends, but is needed beyond. Lengthen the "
                "set, or write it with Pyomo's functions of time."
            )
        return super()._weights(times)


def _numbers(given: Sequence[float] | Floats, what: str) -> Floats:
    if isinstance(given, np.ndarray) and given.ndim == 1 and given.dtype.kind == "f" and np.isfinite(given).all():
        return given.astype(float)
    return np.array([finite_number(value, what) for value in given])


Setting = float | Profile


def levels_of(setting: Setting) -> Floats:
    return setting.values if isinstance(setting, Profile) else np.array([setting])


def as_setting(value: object, what: str) -> Setting:
    """A user's condition as a number or a Profile."""
    if isinstance(value, Profile):
        return value
    if isinstance(value, Mapping | pd.Series):
        try:
            return Profile(list(value.keys()), [level for _, level in value.items()])
        except InputError as error:
            raise InputError(f"{what}: {error}") from None
    return finite_number(value, what)
