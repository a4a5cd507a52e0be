"""What the page says, and that no figure can cost the numbers."""

import ast
import html
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure

import polyopt as po
from polyopt.plots.chart import Chart
from polyopt.plots.fits import FitPlots
from polyopt.plots.marks import Panel, Scale
from polyopt.report import advice, drawing, parts
from polyopt.report.screen import screen
from tests.conftest import ROOT
from tests.reactors import constant, decay


def written(folder, *items, **options):
    report = po.Report(folder, **options)
    report.add("Section", *items)
    return report.write().read_text(encoding="utf-8")


def rows(page, caption):
    table = page[page.index(caption) :].partition("<tbody>")[2].partition("</tbody>")[0]
    cells = [[html.unescape(cell).strip() for cell in re.split("<td[^>]*>", row)[1:]] for row in table.split("<tr>")]
    return {row[0]: row[1:] for row in cells[1:]}


def charts(page):
    return [json.loads(text) for text in re.findall(r'class="chart">(.*?)</script>', page)]


def test_estimates_are_rounded_and_explained_and_the_page_ends_with_cures(tmp_path, named_fit):
    page = written(tmp_path, named_fit)
    estimate, error = named_fit.parameters.loc["k1", ["estimate", "std_error"]]
    assert 0.01 < error < 0.1
    k1 = rows(page, "Parameters, with")["k1"]
    assert k1[:2] + k1[4:] == [f"{estimate:.3f}", f"{error:.3f}", "1/h", "", "First <i>step</i>"]
    held = rows(page, "Held fixed")
    assert {name: row[0] for name, row in held.items()} == {"initial A": "1 to 3", "initial B": "0"}
    assert (held["initial A"][2][:5], held["initial B"][2]) == ("given", "the model")
    assert "Check the suspect values" in page.rpartition("<h2>What to do next</h2>")[2]


def test_a_control_is_not_held_fixed(tmp_path):
    controls = {"u": po.Control(0, 0, 1, stages=2), "x": po.Control(1, 0, 2)}
    page = written(tmp_path, po.optimize(po.Process(decay()), controls, maximize="x", conditions={"k": 0.5}))
    assert rows(page, "Held fixed") == {"k": ["0.5", "given"]}
    assert f"Maximum x = {2:g}, over a run of 1." in page  # it starts at rest, at u / k
    assert "What to do next" not in page


def test_a_closed_valve_reads_zero(tmp_path):
    page = written(tmp_path, po.optimize(po.Process(decay()), {"u": po.Control(0.5, 0, 1)}, minimize="x"))
    assert rows(page, "Policy") == {"u": ["0"]}
    assert rows(page, "Active constraints")["u"][:4] == ["control", "lower", "0", "0"]


def test_a_figure_that_fails_costs_nothing_else(tmp_path, named_fit, monkeypatch):
    monkeypatch.setattr(FitPlots, "_strips", lambda *_: 1 / 0)
    broken = Figure()
    broken.suptitle("$_$")
    with pytest.warns(UserWarning, match="could not be drawn") as caught:
        page = written(tmp_path, named_fit, broken)
    assert [str(warning.message) in html.unescape(page) for warning in caught if warning.category is UserWarning] == [
        True,
        True,
    ]
    assert "ZeroDivisionError" in page
    assert len(charts(page)) == 3
    pd.testing.assert_frame_equal(po.load(tmp_path).parameters, named_fit.parameters)


def test_the_numbers_are_written_before_any_figure_is_drawn(tmp_path, named_fit, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    written(tmp_path, "An earlier page.")
    monkeypatch.setattr(FitPlots, "_data", interrupted)
    with pytest.raises(KeyboardInterrupt):
        written(tmp_path, named_fit, overwrite=True, tables="csv")
    assert po.load(tmp_path).dof == named_fit.dof
    assert (tmp_path / "tables" / "parameters.csv").exists()
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The figures are missing" in page
    assert rows(page, "Parameters, with").keys() == {"k1", "k2"}


def test_a_part_that_fails_is_stored_and_said_once_in_the_terminal(tmp_path, named_fit, monkeypatch):
    monkeypatch.setattr(parts, "fit_part", lambda _: 1 / 0)
    report = po.Report(tmp_path)
    report.add("Fit", named_fit)
    assert screen(report._sections, report._failures, report._write()).count("could not be shown") == 1
    assert po.load(tmp_path).dof == named_fit.dof


def test_a_fit_loaded_without_its_model_keeps_its_tables(tmp_path, named_fit):
    first = written(tmp_path / "first", named_fit)
    with pytest.warns(UserWarning, match="does not hold its model"):
        again = written(tmp_path / "again", po.load(tmp_path / "first"))
    assert rows(again, "Parameters, with") == rows(first, "Parameters, with")


def test_a_closed_loop_and_its_figure_until_that_is_changed(tmp_path):
    run = po.closed_loop(
        po.models.transfer_function(1, lag=1), po.PID("y", "u", 3, setpoint=1, recipe=0), np.arange(41) / 5
    )
    page = written(tmp_path / "run", run)
    assert rows(page, "minus its set points")["y"][:2] == ["1", "-0.25"]  # 3 / (1 + 3) falls short by that
    np.testing.assert_array_equal(po.load(tmp_path / "run").table["input u"].dropna(), run.inputs["u"])
    figure = run.plot()
    assert charts(written(tmp_path / "same", figure)) == charts(page)
    figure.axes[0].plot([0, 1], [2, 2])
    changed = written(tmp_path / "changed", figure)
    assert (charts(changed), changed.count("<img")) == ([], 1)


@pytest.mark.parametrize("kind", ["line", "points"])
def test_a_long_series_is_thinned_but_keeps_its_outlier(kind):
    x, y = 1e9 + np.arange(200_000.0), np.random.default_rng(0).normal(size=200_000)
    y[123_456], y[:50] = 40, np.nan
    panel = Panel(Scale(), Scale())
    panel.add(kind, x, y, notes=pd.DataFrame({"row": np.arange(len(x))}))
    data = drawing.chart_data(Chart([panel], 1, 3))
    (mark,) = data["panels"][0]["marks"]
    place, (note,) = mark["data"][1].index(40), mark["notes"]
    assert (mark["data"][0][place], note["texts"][note["codes"][place]]) == (1e9 + 123_456, "123456")
    assert len(mark["data"][0]) < 12_100
    assert "thinned" in data["remark"]


def test_each_cure_answers_words_that_a_warning_still_has():
    sources = (path for path in (ROOT / "polyopt").rglob("*.py") if path != Path(advice.__file__))
    folders = {"analysis", "control", "estimation", "optimization", "runtime", "simulation", "tracking"}
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in sources if folders & set(path.parts))
    texts = "\n".join(str(node.value) for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    assert [words for words in advice.CURES if words not in texts] == []


@pytest.mark.slow
def test_a_thousand_experiments_make_a_small_page(tmp_path):
    m, rng, x = pyo.ConcreteModel(), np.random.default_rng(0), np.arange(1.0, 11)
    m.slope, m.offset, m.x = constant(1.0), constant(0.0), constant(1.0)
    m.y = pyo.Expression(expr=m.offset + m.slope * m.x)
    runs = [po.Experiment({"x": x, "y": 2 * x + rng.normal(size=10)}, name=f"run {i}") for i in range(1000)]
    page = written(tmp_path, po.fit(po.Process(m), runs, {"slope": 1, "offset": po.Parameter(0, local=True)}, {"y": 1}))
    assert len(rows(page, "Local parameters")) == 1000
    assert [
        sum(len(mark["data"][0]) for mark in own["panels"][0]["marks"] if mark["kind"] == "points")
        for own in charts(page)
    ] == [10_000] * 2
    assert len(page.encode()) < 1_000_000
