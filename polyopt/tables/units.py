"""Convert between the units that people write and those of a model, with pint."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

from polyopt.errors import InputError
from polyopt.tables import spelling

_NUMBER_AND_UNIT = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")


@dataclass(frozen=True)
class Conversion:
    """A value becomes `factor * value + offset`, and a difference `factor * difference`."""

    factor: float = 1.0
    offset: float = 0.0

    def __call__(self, values: Any, *, difference: bool = False) -> Any:
        return self.factor * values + (0.0 if difference else self.offset)


@cache
def _registry() -> Any:
    import pint  # slow to import

    registry: Any = pint.UnitRegistry(on_redefinition="ignore")
    for definition in spelling.DEFINITIONS:
        registry.define(definition)
    return registry


@lru_cache(maxsize=4096)
def _parsed(text: str) -> Any:
    """None if pint does not know it."""
    if len(text) > 60:
        return None
    text = spelling.for_pint(text)
    if re.search(r"[\d)]\s*\*\*.*[\d)]\s*\*\*|\d{3}", text):  # pint would evaluate any power
        return None
    try:
        return _registry().parse_units(text)
    except Exception:  # pint's parser raises many kinds
        return None


def _readings(text: str) -> list[Any]:
    """As it is written, and then as it may be meant."""
    return [unit for own in (text, *spelling.other_readings(text)) if (unit := _parsed(own)) is not None]


def is_unit(text: str) -> bool:
    return bool(spelling.ambiguity(text) or _readings(text))


def are_alike(source: str, target: str) -> bool:
    wanted = _parsed(target)
    return wanted is not None and any(unit.dimensionality == wanted.dimensionality for unit in _readings(source))


def differ(one: str, other: str) -> bool:
    """Whether both are units, and a number changes between them."""
    if one == other or not (_readings(one) and _readings(other)):
        return False
    return not are_alike(one, other) or abs(conversion(one, other, "")(1.0) - 1) > 1e-12


def basis_of(unit: str, meaning: str) -> str | None:
    """Whether a share in the model is by mass, mole or volume, if it says so."""
    return spelling.basis_of_unit(unit) or spelling.basis_of_meaning(meaning)


def conversion(source: str, target: str, what: str, meaning: str = "") -> Conversion:
    """From the user's unit to the model's. Its `meaning` may tell that it is by mass, or a difference."""
    if source == target:
        return Conversion()
    if reason := spelling.ambiguity(source):
        raise InputError(f"{what}: {source!r} is ambiguous: {reason}.")
    given, needed = spelling.basis_of_unit(source), basis_of(target, meaning)
    if given and needed and given != needed:
        raise InputError(
            f"{what}: {source!r} is a share by {given}, but the model's is one by {needed}. Convert the values, or "
            f"give the model an Expression for the share by {given}."
        )
    wanted = _parsed(target)
    if wanted is None:
        raise InputError(f"{what}: the model's unit {target!r} is not known, so {source!r} cannot be converted to it.")
    known = _readings(source)
    if not known:
        raise InputError(f"{what}: {source!r} is not a known unit. Write it like 'degC', 'kg/h' or 'm3/(kmol s)'.")
    for unit in known:
        if unit.dimensionality == wanted.dimensionality:
            zero, one = (float(_registry().Quantity(x, unit).to(wanted).magnitude) for x in (0.0, 1e6))
            factor = (one - zero) / 1e6 * spelling.without_number(source)[0] / spelling.without_number(target)[0]
            if {"turns_per_minute"} & {str(unit), str(wanted)} and "radian" in f"{unit} {wanted}":
                factor *= (2 * math.pi) ** (1 if "radian" in str(wanted) else -1)
            return Conversion(float(f"{factor:.15g}"), 0.0 if spelling.is_difference(meaning) else zero)
    if "normal_" in str(known[0]):
        raise InputError(
            f"{what}: {source!r} is an amount of gas, but the model's unit is {target!r}. Convert the values with the "
            "gas's molar mass, or its temperature and pressure."
        )
    raise InputError(
        f"{what}: {source!r} has the dimension {known[0].dimensionality}, but the model's unit {target!r} has "
        f"{wanted.dimensionality}. Correct the unit or the name."
    )


def in_unit(value: float | str, target: str, what: str, *, difference: bool = False, meaning: str = "") -> float:
    """A number as it is, or a text such as "70 degC" in the model's unit."""
    if not isinstance(value, str):
        return value
    match = _NUMBER_AND_UNIT.fullmatch(value)
    if not match or match[2].startswith((",", ".")):
        raise InputError(
            f'{what} must be a number such as 0.5, or one with its unit such as "70 degC", but is {value!r}.'
        )
    if match[2] and not target:
        raise InputError(
            f"{what}: the model states no unit here, so {value!r} cannot be converted. Give a plain number."
        )
    return float(conversion(match[2] or target, target, what, meaning)(float(match[1]), difference=difference))
