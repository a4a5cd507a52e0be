"""The Matplotlib figures of a fit."""

import io
import warnings

import numpy as np
import pytest
from matplotlib import font_manager
from matplotlib.ft2font import FT2Font
from scipy import stats

from tests.report.conftest import NAMES


@pytest.mark.filterwarnings("ignore:Glyph")
def test_names_and_units_stay_text(named_fit):
    figure = named_fit.plot()
    figure.savefig(io.BytesIO(), format="svg")  # as mathematics, they would not parse
    assert [text.get_text() for text in figure.legends[0].get_texts()] == NAMES
    assert figure.axes[0].get_ylabel() == "A [$_/kg $]"


def test_chinese_names_take_a_font_that_has_them(named_fit):
    if not any(
        FT2Font(path).get_char_index(ord("批")) for path in font_manager.findSystemFonts() if "moji" not in path
    ):
        pytest.skip("no font on this machine has Chinese characters")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        named_fit.plot("residuals").savefig(io.BytesIO(), format="png", dpi=30)
    assert not [warning for warning in caught if "Glyph" in str(warning.message)]


def test_an_ellipse_has_log_axes_and_ends_at_the_bound(named_fit):
    (axes,) = named_fit.plot("ellipses").axes
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "linear")
    k1, k2 = axes.patches[0].get_xy().T
    assert named_fit.ellipse("k1", "k2")["k2"].min() < k2.min() == pytest.approx(0.39)
    best = named_fit.parameters["estimate"]
    steps = np.array([best["k1"] * np.log(k1 / best["k1"]), k2 - best["k2"]])
    distances = (steps * np.linalg.solve(named_fit.covariance, steps)).sum(axis=0)
    assert distances == pytest.approx(stats.chi2.ppf(0.95, 2), rel=1e-3)  # also where the bound cuts it
