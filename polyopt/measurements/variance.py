"""Estimate the size of the noise from the residuals, by maximum likelihood.

The parameters are fitted with the noise held, and the noise with the parameters held, in turn. While the
variance depends on measured values only, the point where both settle is the joint maximum.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import sparse, special

from polyopt.arrays import Floats, Indices
from polyopt.errors import InputError, SolveError, listing
from polyopt.measurements.noise import NOISE_FLOOR, Estimated
from polyopt.measurements.readings import Run

FIRST_GUESS = 0.1  # of the data's spread
POWERS = (0.0, 4.0)
CLIP = 1.5  # with a robust loss, no residual counts for more sigmas than this (Huber's proposal 2)
_CLIPPED_VARIANCE = float(special.chdtr(3, CLIP**2) + CLIP**2 * special.chdtrc(1, CLIP**2))


@dataclass(frozen=True)
class Law:
    """The variance is sigma^2 |value|^power."""

    form: str
    sigma: float
    std_error: float = np.nan
    power: float = 0.0
    power_std_error: float = np.nan
    collapsed: bool = False

    def __call__(self, values: Floats) -> Floats:
        return self.sigma * np.abs(values) ** (self.power / 2)


@dataclass
class NoiseEstimate:
    laws: dict[str, Law] = field(default_factory=dict)
    covariance: pd.DataFrame | None = None

    @property
    def unknowns(self) -> int:
        size = 0 if self.covariance is None else len(self.covariance)
        return sum(2 if law.form == "power" else 1 for law in self.laws.values()) + size * (size - 1) // 2


class Variances:
    """The readings of all runs, end to end, whose noise is unknown. It depends on `sizes`, or on their values."""

    def __init__(self, runs: Sequence[Run], sizes: Sequence[Floats] | None = None) -> None:
        self._runs = runs
        self._edges = np.cumsum([0] + [run.whitening.shape[0] for run in runs])
        groups: dict[Estimated, list[Indices]] = {}
        first = 0
        for readings in (readings for run in runs for readings in run.readings):
            if isinstance(readings.spec, Estimated):
                groups.setdefault(readings.spec, []).append(first + np.arange(len(readings)))
            first += len(readings)
        self._groups = {spec: np.concatenate(members) for spec, members in groups.items()}
        self._values = np.concatenate(sizes or [run.joined("values") for run in runs])

    def __bool__(self) -> bool:
        return bool(self._groups)

    def first_guess(self) -> tuple[list[Run], NoiseEstimate]:
        laws = {}
        for spec, members in self._groups.items():
            values, fewest = self._values[members], 5 if spec.form == "power" else 3
            if len(values) < fewest:
                raise InputError(
                    f"sigma[{spec.group!r}]: estimating it takes at least {fewest} measured values, but it has "
                    f"{len(values)}. Give it as a number."
                )
            if spec.form == "power" and np.ptp(np.abs(values)) == 0:
                raise InputError(f"sigma[{spec.group!r}]: the values are all alike, so they give no power law.")
            spread = float(np.median(np.abs(values - np.median(values))) or np.abs(values).max() or 1.0)
            size = 1.0 if spec.form in ("relative", "log") else spread
            laws[spec.group] = Law(spec.form, FIRST_GUESS * size, power=_first_power(spec.form))
        return self._weighted(NoiseEstimate(laws))

    def estimate(self, misfits: Floats, shares: Floats, robust: bool) -> tuple[list[Run], NoiseEstimate]:
        """`shares` tell how much of each value's variance is left in its misfit."""
        laws = {
            spec.group: _fit_law(spec.form, self._values[members], misfits[members], shares[members], robust)
            for spec, members in self._groups.items()
            if spec.form != "correlated"
        }
        names, table = self._occasions()
        if not names:
            return self._weighted(NoiseEstimate(laws))
        matrix = _covariance(np.where(table >= 0, misfits[table], np.nan), names) / shares[table[table >= 0]].mean()
        for name, variance, count in zip(names, np.diag(matrix), (table >= 0).sum(axis=0), strict=True):
            laws[name] = Law("correlated", np.sqrt(variance), np.sqrt(variance / (2 * count)))
        return self._weighted(NoiseEstimate(laws, pd.DataFrame(matrix, index=names, columns=names)))

    def _occasions(self) -> tuple[list[str], Indices]:
        """The correlated outputs, and for each row of a table their places among the readings; -1 for a blank."""
        groups = {spec.group: members for spec, members in self._groups.items() if spec.form == "correlated"}
        if not groups:
            return [], np.empty((0, 0), dtype=np.intp)
        rows = np.concatenate([run.joined("rows") for run in self._runs])
        keys = np.repeat(np.arange(len(self._runs)), np.diff(self._edges)) * (rows.max() + 1) + rows
        occasions = np.unique(keys[np.concatenate(list(groups.values()))])
        table = np.full((len(occasions), len(groups)), -1)
        for column, members in enumerate(groups.values()):
            table[np.searchsorted(occasions, keys[members]), column] = members
        return list(groups), table

    def _weighted(self, estimate: NoiseEstimate) -> tuple[list[Run], NoiseEstimate]:
        sigma = np.concatenate([run.joined("sigma") for run in self._runs])
        unknown = np.zeros(len(sigma), dtype=bool)
        for spec, members in self._groups.items():
            sigma[members], unknown[members] = estimate.laws[spec.group](self._values[members]), True
        given = sparse.diags(np.where(unknown, 0.0, 1.0)) @ sparse.block_diag(
            [run.whitening for run in self._runs], format="csr"
        )
        correlation = sparse.identity(len(sigma), format="csr")
        if estimate.covariance is not None:
            correlation = _correlation_factor(estimate.covariance.to_numpy(), self._occasions()[1], len(sigma))
        whitening = (given + sparse.diags(np.where(unknown, sigma, 0.0)) @ correlation).tocsr()
        whitening.eliminate_zeros()
        spans = [slice(*edges) for edges in zip(self._edges, self._edges[1:], strict=False)]
        runs = [run.changed(whitening[s, s], sigma=sigma[s]) for run, s in zip(self._runs, spans, strict=True)]
        return runs, estimate


def _first_power(form: str) -> float:
    return 2.0 if form == "relative" else 0.0


def _fit_law(form: str, values: Floats, misfits: Floats, shares: Floats, robust: bool) -> Law:
    from scipy.optimize import brentq  # slow to import, and seldom needed

    floor = NOISE_FLOOR * (1.0 if form in ("relative", "log") else float(np.sqrt(np.mean(values**2))) or 1.0)
    logs = np.log(np.abs(values)) / 2 if form in ("relative", "power") else np.zeros(len(values))
    count = max(float(shares.sum()), 1e-12)

    def excess(squares: Floats) -> Floats:
        """Of standardised squares over their expectation."""
        return (np.minimum(squares, CLIP**2 * shares) / _CLIPPED_VARIANCE if robust else squares) - shares

    def sigma_for(power: float) -> tuple[float, Floats]:
        squares = misfits**2 * np.exp(-2 * power * logs)
        variance = float(squares.sum() / count)
        if robust and variance > 0:
            balance = lambda shrink: excess(squares / (variance * np.exp(shrink))).sum()  # noqa: E731
            variance *= np.exp(brentq(balance, -100, 1) if balance(-100) > 0 else -100)
        return float(np.sqrt(variance)), squares / (variance or 1.0)

    def score(power: float) -> float:
        return float(excess(sigma_for(power)[1]) @ logs)

    power = _first_power(form)
    if form == "power":
        low, high = POWERS
        power = low if score(low) <= 0 else high if score(high) >= 0 else float(brentq(score, low, high))
    sigma = sigma_for(power)[0]
    if sigma * (np.exp(power * logs).max() if form == "power" else 1.0) < floor:
        return Law(form, floor, power=_first_power(form), collapsed=True)
    design = np.column_stack([np.ones(len(values)), logs] if form == "power" else [np.ones(len(values))])
    errors = np.sqrt(np.diag(np.linalg.pinv(2 * design.T @ (shares[:, None] * design))))
    return Law(form, sigma, sigma * errors[0], power, errors[1] if form == "power" else np.nan)


def _covariance(misfits: Floats, names: list[str]) -> Floats:
    """Of rows with mean zero. Blanks are filled in by expectation-maximisation."""
    present = np.isfinite(misfits)
    sizes = np.sqrt(np.nanmean(misfits**2, axis=0)).clip(min=1e-300)
    scaled, matrix = misfits / sizes, np.eye(len(names))
    patterns, pattern_of = np.unique(present, axis=0, return_inverse=True)
    sums = [(own := scaled[pattern_of.ravel() == i][:, seen]).T @ own for i, seen in enumerate(patterns)]
    for _ in range(2000):
        total = np.zeros_like(matrix)
        for seen, products, count in zip(patterns, sums, np.bincount(pattern_of.ravel()), strict=True):
            gain = np.linalg.solve(matrix[np.ix_(seen, seen)], matrix[seen]).T
            total += gain @ products @ gain.T + count * (matrix - gain @ matrix[seen])
        before, matrix = matrix, (total + total.T) / (2 * len(misfits))
        values, vectors = np.linalg.eigh(matrix)
        if values[0] < 1e-8:
            tied = [name for name, share in zip(names, vectors[:, 0], strict=True) if abs(share) > 0.01]
            raise SolveError(
                f"The residuals of {listing(tied)} are linearly dependent, so their covariance cannot be estimated. "
                "Drop a column that was computed from the others, as by a mass balance, or add rows."
            )
        if np.abs(matrix - before).max() < 1e-10:
            break
    return matrix * np.outer(sizes, sizes)


def _correlation_factor(covariance: Floats, table: Indices, count: int) -> sparse.csr_matrix:
    """Lower-triangular in the order of the readings, with rows of unit length."""
    sizes = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(sizes, sizes)
    alone = np.setdiff1d(np.arange(count), table)
    entries = [(alone, alone, np.ones(len(alone)))]
    orders = np.where(np.sort(table, axis=1) >= 0, np.argsort(table, axis=1), -1)
    patterns, pattern_of = np.unique(orders, axis=0, return_inverse=True)
    for number, pattern in enumerate(patterns):
        columns = pattern[pattern >= 0]
        places, (i, j) = table[pattern_of.ravel() == number][:, columns], np.tril_indices(len(columns))
        factor = np.linalg.cholesky(correlation[np.ix_(columns, columns)])
        entries.append((places[:, i].ravel(), places[:, j].ravel(), np.tile(factor[i, j], len(places))))
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_matrix((values, (rows, columns)), shape=(count, count))


def with_common_sigma(run: Run) -> Run:
    """A prior or a robust loss needs the size of the noise, so a fit without sigmas estimates one as it goes."""
    common = Estimated("all outputs", "constant")
    return replace(run, readings=[replace(readings, spec=common) for readings in run.readings])
