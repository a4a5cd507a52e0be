"""The covariance of the errors along curves, averaged over the forms that their residuals allow.

A fit weighs a curve as if its errors' correlation fell exponentially, with one known length. A real trace has a smooth
error and a white one, and a few dozen points tell neither the form nor the length well.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from polyopt.arrays import Floats, Indices
from polyopt.measurements.memory import Evidence, Series

WHITE_SHARES = (0.003, 0.01, 0.03, 0.1, 0.25, 0.5)  # of the variance, beside a smooth part


def whitened_covariances(evidence: Evidence, length: float) -> Iterator[tuple[Indices, Floats]]:
    """For each curve, its readings and the covariance of their weighted residuals, in a fit that assumed `length`."""
    series, errors, slopes, others, is_scaled = evidence
    firsts = np.flatnonzero(~np.isfinite(series.gaps))[1:]
    curves = list(zip(np.split(series.members, firsts), np.split(series.gaps, firsts), strict=True))
    places = {gaps.tobytes(): np.append(0.0, np.cumsum(gaps[1:])) for _, gaps in curves}
    step, span = np.median(series.gaps[np.isfinite(series.gaps)]), max(own[-1] for own in places.values())
    forms: list[tuple[float, float | None]] = [(own, None) for own in np.geomspace(step / 10, span, 25)]
    forms += [(own, white) for own in np.geomspace(0.6 * step, max(span / 3, step), 9) for white in WHITE_SHARES]
    free, costs, scales = max(len(series.members) - slopes.shape[1], 1), [], []
    for form in forms:
        roots = {key: np.linalg.cholesky(_correlations(own, *form)) for key, own in places.items()}
        parts = [(roots[gaps.tobytes()], np.c_[errors[members], slopes[members]]) for members, gaps in curves]
        whitened = np.vstack([linalg.solve_triangular(root, both, lower=True) for root, both in parts])
        new, own = whitened[:, 0], whitened[:, 1:]
        information = others + own.T @ own
        # The other readings are at their optimum together with these, so their gradient is minus these ones' own.
        pull = own.T @ new - series.separated(slopes, length).T @ series.separated(errors, length)
        squares = max(float(new @ new - pull @ np.linalg.solve(information, pull)), 1e-300)
        volume = sum(2 * np.log(root.diagonal()).sum() for root, _ in parts) + np.linalg.slogdet(information)[1]
        costs.append(volume + (free * np.log(squares) if is_scaled else squares))
        scales.append(squares / free if is_scaled else 1.0)
    chances = np.exp(-0.5 * (np.array(costs) - min(costs)))
    weights = chances / chances.sum() * scales
    means = {
        key: np.tensordot(weights, [_correlations(own, *form) for form in forms], 1) for key, own in places.items()
    }
    for members, gaps in curves:
        alone = Series(series.name, np.arange(len(members)), gaps)
        yield members, alone.separated(alone.separated(means[gaps.tobytes()], length).T, length)


def _correlations(places: Floats, length: float, white: float | None) -> Floats:
    """Exponential; or else Gaussian, beside a share of white noise."""
    distances = np.abs(places[:, None] - places) / length
    if white is None:
        return np.exp(-distances)
    return (1 - white) * np.exp(-0.5 * distances**2) + white * np.eye(len(places))
