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
        ({"MW": 10**LOGS, "dWf/dMW": SAMPLE(LOGS) / 10**LOGS}, {}),
        ({"log(M/kDa)": LOGS - 3, "dw/dlogM": SAMPLE(LOGS)}, {}),
        ({"log(M/(g/mol))": LOGS, "dw/dlogM": SAMPLE(LOGS)}, {}),
        ({"log M": LOGS.round(2), "dw/dlogM": SAMPLE(LOGS.round(2))}, {}),
        ({"M": 10**LOGS, "dw/dlogM": SAMPLE(LOGS) + 0.1 * LOGS}, {"baseline": (700, 1.5e6)}),
        ({"M": [*10**LOGS, "Mn", "Mw"], "dw/dlogM": [*SAMPLE(LOGS), 26800, 37300]}, {}),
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
        ({"log M": np.tile(LOGS, 2), "W": SAMPLE(np.r_[LOGS, LOGS + 0.5])}, {}, "several traces"),
        ({"log M": np.repeat(LOGS, 2), "W": SAMPLE(np.c_[LOGS, LOGS + 0.5].ravel())}, {}, "several traces"),
        ({"log M": LOGS, "W": np.where(abs(LOGS - 4.5) < 0.2, np.nan, SAMPLE(LOGS))}, {}, "within its peak"),
        ({"log M": LOGS, "W": ["about 0", *SAMPLE(LOGS[1:])]}, {}, "or leave the cell blank"),
        ({"log M": LOGS, "W": -SAMPLE(LOGS)}, {}, "no peak above its baseline"),
    ],
)
def test_what_cannot_be_a_trace_is_refused(tmp_path, columns, options, message):
    with pytest.raises(po.InputError, match=rf"sec\.csv.*{message}"):
        read(tmp_path, columns, **options)


@pytest.mark.parametrize(
    ("solvent", "calibration", "message"),
    [
        (-30, CURVE.coef, "are not flat"),
        (0, [(v, 10 ** CURVE(v)) for v in (8.0, 8.2, 8.4, 8.6, 8.8)], "beyond the standards"),
    ],
)
def test_a_doubtful_baseline_or_calibration_is_warned_of(tmp_path, solvent, calibration, message):
    signal = RAW["RI [mV]"] + solvent * np.exp(-(((VOLUMES - 11.95) / 0.1) ** 2))
    pd.DataFrame(RAW | {"RI [mV]": signal}).to_csv(tmp_path / "sec.csv", index=False)
    with pytest.warns(UserWarning, match=message):
        po.read_traces(tmp_path / "sec.csv", MODEL, calibration=calibration)
