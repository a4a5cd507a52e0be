"""A model's own Objective, inequalities and bounds. The level is the integral of a flow between -1 and 1."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import polyopt as po

pytestmark = pytest.mark.filterwarnings("error", "ignore:::matplotlib")  # 3.8 uses what pyparsing has deprecated
FLOW = {"u": po.Control(lower=-1, upper=1, stages=4)}
AREA = po.Term("x", integral=True)


def tank(points=(0, 2), **bounds):
    m = pyo.ConcreteModel()
    m.t, m.top = ContinuousSet(initialize=points), pyo.Param(initialize=0.5, mutable=True)
    m.x, m.u = pyo.Var(m.t, **bounds), pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.fill = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    m.x[0].fix(0)
    return m


def along(rule):
    return lambda m: m.add_component("limit", pyo.Constraint(m.t, rule=rule))


def once(relation):
    return lambda m: m.add_component("limit", pyo.Constraint(expr=relation(m)))


CONDITIONS = {
    "path": (along(lambda m, t: m.x[t] <= m.top), 0.875),
    "reversed": (along(lambda m, t: t / 4 >= m.x[t]), 0.5),
    "range": (along(lambda m, t: (-1, m.x[t], 0.5)), 0.875),
    "part of the run": (along(lambda m, t: m.u[t] <= 0 if t > 1 else pyo.Constraint.Skip), 1.5),
    "end": (once(lambda m: m.x[2] <= 0), 1.0),
    "inner point": (once(lambda m: m.x[1] <= 0), 0.75),
    "target": (lambda m: m.x[2].fix(0), 1.0),
    "inner target": (lambda m: m.x[1].fix(0), 0.75),
    "periodic": (once(lambda m: m.x[2] == m.x[0]), 1.0),
    "bound at the end": (lambda m: m.x[2].setub(0), 1.0),
    "bound inside": (lambda m: m.x[1].setub(0), 0.75),
    "bound on the slope": (lambda m: [own.setub(0.25) for own in m.dx.values()], 0.5),
    "bound that is a Param": (lambda m: m.x.setub(m.top), 0.875),
}


@pytest.mark.parametrize(("change", "area"), CONDITIONS.values(), ids=CONDITIONS)
def test_what_the_model_asks_is_imposed_or_checked(change, area):
    m = tank((0, 1, 2))
    change(m)
    process = po.Process(m)
    best = po.optimize(process, FLOW, maximize=AREA)
    assert best.objective == pytest.approx(area, abs=2e-4)
    po.simulate(process, [2], best.conditions())
    with pytest.warns(UserWarning, match="does not meet what the model asks"):
        po.simulate(process, [2], {"u": 1})


def test_bounds_follow_time_and_params():
    assert po.optimize(
        po.Process(tank(bounds=lambda m, t: (None, t / 4))), FLOW, maximize=AREA
    ).objective == pytest.approx(0.5, abs=1e-4)
    m = tank()
    m.x.setub(m.top)
    assert po.optimize(po.Process(m), FLOW, maximize="x", conditions={"top": 1.5}).objective == pytest.approx(
        1.5, abs=1e-4
    )


@pytest.mark.parametrize("scheme", ["BACKWARD", "LAGRANGE-RADAU"])
def test_an_objective_that_sums_over_the_mesh(scheme, tmp_path):
    m = tank()
    kind, more = ("collocation", {"ncp": 2}) if "LAG" in scheme else ("finite_difference", {})
    pyo.TransformationFactory(f"dae.{kind}").apply_to(m, nfe=3, scheme=scheme, **more)
    times = np.array(list(m.t)[1:])
    m.goal = pyo.Objective(expr=sum((m.x[t] - 1) ** 2 + m.u[t] ** 2 for t in times))
    m.limit = pyo.Constraint(expr=m.x[2] <= 5)
    process = po.Process(m)
    best = po.optimize(process, {"u": po.Control(0, -2, 2, stages=3)})
    filled = np.clip(times[:, None] - np.arange(3) * 2 / 3, 0, 2 / 3)
    rows = np.vstack([filled, np.eye(3)[np.ceil(1.5 * times - 1e-4).astype(int) - 1]])
    least = np.linalg.lstsq(rows, np.repeat([1.0, 0.0], len(times)), rcond=None)[1].item()
    assert best.objective == pytest.approx(least, rel=1e-5)
    assert pyo.value(best.to_pyomo().objective) == pytest.approx(best.objective, rel=1e-5)
    report = po.Report(tmp_path, "Own problem")
    report.add("Recipe", best)
    report.write()
    assert po.load(tmp_path / "result.json", process).trajectory["x"].iloc[-1] == pytest.approx(
        best.trajectory["x"].iloc[-1]
    )


def test_the_sense_of_the_objective_and_two_of_them():
    m = tank()
    m.goal = pyo.Objective(expr=m.x[2], sense=pyo.maximize)
    assert po.optimize(po.Process(m), FLOW).objective == pytest.approx(2)
    m.other = pyo.Objective(expr=m.x[2])
    with pytest.raises(po.InputError, match="Objectives goal, other"):
        po.optimize(po.Process(m), FLOW)


@pytest.mark.parametrize("style", ["fixed", "constraint"])
def test_a_ramp_keeps_its_ends(style):
    m = tank((0, 1, 2))
    m.ends = pyo.ConstraintList()
    for t in (0, 2):
        m.u[t].fix(0) if style == "fixed" else m.ends.add(m.u[t] == 0)
    for ramp, level in ((True, 1), (False, 2)):
        controls = {"u": po.Control(0.1, -1, 1, stages=2, ramp=ramp)}
        assert po.optimize(po.Process(m), controls, maximize="x").objective == pytest.approx(level, abs=1e-4)


def test_the_bounds_of_a_controls_slope_are_its_rate_limit():
    m = tank((0, 1, 2))
    m.du = DerivativeVar(m.u, bounds=(-0.5, 0.5))
    m.u[0].fix(0)
    assert po.optimize(
        po.Process(m), {"u": po.Control(0, stages=4, ramp=True)}, maximize="x"
    ).objective == pytest.approx(1, abs=1e-4)


def test_other_tasks_warn_and_nmpc_imposes():
    m = tank()
    CONDITIONS["path"][0](m)
    process, times = po.Process(m), np.linspace(0, 2, 9)
    data = {"t": times, "x": 0.9 * times}
    fit = po.fit(process, po.Experiment(data), {"u": 0.5}, {"x": 0.1})
    assert any("does not meet what the model asks: limit" in warning for warning in fit.warnings)
    with pytest.warns(UserWarning, match="estimate does not meet.*limit"):
        po.track(process, data, po.EKF(), prior={"x": (0, 1)}, sigma={"x": 0.1}, conditions={"u": 0.9})
    assert "limit" in po.closed_loop(process, [], times, {"u": 1}).warnings[0]
    nmpc = po.NMPC(process, FLOW, maximize=AREA, horizon=1)
    run = po.closed_loop(process, nmpc, times, {"u": 0})
    assert not run.warnings
    assert run.plant["x"].iloc[-1] == pytest.approx(0.5, abs=1e-4)


def on_mesh(scheme):
    m = tank()
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4, scheme=scheme)
    return m


@pytest.mark.parametrize(
    ("scheme", "point", "policy"),
    [
        ("BACKWARD", 0, [1, 1, 1, 1]),
        ("BACKWARD", 1, [1, 0, 1, 1]),
        ("BACKWARD", 2, [1, 1, 1, 0]),
        ("FORWARD", 0, [0, 1, 1, 1]),
        ("FORWARD", 1, [1, 1, 0, 1]),
        ("FORWARD", 2, [1, 1, 1, 1]),
    ],
)
@pytest.mark.parametrize("style", ["fixed", "constraint"])
def test_an_inputs_point_stands_for_the_interval_that_its_scheme_says(scheme, point, policy, style):
    m = on_mesh(scheme)
    m.u[point].fix(0) if style == "fixed" else m.add_component("shut", pyo.Constraint(expr=m.u[point] == 0))
    best = po.optimize(po.Process(m), FLOW, maximize="x")
    np.testing.assert_allclose(best.policy["u"].iloc[:4], policy, atol=1e-5)


def test_moves_count_from_the_first_value_and_no_stage_may_hide_between_points():
    m = on_mesh("BACKWARD")
    m.u[0].fix(0)
    m.moves = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] - m.u[m.t.prev(t)] <= 0.1 if t > 0 else pyo.Constraint.Skip)
    assert po.optimize(po.Process(m), FLOW, maximize="x").objective == pytest.approx(0.5, abs=1e-5)
    with pytest.raises(po.InputError, match="some of 8 stages have none"):
        po.optimize(po.Process(m), {"u": po.Control(0, -1, 1, stages=8)}, maximize="x")


@pytest.mark.slow
def test_a_time_without_bounds_stays_positive():
    m = tank((0, 1))
    m.time, m.distance = pyo.Var(), pyo.Var(m.t)
    m.speed = DerivativeVar(m.distance)
    m.del_component(m.fill)
    m.push = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.time * m.u[t])
    m.move = pyo.Constraint(m.t, rule=lambda m, t: m.speed[t] == m.time * m.x[t])
    m.x.setlb(0)
    for member, value in ((m.distance[0], 0), (m.distance[1], 100), (m.x[1], 0)):
        member.fix(value)
    assert po.optimize(po.Process(m), FLOW | {"time": po.Control()}, minimize="time").objective == pytest.approx(
        20, rel=1e-4
    )
