"""What the methods that correct only some variables share."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from polyopt.arrays import Floats, Indices
from polyopt.errors import InputError, suggest
from polyopt.tracking.interfaces import Model

REACH = 0.9  # the share of the way to a bound that one correction may go


def places(names: object, tracked: Sequence[str], context: str) -> Indices:
    """Where these are among the tracked variables. An indexed component's name stands for all its members."""
    wanted = [names] if isinstance(names, str) else list(names) if isinstance(names, Iterable) else []
    if not wanted:
        raise InputError(f"{context} must name at least one state or tracked constant, but is {names!r}.")
    found: list[int] = []
    for name in wanted:
        members = [i for i, own in enumerate(tracked) if name in (own, own.rpartition("[")[0] or own)]
        if not members:
            raise InputError(
                f"{context}: {name!r} is neither a state nor a tracked constant. A constant is tracked once `prior` "
                f"names it. {suggest(name, tracked)}"
            )
        if set(members) & set(found):
            raise InputError(f"{context} names {name!r} twice. Keep one.")
        found += members
    return np.array(found, dtype=np.intp)


def within_bounds(model: Model, x: Floats, change: Floats) -> Floats:
    """x + change, stopping short of the bounds, on which a model is often undefined."""
    return x + change.clip(REACH * np.minimum(model.lower - x, 0.0), REACH * np.maximum(model.upper - x, 0.0))
