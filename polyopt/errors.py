"""The errors that polyopt raises for its users."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping
from typing import Any


class PolyoptError(Exception):
    """Base of every error meant for users.

    Examples:
        >>> try:
        ...     po.models.mma("Q")
        ... except po.PolyoptError as error:
        ...     print(type(error).__name__)
        InputError
    """


class ModelError(PolyoptError):
    """The Pyomo block cannot be used as it is written.

    Examples:
        >>> m = pyo.ConcreteModel()
        >>> m.x, m.y = pyo.Var(), pyo.Var()
        >>> m.balance = pyo.Constraint(expr=m.x + m.y == 1)
        >>> po.simulate(po.Process(m))  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        polyopt.errors.ModelError: ...Under-specified: x, y, with only balance to determine them...
    """


class InputError(PolyoptError):
    """An argument, table or file is wrong.

    Examples:
        >>> po.models.acrylamide("constnt")
        Traceback (most recent call last):
        polyopt.errors.InputError: acrylamide: `recipe` cannot be 'constnt'. Did you mean 'constant'?
    """


class SolveError(PolyoptError):
    """A simulation or optimisation failed.

    Attributes:
        last_iterate: The unknowns by name, where the solver stopped. They are not a result.

    Examples:
        >>> po.simulate(po.models.branching(Cs=0, Cb=0.001), conditions={"Cb": 1})  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        polyopt.errors.SolveError: ...Pw_must_not_diverge_in_tank...
    """

    def __init__(self, message: str, last_iterate: Mapping[str, float] | None = None) -> None:
        super().__init__(message)
        self.last_iterate = dict(last_iterate or {})


class InfeasibleError(SolveError):
    """No policy that meets the constraints was found.

    Attributes:
        nearest: A DataFrame of the conflicting constraints at the best compromise: name, kind, side, bound, value
            and relative violation.

    Examples:
        >>> free = {"conversion": po.Control(lower=0.1, upper=0.3)}
        >>> try:
        ...     po.optimize(po.models.branching(), free, maximize="Pn", constraints={"rho": (0.1, None)})
        ... except po.InfeasibleError as error:
        ...     print(error.nearest["name"].tolist())
        ['rho']
    """

    def __init__(self, message: str, last_iterate: Mapping[str, float] | None = None, nearest: Any = None) -> None:
        super().__init__(message, last_iterate)
        self.nearest = nearest


def suggest(name: object, known: Iterable[str]) -> str:
    """Return a sentence that offers the valid names nearest to a wrong one."""
    names = list(dict.fromkeys(known))
    wrong = str(name).lower()
    folded = {candidate.lower(): candidate for candidate in names}
    near = [folded[match] for match in difflib.get_close_matches(wrong, folded, n=3)]
    if near:
        return f"Did you mean {' or '.join(map(repr, near))}?"
    return f"Valid names: {listing(names, 20)}."


def listing(names: Iterable[str], most: int = 10) -> str:
    """Join names for a message, and cut a long list short."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def counted(count: float, noun: str, plural: str | None = None) -> str:
    """A number and its noun, as in "1 row" and "1,200 rows". Give the plural if it takes more than an s."""
    return f"{int(count):,} {noun if count == 1 else plural or noun + 's'}"
