"""Made-up SEC exports of one log-normal sample, in the forms that instruments give."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import polyopt as po

MODEL = po.models.flory_sites(po.models.SEC([3e3, 3e5], count=21), 1)
LOGS, GRID = np.linspace(2.8, 6.2, 400), np.linspace(np.log10(3e3), np.log10(3e5), 21)
SAMPLE = stats.norm(4.5, 0.25).pdf
VOLUMES, CURVE = np.linspace(5, 12, 700), np.polynomial.Polynomial([14, -1.9, 0.12, -0.004])
RAW = {
    "Elution volume [mL]": VOLUMES,
    "RI [mV]": -40 * SAMPLE(CURVE(VOLUMES)) * CURVE.deriv()(VOLUMES) + 2 + 0.3 * VOLUMES,
}


def read(folder, table, preamble="", **options):
    (folder / "sec.csv").write_text(preamble + pd.DataFrame(table).to_csv(index=False))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return po.read_traces(folder / "sec.csv", MODEL, **options)


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"log M": LOGS, "dw/dlogM": 7 * SAMPLE(LOGS)}, {}),
        ({"Molar mass (kg/mol)": 10 ** LOGS[::-1] / 1e3, "w(log M)": SAMPLE(LOGS[::-1])}, {}),
        ({"M [kDa]": 10**LOGS / 1e3, "dw/dM": SAMPLE(LOGS) / 10**LOGS}, {}),
        ({"ln M": np.log(10) * LOGS, "signal": SAMPLE(LOGS)}, {}),
        ({"Slice": range(400), "Slice MW": 10**LOGS, "dwt/d(logM)": SAMPLE(LOGS), "Cumulative %": LOGS}, {}),
        ({"log M": LOGS[::12], "dw/dlogM": SAMPLE(LOGS[::12])}, {}),
        (RAW, {"calibration": CURVE.coef}),
        (
            RAW | {"UV": VOLUMES},
            {"calibration": CURVE.coef, "columns": ["Elution volume", "RI [mV]"], "baseline": (5.2, 11.5)},
        ),
        (RAW, {"calibration": [(v, 10 ** CURVE(v)) for v in range(6, 12)]}),
    ],
)
def test_each_form_gives_the_sample(tmp_path, columns, options):
    table = read(tmp_path, columns, "Sample:,PS 7\nMn:,26800\n\n", **options)
    assert table.to_numpy()[0] == pytest.approx(SAMPLE(GRID), abs=0.004)


def test_a_window_that_cuts_the_peak_is_normalised_over_itself(tmp_path):
    found = read(tmp_path, {"log M": LOGS, "dw/dlogM": stats.norm(5.3, 0.3).pdf(LOGS)}).to_numpy()[0]
    inside = stats.norm(5.3, 0.3).cdf(GRID[-1])
    assert found == pytest.approx(stats.norm(5.3, 0.3).pdf(GRID) / inside, rel=0.01, abs=1e-4)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (RAW, {}, "is no molar mass. Give the `calibration`"),
        (RAW, {"calibration": CURVE.coef[::-1]}, "constant coefficient first"),
        (RAW | {"UV": VOLUMES}, {"calibration": CURVE.coef}, "Name the axis and the signal in `columns`"),
        (RAW, {"calibration": CURVE.coef, "baseline": (1, 2)}, "`baseline` must be two places from 5 to 12"),
        ({"log M": LOGS, "W": stats.norm(4.5, 0.25).cdf(LOGS)}, {}, "may be cumulative"),
        ({"log M": LOGS[170:], "W": SAMPLE(LOGS[170:])}, {}, "has not died out"),
        ({"log M": LOGS, "W": -SAMPLE(LOGS)}, {}, "no peak above its baseline"),
    ],
)
def test_what_cannot_be_a_trace_is_refused(tmp_path, columns, options, message):
    with pytest.raises(po.InputError, match=rf"sec\.csv.*{message}"):
        read(tmp_path, columns, **options)
