import base64
import json
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import polyopt as po
from tests.conftest import ROOT
from tests.reactors import series, series_solution

NAME = "<b>run $\\x$ 1</b>"


@pytest.fixture(scope="module")
def fit():
    table = pd.DataFrame(series_solution([0.5, 1, 2, 4], 1.2, 0.5)).round(2)
    estimate = {"k1": po.Parameter(1.0), "B": po.Parameter(0.1, lower=0.01)}
    runs = [po.Experiment(table, {"k2": 0.5}, NAME), po.Experiment(table.iloc[:2], {"k2": 0.5})]
    return po.fit(po.Process(series()), runs, estimate, {"A": 0.01, "B": 0.01, "k2": 0.02})


def write(folder, fit, **options):
    report = po.Report(folder, "A title", **options)
    table = pd.DataFrame({"share": [0.5, np.nan], "label": ["a", "b"]}, pd.Index(["x", "y"], name="case"))
    report.add("A fit", "Some words.", fit, table, Figure())
    return report.write()


def assert_same(found, expected):
    if isinstance(expected, dict):
        for key in expected.keys() - {"polyopt", "statistics", "versions", "sha256"}:  # the version and the timing vary
            assert_same(found[key], expected[key])
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    else:
        assert found == (pytest.approx(expected, rel=1e-4, abs=1e-5) if isinstance(expected, float) else expected)


def test_the_result_keeps_format_1(tmp_path, fit):
    write(tmp_path / "new" / "folder", fit)
    result = json.loads((tmp_path / "new" / "folder" / "result.json").read_text())
    assert_same(result, json.loads((ROOT / "tests" / "formats" / "result-1.json").read_text()))
    record = result["sections"][0]["items"][1]
    assert result["format"] == 1
    assert record["parameters"]["rows"] == [
        ["k1", *fit.parameters.loc["k1"]],
        ["B", 0.01, None, None, None, "on its lower bound"],
    ]


def test_the_page_stands_alone_and_keeps_text_as_text(tmp_path, fit):
    page = write(tmp_path, fit).read_text()
    (image,) = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', page)
    assert b"<svg" in base64.b64decode(image)
    assert (page.count("src="), page.count('class="chart"')) == (1, 3)  # our own; profiles, residuals and inputs
    assert "On a bound" in page
    assert "&lt;b&gt;run" in page
    assert NAME not in page


def test_an_earlier_result_is_replaced_only_on_request(tmp_path, fit):
    early = po.Report(tmp_path)
    (tmp_path / "result.json").write_text("mine")
    for attempt in (lambda: po.Report(tmp_path), early.write):
        with pytest.raises(po.InputError, match=r"result\.json exists"):
            attempt()
    assert (tmp_path / "result.json").read_text() == "mine"
    write(tmp_path, fit, overwrite=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["report.html", "result.json"]


def test_bad_destinations_and_items(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(po.InputError, match="not a writable folder"):
        po.Report(tmp_path / "file" / "out")
    with pytest.raises(po.InputError, match="got dict"):
        po.Report(tmp_path).add("Oops", {})
