"""`po.models.SEC`: the masses at which a trace is read, and the instrument's broadening."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from polyopt.arrays import Floats, finite_number, positive_number, whole_number
from polyopt.errors import InputError

MOST_MASSES = 200
NARROWEST, WIDEST = 0.6, 2.5  # of an adjustable broadening, as shares of the given one
LONGEST_SHIFT = 0.3
EMPTY = 1e-6  # of all polymer: with less in the window, the normalised trace fades out


@dataclass(frozen=True)
class SEC:
    """A size-exclusion chromatograph. With it, a model has the outputs `W[j]` and `trace[j]`, for j from 0.

    `W[j]` is dw/dlog10(M) at `masses[j]`, and has unit area over all masses. `trace[j]` has unit area over the
    window of `masses`, as a measured trace does.

    Attributes:
        masses: In g/mol, rising. 30 to 50 of them, evenly spaced in the logarithm, suit a fit.
        broadening: The standard deviation of the instrument's Gaussian, in log10(M).
        count: If it is given, `masses` are the window's two ends, and it gets so many evenly spaced ones.
        adjustable: Give the model the constants `broadening` and `shift`, so that a fit can estimate them. The first
            may go from 0.6 to 2.5 times its value, though in a scheme it falls no lower than 0.045. The second, up
            to 0.3 either way, is what the calibration adds to log10(M). It makes the model several times as large.

    Raises:
        InputError: If there are fewer than two masses or more than 200, or they do not rise.

    Examples:
        Chains that never end have Poisson's distribution, here about 50 units of 100 g/mol:

        >>> from polyopt.models import SEC, Scheme, Step, from_scheme
        >>> living = Scheme({"M": 100}, ["R"], [Step("propagation", "R + M -> R", 0.1)])
        >>> batch = from_scheme(living, charge={"M": 1, "R": 0.01}, sec=SEC([4000, 5000, 6500]))
        >>> po.simulate(batch, [693], outputs=["W"]).round(1).values.tolist()
        [[2.1, 5.0, 2.0]]
    """

    masses: Sequence[float]
    broadening: float = 0.05
    _: KW_ONLY
    count: int | None = None
    adjustable: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.masses, str) or not np.iterable(self.masses) or not 2 <= len(self.masses) <= MOST_MASSES:
            raise InputError(
                f"SEC: `masses` must be a list of 2 to {MOST_MASSES} molar masses. Thin a trace to about 40."
            )
        masses = tuple(positive_number(mass, "SEC: each of `masses`") for mass in self.masses)
        if (np.diff(masses) <= 0).any():
            raise InputError("SEC: `masses` must rise. Sort them, and keep each once.")
        if not 0.01 <= finite_number(self.broadening, "SEC: broadening") <= 0.5:
            raise InputError(f"SEC: broadening is in log10(M), from 0.01 to 0.5, but is {self.broadening:g}. Try 0.05.")
        if self.count is not None and len(masses) != whole_number(self.count, "SEC: count", least=2, most=MOST_MASSES):
            if len(masses) != 2:
                raise InputError("SEC: with a `count`, `masses` must be the two ends of the window.")
            masses = tuple(np.geomspace(*masses, self.count).tolist())
        object.__setattr__(self, "masses", masses)

    @property
    def _logs(self) -> Floats:
        return np.log10(self.masses)


def areas(logs: Floats) -> Floats:
    """The weights of the trapezoidal rule, by which a model's trace and a measured one are both normalised."""
    halves = np.diff(logs) / 2
    return np.append(halves, 0.0) + np.append(0.0, halves)


def add_adjustments(sec: SEC, add: Callable[[str, Any], Any], narrowest: float) -> tuple[Any, Any]:
    """The broadening and the shift: numbers, or constants of the model."""
    if not sec.adjustable:
        return sec.broadening, 0.0
    ranges = {
        "broadening": (sec.broadening, narrowest, WIDEST * sec.broadening, "Standard deviation of"),
        "shift": (0.0, -LONGEST_SHIFT, LONGEST_SHIFT, "Calibration's addition to"),
    }
    constants = []
    for name, (value, lower, upper, meaning) in ranges.items():
        constants.append(
            add(name, pyo.Var(initialize=value, bounds=(lower, upper), doc=f"{meaning} log10(M) in SEC [-]"))
        )
        constants[-1].fix()
    return constants[0], constants[1]


def mark_as_curves(m: Any, sec: SEC, outputs: Sequence[Any]) -> None:
    """Say where each member lies, by its last index."""
    m.abscissa = pyo.Suffix()
    for output in outputs:
        for index, member in output.items():
            m.abscissa[member] = math.log10(sec.masses[index[-1] if isinstance(index, tuple) else index])
