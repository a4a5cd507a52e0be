"""A study's names and numbers, checked against the model and brought into its units."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from polyopt.arrays import positive_number
from polyopt.errors import InputError
from polyopt.measurements.sigma import Sigma, UnknownSigma
from polyopt.optimization.inputs import Bounds
from polyopt.process.events import Event
from polyopt.process.process import Process
from polyopt.process.profile import Profile
from polyopt.study import schema
from polyopt.tables.units import in_unit


class Values:
    """Each method takes a part of the study, the model's name that it is for, and its key's path."""

    def __init__(self, process: Process, others: Iterable[Process] = ()) -> None:
        """A name may be known only to one of the `others`, which are the models of some data."""
        self._processes = [process, *others]
        self.axis = process._axes[0].local_name if process._axes else None

    def each(self, table: Mapping[str, Any], read: Callable[[Any, str, str], Any], path: str) -> dict[str, Any]:
        for name in table:
            self.unit(name, path)
        return {name: read(entry, name, f"{path}.{name}") for name, entry in table.items()}

    def unit(self, name: str | None, path: str) -> str:
        return self._labels(name, path)[0]

    def _labels(self, name: str | None, path: str) -> tuple[str, str]:
        """The unit, and the meaning."""
        process = next((own for own in self._processes if own._matches(name)), self._processes[0])
        return ((quantity := process._outputs(name, path)[0]).unit, quantity.doc) if name else ("", "")

    def number(self, value: Any, name: str | None, path: str, difference: bool = False) -> Any:
        if value is None:
            return None
        unit, meaning = self._labels(name, path)
        return in_unit(value, unit, path, difference=difference, meaning=meaning)

    def time(self, value: Any, path: str) -> Any:
        return self.number(value, self.axis, path)

    def seconds(self, value: Any, path: str) -> float | None:
        return None if value is None else positive_number(in_unit(value, "s", path), path)

    def levels(self, setting: schema.SettingKeys, name: str, path: str) -> Any:
        """A number, a list or a profile."""
        values = [self.number(value, name, path) for value in setting.values]
        if setting.times is None:
            return values[0] if len(values) == 1 else values
        try:
            return Profile([self.time(time, f"{path}.times") for time in setting.times], values, ramp=setting.ramp)
        except InputError as error:
            raise InputError(str(error) if str(error).startswith(path) else f"{path}: {error}") from error

    def setting(self, setting: schema.SettingKeys, name: str, path: str) -> float | Profile:
        if setting.times is None and len(setting.values) != 1:
            raise InputError(f"{path}: a profile needs times, as in {{ times = [0, 30], values = [1, 2] }}.")
        return self.levels(setting, name, path)

    def sigma(self, noise: schema.NoiseKeys, name: str, path: str) -> float | Sigma | UnknownSigma:
        plain, given = noise.plain, noise.model_fields_set - {"correlation_time", "correlation_length"}
        time = noise.correlation_time
        time = time if time == "unknown" else self.number(time, self.axis, f"{path}.correlation_time", difference=True)
        if plain == "unknown" or "unknown" in given or "local" in given:
            if given - {"unknown", "local"} and plain != "unknown":
                raise InputError(f"{path}: a sigma is either unknown or given. Keep one of the two.")
            return UnknownSigma(
                noise.unknown or "constant",
                local=noise.local,
                correlation_time=time,
                correlation_length=noise.correlation_length,
            )
        if plain is not None and len(noise.model_fields_set) > 1:
            raise InputError(f"{path}: beside other keys, give the size as `absolute`, `relative` or `log`.")
        if isinstance(plain, str) and plain.strip().endswith("%"):
            if self.unit(name, path) in ("", "-", "%"):
                raise InputError(
                    f"{path}: {plain!r} of a share may be absolute or relative. Say which, as in "
                    f'{{ relative = "{plain}" }}.'
                )
            return Sigma(relative=in_unit(plain, "-", path))
        if plain is not None:
            return self.number(plain, name, path, difference=True)
        relative = None if noise.relative is None else in_unit(noise.relative, "-", f"{path}.relative")
        absolute = self.number(noise.absolute, name, f"{path}.absolute", difference=True)
        return Sigma(
            absolute=absolute,
            relative=relative,
            log=noise.log,
            of_prediction=noise.of_prediction,
            correlation_time=time,
            correlation_length=noise.correlation_length,
        )

    def events(self, events: Sequence[schema.EventKeys], path: str) -> list[Event]:
        def amount(value: Any, name: str | None, place: str, difference: bool) -> float | str:
            if isinstance(value, str) and value[:1].isalpha():
                return self._processes[0]._one(value, place).name
            return in_unit(value, self.unit(name, place) if name else "-", place, difference=difference)

        found = []
        for i, event in enumerate(events, 1):
            place = f"{path}[{i}]"
            add = self.each(event.add, lambda value, name, at: amount(value, name, at, True), f"{place}.add")
            multiply = self.each(
                event.multiply, lambda value, _, at: amount(value, None, at, True), f"{place}.multiply"
            )
            if not add and not multiply:
                raise InputError(f"{place} changes nothing. Give `add` or `multiply`, as in add = {{ I = 0.01 }}.")
            found.append(Event(amount(event.time, self.axis, f"{place}.time", False), add=add, multiply=multiply))
        return found

    def ends(self, entry: Any, name: str | None, path: str) -> list[Any]:
        ends = [self.number(getattr(entry, side), name, f"{path}.{side}") for side in ("lower", "upper")]
        return [None if end is not None and math.isinf(end) else end for end in ends]

    def belief(self, belief: schema.BeliefKeys, name: str, path: str) -> tuple[float, float]:
        return self.number(belief.mean, name, f"{path}.mean"), self.number(belief.std, name, f"{path}.std", True)

    def bounds(self, limits: schema.RangeKeys, name: str | None, path: str) -> Bounds:
        if (limits.value is None) == (limits.lower is None and limits.upper is None):
            raise InputError(f"{path} must be one value, or a table with `lower`, `upper` or both.")
        lower, upper = self.ends(limits, name, path)
        return (lower, upper) if limits.value is None else self.number(limits.value, name, path)
