"""From a detector's signal to dw/dlog10(M) at a few masses: baseline, calibration and resampling."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import Polynomial

from polyopt.arrays import Floats
from polyopt.errors import InputError

QUIET = 0.02  # of the peak: a signal that ends so low may be continued by zeros
STRETCH = 0.02  # of the record, over which a baseline's point is averaged
WIDEST_GAP = 0.2  # in log10(M)
Calibration = Sequence[float] | Sequence[Sequence[float]]


def calibration_curve(calibration: Calibration) -> Polynomial:
    """log10(M) by elution volume: from its coefficients, or a cubic through standards' pairs of volume and mass."""
    try:
        given = np.array(calibration, dtype=float)
    except (TypeError, ValueError):
        given = np.empty(0)
    if np.isfinite(given).all() and given.ndim == 1 and len(given) > 1:
        return Polynomial(given)
    if np.isfinite(given).all() and given.shape[1:] == (2,) and len(set(given[:, 0])) > 1 and (given[:, 1] > 50).all():
        return Polynomial.fit(given[:, 0], np.log10(given[:, 1]), int(np.clip(len(set(given[:, 0])) - 2, 1, 3)))
    raise InputError(
        "`calibration` must be the coefficients of log10(M) in the elution volume, the constant one first; or pairs of "
        "a standard's volume and its mass in g/mol."
    )


def is_single(places: Floats, signal: Floats) -> bool:
    """Whether a record, in its own order, is of one trace. Rounding may repeat a place, with a like signal."""
    ranks = np.unique(places, return_inverse=True)[1]
    steps = np.diff(ranks)
    is_alike = np.abs(np.diff(signal)[steps == 0]) < 0.2 * np.ptp(signal)
    return bool(np.abs(steps).sum() <= 1.2 * ranks.max() and is_alike.sum() >= 0.9 * len(is_alike))


def has_flat_ends(signal: Floats) -> bool:
    """Above a baseline through its two ends."""
    count = max(round(STRETCH * len(signal)), 1)
    noise = np.median(np.abs(np.diff(signal, 2))) / np.sqrt(count)
    return max(abs(own[count : 2 * count].mean()) for own in (signal, signal[::-1])) <= QUIET * signal.max() + 3 * noise


def baseline_at(places: Floats, along: Floats, signal: Floats, anchors: Sequence[float], what: str) -> Floats:
    """The line, straight in `along`, through the signal's mean around two places. `places` rise."""
    if len(anchors) != 2 or anchors[0] == anchors[1] or not all(places[0] <= own <= places[-1] for own in anchors):
        raise InputError(
            f"{what}: `baseline` must be two places from {places[0]:g} to {places[-1]:g}, beside the peak."
        )
    count = max(round(STRETCH * len(places)), 1)
    nearest = [np.argsort(np.abs(along - own))[:count] for own in np.interp(anchors, places, along)]
    return Polynomial.fit([along[own].mean() for own in nearest], [signal[own].mean() for own in nearest], 1)(along)


def calibrated(volumes: Floats, signal: Floats, curve: Polynomial, logs: Floats, what: str) -> tuple[Floats, Floats]:
    """On the falling branch of the curve that covers most of the window. Outside its standards a cubic may turn."""
    masses, slopes = curve(volumes), curve.deriv()(volumes)
    branches = np.where(slopes < 0, np.cumsum(slopes >= 0), -1)
    inside = branches[(masses >= logs[0]) & (masses <= logs[-1]) & (branches >= 0)]
    if not len(inside):
        raise InputError(
            f"{what}: by `calibration`, no part of it has masses that fall through {10 ** logs[-1]:.3g} to "
            f"{10 ** logs[0]:.3g} g/mol. Give the constant coefficient first, for the volume's unit in the file."
        )
    kept = branches == np.bincount(inside).argmax()
    return masses[kept][::-1], (signal[kept] / -slopes[kept])[::-1]


def resampled(places: Floats, values: Floats, logs: Floats, what: str) -> Floats:
    """A parabola through the points around each of `logs`, which averages the noise and keeps a peak's height."""
    slack, peak = 0.01 * np.diff(logs).min(), values.max()
    for end, is_short in ((0, logs[0] < places[0] - slack), (-1, logs[-1] > places[-1] + slack)):
        if is_short and abs(values[end]) > QUIET * peak:
            raise InputError(
                f"{what} ends at {10 ** places[end]:.3g} g/mol, where its signal has not died out, but the model's SEC "
                f"goes on to {10 ** logs[end]:.3g}. Narrow its `masses`."
            )
    spacing = np.diff(places)
    beside = np.minimum(np.append(np.inf, spacing[:-1]), np.append(spacing[1:], np.inf))
    for i in np.flatnonzero((spacing > WIDEST_GAP) & (spacing > 3 * beside)).tolist():
        if places[i] < logs[-1] and places[i + 1] > logs[0] and values[i : i + 2].max() > 0.1 * peak:
            raise InputError(
                f"{what} has no points from {10 ** places[i]:.3g} to {10 ** places[i + 1]:.3g} g/mol, within its peak. "
                "Export the whole trace."
            )
    found = np.zeros(len(logs))
    for j, (log, reach) in enumerate(zip(logs, np.minimum(np.gradient(logs) / 2, 0.04), strict=True)):
        if places[0] - slack <= log <= places[-1] + slack:
            distances = np.abs(places - log)
            near = np.argsort(distances)[: max(int((distances <= reach).sum()), 4)]
            found[j] = Polynomial.fit(places[near], values[near], 2 if len(near) > 4 else 3)(log)
    return found
