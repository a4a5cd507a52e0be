import numpy as np
import pytest
from numpy.testing import assert_allclose

import polyopt as po
from polyopt.solvers import ipopt
from tests.reactors import decay, exchanger, implicit_decay, series, single_state

DECAY = po.Process(decay())
INTEGRATOR = po.Process(single_state(lambda m, t: m.u[t], start=0.0))
TIMES = np.arange(21) / 10


def test_the_open_loop_is_a_simulation():
    """A conversion keeps referring to the run's start, not to the latest sample."""
    for process, conditions in ((po.Process(series()), {"k1": {0: 1, 0.55: 3}}), (po.Process(implicit_decay()), {})):
        run = po.closed_loop(process, [], TIMES, conditions)
        assert_allclose(run.plant, po.simulate(process, TIMES, conditions), atol=1e-7)


def test_a_pid_follows_its_difference_equation():
    pid = po.PID("x", "u", 2.0, setpoint={0: 1.0, 1: 0.5}, recipe=0.3, integral_time=0.8, derivative_time=0.05)
    run = po.closed_loop(INTEGRATOR, pid, TIMES)
    x, integral = [0.0], 0.0
    for k, time in enumerate(TIMES[:-1]):
        error = (1.0 if time < 1 else 0.5) - x[k]
        integral += 0.1 * error * (k > 0)
        x.append(x[k] + 0.1 * (0.3 + 2 * (error + integral / 0.8 - 0.05 * (x[k] - x[max(k - 1, 0)]) / 0.1)))
    assert_allclose(run.plant["x"], x, atol=1e-8)
    assert_allclose(run.inputs["u"], np.diff(x) / 0.1, atol=1e-7)
    assert_allclose(po.closed_loop(INTEGRATOR, pid, TIMES).plant, run.plant)  # it starts afresh


def test_the_integral_does_not_wind_up():
    pid = po.PID("x", "u", 1.0, setpoint={0: 50.0, 1: 0.0}, recipe=0, integral_time=0.5, lower=-1, upper=1)
    inputs = po.closed_loop(INTEGRATOR, pid, TIMES).inputs["u"]
    assert (inputs[:0.95] == 1).all()
    assert inputs[1.0] == -1


def test_noise_is_seeded_and_an_estimator_stands_between_sensor_and_controller():
    seen = []

    def estimator(time, measured, inputs):
        seen.append((measured, inputs))
        return {"smooth": np.mean([values["x"] for values, _ in seen[-3:]])}

    pid = po.PID("smooth", "u", 1.0, setpoint=2.0, recipe=0)
    times = np.arange(201) / 10
    run = po.closed_loop(DECAY, pid, times, sigma={"x": 0.1}, estimator=estimator, seed=3)
    assert list(run.known) == ["x", "smooth"]
    assert (run.known["x"] - run.plant["x"]).std() == pytest.approx(0.1, rel=0.15)
    assert_allclose(run.inputs["u"], 2 - run.known["smooth"].iloc[:-1])
    assert [inputs for _, inputs in seen[:2]] == [{}, {"u": run.inputs["u"].iloc[0]}]
    assert po.closed_loop(DECAY, [], TIMES, sigma={"x": 0.1}, seed=3).known["x"][0] == run.known["x"][0]


@pytest.mark.parametrize("backend", ["casadi", "cyipopt"])
def test_a_shrinking_horizon_without_mismatch_keeps_to_the_open_loop_optimum(backend):
    """Bellman's principle; the model holds time and its initial state, and the plan a forecast and a moving target."""
    process = po.Process(single_state(lambda m, t: m.u[t] + t - m.k * m.x[t] * m.x[0], start=2.0))
    target = po.Profile([0, 1], [2, 1], ramp=True)
    problem = {
        "minimize": [po.Term("x", 10, target=target, integral=True), po.Term("u", target=0, integral=True)],
        "path_constraints": {"x": (1.3, None)},
        "conditions": {"k": {0: 1.0, 0.4: 2.0}},
    }
    controls = {"u": po.Control(0, -5, 5, stages=5, move_penalty=0.1, previous=0)}
    plan = po.optimize(process, controls, **problem).policy["u"]
    nmpc = po.NMPC(process, controls, end=1, solver=po.Ipopt(backend), **problem)
    run = po.closed_loop(process, nmpc, np.arange(6) / 5, problem["conditions"])
    assert_allclose(run.inputs["u"], plan.iloc[:-1], atol=0.02)


def test_a_receding_horizon_is_built_once_and_warm_started(monkeypatch):
    """With one stage of length h and x' = u, the plan is u = -x / (2 h / 3 + 2 r / h)."""
    prepared, iterations, prepare = [], [], ipopt.prepare

    def counting(*arguments):
        prepared.append(solve := prepare(*arguments))
        return lambda earlier: (iterations.append((outcome := solve(earlier)).iterations), outcome)[1]

    monkeypatch.setattr(ipopt, "prepare", counting)
    terms = [po.Term("x", target=0, integral=True), po.Term("u", 0.1, target=0, integral=True)]
    run = po.closed_loop(
        INTEGRATOR, po.NMPC(INTEGRATOR, {"u": po.Control(0, -9, 9)}, minimize=terms, horizon=0.6), TIMES, {"x": 1}
    )
    assert_allclose(run.inputs["u"], -run.plant["x"].iloc[:-1] / (0.4 + 1 / 3), atol=1e-5)
    assert len(prepared) == 2  # a warm solver, and a cold one to fall back on
    assert max(iterations[1:]) < iterations[0]


def test_nmpc_uses_estimated_constants_and_survives_an_impossible_constraint():
    nmpc = po.NMPC(
        DECAY, {"u": po.Control(0, 0, 9, stages=4)}, minimize=po.Term("x", target=2, integral=True), horizon=0.4
    )
    blind = po.closed_loop(DECAY, nmpc, TIMES, {"k": 3})
    told = po.closed_loop(DECAY, nmpc, TIMES, {"k": 3}, estimator=lambda *_: {"k": 3.0})
    assert blind.plant["x"].iloc[-1] < 1.9
    assert told.plant["x"].iloc[-1] == pytest.approx(2, abs=1e-3)
    hopeless = po.NMPC(
        DECAY, {"u": po.Control(0, 0, 1, stages=2)}, minimize="x", path_constraints={"x": (5, None)}, horizon=1
    )
    assert_allclose(po.closed_loop(DECAY, hopeless, TIMES[:4]).inputs["u"], 1, rtol=1e-5)


def test_a_failed_step_is_flagged_and_the_run_goes_on():
    terms = po.Term("x", target=2, integral=True)
    nmpc = po.NMPC(DECAY, {"u": po.Control(0, 0, 9, stages=2)}, minimize=terms, horizon=1)
    run = po.closed_loop(DECAY, nmpc, TIMES[:5], estimator=lambda time, *_: {"x": np.nan} if time == 0.2 else {})
    assert run.steps["failed"].tolist() == [False, False, True, False]
    assert run.inputs["u"][0.2] == run.inputs["u"][0.1] != run.inputs["u"][0.3]


def pid(measured="x", control="u", **more):
    return po.PID(measured, control, 1.0, setpoint=0, recipe=0, **more)


def nmpc(**more):
    return po.NMPC(DECAY, **{"controls": {"u": po.Control(0, 0, 1)}, "minimize": "x", "horizon": 1} | more)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"controllers": pid(measured="y")}, "needs 'y', which is not measured"),
        ({"controllers": pid(control="uu")}, "nothing named 'uu'"),
        ({"controllers": pid(control="x")}, "determine 'x'"),
        ({"controllers": pid(lower=1, upper=0)}, "lower bound 1 is not below"),
        ({"controllers": pid(integral_time=0)}, "integral_time must be positive"),
        ({"controllers": [pid(), pid()]}, "Two controllers move 'u'"),
        ({"controllers": "PI"}, "must be a po.PID"),
        ({"controllers": nmpc(end=2)}, "either `horizon` or `end`"),
        ({"controllers": nmpc(controls={"u": po.Control(0, ramp=True)})}, "moves inputs in steps"),
        ({"controllers": nmpc(), "sigma": {"u": 0}}, "NMPC needs the states x"),
        ({"times": [0, 2, 1]}, "`times` that rise"),
        ({"sigma": {"x": -1}}, "must not be negative"),
        ({"plant": po.Process(exchanger(1)), "times": [0, 1]}, "cannot run sample by sample"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(po.InputError, match=message):
        po.closed_loop(**{"plant": DECAY, "controllers": [], "times": TIMES} | arguments)
