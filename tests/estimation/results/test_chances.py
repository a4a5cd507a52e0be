import numpy as np
import pytest
from scipy import stats

from polyopt.estimation.results import chances


@pytest.mark.parametrize("count", [8, 11, 12, 50, 900])
@pytest.mark.parametrize("skew", [0.0, 0.4])
def test_the_p_values_are_scipys(count, skew):
    values, other = np.random.default_rng(count).normal(size=(2, count))
    values, tied = values + skew * values**2, (other + skew * values).round(1)
    assert chances.of_mean(values) == pytest.approx(stats.ttest_1samp(values, 0).pvalue, rel=1e-9, abs=0)
    assert chances.of_normality(values) == pytest.approx(stats.shapiro(values).pvalue, rel=1e-4, abs=0)
    expected = stats.spearmanr(values, tied).pvalue
    assert chances.of_rank_correlation(values, tied) == pytest.approx(expected, rel=1e-9, abs=0)
