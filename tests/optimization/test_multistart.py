"""A search from many starts, on problems whose optima are the roots of a polynomial."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import polyopt as po
from polyopt import cli
from tests.terminal import polyopt

MODEL = """
import pyomo.environ as pyo
from tests.reactors import single_state

model = single_state(lambda m, t: m.u[t], start=0.0)
model.cost = pyo.Expression(model.t, rule=lambda m, t: (m.x[t] ** 2 - 1) ** 2 + 0.3 * m.x[t])
"""
STUDY = """
format = 1
model = { file = "model.py" }
[optimize]
controls.u = { start = 1, lower = -2, upper = 2 }
minimize = "cost"
"""
LEFT, _, RIGHT = np.sort(np.roots([4, 0, -4, 0.3]))
COSTS = [(x**2 - 1) ** 2 + 0.3 * x for x in (LEFT, RIGHT)]
FREE = {"u": po.Control(1, -2, 2)}


def model():
    exec(MODEL, names := {})
    return names["model"]


WELLS = po.Process(model())


def test_the_deeper_well_is_found_and_both_are_listed():
    local = po.optimize(WELLS, FREE, minimize="cost")
    assert local.objective == pytest.approx(COSTS[1])
    assert local.optima.empty
    assert "starts" not in local.summary()
    best = po.optimize(WELLS, FREE, minimize="cost", search=po.Multistart(5))
    assert best.objective == pytest.approx(COSTS[0])
    assert_allclose(best.optima[["objective", "u"]], np.column_stack([COSTS, [LEFT, RIGHT]]), rtol=1e-6)
    assert best.optima["worse_by"].tolist() == pytest.approx([0, COSTS[1] - COSTS[0]])
    assert best.starts.loc[1, ["u", "optimum"]].tolist() == [1, 2]
    assert sorted(np.floor(best.starts["u"].iloc[1:])) == [-2, -1, 0, 1]  # a Latin hypercube
    counts = best.starts["optimum"].value_counts().sort_index().tolist()
    assert best.optima["starts"].tolist() == counts
    assert f"Of 5 starts, {counts[0]} reached this optimum, {counts[1]} reached 1 other, and 0 failed" in best.summary()


def test_a_maximum_is_ranked_as_one_and_a_flat_valley_counts_once():
    """Only the mean of the stages matters."""
    staged = {"u": po.Control(1, -2, 2, stages=3)}
    best = po.optimize(WELLS, staged, maximize=po.Term("cost", -1), search=po.Multistart(5))
    assert_allclose(best.optima[["objective", "mean u"]], np.column_stack([np.negative(COSTS), [LEFT, RIGHT]]), 1e-6)


def test_mirror_images_are_two_optima():
    m = model()
    m.square = pyo.Expression(m.t, rule=lambda m, t: m.x[t] ** 2)
    best = po.optimize(po.Process(m), FREE, maximize="square", search=po.Multistart(3))
    assert sorted(best.optima["u"]) == pytest.approx([-2, 2])


def test_a_free_duration_is_drawn_too():
    goal = {"minimize": "t", "constraints": {"x": 3}, "duration": po.Control(2, upper=8)}
    best = po.optimize(WELLS, {"u": po.Control(1, 0, 2)}, **goal, search=po.Multistart(3))
    assert best.optima[["starts", "duration"]].to_numpy().tolist() == [[3, pytest.approx(1.5)]]
    assert best.starts["duration"].between(0.2, 8).all()
    assert best.starts["duration"].nunique() == 3


def test_a_failed_start_is_counted_and_is_no_result():
    m = pyo.ConcreteModel()
    m.u = pyo.Param(initialize=1.0, mutable=True)
    m.cost = pyo.Expression(expr=m.u - pyo.log(m.u))
    process = po.Process(m)
    best = po.optimize(process, {"u": po.Control(-1, -3, 3)}, minimize="cost", search=po.Multistart(3))
    assert best.objective == pytest.approx(1)
    failed = best.starts[best.starts["optimum"] == 0]
    assert failed.index.tolist() == best.starts.index[best.starts["u"] < 0].tolist()
    assert failed["objective"].isna().all()
    assert failed["note"].all()
    assert "and 2 failed. More starts" in best.summary()
    with pytest.raises(po.InfeasibleError, match="None of the 2 starts"):
        po.optimize(process, {"u": po.Control(1, 1, 3)}, minimize="cost", constraints={"u": 4}, search=po.Multistart(2))


@pytest.mark.parametrize(
    ("control", "choices", "message"),
    [
        (FREE["u"], {"search": po.Population()}, "po.Population is for fits"),
        (FREE["u"], {"search": 10}, "must be a po.Multistart"),
        (FREE["u"], {"search": po.Multistart(spread=1)}, "spread is a factor"),
        (FREE["u"], {"workers": 2}, "starts of a search"),
        (po.Control(0, lower=0), {"search": po.Multistart()}, "'u' starts at 0, so it needs both bounds"),
    ],
)
def test_refusals(control, choices, message):
    with pytest.raises(po.InputError, match=message):
        po.optimize(WELLS, {"u": control}, minimize="cost", **choices)


def test_a_study_searches_and_reports(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "study.toml").write_text(STUDY + 'search = "Population"')
    assert polyopt("check", "study.toml") == cli.BAD_INPUT
    assert "Population is for fits" in capsys.readouterr().err
    (tmp_path / "study.toml").write_text(STUDY + 'search = { method = "Multistart", options.starts = 3 }')
    assert polyopt("run", "study.toml", "--out", "out") == 0
    stored = po.load("out", WELLS)
    assert stored.optima["objective"].tolist() == pytest.approx(COSTS)
    assert stored.holds(pd.DataFrame({"x": [0.0]})).shape == (1, 0)  # the winning start is posed again
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    for text in (capsys.readouterr().out, page, stored.summary()):
        assert all(words in text for words in ("Of 3 starts", "Distinct optima", "Starts"))


@pytest.mark.slow
def test_workers_give_what_one_process_gives():
    goal = {"minimize": "cost", "path_constraints": {"x": (-1, None)}, "scenarios": pd.DataFrame({"x": [-0.1]})}
    alone, shared = (po.optimize(WELLS, FREE, **goal, search=po.Multistart(4), workers=n) for n in (None, 2))
    assert shared.policy["u"].iloc[0] == pytest.approx(-0.9)
    pd.testing.assert_frame_equal(shared.starts, alone.starts)
    pd.testing.assert_frame_equal(shared.trajectory, alone.trajectory)
