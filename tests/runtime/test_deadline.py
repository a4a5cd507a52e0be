"""Time limits, on a clock that the tests move."""

from types import SimpleNamespace

import numpy as np
import pytest

import polyopt as po
from polyopt.analysis.design.search import DesignSearch
from polyopt.estimation.solve.start_order import StartOrder
from polyopt.optimization.search import PolicySearch
from polyopt.runtime import deadline
from tests.reactors import decay

DECAY, TIMES = po.Process(decay()), np.array([0.2, 0.5, 0.8, 1.0])
LAG = po.models.transfer_function(1)


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0, pace=0.0)

    def read():
        clock.now += clock.pace
        return clock.now

    monkeypatch.setattr(deadline, "time", SimpleNamespace(monotonic=read))
    return clock


def runs_out_after(monkeypatch, clock, owner, name):
    method = getattr(owner, name)

    def slow(*arguments):
        answer = method(*arguments)
        clock.now += 1e6
        return answer

    monkeypatch.setattr(owner, name, slow)


@pytest.mark.parametrize("solver", [None, po.Ipopt()], ids=["newton", "ipopt"])
def test_a_fit_without_an_optimum_raises_with_its_last_iterate(clock, solver):
    run, clock.pace = po.Experiment({"t": TIMES, "x": np.exp(-3 * TIMES)}), 1e3
    with pytest.raises(po.SolveError, match="time limit of 10000 s") as caught:
        po.fit(DECAY, run, {"k": 1.0}, {"x": 0.01}, solver=solver, time_limit=1e4)
    assert list(caught.value.last_iterate) == ["k"]
    assert po.fit(DECAY, run, {"k": 1.0}, {"x": 0.01}).conditions()["k"] == pytest.approx(3, rel=1e-4)


@pytest.mark.parametrize("search", [None, po.Multistart(3)], ids=["local", "multistart"])
def test_a_fit_keeps_its_best_optimum_and_warns(monkeypatch, clock, search):
    run = po.Experiment({"t": TIMES, "x": np.exp(-3 * TIMES) + np.array([0.1, -0.1, 0.1, -0.1])})
    arguments = (DECAY, run, {"k": po.Parameter(1.0, 0.1, 10)}, {"x": 0.01})
    whole = po.fit(*arguments, time_limit=1e4)
    assert (whole.statistics["doubt"], whole.statistics["starts"] > 1) == ("lack of fit", True)
    assert deadline.CUT_SHORT not in whole.warnings
    runs_out_after(monkeypatch, clock, StartOrder, "is_settled_by")
    fit = po.fit(*arguments, search=search, time_limit=1e4)
    assert fit.warnings[0] == deadline.CUT_SHORT
    assert fit.conditions() == pytest.approx(whole.conditions(), rel=1e-4)


def test_profiles_get_the_time_that_the_fit_has_left(clock):
    run = po.Experiment({"t": [0.8, 0.9, 1.0], "x": [0.11, 0.05, 0.06]})
    free, limited = (po.fit(DECAY, run, {"k": 1.0}, {"x": 0.05}, time_limit=limit) for limit in (None, 1e4))
    clock.pace = 1e5
    assert free.parameters["note"].item() == "from the profile likelihood"
    assert limited.parameters["note"].item() == "may be wider above"


def test_a_recipe_keeps_the_best_of_its_search_or_raises(monkeypatch, clock):
    arguments, goal = (LAG, {"u": po.Control(0.5, 0, 2)}), {"maximize": "y", "duration": 1.0, "time_limit": 1e4}
    runs_out_after(monkeypatch, clock, PolicySearch, "run")
    recipe = po.optimize(*arguments, search=po.Multistart(3), **goal)
    assert (recipe.warnings[0], len(recipe.starts)) == (deadline.CUT_SHORT, 1)
    assert recipe.policy["u"].iloc[0] == pytest.approx(2)
    clock.pace = 1e3
    with pytest.raises(po.SolveError, match="time limit") as caught:
        po.optimize(*arguments, **goal)
    assert len(caught.value.last_iterate) == 1


def test_a_design_keeps_its_finished_searches(monkeypatch, clock):
    arguments = (LAG, {"u": po.Control(0.5, 0, 2)}, {"gain": 1.0}, {"y": 0.1})
    runs_out_after(monkeypatch, clock, DesignSearch, "from_start")
    plan = po.design(*arguments, times=[1.0], time_limit=1e4)
    assert (plan.warnings, plan.policy["u"].tolist()) == ([deadline.CUT_SHORT], pytest.approx([2.0]))
    clock.pace = 3e3
    with pytest.raises(po.SolveError, match="time limit") as caught:
        po.design(*arguments, times=[1.0], time_limit=1e4)
    assert len(caught.value.last_iterate) == 1


def test_a_late_step_of_mhe_is_flagged_and_the_next_recovers(clock):
    tuning = {"prior": {"gain": (1, 1)}, "sigma": {"y": 1}, "conditions": {"u": 1, "x[1]": 1}}
    tracker = po.Tracker(LAG, po.MHE(2, time_limit=1.0), **tuning)
    assert tracker.update(0, {"y": 2}).mean["gain"] == pytest.approx(1.5, rel=1e-5)
    clock.pace = 2.0
    with pytest.warns(UserWarning, match="time limit"):
        late = tracker.update(1, {"y": 2})
    assert (late.failed, late.mean["gain"]) == (True, pytest.approx(1.5, rel=1e-5))
    clock.pace = 0.0
    assert tracker.update(2, {"y": 2}).mean["gain"] == pytest.approx(5 / 3, rel=1e-5)  # the mean of 1, 2 and 2


def test_a_late_step_of_nmpc_fails_and_the_next_recovers(clock):
    aim = {"minimize": po.Term("y", target=1, integral=True), "horizon": 2}
    laws = [po.NMPC(LAG, {"u": po.Control(0, 0, 1.5, stages=2)}, time_limit=s, **aim).begin() for s in (1.0, None)]
    clock.pace = 2.0
    assert laws[0](0.0, {"x[1]": 0.0, "x[2]": 0.3}) == laws[1](0.0, {"x[1]": 0.0, "x[2]": 0.3})
    with pytest.raises(po.SolveError, match="time limit of 1 s"):
        laws[0](0.5, {"x[1]": 0.5, "x[2]": 0.3})
    clock.pace = 0.0
    assert laws[0](1.0, {"x[1]": 0.8, "x[2]": 0.3}) == pytest.approx(laws[1](1.0, {"x[1]": 0.8, "x[2]": 0.3}), rel=1e-4)


@pytest.mark.parametrize("seconds", [0, -1, "soon", float("nan")])
def test_a_limit_is_a_positive_number(seconds):
    with pytest.raises(po.InputError, match="time_limit"):
        po.fit(DECAY, po.Experiment({"t": TIMES, "x": TIMES}), {"k": 1.0}, time_limit=seconds)
