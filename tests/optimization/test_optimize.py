"""`po.optimize` against problems that can be solved by hand, and against SciPy's integrator."""

import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from idaes.core.util.model_statistics import degrees_of_freedom
from numpy.testing import assert_allclose
from pyomo.dae import DerivativeVar, Integral
from scipy.integrate import solve_ivp

import polyopt as po
from polyopt.optimization import curvature, search
from polyopt.solvers.program import Outcome
from tests.reactors import constant, decay, exchanger, exchanger_solution, implicit_decay, series, single_state

DECAY = po.Process(decay())
INTEGRATOR = po.Process(single_state(lambda m, t: m.u[t], start=0.0))
EFFORT = po.Term("u", target=0, integral=True)


def cart():
    """x'' = u, from rest."""
    m = single_state(lambda m, t: 0, start=0.0)
    m.v = pyo.Var(m.t)
    m.dv = DerivativeVar(m.v)
    m.v[0].fix(0)
    m.del_component(m.ode)
    m.position = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.v[t])
    m.speed = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == m.u[t])
    return po.Process(m)


CART = cart()
AT_REST = {"x": 1, "v": 0}


def row(best, name, kind, side):
    return best.constraints.set_index(["name", "kind", "side"]).loc[(name, kind, side)]


@pytest.mark.parametrize("backend", ["casadi", "cyipopt"])
def test_least_effort_with_a_ramp(backend):
    """u = d (6 - 12 t) costs 12 d^2, so the distance's price is 24."""
    best = po.optimize(
        CART, {"u": po.Control(0, stages=2, ramp=True)}, minimize=EFFORT, constraints=AT_REST, solver=po.Ipopt(backend)
    )
    assert best.objective == pytest.approx(12)
    assert_allclose(best.policy["u"], [6, 0, -6], atol=1e-6)
    assert list(best.policy.index) == [0, 0.5, 1]
    assert row(best, "x", "end", "equal")["shadow_price"] == pytest.approx(24)
    assert_allclose(best.trajectory["x"], (t := best.trajectory.index) ** 2 * (3 - 2 * t), atol=1e-7)


def test_free_stages_find_the_switching_time():
    """Accelerating at 2 and braking at 1 takes sqrt(3), with the switch after a third of it."""
    controls = {"u": po.Control([1, -0.5], -1, 2, stages=2)}
    best = po.optimize(
        CART, controls, minimize="t", duration=po.Control(3), stage_length=(0.1, None), constraints=AT_REST
    )
    assert (best.objective, best.duration) == pytest.approx((np.sqrt(3), np.sqrt(3)))
    assert_allclose(best.policy.reset_index(), [[0, 2], [np.sqrt(3) / 3, -1], [np.sqrt(3), -1]], atol=1e-6)
    assert row(best, "x", "end", "equal")["shadow_price"] == pytest.approx(np.sqrt(3) / 2)
    assert row(best, "u", "control", "upper")["shadow_price"] == pytest.approx(-np.sqrt(3) / 12)


def test_free_stages_within_a_fixed_duration_and_their_limits():
    controls = {"u": po.Control([1, -0.5], -1, 2, stages=2)}
    best = po.optimize(CART, controls, maximize="x", duration=3, stage_length=(1.2, None), constraints={"v": 0})
    assert_allclose(best.policy.reset_index(), [[0, 1.5], [1.2, -1], [3, -1]], atol=1e-6)
    assert best.constraints.query("kind == 'stage'")["active"].all()


def test_a_free_duration_stretches_explicit_time_and_integrals():
    """x = sin t has its first maximum at pi/2, and its integral at pi."""
    m = single_state(lambda m, t: pyo.cos(t), start=0.0)
    m.area = Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t])
    process, free = po.Process(m), po.Control(1, upper=4)
    assert po.optimize(process, {}, maximize="x", duration=free).duration == pytest.approx(np.pi / 2, rel=1e-4)
    for goal in ("area", po.Term("x", integral=True)):
        best = po.optimize(process, {}, maximize=goal, duration=free)
        assert (best.objective, best.duration) == pytest.approx((2, np.pi), rel=1e-4)


def test_a_path_constraint_holds_between_the_mesh_points():
    """Bryson and Denham's problem: the least effort is 8 / (9 l), so the limit's price is -8 / (9 l^2)."""
    best = po.optimize(
        CART,
        {"u": po.Control(0, stages=30, ramp=True)},
        minimize=EFFORT,
        conditions={"v": 1},
        constraints={"x": 0, "v": -1},
        path_constraints={"x": (None, 1 / 9)},
    )
    assert best.objective == pytest.approx(8, rel=1e-4)
    assert row(best, "x", "path", "upper")["shadow_price"] == pytest.approx(-72, rel=1e-2)
    coarse = po.optimize(
        CART,
        {"u": po.Control(0, stages=3)},
        minimize=EFFORT,
        conditions={"v": 1},
        constraints={"x": 0, "v": -1},
        path_constraints={"x": (None, 0.2)},
        mesh=po.Mesh(points=2, elements=3),
    )
    assert po.simulate(CART, np.linspace(0, 1, 2001), coarse.conditions())["x"].max() == pytest.approx(0.2, rel=1e-3)


@settings(max_examples=8)
@given(st.floats(0.5, 30), st.floats(0.1, 3), st.integers(1, 8), st.booleans())
def test_any_policy_holds_on_an_independent_integrator(k, target, stages, ramp):
    process = po.Process(single_state(lambda m, t: m.u[t] - m.k * m.x[t] ** 2))
    best = po.optimize(
        process,
        {"u": po.Control(1, 0, stages=stages, ramp=ramp)},
        minimize=[EFFORT],
        constraints={"x": (target, None)},
        conditions={"k": k},
    )
    u, x = best.policy["u"], 1.0
    for start, end in zip(u.index, u.index[1:], strict=False):
        ends = [u[start], u[end] if ramp else u[start]]
        x = solve_ivp(
            lambda t, x, *line: np.interp(t, *line) - k * x**2,
            (start, end),
            [x],
            args=((start, end), ends),
            rtol=1e-10,
            atol=1e-12,
        ).y[0, -1]
    assert x > target * (1 - 1e-4)
    assert x == pytest.approx(best.trajectory["x"].iloc[-1], rel=1e-6)


def test_rate_limits_count_from_the_previous_value():
    steps = po.optimize(INTEGRATOR, {"u": po.Control(0, stages=4, rate_limit=2, previous=1)}, maximize="x")
    assert_allclose(steps.policy["u"], [1.5, 2, 2.5, 3, 3], rtol=1e-6)
    assert row(steps, "u", "rate", "upper")[["value", "shadow_price"]].tolist() == pytest.approx([2, 0.625])
    ramp = po.optimize(INTEGRATOR, {"u": po.Control(1, stages=2, ramp=True, rate_limit=2, previous=1)}, minimize="x")
    assert_allclose(ramp.policy["u"], [1, 0, -1], atol=1e-6)
    quickest = po.optimize(
        INTEGRATOR,
        {"u": po.Control(0, stages=3, ramp=True, rate_limit=2, previous=0)},
        minimize="t",
        duration=po.Control(1),
        constraints={"x": 9},
    )
    assert quickest.duration == pytest.approx(3)


def test_move_penalties():
    """Maximise (u1 + u2) / 2 - u1^2 - (u2 - u1)^2."""
    best = po.optimize(INTEGRATOR, {"u": po.Control(0, stages=2, move_penalty=1, previous=0)}, maximize="x")
    assert_allclose(best.policy["u"], [0.5, 0.75, 0.75], rtol=1e-6)
    assert best.objective == pytest.approx(0.3125)


def test_tracking_a_profile():
    target = po.Profile([0, 0.5, 1], [0, 1, 0.5], ramp=True)
    best = po.optimize(INTEGRATOR, {"u": po.Control(0, stages=4)}, minimize=po.Term("x", target=target, integral=True))
    assert_allclose(best.policy["u"], [2, 2, -1, -1, -1], atol=1e-5)
    assert not best.warnings


def test_an_initial_charge_and_a_constant_are_decisions_too():
    """B peaks at ln(k1/k2) / (k1 - k2)."""
    best = po.optimize(
        po.Process(series()),
        {"A": po.Control(1, 0, 2), "k1": po.Control(1, 0, 3)},
        maximize="B",
        duration=po.Control(2),
    )
    assert best.duration == pytest.approx(np.log(3 / 0.4) / 2.6, rel=1e-4)
    assert best.policy.iloc[0].tolist() == pytest.approx([2, 3])


def test_a_constant_can_be_given_stages_in_an_implicit_model():
    best = po.optimize(
        po.Process(implicit_decay()),
        {"k": po.Control(1, 0, 9, stages=2)},
        minimize=po.Term("k", target=0, integral=True),
        constraints={"z": (None, 0.1)},
    )
    assert_allclose(best.policy["k"], np.log(10), rtol=1e-5)


def test_zones_and_algebraic_models():
    best = po.optimize(
        po.Process(exchanger(3)), {"ntu": po.Control(1, 0, 10)}, minimize="ntu", constraints={"hot": (None, 0.2)}
    )
    assert exchanger_solution(1, best.objective, 0.5) == pytest.approx(0.2, rel=1e-5)
    m = pyo.ConcreteModel()
    m.side, m.other = constant(1.0), pyo.Var()
    m.fence = pyo.Constraint(expr=2 * m.side + m.other == 8)
    m.area = pyo.Expression(expr=m.side * m.other)
    best = po.optimize(po.Process(m), {"side": po.Control()}, maximize="area")
    assert (best.objective, best.policy["side"].item(), best.trajectory["other"].item()) == pytest.approx((8, 2, 4))
    assert best.duration is None


def test_the_models_own_bounds_hold():
    m = single_state(lambda m, t: m.u[t], start=0.0)
    m.x.setub(0.3)
    best = po.optimize(po.Process(m), {"u": po.Control(0, -1, 1, stages=10)}, maximize=po.Term("x", integral=True))
    assert best.objective == pytest.approx(0.3 - 0.045, rel=1e-4)
    assert row(best, "the bounds of x", "path", "upper")["active"]


def test_a_coarse_mesh_is_exposed_by_the_replay():
    arguments = {"minimize": EFFORT, "constraints": {"x": (2, None)}, "conditions": {"k": 3}}
    best = po.optimize(DECAY, {"u": po.Control(1)}, mesh=po.Mesh(points=1, elements=2, refine=False), **arguments)
    u = best.policy["u"].iloc[0]
    assert row(best, "x", "end", "lower")["value"] == pytest.approx(u / 3 + (1 - u / 3) * np.exp(-3))
    best = po.optimize(
        DECAY, {"u": po.Control(1, 0, 1)}, minimize="x", mesh=po.Mesh(points=1, elements=2, refine=False)
    )
    assert best.gap == pytest.approx(np.exp(-1) - 1 / 1.5**2, rel=1e-5)
    assert "On replay the objective is" in best.warnings[0]


def test_a_constraint_that_the_replay_misses_is_flagged_or_refused(monkeypatch):
    """Two backward Euler steps overrate the growth of x' = x + u. Without refinement that is a warning."""
    arguments = {"minimize": "u", "constraints": {"x": (5, None)}, "conditions": {"k": -1}}
    best = po.optimize(DECAY, {"u": po.Control(1)}, mesh=po.Mesh(points=1, elements=2, refine=False), **arguments)
    assert "On replay the policy misses the constraint on x" in best.warnings[0]
    monkeypatch.setattr(search, "MOST_ELEMENTS", 2)
    with pytest.raises(po.SolveError, match="misses the constraint on x"):
        po.optimize(DECAY, {"u": po.Control(1)}, mesh=po.Mesh(points=1, elements=2), **arguments)


@pytest.fixture(scope="module")
def fit():
    run = po.Experiment({"t": [0.3, 0.6, 1.0], "x": [0.56, 0.29, 0.14]})
    return po.fit(DECAY, [run], {"k": po.Parameter(1, log=True)}, {"x": 0.02})


def test_draws_follow_the_covariance(fit):
    draws = np.log(fit.sample(4000, seed=1)["k"])
    estimate, error = fit.parameters.loc["k", ["estimate", "std_error"]]
    assert (np.exp(draws.mean()), draws.std()) == (
        pytest.approx(estimate, rel=3e-3),
        pytest.approx(error / estimate, rel=0.04),
    )
    assert fit.sample(5, seed=2).equals(fit.sample(5, seed=2))


def test_one_policy_serves_every_scenario(fit):
    """The fastest decay decides how much feed is needed."""

    def needed(k):
        return k * (2 - np.exp(-k)) / (1 - np.exp(-k))

    arguments = {"minimize": "u", "constraints": {"x": (2, None)}, "estimates": fit}
    nominal = po.optimize(DECAY, {"u": po.Control(1)}, **arguments)
    assert nominal.objective == pytest.approx(needed(fit.conditions()["k"]), rel=1e-5)
    draws, fresh = fit.sample(40, seed=1), fit.sample(50, seed=2)
    robust = po.optimize(DECAY, {"u": po.Control(1)}, scenarios=draws, **arguments)
    assert robust.objective == pytest.approx(needed(draws["k"].max()), rel=1e-5)
    assert robust.statistics["scenarios_in_the_program"] == 1
    assert robust.holds(fresh)["x"].tolist() == (fresh["k"] <= draws["k"].max()).tolist()
    with pytest.raises(po.InputError, match="Give a range"):
        po.optimize(DECAY, {"u": po.Control(1)}, minimize="u", constraints={"x": 2}, scenarios=draws)


def test_the_trade_off_curve():
    """The least effort to reach x is x^2."""
    curve = po.trade_off(INTEGRATOR, {"u": po.Control(0.5, 0, 2, stages=2)}, minimize=EFFORT, maximize="x", points=5)
    assert_allclose(curve["x"], np.linspace(0, 2, 5), atol=0.03)
    assert_allclose(curve["u"], curve["x"] ** 2, atol=1e-6)
    assert_allclose(curve["recipe"][2].policy["u"], curve["x"][2], rtol=1e-5)


def test_an_infeasible_target_says_how_near_one_can_get():
    with pytest.raises(po.InfeasibleError, match=r"(?s)this constraint.*x = 1, against x >= 3.*u \(upper\)") as failure:
        po.optimize(
            INTEGRATOR,
            {"u": po.Control(0, 0, 1, stages=2)},
            minimize=EFFORT,
            constraints={"x": (3, None)},
            path_constraints={"u": (-5, 5)},
        )
    assert failure.value.last_iterate == pytest.approx({"u[0]": 1, "u[1]": 1})


def test_conflicting_constraints_are_named_together():
    with pytest.raises(po.InfeasibleError, match="these constraints together") as failure:
        po.optimize(
            CART,
            {"u": po.Control(0, -50, 50, stages=5)},
            minimize=EFFORT,
            constraints={"x": (1, None), "u": (-60, 60)},
            path_constraints={"v": (None, 0.5)},
        )
    assert failure.value.nearest[["name", "kind"]].to_numpy().tolist() == [["x", "end"], ["v", "path"]]


def test_a_limit_that_the_initial_state_breaks_is_infeasible():
    with pytest.raises(po.InfeasibleError, match=r"x = 1 along the run, against x <= 0\.99"):
        po.optimize(
            DECAY, {"u": po.Control(0, -50, 0, stages=5)}, minimize=EFFORT, path_constraints={"x": (None, 0.99)}
        )


def steady(names="ab", **expressions):
    m = pyo.ConcreteModel()
    for name in names:
        m.add_component(name, constant(0.0))
    for name, rule in expressions.items():
        m.add_component(name, pyo.Expression(expr=rule(*map(m.component, names))))
    return po.Process(m)


@pytest.mark.parametrize(
    ("cost", "least"),
    [
        (lambda a, b: (a**2 + b**2 - 0.5) ** 2 + b**2, 0.0),
        (lambda a, b: a**2 + b**2 - 3 * a * b, -1.0),
        (lambda a, b: a**2 + b**2 + 3 * a * b, -1.0),
        (lambda a, b: a**3 + b**2, -1.0),
        (lambda a, b: 1 - a**4 + b**2, 0.0),
        (lambda a, b: 1e9 * (1 - a**2) + 1e9 * b**2, 0.0),
        (lambda a, b: 1 - 1e-3 * a**2 + a**4 + b**2, 1 - 2.5e-7),
    ],
    ids=["maximum", "saddle", "other saddle", "inflection", "flat maximum", "large", "shallow"],
)
def test_a_symmetric_start_that_is_stationary_is_left(cost, least):
    best = po.optimize(steady(cost=cost), dict.fromkeys("ab", po.Control(0, -1, 1)), minimize="cost")
    assert best.objective == pytest.approx(least, rel=1e-8, abs=1e-8 * max(1, cost(0, 0)) if not least else 0)
    assert "left 1 stationary point" in best.summary()
    assert not best.warnings


def test_curvature_may_come_from_a_constraint_alone():
    """From the top of a parabola b = -a^2, along which a linear objective is stationary."""
    process = steady(cost=lambda a, b: b, gap=lambda a, b: b + a**2)
    controls = {"a": po.Control(0, -1, 1), "b": po.Control(0, -5, 5)}
    for bounds in (0, (0, None)):
        assert po.optimize(process, controls, minimize="cost", constraints={"gap": bounds}).objective == pytest.approx(
            -1
        )


def test_directions_that_constraints_forbid_raise_no_alarm():
    process = steady(cost=lambda a, b: 3 * a**2 - b**2, level=lambda a, b: b - a, tilted=lambda a, b: a**2 + b - b**2)
    free = dict.fromkeys("ab", po.Control(0.1, -1, 1))
    for best in (
        po.optimize(process, free, minimize="cost", constraints={"level": 0}),
        po.optimize(process, free | {"b": po.Control(0.01, 0, 0.9)}, minimize="tilted"),
    ):
        assert best.objective == pytest.approx(0, abs=1e-8)
        assert "strict local optimum: the second-order conditions hold" in best.summary()
    assert "leave no freedom" in po.optimize(INTEGRATOR, {"u": po.Control(0, 0, 1)}, maximize="x").summary()


def curvature_at_zero(hessian, signs):
    """Of a quadratic form, on variables that each keep one sign."""
    size, signs, (columns, rows) = len(signs), np.array(signs), np.tril_indices(len(signs))
    program = SimpleNamespace(
        lower=np.where(signs > 0, 0, -np.inf),
        upper=np.where(signs < 0, 0, np.inf),
        rows=0,
        jacobian_pattern=(rows[:0], rows[:0]),
        jacobian=lambda _: np.empty(0),
        hessian_pattern=(rows, columns),
        hessian=lambda *_: np.array(hessian, dtype=float)[rows, columns],
    )
    return curvature.curvature(program, Outcome(np.zeros(size), "", 0, np.empty(0), np.zeros(size)), size, 1e-9)


def test_a_bound_with_no_price_allows_moves_to_one_side():
    """a^2 + b^2 + 3 a b is negative only where the signs differ. In three variables a face holds the descent."""
    assert curvature_at_zero([[2, 3], [3, 2]], [1, 1]).shape is not curvature.Shape.SADDLE
    assert_allclose(curvature_at_zero([[2, 3], [3, 2]], [1, -1]).direction, [1, -1])
    found = curvature_at_zero([[1, 9, 9], [9, 1, -2], [9, -2, 1]], [1, 1, 1])
    assert found.shape is curvature.Shape.SADDLE
    assert_allclose(found.direction, [0, 1, 1], atol=1e-9)


def test_equally_good_policies_are_said_to_be_so():
    best = po.optimize(INTEGRATOR, {"u": po.Control(0, -9, 9, stages=4)}, minimize=po.Term("x", target=1))
    assert "other policies do about as well" in best.summary()
    assert not best.warnings


def test_many_stages_leave_a_minimum_at_once_in_every_scenario():
    """x' = k u^2 is stationary at u = 0. The fastest scenario reaches the limit first."""
    process = po.Process(single_state(lambda m, t: m.k * m.u[t] ** 2, start=0.0))
    controls = {"u": po.Control(0, -1, 1, stages=40)}
    best = po.optimize(process, controls, maximize="x")
    assert (best.objective, best.warnings) == (pytest.approx(1), [])
    scenarios = pd.DataFrame({"k": [0.5, 2.0]})
    robust = po.optimize(process, controls, maximize="x", constraints={"x": (None, 0.5)}, scenarios=scenarios)
    assert (robust.objective, robust.warnings) == (pytest.approx(0.25), [])


def test_curvature_is_followed_through_the_states_and_a_free_duration():
    """A narrow dip in x = u t, which only its curvature shows; and x = sin t, started at its maximum."""
    m = single_state(lambda m, t: m.u[t], start=0.0)
    m.cost = pyo.Expression(m.t, rule=lambda m, t: (m.x[t] ** 2 - 1e-3) ** 2 * 1e6)
    assert po.optimize(po.Process(m), {"u": po.Control(0, -1, 1)}, minimize="cost").objective < 1e-8
    wave = po.Process(single_state(lambda m, t: pyo.cos(t), start=0.0))
    best = po.optimize(wave, {}, minimize="x", duration=po.Control(np.pi / 2, 0.5, np.pi - 0.5))
    assert best.objective == pytest.approx(np.sin(0.5), rel=1e-5)


def test_a_trade_off_leaves_stationary_points():
    """b + a^2 and b are best at opposite ends of b, and the first at either end of a."""
    process = steady(gain=lambda a, b: b + a**2)
    curve = po.trade_off(process, dict.fromkeys("ab", po.Control(0, -1, 1)), minimize="b", maximize="gain", points=3)
    assert_allclose(curve[["b", "gain"]], [[-1, 0], [0, 1], [1, 2]], atol=1e-3)


def test_a_stationary_point_that_cannot_be_left_is_flagged(monkeypatch):
    unbounded = po.optimize(steady("a", cost=lambda a: 1 - a**2), {"a": po.Control(0)}, minimize="cost")
    monkeypatch.setattr(search, "MOST_ESCAPES", 0)
    stuck = po.optimize(steady("a", cost=lambda a: a**3), {"a": po.Control(0, -1, 1)}, minimize="cost")
    for best in (unbounded, stuck):
        assert "stationary point but no optimum" in best.warnings[0]
        assert "conditions hold" not in best.summary()


def test_results_survive_pickling(tmp_path):
    scenarios = pd.DataFrame({"v": [-0.1, 0.1]})
    best = po.optimize(
        CART,
        {"u": po.Control(0.5, -1, 2, stages=2)},
        minimize=["t", EFFORT],
        duration=po.Control(3),
        constraints={"x": (1, None)},
        path_constraints={"v": (None, 0.9)},
        scenarios=scenarios,
    )
    copy = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(best))))
    assert (copy.summary(), copy._repr_html_()) == (best.summary(), best._repr_html_())
    assert_allclose(copy.trajectory, best.trajectory)
    assert copy.holds(scenarios * 3).equals(best.holds(scenarios * 3))
    assert repr(copy.conditions()) == repr(best.conditions())
    assert pyo.value(copy.to_pyomo().objective) == pytest.approx(best.objective)
    assert len(copy.plot().axes) == len(best.plot().axes)
    copy.save_policy(tmp_path / "policy.csv")
    assert_allclose(pd.read_csv(tmp_path / "policy.csv", index_col="t"), best.policy)
    curve = po.trade_off(INTEGRATOR, {"u": po.Control(0.5, 0, 2)}, minimize=EFFORT, maximize="x", points=2)
    assert_allclose(pickle.loads(pickle.dumps(curve))["recipe"][1].trajectory["x"].iloc[-1], curve["x"][1])


@pytest.mark.parametrize(
    ("process", "control", "goal"),
    [
        (po.Process(implicit_decay()), "k", "z"),
        (po.Process(exchanger(2)), "ntu", "hot"),
        (steady("a", cost=lambda a: (a - 1) ** 2), "a", "cost"),
    ],
    ids=["implicit", "zones", "steady"],
)
def test_recipes_of_other_models_survive_pickling(process, control, goal):
    best = po.optimize(process, {control: po.Control(0.5, 0, 2)}, minimize=goal)
    assert_allclose(pickle.loads(pickle.dumps(best)).trajectory, best.trajectory)


def test_an_unbounded_objective_gives_no_policy():
    with pytest.raises(po.SolveError, match="without end"):
        po.optimize(INTEGRATOR, {"u": po.Control(0)}, maximize="x")


@pytest.mark.parametrize(
    "arguments",
    [
        {
            "controls": {"u": po.Control(0, stages=3, ramp=True, rate_limit=20, move_penalty=0.1, previous=5.5)},
            "minimize": EFFORT,
        },
        {
            "controls": {"u": po.Control([1, -0.5], -1, 2, stages=2)},
            "minimize": ["t", EFFORT],
            "duration": po.Control(3),
            "stage_length": (0.1, 5),
        },
        {
            "controls": {"u": po.Control(0, stages=4), "v": po.Control(0, 0, 0.2)},
            "maximize": po.Term("v", -1, target=1, integral=True),
            "path_constraints": {"v": (None, 1.3)},
        },
        {
            "controls": {"u": po.Control(0, stages=2)},
            "minimize": EFFORT,
            "constraints": {"x": (1, None)},
            "scenarios": pd.DataFrame({"v": [-0.1, 0.1]}),
        },
    ],
    ids=["moves", "free time", "path", "scenarios"],
)
def test_the_export_holds_the_optimum(arguments, tmp_path):
    best = po.optimize(CART, **{"constraints": AT_REST} | arguments)
    model = best.to_pyomo()
    for constraint in model.component_data_objects(pyo.Constraint):
        assert min(constraint.lslack(), constraint.uslack()) > -1e-7, constraint.name
    assert pyo.value(model.objective) == pytest.approx(best.objective, rel=1e-7)
    assert degrees_of_freedom(model) == best.statistics["decisions"] - (best.constraints["side"] == "equal").sum()
    model.write(str(tmp_path / "recipe.nl"))


def test_a_saved_policy_replays_and_overwrites_nothing(tmp_path):
    best = po.optimize(CART, {"u": po.Control(0, stages=3)}, minimize=EFFORT, constraints=AT_REST)
    best.save_policy(path := tmp_path / "policy.csv")
    policy = pd.read_csv(path, index_col="t")
    assert po.simulate(CART, policy.index[-1:], dict(policy))["x"].item() == pytest.approx(1)
    with pytest.raises(po.InputError, match="exists"):
        best.save_policy(path)
    assert "Active constraints" in best.summary()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"controls": {"uu": po.Control(0)}}, "controls: the model has nothing named 'uu'. Did you mean 'u'"),
        ({"controls": {"u": po.Control(0, 1, -1)}}, "'u'.*lower bound 1 is not below the upper bound -1"),
        ({"controls": {"u": po.Control(5, 0, 1)}}, "'u'.*start 5 lies outside"),
        ({"controls": {"u": po.Control([1, 2], stages=3)}}, "one start value, or 3"),
        ({"controls": {"u": po.Control(0, stages=0)}}, "stages must be a whole number"),
        ({"controls": {"u": po.Control(0, stages=2, rate_limit=-1)}}, "rate_limit must be positive"),
        ({"controls": {"u": po.Control(0, stages=2, move_penalty=-1)}}, "move_penalty must not be negative"),
        ({"controls": {"x": po.Control(1, stages=2)}}, "'x'.*takes no stages"),
        ({"controls": {"u": 3}}, "dict of po.Control"),
        ({"controls": {}}, "nothing to choose"),
        ({"conditions": {"u": 1}}, "'u' is both in `controls` and in `conditions`"),
        ({"minimize": None}, "no objective"),
        ({"minimize": "y"}, "minimize: the model has nothing named 'y'"),
        ({"minimize": 3}, "must be a name"),
        ({"minimize": po.Term("x", target=0, relative=True)}, "target that is not zero"),
        ({"minimize": po.Term("x", target=[1, 2])}, "2 targets for the 1 value "),
        ({"minimize": po.Term("x", target={0: 1})}, "integral=True"),
        ({"constraints": {"x": (2, 1)}}, r"constraints\['x'\].*crossed"),
        ({"constraints": {"x": "high"}}, "finite number"),
        ({"path_constraints": {"x": 1}}, "needs a range"),
        ({"duration": -1}, "duration must be positive"),
        ({"duration": po.Control(1, 3, 2)}, "duration: the lower bound 3"),
        (
            {"duration": po.Control(1), "conditions": {"k": {0: 1, 0.5: 2}}},
            "no input or target can change at fixed times, but 'k'",
        ),
        ({"stage_length": (0.1, 1)}, "one number of stages above 1"),
        ({"controls": {"u": po.Control(0, stages=4)}, "stage_length": (0.5, 1)}, "cannot make up the duration"),
        ({"scenarios": pd.DataFrame({"u": [1.0]})}, "'u' must be a constant"),
        ({"scenarios": [1]}, "must be a DataFrame"),
        ({"estimates": {"k": 1}}, "result of po.fit"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(po.InputError, match=message):
        po.optimize(DECAY, **{"controls": {"u": po.Control(0, -1, 1)}, "minimize": "x"} | arguments)


@pytest.mark.parametrize("start", [1e-9, 1e-20])
def test_a_start_that_stands_for_zero_is_no_scale(start):
    process = po.Process(single_state(lambda m, t: m.u[t]))
    best = po.optimize(process, {"u": po.Control(start)}, minimize=po.Term("x", target=3.0))
    assert best.policy["u"].iloc[0] == pytest.approx(2.0, rel=1e-5)


def test_a_control_whose_unit_makes_it_tiny_keeps_its_scale():
    process = po.Process(single_state(lambda m, t: 1e9 * m.u[t]))
    best = po.optimize(process, {"u": po.Control(1e-9)}, minimize=po.Term("x", target=3.0))
    assert best.policy["u"].iloc[0] == pytest.approx(2e-9, rel=1e-5)


def test_a_symmetric_start_that_misses_a_constraint_most_is_left():
    m = single_state(lambda m, t: m.u[t], start=0.0)
    m.square = pyo.Expression(m.t, rule=lambda m, t: m.x[t] ** 2)
    effort, controls = po.Term("u", target=0.0, integral=True), {"u": po.Control(0.0, -2, 2, stages=3)}
    best = po.optimize(po.Process(m), controls, minimize=effort, constraints={"square": (1, None)})
    assert best.objective == pytest.approx(1.0, rel=1e-5)
