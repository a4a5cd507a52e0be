"""The scatter of an estimate where the weights of a fit are not simply right.

An estimate moves with each weighted value by its influence. Its variance is the sum of the squared influences, each
times a factor for that value's group: an unbiased variance where the sigma is estimated, and Huber's ratio under a
robust loss. Satterthwaite's rule then gives each estimate its own degrees of freedom, from the groups that it rests on.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from polyopt.arrays import Floats, Indices, confidence_level
from polyopt.estimation.problem.iterate import Iterate
from polyopt.estimation.problem.weights import evidence_on
from polyopt.measurements.column import Readings
from polyopt.measurements.curve_errors import whitened_covariances
from polyopt.measurements.noise import Estimated
from polyopt.solvers.information import Covariance

MOST_ENTRIES = 4_000_000  # of the influences held at once
WELL_KNOWN = 200  # degrees of freedom, from which the error of an estimated weight no longer matters
SOUND_VALUES = 2  # imagined beside a robust group's own, so that a very small group has a slope
COMMON = "all outputs"


class Margins(NamedTuple):
    """For each of several estimates."""

    variance: Floats
    dof: Floats  # infinite where it rests on given sigmas alone
    stiffness: Floats  # the objective's expected curvature, over that of Gauss-Newton

    def radius(self, level: float, dimensions: int = 1) -> Floats:
        """The size of a confidence region in standard errors: by t or F, which end as normal and chi-square."""
        level, is_estimated = confidence_level(level), np.isfinite(self.dof)
        estimated = dimensions * special.fdtri(dimensions, np.where(is_estimated, self.dof, 1.0), level)
        return np.sqrt(np.where(is_estimated, estimated, special.chdtri(dimensions, 1 - level)))

    def widening(self, level: float) -> Floats:
        """Student's quantile over the normal one."""
        return self.radius(level) / special.ndtri((1 + level) / 2)


@dataclass
class Group:
    """Weighted values that scatter alike."""

    rows: Indices
    noise: float = 1.0  # the variance of a sound one
    factor: float = 1.0  # by which their squared influences count
    dof: float = np.inf
    stiffness: float = 1.0


class Sandwich:
    """
    Args:
        bread: The inverse of J'J.
        leverage: Gives each reading's share in its own fitted value.
        scaled: Estimate the size of the noise even where sigmas are given.
    """

    def __init__(self, iterate: Iterate, bread: Covariance, leverage: Callable[[], Floats], scaled: bool) -> None:
        self._iterate, self.bread, self._scaled = iterate, bread, scaled
        self._telling = iterate.telling
        problem, members, first = iterate.problem, defaultdict(list), 0
        for readings in (readings for run in problem.runs for readings in run.readings):
            members[self.key_of(readings)].append(first + np.arange(len(readings)))
            first += len(readings)
        spent = np.full(first, (first - problem.dof) / first)
        if len(problem.prior) or (len(members) > 1 and any(map(self._needs_dof, members))):
            # Like the plain count, this charges the data for an unknown on a bound or not determined.
            to_data = len(problem.prior) + first - problem.dof - bread.of(self._prior_slopes).sum()
            spent = leverage() * max(to_data, 0.0) / max(leverage().sum(), 1e-12)
        self.groups = {key: self._group(key, np.concatenate(rows), spent) for key, rows in members.items()}
        self.data_dof = first - float(spent.sum())
        if len(problem.prior):
            self.groups[None] = Group(first + np.arange(len(problem.prior)))

    def key_of(self, readings: Readings) -> Estimated | str | None:
        """An estimated sigma is a group. Given ones are one, but a robust loss may find outliers in some kinds only."""
        problem = self._iterate.problem
        if isinstance(readings.spec, Estimated):
            # Whitening mixes correlated outputs, so no share of the variance belongs to one of them.
            return Estimated(COMMON, "correlated") if readings.spec.form == "correlated" else readings.spec
        if self._scaled or not problem.sigma_known:
            return Estimated(COMMON, "scaled")
        return readings.name.partition("[")[0] if problem.loss.is_robust else "given"

    def _needs_dof(self, key: object) -> bool:
        return isinstance(key, Estimated) or self._iterate.problem.loss.is_robust

    def _group(self, key: object, rows: Indices, spent: Floats) -> Group:
        problem, residuals, count = self._iterate.problem, self._telling[0][rows], float(self._telling[1][rows].sum())
        left = count - float(spent[rows].sum())
        group = Group(rows)
        if isinstance(key, Estimated):
            covariance = problem.noise_estimate.covariance
            outputs = len(covariance) if key.form == "correlated" and covariance is not None else 1
            group.dof = max(left / outputs - (1 if key.form == "power" else outputs - 1), 1e-3)
            left = outputs * group.dof
            group.noise = group.factor = float(problem.loss.cost(residuals).sum()) / left
            if key.form != "scaled":  # it was weighted by maximum likelihood, or by a floor
                group.noise = count / left if problem.loss.is_robust else max(group.noise, 1.0)
                group.factor = group.noise
        if problem.loss.is_robust:
            self._make_robust(group, residuals, left)
        return group

    def _make_robust(self, group: Group, residuals: Floats, left: float) -> None:
        """E(pull^2) / E(slope of the pull)^2, with Huber's correction for few values (Robust Statistics, 1981)."""
        loss, count, is_given = self._iterate.problem.loss, len(residuals), np.isinf(group.dof)
        curvature, imagined = loss.curvature(residuals), SOUND_VALUES if is_given else 0
        in_bread = (np.sum(loss.roots(residuals)[1] ** 2) + SOUND_VALUES) / (count + SOUND_VALUES)
        slope = max((curvature.sum() + SOUND_VALUES) / (count + SOUND_VALUES), in_bread / 4)
        pull = (np.sum((loss.weight(residuals) * residuals) ** 2) + imagined) / (left + imagined)
        correction = 1 + (1 - left / count) * curvature.var() / slope**2
        factor = float(correction**2 * pull * in_bread / slope**2)
        group.factor, group.stiffness = max(factor, 1.0) if is_given else factor, float(slope / in_bread)

    @cached_property
    def _prior_slopes(self) -> sparse.csr_matrix:
        prior, count = self._iterate.problem.prior, len(self._iterate.unknowns)
        return sparse.csr_matrix(prior.root) @ sparse.identity(count, format="csr")[prior.columns]

    @cached_property
    def _jacobian(self) -> sparse.csr_matrix:
        return sparse.vstack([self._iterate.jacobian, self._prior_slopes], format="csr")

    @cached_property
    def _curves(self) -> list[tuple[Indices, Floats]]:
        """Those whose correlation is estimated, with the covariance of their weighted residuals."""
        iterate = self._iterate
        found: list[tuple[Indices, Floats]] = []
        for name, (length, _) in iterate.problem.correlation_times.items():
            if name in iterate.problem.curves and not iterate.problem.loss.is_robust:
                evidence = evidence_on(iterate, name)
                is_scaled = evidence.is_scaled or self._scaled or not iterate.problem.sigma_known
                found += whitened_covariances(evidence._replace(is_scaled=is_scaled), length)
        return found

    @cached_property
    def _uniform(self) -> Group | None:
        """If all values scatter alike, the sandwich is a multiple of the bread."""
        first, *others = self.groups.values()
        is_plain = all((g.factor, g.dof, g.stiffness) == (1.0, np.inf, 1.0) for g in self.groups.values())
        return first if (is_plain or not others) and not self._curves else None

    @cached_property
    def _meat(self) -> sparse.csr_matrix:
        """Where groups share a parameter, the errors of their weights add to its own.

        Kenward and Roger (1997) give the term in 1 / dof. With it alone, 95 % intervals from runs of five or six values
        cover 86 to 91 %. The term in 1 / dof^2 is chosen by simulation, and brings that to about 94 %.
        """
        count = self._jacobian.shape[0]
        on_curves = np.concatenate([[], *(rows for rows, _ in self._curves)])
        entries = [(g.factor * ~np.isin(g.rows, on_curves), g.rows, g.rows) for g in self.groups.values()]
        entries += [(own.ravel(), rows.repeat(len(rows)), np.tile(rows, len(rows))) for rows, own in self._curves]
        for group in self.groups.values():
            if group.dof < WELL_KNOWN and len(group.rows) < 10 * WELL_KNOWN:
                slopes = self._jacobian[group.rows]
                columns = np.unique(slopes.indices)
                slopes = slopes[:, columns].toarray()
                foreign = np.eye(len(slopes)) - slopes @ self.bread.among(columns) @ slopes.T
                i, j = np.meshgrid(group.rows, group.rows, indexing="ij")
                dof = max(group.dof, 1.0)
                entries.append(((4 / dof + 40 / dof**2) * group.factor * foreign.ravel(), i.ravel(), j.ravel()))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_matrix((values, (rows, columns)), shape=(count, count))

    def _influences(self, slopes: sparse.csr_matrix) -> Floats:
        return self._jacobian @ self.bread.times(slopes.T.toarray())

    def margins(self, slopes: sparse.csr_matrix, added: Floats | float = 0.0, group: Group | None = None) -> Margins:
        """Of each row of `slopes @ unknowns`, with a further variance `added` that is known as well as `group`'s."""
        groups = [self._uniform] if self._uniform else list(self.groups.values())
        if self._uniform:
            shares = self._uniform.factor * self.bread.of(slopes)[None]
        else:
            shares = np.zeros((len(groups), slopes.shape[0]))
            width = max(MOST_ENTRIES // max(self._jacobian.shape), 1)
            for first in range(0, slopes.shape[0], width):
                influences = self._influences(slopes[first : first + width])
                parts = influences * (self._meat @ influences)
                shares[:, first : first + width] = [parts[own.rows].sum(axis=0).clip(min=0.0) for own in groups]
        stiffness = [own.stiffness for own in groups] @ _fractions(shares)
        if not any(own is group for own in groups):
            groups, shares = [*groups, group or Group(np.empty(0, dtype=np.intp))], np.vstack([shares, 0 * shares[0]])
            group = groups[-1]
        shares[[own is group for own in groups]] += added
        with np.errstate(divide="ignore"):
            dof = 1 / ([1 / own.dof for own in groups] @ _fractions(shares) ** 2)
        return Margins(shares.sum(axis=0), np.where(dof > 1e12, np.inf, dof), stiffness)

    def covariance(self, unknowns: Indices) -> Floats:
        if self._uniform:
            return self._uniform.factor * self.bread.among(unknowns)
        influences = self._influences(selecting(unknowns, len(self._iterate.unknowns)))
        return influences.T @ (self._meat @ influences)

    def by_reading(self, attribute: str) -> Floats:
        values = np.zeros(sum(len(group.rows) for group in self.groups.values()))
        for group in self.groups.values():
            values[group.rows] = getattr(group, attribute)
        return values[: len(self._iterate.weighted)]


def selecting(unknowns: Indices, count: int) -> sparse.csr_matrix:
    """The slopes of some unknowns themselves."""
    return sparse.identity(count, format="csr")[unknowns]


def _fractions(shares: Floats) -> Floats:
    """Of each column's sum. The first row takes all of an empty one."""
    totals = shares.sum(axis=0)
    is_usable = np.isfinite(totals) & (totals > 0)
    whole = np.arange(len(shares))[:, None] == 0
    return np.where(is_usable, shares / np.where(is_usable, totals, 1.0), whole)
