"""What the closed forms and the sampler share: their checked arguments, and the conversion in each tank."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from polyopt.arrays import MOST_PARTS, finite_number, positive_number, whole_number
from polyopt.errors import InputError


@dataclass(frozen=True)
class Train:
    """Stirred tanks in series, all alike but one. `branching` explains the fields."""

    tanks: int
    large_tank: int
    large_share: float
    conversion: float
    tau: float
    beta: float
    Cb: float
    Cs: float
    Mm: float

    def __post_init__(self) -> None:
        if whole_number(self.tanks, "tanks", most=MOST_PARTS) < whole_number(self.large_tank, "large_tank"):
            raise InputError(f"large_tank must be one of the tanks 1 to {self.tanks}, but is {self.large_tank}.")
        for name in ("large_share", "conversion"):
            if not 0 < finite_number(getattr(self, name), name) < 1:
                raise InputError(f"{name} must be a fraction between 0 and 1, but is {getattr(self, name):g}.")
        for name in ("tau", "beta", "Cb", "Cs"):
            if finite_number(getattr(self, name), name) < 0:
                raise InputError(f"{name} must not be negative, but is {getattr(self, name):g}.")
        if self.tau + self.beta == 0:
            raise InputError("With tau and beta both zero no chain ever ends. Make one of them positive.")
        positive_number(self.Mm, "Mm")

    def shares(self, large_share: Any) -> list[Any]:
        """Each tank's share of the total exposure, from a number or a Pyomo component."""
        if self.tanks == 1:
            return [1.0]
        small = (1 - large_share) / (self.tanks - 1)
        return [large_share if tank == self.large_tank else small for tank in range(1, self.tanks + 1)]

    def exposures(self) -> list[float]:
        """The xi of each tank that gives the final conversion."""
        shares, goal, total = self.shares(self.large_share), -math.log1p(-self.conversion), 0.0
        # The sum of log(1 + xi) is concave, so Newton's method climbs to the root without overshooting.
        while (gap := goal - math.fsum(math.log1p(share * total) for share in shares)) > 1e-14 * goal:
            total += gap / sum(share / (1 + share * total) for share in shares)
        return [share * total for share in shares]


def conversions(exposures: Iterable[Any]) -> list[Any]:
    """The conversion in each tank, from numbers or Pyomo expressions."""
    x, found = 0.0, []
    for xi in exposures:
        x = (x + xi) / (1 + xi)
        found.append(x)
    return found
