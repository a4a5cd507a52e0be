"""Array types, and checks of a user's plain values."""

import math
import numbers
import re
import sys
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from polyopt.errors import InputError

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Settings = TypeVar("Settings")
MOST_COUNT = 1_000_000
MOST_PARTS = 2_000  # of a built-in model, such as tanks or bins, each of which adds equations


def is_huge(value: object) -> bool:
    """Python's integers may be too large for a float, and even for printing."""
    return isinstance(value, int) and abs(value) > sys.float_info.max


def _shown(value: object) -> str:
    return "an integer of over 308 digits" if is_huge(value) else repr(value)


def finite_number(value: object, what: str) -> float:
    """Return `value` as a float, or explain that `what` must be one."""
    if isinstance(value, numbers.Real) and not is_huge(value) and math.isfinite(value):
        return float(value)
    raise InputError(f"{what} must be a finite number, but is {_shown(value)}.")


def positive_number(value: object, what: str) -> float:
    number = finite_number(value, what)
    if number <= 0:
        raise InputError(f"{what} must be positive, but is {number:g}.")
    return number


def whole_number(value: object, what: str, least: int = 1, most: float = MOST_COUNT) -> int:
    """`most` is far beyond ordinary use: it stops a slip of the finger from filling the memory, or running for days."""
    if not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{what} must be a whole number of at least {least}, but is {_shown(value)}.")
    if value > most:
        raise InputError(f"{what} may be at most {most:,}, but is {_shown(value)}. Lower it.")
    return int(value)


def seed_number(seed: object, what: str = "seed") -> int:
    return whole_number(seed, what, least=0, most=math.inf)


def seeded(seed: object, what: str = "seed") -> np.random.Generator:
    return np.random.default_rng(seed_number(seed, what))


def confidence_level(level: object) -> float:
    if not isinstance(level, int | float) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, but is {level!r}.")
    return level


def bound(value: object, absent: float, what: str) -> float:
    """A bound may be infinite, or None for `absent`."""
    if value is None:
        return absent
    return float(value) if isinstance(value, float) and math.isinf(value) else finite_number(value, what)


def optional(value: object, kind: type[Settings], name: str) -> Settings:
    """An argument that holds settings, or their defaults if it is None."""
    if value is not None and not isinstance(value, kind):
        raise InputError(f"`{name}` must be a po.{kind.__name__}, but is {value!r}.")
    return kind() if value is None else value


def limits(bounds: object, subject: str) -> tuple[float, float]:
    """A constraint's one value, or its (lower, upper)."""
    if not isinstance(bounds, tuple | list):
        return (finite_number(bounds, f"{subject}, if it is not (lower, upper),"),) * 2
    if len(bounds) != 2:
        raise InputError(f"{subject} must be one value or (lower, upper), with None for an open side.")
    lower, upper = bound(bounds[0], -math.inf, subject), bound(bounds[1], math.inf, subject)
    if lower > upper or not (math.isfinite(lower) or math.isfinite(upper)):
        raise InputError(
            f"{subject}: the bounds ({lower:g}, {upper:g}) are crossed, or both open. Give (lower, upper)."
        )
    return lower, upper


_CENSORED = re.compile(r"\s*(?:(<=?|\u2264)|>=?|\u2265)\s*(.+)")


def split_limit(cell: object) -> tuple[object, float]:
    """A cell without its sign; and -1 if the value lies below it, 1 if above, and else 0."""
    match = _CENSORED.fullmatch(cell) if isinstance(cell, str) else None
    return (match[2], -1.0 if match[1] else 1.0) if match else (cell, 0.0)
