"""Damped Newton iteration for square systems, dense or sparse."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
from scipy import linalg

from polyopt.arrays import Floats

Residual = Callable[[Floats], Floats]
Linearisation = Callable[[Floats, Floats], Residual]  # (point, its residual) -> solver of J step = b
Bounds = tuple[Floats, Floats]

SMALLEST_DAMPING = 1e-4


def newton(
    residual: Residual,
    linearise: Linearisation,
    start: Floats,
    floor: Floats,
    tolerance: float,
    bounds: Bounds | None = None,
    most_steps: int = 50,
) -> Floats | None:
    """Find a root, or return None. Steps are measured against |x| + `floor`.

    A step is accepted if the next Newton step would be shorter (Deuflhard's natural monotonicity
    test), so the scales of the equations do not matter.
    """
    point, value = start, residual(start)
    with np.errstate(all="ignore"):
        for _ in range(most_steps):
            if not np.isfinite(value).all():
                return None
            if not value.any():
                return point
            solve = linearise(point, value)
            step = -solve(value)
            scale = np.abs(point) + floor
            size = np.linalg.norm(step / scale)
            if not np.isfinite(size):
                return None
            if np.abs(step / scale).max() <= tolerance:
                return point + step
            damping = 1.0
            while True:
                trial = _inside(point, point + damping * step, bounds)
                value = residual(trial)
                correction = -solve(value) if np.isfinite(value).all() else np.full_like(step, np.inf)
                if np.linalg.norm(correction / scale) <= (1 - damping / 4) * size:
                    break
                damping /= 2
                if damping < SMALLEST_DAMPING:
                    return None
            point = trial
            if damping == 1.0 and np.abs(correction / (np.abs(point) + floor)).max() <= tolerance:
                return point + correction
    return None


def _inside(point: Floats, trial: Floats, bounds: Bounds | None) -> Floats:
    """Stop short of a bound that the step would cross, as the equations may not be defined on it."""
    if bounds is None:
        return trial
    clipped = np.clip(trial, *bounds)
    return np.where(clipped == trial, trial, point + 0.99 * (clipped - point))


def difference_jacobian(residual: Residual, floor: Floats, step: float) -> Linearisation:
    """Linearise by forward differences."""

    def linearise(point: Floats, value: Floats) -> Residual:
        shifts = step * (np.abs(point) + floor)
        columns = [(residual(point + shift) - value) / shift.sum() for shift in np.diag(shifts)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a singular matrix shows as a step that is not finite
            factors = linalg.lu_factor(np.column_stack(columns), check_finite=False)
        return lambda right: linalg.lu_solve(factors, right, check_finite=False)

    return linearise


def find_root(residual: Residual, start: Floats, floor: Floats, bounds: Bounds) -> Floats | None:
    """Solve a small algebraic system, from a poor start if need be."""
    linearise = difference_jacobian(residual, floor, 1e-8)
    start = np.clip(start, *bounds)
    # Zero, or a point of symmetry, is a common start at which the Jacobian is singular.
    nudge = np.random.default_rng(0).uniform(0.05, 0.5, len(start)) * (np.abs(start) + (start == 0))
    for guess in (start, _inside(start, start + nudge, bounds), _inside(start, start - nudge, bounds)):
        root = newton(residual, linearise, guess, floor, 1e-11, bounds)
        if root is None and np.isfinite(residual(guess)).all():
            nearer = _descend(residual, guess, bounds)
            root = newton(residual, linearise, nearer, floor, 1e-11, bounds)
        if root is not None:
            return root
    return None


def _descend(residual: Residual, start: Floats, bounds: Bounds) -> Floats:
    from scipy.optimize import least_squares  # slow to import, and seldom needed

    with np.errstate(all="ignore"):
        try:
            return least_squares(residual, start, bounds=bounds, x_scale="jac", max_nfev=200).x
        except (ValueError, linalg.LinAlgError):
            return start
