"""Errors that are correlated in time, as exp(-|dt| / time), within a column.

Each is then a share of the one before it, plus something new. So it takes one pass to separate the new parts.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from polyopt.arrays import Floats, Indices

UNDETERMINED = 1e-8  # an eigenvalue of the information, scaled to a diagonal of 1
MOST_ENTRIES = 2_000_000  # of the derivatives that an estimate takes into account


@dataclass(frozen=True)
class Series:
    """The readings of one column, in the order of time; or those of one output's curves, each along its abscissa."""

    name: str
    members: Indices
    gaps: Floats  # the time since the one before; infinite for the first
    is_estimated: bool = False  # its correlation time
    is_curve: bool = False

    def factors(self, time: float) -> tuple[Floats, Floats]:
        """The share of the error before that each one keeps, and the standard deviation of its new part."""
        return np.exp(-self.gaps / time), np.sqrt(-np.expm1(-2 * self.gaps / time))

    def separated(self, errors: Floats, time: float) -> Floats:
        """`errors` have a row for each reading, and unit variance. So have the new parts, which are independent."""
        kept, new = (factor.reshape(-1, *[1] * (errors.ndim - 1)) for factor in self.factors(time))
        own = errors[self.members]
        return (own - kept * np.roll(own, 1, axis=0)) / new


def separation(series: Sequence[Series], times: Mapping[str, float], count: int) -> sparse.csr_matrix:
    """`Series.separated` for all readings of a run, as a matrix."""
    diagonal, entries = np.ones(count), []
    for own in series:
        kept, new = own.factors(times[own.name])
        diagonal[own.members] = 1 / new
        entries.append(((-kept / new)[1:], own.members[1:], own.members[:-1]))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return (sparse.diags(diagonal) + sparse.csr_matrix((values, (rows, columns)), shape=(count, count))).tocsr()


class Evidence(NamedTuple):
    """What a fit shows of the errors of one series.

    Attributes:
        errors: Of all readings, in standard deviations.
        slopes: Their derivatives, in the directions that the data determine.
        others: The information on those from everything but this series.
        is_scaled: Whether the standard deviation is unknown too.
    """

    series: Series
    errors: Floats
    slopes: Floats
    others: Floats
    is_scaled: bool

    @classmethod
    def of(cls, series: Series, errors: Floats, slopes: Floats, others: Floats, is_scaled: bool) -> Evidence:
        """From derivatives in the unknowns. In other directions the information is rounding error, and rough."""
        whole = others + slopes[series.members].T @ slopes[series.members]
        norms = np.sqrt(whole.diagonal()).clip(min=1e-150)
        strengths, directions = np.linalg.eigh(whole / np.outer(norms, norms))
        kept = strengths > UNDETERMINED
        basis = directions[:, kept] / np.sqrt(strengths[kept]) / norms[:, None]
        return cls(series, errors, slopes @ basis, basis.T @ others @ basis, is_scaled)


def estimate_time(evidence: Evidence) -> tuple[float, float]:
    """By restricted maximum likelihood, which allows for what the unknowns absorb; and its standard error."""
    from scipy.optimize import minimize_scalar  # slow to import, and seldom needed

    series, errors, slopes, others, is_scaled = evidence

    def cost(log: float) -> float:
        time = np.exp(log)
        new, own = series.separated(errors, time), series.separated(slopes, time)
        sizes = np.linalg.eigvalsh(others + own.T @ own).clip(min=1e-300)
        squares = max(float(new @ new), 1e-300)
        misfit = max(len(new) - len(sizes), 1) * np.log(squares) if is_scaled else squares
        return float(misfit + 2 * np.log(series.factors(time)[1]).sum() + np.log(sizes).sum())

    gaps = series.gaps[np.isfinite(series.gaps)]
    trials = np.linspace(np.log(np.median(gaps) / 10), np.log(gaps.sum()), 25)
    best = int(np.argmin([cost(trial) for trial in trials]))
    around = (trials[max(best - 1, 0)], trials[min(best + 1, len(trials) - 1)])
    log = float(minimize_scalar(cost, bounds=around, method="bounded", options={"xatol": 1e-8}).x)
    bend = (cost(log + 0.05) - 2 * cost(log) + cost(log - 0.05)) / 0.05**2
    return float(np.exp(log)), float(np.exp(log) * np.sqrt(2 / bend)) if bend > 0 else np.nan
