"""The reduced-order observer against closed forms, and on the PMMA reactor. tests/systems/test_pet.py has PET."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from pyomo.dae import DerivativeVar

import polyopt as po
from tests.reactors import line, series, single_state
from tests.tracking.linear import LINEAR, system

TUNING = {"prior": {"a": (0.5, 1), "b": (0, 1)}, "sigma": {"b": 1}}


def curved(implicit):
    """T = x + y^2 obeys dT/dt = -3 T + y, so from order 2 on the error in x is exactly exp(-3 t)."""
    m = single_state(lambda m, t: m.k * m.x[t], start=0.3)
    m.del_component(m.ode)
    m.y, m.w = pyo.Var(m.t), pyo.Var(m.t, initialize=0.1)
    m.dy = DerivativeVar(m.y)
    m.same = pyo.Constraint(m.t, rule=lambda m, t: pyo.exp(m.w[t]) == pyo.exp(m.x[t]) if implicit else m.w[t] == m.x[t])
    m.seen = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == m.w[t] - m.y[t])
    m.hidden = pyo.Constraint(
        m.t, rule=lambda m, t: m.dx[t] == -3 * (m.x[t] + m.y[t] ** 2) + m.y[t] * (1 - 2 * m.dy[t])
    )
    m.y[0].fix(0.8)
    return po.Process(m)


@pytest.mark.parametrize(("implicit", "order"), [(False, 1), (False, 2), (False, 4), (True, 3)])
def test_the_error_decays_at_the_chosen_rate_once_the_series_is_exact(implicit, order):
    process = curved(implicit)
    truth, method = po.simulate(process, np.arange(101) / 100), po.ReducedObserver({"y": -3}, order, near={"y": 0})
    path = po.track(process, truth[["y"]], method, prior={"x": (-0.2, 1)}, sigma={"y": 1})
    exact = np.allclose(path.mean["x"] - truth["x"], -0.5 * np.exp(-3 * truth.index), rtol=1e-3, atol=0)
    assert exact == (order > 1)


def test_a_right_estimate_stays_right_whatever_the_samples_and_inputs():
    inputs = {"u": po.Profile([0, 0.7, 3], [1, -2, 2], ramp=True)}
    truth = po.simulate(LINEAR, [0, 0.1, 1, 1.2, 2.5, 4], inputs | {"a": 0.5, "b": 1})
    table = truth[["b"]].drop(1.2).reindex(truth.index)  # with a blank
    path = po.track(LINEAR, table, po.ReducedObserver({"b": -1}), conditions=inputs, **TUNING)
    assert_allclose(path.mean, truth[["a", "b"]], atol=1e-7)
    assert_allclose(path.innovations["b"].iloc[[1, 2, 4, 5]], 0, atol=1e-7)


def test_a_second_sample_at_one_time_moves_the_estimate_by_the_gain():
    """The error in a has the eigenvalue -0.5 + L, so -4 takes L = -3.5."""
    tracker = po.Tracker(LINEAR, po.ReducedObserver({"b": -4}), **TUNING)
    assert tracker.update(0, {"b": 1}).mean == {"a": 0.5, "b": 1}
    assert tracker.update(0, {"b": 1.1}).mean == pytest.approx({"a": 0.5 - 0.35, "b": 1.1})


def test_the_prefilter_has_its_time_constant():
    times = np.array([0, 0.1, 0.3, 0.4, 1])
    for prefilter in (0.5, {"b": 0.5}):
        path = po.track(
            LINEAR, {"t": times, "b": 1.0 * (times > 0)}, po.ReducedObserver({"b": -1}, prefilter=prefilter), **TUNING
        )
        assert_allclose(path.mean["b"], 1 - np.exp(-times / 0.5))


def test_pmma_with_a_tracked_constant_a_late_analysis_and_a_checkpoint(tmp_path):
    reactor, sigma = po.models.pmma(), {"T": 1, "Tj": 1, "D1": 1}
    truth = po.simulate(reactor, np.arange(251) / 100, {"UA": 1300, "Fcw": 0.3}).assign(UA=1300)
    tuning = {"prior": {"CI": (0.02, 1), "UA": (1440, 1), "D1": (70, 1)}, "sigma": sigma, "conditions": {"Fcw": 0.3}}
    method = po.ReducedObserver({"T": (-13, -14), "Tj": -25})
    first, second = (po.Tracker(reactor, method, **tuning) for _ in range(2))
    for time, row in truth[["T", "Tj"]].iloc[:-1].iterrows():
        first.update(time, row)
    first.save(tmp_path / "observer.json")
    second.load(tmp_path / "observer.json")
    ends = []
    for tracker in (first, second):
        tracker.update(2.5, truth.loc[2.5, ["T", "Tj"]])
        ends.append(tracker.update(2.4, truth.loc[2.4, ["D1"]]).mean)
    assert ends[0] == ends[1]
    assert_allclose(pd.Series(ends[0]), truth.loc[2.5, list(ends[0])], rtol=1e-4)


def test_samples_that_are_too_sparse_for_the_eigenvalues_are_named():
    times = np.arange(400) / 100
    table = po.simulate(LINEAR, times, {"a": 1, "b": 1}, outputs=["b"]).mask(np.arange(400)[:, None] % 20 > 0)
    with pytest.raises(po.SolveError, match=r"the estimate of a has run away\. .* slower eigenvalues"):
        po.track(LINEAR, table, po.ReducedObserver({"b": -50}), **TUNING)


def test_designs_that_do_not_exist():
    table = {"t": [0], "b": [0]}
    square = system(lambda m, t, a, b: (-a, a + a**2 - 5 * b), lambda m, a, b: b)
    with pytest.raises(po.InputError, match=r"-2 equals a sum of the plant's eigenvalues \(-1, -1\).* order to 1"):
        po.track(square, table, po.ReducedObserver({"b": -2}), **TUNING)
    with pytest.raises(po.InputError, match=r"-5 equals an eigenvalue of the plant"):
        po.track(square, table, po.ReducedObserver({"b": -5}), **TUNING)
    flat = system(lambda m, t, a, b: (-a, a**2 - b), lambda m, a, b: b)
    with pytest.raises(po.InputError, match="singular in a, which the measurements cannot observe"):
        po.track(flat, table, po.ReducedObserver({"b": -3}), **TUNING)
    restless = system(lambda m, t, a, b: (1 + a**2, a - b), lambda m, a, b: b)
    with pytest.raises(po.InputError, match="no steady state"):
        po.track(restless, table, po.ReducedObserver({"b": -3}), **TUNING)


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        (po.ReducedObserver([-1]), {}, "must be a dict"),
        (po.ReducedObserver({}), {}, "at least one"),
        (po.ReducedObserver({"bb": -1}), {}, "not a state. Did you mean 'b'"),
        (po.ReducedObserver({"b": 1}), {}, "must be negative"),
        (po.ReducedObserver({"b": (-1, -1)}), {}, "differ from each other"),
        (po.ReducedObserver({"b": "fast"}), {}, "finite number"),
        (po.ReducedObserver({"b": (-1, -2)}), {}, "2 eigenvalues, but needs 1.* Those are a"),
        (po.ReducedObserver({"b": -1}, order=0), {}, "order must be a whole number"),
        (po.ReducedObserver({"b": -1}, order=99), {}, "Lower the order"),
        (po.ReducedObserver({"b": -1}, prefilter=0), {}, "prefilter must be positive"),
        (po.ReducedObserver({"b": -1}, near={"c": 0}), {}, "near names 'c'"),
        (po.ReducedObserver({"b": -1}), {"table": {"t": [0], "y": [0]}, "sigma": {"y": 1}}, "'y' is none"),
        (po.ReducedObserver({"b": -1}), {"table": {"t": [0], "a": [0]}, "sigma": {"a": 1}}, "'a' is measured, and"),
        (
            po.ReducedObserver({"A": -1}),
            {"process": po.Process(series()), "prior": {}, "sigma": {"A": 1}},
            "nothing to",
        ),
        (po.ReducedObserver({"b": -1}), {"process": po.Process(line()), "sigma": {"y": 1}}, "continuous time"),
    ],
)
def test_bad_input(method, arguments, message):
    with pytest.raises(po.InputError, match=message):
        po.track(**{"process": LINEAR, "table": {"t": [0], "b": [0]}, "method": method, **TUNING} | arguments)
