"""What a back end needs of a problem, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from polyopt.arrays import Floats, Indices

Pattern = tuple[Indices, Indices]  # rows and columns, sorted by column and then by row


class Program(Protocol):
    """Minimise objective(x) subject to constraints(x) = 0 and lower <= x <= upper."""

    start: Floats
    lower: Floats
    upper: Floats
    rows: int
    jacobian_pattern: Pattern
    hessian_pattern: Pattern  # the upper triangle

    def objective(self, x: Floats) -> float: ...
    def gradient(self, x: Floats) -> Floats: ...
    def constraints(self, x: Floats) -> Floats: ...
    def jacobian(self, x: Floats) -> Floats: ...
    def hessian(self, x: Floats, weight: float, multipliers: Floats) -> Floats: ...


@dataclass
class Outcome:
    x: Floats
    status: str  # IPOPT's name for it
    iterations: int
    multipliers: Floats  # of the constraints
    bound_multipliers: Floats  # positive at an upper bound, negative at a lower one

    @property
    def succeeded(self) -> bool:
        return self.status in ("Solve_Succeeded", "Solved_To_Acceptable_Level")


# Solves a program from its present start and bounds; an earlier outcome supplies multipliers.
Solver = Callable[[Outcome | None], Outcome]
