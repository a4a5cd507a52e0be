"""From a distribution's generating function at some complex points to its SEC trace, by one constant matrix.

With n in units of one mass, U(s) = sum P_n (1 - exp(-s n)) / s over the first moment is the weight average of
B(n) = (1 - exp(-s n)) / (s n). A Gaussian in log n is fitted by a sum of those, and so its average by the same sum.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from polyopt.arrays import Floats
from polyopt.errors import InputError
from polyopt.models.sec.detector import LONGEST_SHIFT, NARROWEST, SEC, WIDEST

ERROR = 0.0035  # of a peak, which leaves room below 0.5 % for the solvers
COUNTS = range(16, 97, 4)
ANGLE = np.radians(80)
RIDGE = 1e-4
LENGTHS, FARTHEST = 1200, 100  # at which the Gaussians are fitted, up to so many times the window's end
MOST_NODES = 400
SHARPEST = 0.045  # the least broadening that nearly any window allows
Weights = Callable[[Floats], Floats]  # of a distribution, at some lengths


@dataclass(frozen=True)
class Inversion:
    """The trace at `nodes` is `matrix @ (1, Re U / m1, Im U / m1)`, broadened by `width`.

    Attributes:
        nodes: In log10 of the mass. For an adjustable detector they are a fine grid, on which the rest is done.
    """

    points: np.ndarray
    matrix: Floats
    nodes: Floats
    width: float


def least_broadening(sec: SEC) -> float:
    return max(NARROWEST * sec.broadening, min(sec.broadening, SHARPEST)) if sec.adjustable else sec.broadening


def inversion(sec: SEC, unit: float, is_whole: bool, others: Sequence[Weights] = ()) -> Inversion:
    """With the fewest points that give narrow and broad peaks anywhere, and the `others`, to within `ERROR`.

    Growth at any rates gives a mixture of Poisson distributions, so none is narrower than those.

    Args:
        is_whole: Whether all lengths are whole numbers of the `unit`, which is a molar mass.
    """
    shifts = np.array([-LONGEST_SHIFT, 0.0, LONGEST_SHIFT] if sec.adjustable else [0.0])
    narrowest = least_broadening(sec)
    checked = (sec._logs[:, None] + shifts).ravel() - np.log10(unit)
    low, high = 10 ** checked.min(), 10 ** checked.max()
    if high < 2:
        raise InputError(f"SEC: the masses end below two units of {unit:g} g/mol. Give them in g/mol.")
    lengths = np.geomspace(1, FARTHEST * high, LENGTHS)
    lengths = np.unique(lengths.round()) if is_whole else lengths
    trials, peaks = _trials(lengths, high, narrowest, others)
    exact = trials @ _gaussians(lengths, checked, narrowest)
    fastest = min(2.8 / (narrowest * np.log(10) * max(low, 1)), 3.0 if is_whole else np.inf)
    for count in COUNTS:
        points = np.geomspace(0.7 / high, fastest, count) * np.exp(1j * ANGLE)
        basis, solve = _fitter(lengths, points)
        errors = trials @ basis @ solve(_gaussians(lengths, checked, narrowest)) - exact
        if (np.abs(errors).max(axis=1) <= ERROR * peaks).all():
            nodes, width = _nodes(sec, narrowest)
            return Inversion(points, solve(_gaussians(lengths, nodes - np.log10(unit), width)).T, nodes, width)
    raise InputError(
        f"SEC: {COUNTS[-1]} points cannot give a trace from {sec.masses[0]:g} to {sec.masses[-1]:g} g/mol at a "
        f"broadening of {narrowest:.3g} to 0.5 % of its peak. Raise the broadening to "
        f"{max(SHARPEST, 1.5 * narrowest):.3g}, or narrow the window."
    )


def _nodes(sec: SEC, narrowest: float) -> tuple[Floats, float]:
    """Two Gaussians in turn make a wider one. On a grid as fine as the narrower of them, that holds to 1e-4."""
    if not sec.adjustable:
        return sec._logs, sec.broadening
    width, reach = narrowest / np.sqrt(2), LONGEST_SHIFT + 4 * WIDEST * sec.broadening
    nodes = np.arange(sec._logs[0] - reach, sec._logs[-1] + reach, width)
    if len(nodes) > MOST_NODES:
        raise InputError("SEC: the window is too wide to adjust so small a broadening. Narrow it, or raise that.")
    return nodes, float(width)


def _gaussians(lengths: Floats, places: Floats, width: float) -> Floats:
    return np.exp(-0.5 * ((places - np.log10(lengths)[:, None]) / width) ** 2) / (width * np.sqrt(2 * np.pi))


def _fitter(lengths: Floats, points: np.ndarray) -> tuple[Floats, Callable[[Floats], Floats]]:
    """The basis, and a ridge regression on it that weighs each decade alike."""
    products = np.outer(lengths, points)
    averages = -np.expm1(-products) / products
    basis = np.hstack([np.ones((len(lengths), 1)), averages.real, averages.imag])
    weights = np.sqrt(np.gradient(np.log(lengths)))[:, None]
    left, sizes, right = np.linalg.svd(weights * basis, full_matrices=False)
    return basis, lambda targets: right.T @ ((sizes / (sizes**2 + RIDGE**2))[:, None] * (left.T @ (weights * targets)))


def _trials(lengths: Floats, high: float, width: float, others: Sequence[Weights]) -> tuple[Floats, Floats]:
    """Distributions by weight, in rows; and the height of each one's peak."""
    means, spacing = np.geomspace(1, 10 * high, 120)[:, None], np.gradient(lengths)
    poisson = lengths * np.log(means) - special.gammaln(lengths)
    flory = np.log(lengths) - lengths / means
    rows = np.vstack([np.exp(own - own.max(axis=1, keepdims=True)) * spacing for own in (poisson, flory)])
    rows = np.vstack([rows, *(weights(lengths) for weights in others)])
    rows /= rows.sum(axis=1, keepdims=True)
    logs = np.log10(lengths)
    variances = (rows @ logs**2 - (rows @ logs) ** 2).clip(min=0.0)
    return rows, 1 / np.sqrt(2 * np.pi * (width**2 + variances))
