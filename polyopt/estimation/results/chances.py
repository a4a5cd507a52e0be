"""Three p-values, as scipy.stats gives them. Every report needs them, and that module takes half a second to import."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.polynomial.polynomial import polyval
from scipy import special

from polyopt.arrays import Floats


def of_mean(values: Floats) -> float:
    """Student's test that it is zero."""
    return _two_sided(values.mean() / values.std(ddof=1) * len(values) ** 0.5, len(values) - 1)


def of_rank_correlation(first: Floats, second: Floats) -> float:
    """Spearman's test that there is none."""
    r, dof = np.corrcoef(pd.Series(first).rank(), pd.Series(second).rank())[0, 1], len(first) - 2
    return _two_sided(r * np.sqrt(dof / (1 - r**2)), dof) if abs(r) < 1 else 0.0


def _two_sided(t: float, dof: int) -> float:
    return float(2 * special.stdtr(dof, -abs(t)))


def of_normality(values: Floats) -> float:
    """Shapiro and Wilk's test by Royston's approximation, which holds for 6 to 5,000 values; D'Agostino's beyond."""
    if (n := len(values)) > 5000:
        from scipy import stats

        return float(stats.normaltest(values).pvalue)
    scores = special.ndtri((np.arange(1, n + 1) - 0.375) / (n + 0.25))
    ends = scores[-2:] / np.linalg.norm(scores) + [
        polyval(n**-0.5, [0, 0.042981, -0.293762, -1.752461, 5.682633, -3.582633]),
        polyval(n**-0.5, [0, 0.221157, -0.147981, -2.071190, 4.434685, -2.706056]),
    ]
    middle = scores[2:-2] / np.linalg.norm(scores[2:-2]) * np.sqrt(1 - 2 * ends @ ends)
    w = np.corrcoef(np.concatenate([-ends[::-1], middle, ends]), np.sort(values))[0, 1] ** 2
    deviate = np.log(max(1 - w, 1e-300))
    if n <= 11:
        deviate = -np.log(0.459 * n - 2.273 - deviate)
        mean, spread = (
            polyval(n, [0.544, -0.39978, 0.025054, -6.714e-4]),
            polyval(n, [1.3822, -0.77857, 0.062767, -0.0020322]),
        )
    else:
        mean = polyval(np.log(n), [-1.5861, -0.31082, -0.083751, 0.0038915])
        spread = polyval(np.log(n), [-0.4803, -0.082676, 0.0030302])
    return float(special.ndtr((mean - deviate) / np.exp(spread)))
