"""Objective terms and constraints, resolved against a model."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from polyopt.arrays import finite_number, limits
from polyopt.errors import InputError, counted, listing
from polyopt.optimization.inputs import Bounds, Objective, Term
from polyopt.process.graph import Axis, Quantity
from polyopt.process.process import Process, at_outlet
from polyopt.process.profile import Profile, Setting, as_setting, levels_of


@dataclass(eq=False)
class Summand:
    """A quantity, or its squared deviation from a target."""

    quantity: Quantity
    axis: Axis | None  # along which it is read
    weight: float = 1.0
    target: Setting | None = None
    relative: bool = False
    integral: bool = False


@dataclass(eq=False)
class Limit:
    """Bounds on a sum at the end of the run or, along a path, on each summand at every point."""

    name: str
    summands: list[Summand]
    lower: float
    upper: float
    path: bool = False
    size: float = 0.0  # what a violation is relative to where the bound is zero; set from the first simulation
    measure: Quantity | None = None  # that gives the size, if it is one of the model's own conditions

    def reference(self, value: float) -> float:
        return abs(value) if value else self.size or 1.0

    @property
    def scale(self) -> float:
        return min(self.reference(value) for value in (self.lower, self.upper) if math.isfinite(value))

    @property
    def sides(self) -> list[tuple[str, float, float]]:
        """Name, bound, and the sign of a violation of it."""
        sides = [("lower", self.lower, -1.0), ("upper", self.upper, 1.0)]
        return [side for side in sides if math.isfinite(side[1])]


def reading_axis(process: Process, quantity: Quantity) -> Axis | None:
    """A scalar is read along the only axis, as it may hold a constant that has been given a profile."""
    return quantity.axis or (process._axes[0] if len(process._axes) == 1 else None)


def as_terms(objective: Objective | None, context: str) -> list[Term]:
    items = [] if objective is None else list(objective) if isinstance(objective, list | tuple) else [objective]
    terms = [Term(item) if isinstance(item, str) else item for item in items]
    if not all(isinstance(term, Term) for term in terms):
        raise InputError(f"`{context}` must be a name, a po.Term or a list of them, but is {objective!r}.")
    return terms  # type: ignore[return-value]


def read_term(process: Process, term: Term, context: str, sign: float = 1.0) -> list[Summand]:
    subject = f"{context}: the term {term.name!r}"
    members = process._outputs(term.name, context)
    members = members if term.integral else at_outlet(members)
    weight = sign * finite_number(term.weight, f"The weight of {subject}")
    targets: list[Setting | None] = [None] * len(members)
    if isinstance(term.target, Sequence | np.ndarray) or (hasattr(term.target, "index") and not term.integral):
        targets = [
            finite_number(value, f"Each target of {subject}") for value in np.ravel(np.asarray(term.target)).tolist()
        ]
        if len(targets) != len(members):
            raise InputError(
                f"{subject} has {counted(len(targets), 'target')} for the {counted(len(members), 'value')} "
                f"{listing(q.name for q in members)}."
            )
    elif term.target is not None:
        targets = [as_setting(term.target, f"The target of {subject}")] * len(members)
    for target in targets:
        if isinstance(target, Profile) and not term.integral:
            raise InputError(f"{subject} has a profile as its target. Add integral=True to track it.")
        if term.relative and (target is None or not np.all(levels_of(target))):
            raise InputError(f"{subject} is relative, so it needs a target that is not zero.")
    summands = [
        Summand(quantity, reading_axis(process, quantity), weight, target, term.relative, term.integral)
        for quantity, target in zip(members, targets, strict=True)
    ]
    if term.integral and any(summand.axis is None for summand in summands):
        raise InputError(f"{subject} is an integral, but {term.name!r} does not run along a ContinuousSet.")
    return summands


def read_limits(process: Process, named: Mapping[str, Bounds] | None, context: str, path: bool) -> list[Limit]:
    if named is not None and not isinstance(named, Mapping):
        raise InputError(f"`{context}` must be a dict of (lower, upper) by name, but is {named!r}.")
    found = []
    for name, bounds in (named or {}).items():
        lower, upper = limits(bounds, f"{context}[{name!r}]")
        members = process._outputs(name, context)
        if path and lower == upper:
            raise InputError(f"{context}[{name!r}] needs a range. To follow a value, track it with a po.Term.")
        groups = (
            [members] if path and len({q.axis for q in members}) == len(members) else [[q] for q in at_outlet(members)]
        )
        for group in groups:
            summands = [Summand(quantity, reading_axis(process, quantity)) for quantity in group]
            along = path and all(summand.axis for summand in summands)
            found.append(Limit(name if len(groups) == 1 else group[0].name, summands, lower, upper, along))
    return found
