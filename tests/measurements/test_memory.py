import numpy as np
import pytest

from polyopt.measurements.curve_errors import whitened_covariances
from polyopt.measurements.memory import Evidence, Series, estimate_time


@pytest.mark.parametrize("seed", range(3))
def test_an_unknown_that_repeats_another_leaves_the_correlation_time_as_it_is(seed):
    rng = np.random.default_rng(seed)
    series = Series("y", np.arange(40), np.r_[np.inf, np.ones(39)])
    errors, slopes = np.convolve(rng.standard_normal(42), np.ones(3), "valid"), rng.standard_normal((40, 2)) * [1, 1e6]
    twinned = np.c_[slopes, 3 * slopes[:, 1], np.zeros(40)]
    alone, twins = (
        estimate_time(Evidence.of(series, errors, own, np.zeros((own.shape[1],) * 2), True))
        for own in (slopes, twinned)
    )
    assert twins == pytest.approx(alone, rel=1e-5)


@pytest.mark.slow
def test_intervals_on_a_curve_cover_though_its_errors_are_smooth():
    rng, places = np.random.default_rng(0), np.linspace(0, 3.3, 40)
    series = Series("y", np.arange(40), np.r_[np.inf, np.diff(places)])
    slopes = np.exp(-0.5 * ((places[:, None] - [0.8, 1.6, 2.4]) / 0.3) ** 2)
    root = np.linalg.cholesky(np.exp(-0.5 * ((places[:, None] - places) / 0.2) ** 2) + 0.09 * np.eye(40))
    plain, averaged = [], []
    for errors in rng.standard_normal((150, 40)) @ root.T:
        length = 0.3
        for _ in range(3):
            influence = np.linalg.pinv(series.separated(slopes, length))
            misses = influence @ series.separated(errors, length)
            evidence = Evidence.of(series, errors - slopes @ misses, slopes, np.zeros((3, 3)), True)
            used, length = length, estimate_time(evidence)[0]
        ((_, covariance),) = whitened_covariances(evidence, used)
        noise = np.sum(series.separated(evidence.errors, used) ** 2) / 37
        plain.append(misses**2 < 2.026**2 * noise * np.diag(influence @ influence.T))
        averaged.append(misses**2 < 2.026**2 * np.diag(influence @ covariance @ influence.T))
    assert np.mean(plain) < 0.92 <= np.mean(averaged) <= 0.98
