import numpy as np
import pytest

from polyopt.measurements.memory import Series, estimate_time


@pytest.mark.parametrize("seed", range(3))
def test_an_unknown_that_repeats_another_leaves_the_correlation_time_as_it_is(seed):
    rng = np.random.default_rng(seed)
    series = Series("y", np.arange(40), np.r_[np.inf, np.ones(39)])
    errors, slopes = np.convolve(rng.standard_normal(42), np.ones(3), "valid"), rng.standard_normal((40, 2)) * [1, 1e6]
    twinned = np.c_[slopes, 3 * slopes[:, 1], np.zeros(40)]
    alone, twins = (
        estimate_time(series, errors, own, np.zeros((own.shape[1],) * 2), True) for own in (slopes, twinned)
    )
    assert twins == pytest.approx(alone, rel=1e-5)
