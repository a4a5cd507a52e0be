"""Every estimator against the Kalman filter, where that is exact; and MHE where the EKF fails."""

import json

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy import stats
from scipy.linalg import expm

import polyopt as po
from polyopt.tracking.mhe import MovingHorizon
from polyopt.tracking.window import Window
from tests.conftest import ROOT
from tests.reactors import constant, decay, exchanger, exchanger_solution, implicit_decay, line, single_state


def system(rates, outputs, bounds=(None, None), names="ab"):
    m = pyo.ConcreteModel()
    m.t, m.bias = ContinuousSet(bounds=(0, 1)), constant(0.0)
    m.u = pyo.Param(m.t, default=0.0, mutable=True)
    for name in names:
        m.add_component(name, pyo.Var(m.t, bounds=bounds))
        m.add_component(f"d{name}", DerivativeVar(m.component(name)))

    def states(t):
        return [m.component(name)[t] for name in names]

    m.ode = pyo.Constraint(
        m.t, range(len(names)), rule=lambda m, t, i: m.component(f"d{names[i]}")[t] == rates(m, t, *states(t))[i]
    )
    m.y = pyo.Expression(m.t, rule=lambda m, t: outputs(m, *states(t)))
    return po.Process(m)


# The state is (a, b, bias), and then the input.
MATRIX = np.array([[-0.5, 1, 0, 0], [-1, -0.2, 0, 1], [0, 0, 0, 0], [0, 0, 0, 0]])
LINEAR = system(lambda m, t, a, b: (b - 0.5 * a, m.u[t] - a - 0.2 * b), lambda m, a, b: a + m.bias)
SEEN = {"y": np.array([1.0, 0, 1]), "b": np.array([0.0, 1, 0])}
TUNING = {
    "prior": {"a": (1.0, 0.5), "b": (0.0, 1.0), "bias": (0.0, 0.3)},
    "process_noise": {"a": 0.1, "b": 0.2, "bias": 0.05},
    "sigma": {"y": 0.2, "b": 0.1},
}
START, SPREAD = np.array(list(TUNING["prior"].values())).T
WALK = np.array(list(TUNING["process_noise"].values()))
EXACT = [
    po.MHE(1),
    po.MHE(3),
    po.MHE(10),
    po.MHE(3, advanced_step=True),
    po.MHE(3, solver=po.Ipopt("cyipopt")),
    po.EKF(),
    po.UKF(),
]
SAMPLED = [po.EnKF(1500), po.ParticleFilter(1500), po.EnKFGMM(1500)]


def linear_data(seed, rows=14):
    """Uneven times, a fast and a slow sensor, a row with no measurement, and a measured input."""
    rng = np.random.default_rng(seed)
    times = 2 + np.cumsum(rng.uniform(0.05, 0.5, rows))
    inputs, truth = rng.normal(size=rows), [rng.normal(START, SPREAD)]
    for step, u in zip(np.diff(times), inputs, strict=False):
        truth.append((expm(MATRIX * step) @ np.append(truth[-1], u))[:3] + rng.normal(0, WALK * np.sqrt(step)))
    table = pd.DataFrame({name: truth @ row + rng.normal(0, TUNING["sigma"][name], rows) for name, row in SEEN.items()})
    table.loc[np.arange(rows) % 3 != 1, "b"] = table.loc[5, "y"] = np.nan
    return table.assign(u=inputs).set_index(pd.Index(times, name="t")), np.array(truth)


def kalman(table):
    mean, covariance, results, last = START, np.diag(SPREAD**2), [], None
    for time, row in table.iterrows():
        if last is not None:
            move = expm(MATRIX * (time - last.name))[:3]
            mean = move @ np.append(mean, last["u"])
            covariance = move[:, :3] @ covariance @ move[:, :3].T + np.diag(WALK**2 * (time - last.name))
        innovation = row["y"] - SEEN["y"] @ mean
        for name, seen in SEEN.items():
            if not np.isnan(row[name]):
                gain = covariance @ seen / (seen @ covariance @ seen + TUNING["sigma"][name] ** 2)
                mean, covariance = (
                    mean + gain * (row[name] - seen @ mean),
                    covariance - np.outer(gain, seen @ covariance),
                )
        results.append((mean, np.sqrt(np.diag(covariance)), innovation))
        last = row
    return map(np.array, zip(*results, strict=True))


@pytest.mark.parametrize("method", EXACT, ids=repr)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_on_a_linear_system_it_is_the_kalman_filter(method, seed):
    table, _ = linear_data(seed)
    path = po.track(LINEAR, table.sample(frac=1, random_state=0), method, **TUNING)
    mean, std, innovations = kalman(table)
    assert list(path.mean) == ["a", "b", "bias"]
    assert path.mean.index.equals(table.index)
    assert_allclose(path.mean, mean, atol=1e-6, rtol=0)
    assert_allclose(path.std, std, atol=1e-6, rtol=0)
    assert_allclose(path.innovations["y"], innovations, atol=1e-6)


@pytest.mark.parametrize("method", SAMPLED, ids=repr)
def test_ensembles_approach_the_kalman_filter(method):
    table, _ = linear_data(1, rows=8)
    path = po.track(LINEAR, table, method, **TUNING)
    mean, std, _ = kalman(table)
    assert (abs(path.mean - mean) < 0.3 * std).all(axis=None)
    assert_allclose(path.std, std, rtol=0.2)


@pytest.mark.parametrize("method", [po.MHE(4), po.MHE(4, advanced_step=True), po.EKF(), po.EnKF(20)], ids=repr)
@pytest.mark.parametrize("between_rows", [False, True])
def test_a_late_sample_gives_what_it_would_have_given_on_time(method, between_rows):
    table, _ = linear_data(2, rows=10)
    drawn = (table.index[6] + table.index[7]) / 2 if between_rows else table.index[6]
    prompt, late = (po.Tracker(LINEAR, method, **TUNING) for _ in range(2))
    for number, (time, row) in enumerate(table.iterrows()):
        on_time, without = prompt.update(time, row), late.update(time, row)
        if number == 6:
            prompt.update(drawn, {"b": 0.7})
    assert without.mean != on_time.mean
    arrived = late.update(drawn, {"b": 0.7})
    assert (arrived.time, arrived.mean, arrived.std) == (on_time.time, on_time.mean, on_time.std)


def test_delays_in_a_table_and_a_sample_older_than_the_window():
    table, _ = linear_data(3)
    table.index = pd.Index(np.arange(14) / 4, name="t")
    path = po.track(LINEAR, table, po.MHE(3), delays={"b": 0.5}, **TUNING)
    for row in (5, 6, 12):
        known = table.iloc[: row + 1].copy()
        known.loc[known.index[-2:], "b"] = np.nan
        assert_allclose(path.mean.iloc[row], next(kalman(known))[-1], atol=1e-6)
    with pytest.warns(UserWarning, match=r"sample of b from .* was not used: the window starts at"):
        path = po.track(LINEAR, table, po.MHE(2), delays={"b": 0.75}, **TUNING)
    assert path.steps["note"].str.contains("not used").sum() >= 3


@pytest.mark.parametrize(
    "method", [po.MHE(3), po.MHE(3, advanced_step=True), po.UKF(), po.RobustUKF(), po.EnKFGMM(30)], ids=repr
)
def test_a_resumed_tracker_gives_identical_results(method, tmp_path):
    rows, first = list(linear_data(4)[0].iterrows()), po.Tracker(LINEAR, method, seed=5, **TUNING)
    for time, row in rows[:8]:
        first.update(time, row)
    first.save(path := tmp_path / "tracker.json")
    (second := po.Tracker(LINEAR, method, **TUNING)).load(path)
    for time, row in [*rows[8:10], (rows[8][0], {"b": 0.1}), *rows[10:]]:
        ours, theirs = first.update(time, row), second.update(time, row)
        assert (ours.mean, ours.std, ours.innovations) == (theirs.mean, theirs.std, theirs.innovations)
    with pytest.raises(po.InputError, match="exists"):
        first.save(path)


def test_a_damaged_checkpoint_or_another_mesh_is_refused(tmp_path):
    sample = ROOT / "tests/formats/tracker-1.json"
    (tmp_path / "damaged.json").write_text(sample.read_text().replace('"time": 2.', '"time": 1.', 1))
    with pytest.raises(po.InputError, match="changed since it was saved"):
        po.Tracker(LINEAR, po.MHE(2), **TUNING).load(tmp_path / "damaged.json")
    with pytest.raises(po.InputError, match="from another tracker"):
        po.Tracker(LINEAR, po.MHE(2, mesh=po.Mesh(points=2)), **TUNING).load(sample)


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    table, tracker = linear_data(4)[0], po.Tracker(LINEAR, po.MHE(2), **TUNING)
    tracker.load(sample := ROOT / "tests" / "formats" / "tracker-1.json")  # after five rows
    assert_allclose(
        list(tracker.update(table.index[5], table.iloc[5]).mean.values()), next(kalman(table))[5], atol=1e-6
    )
    for text, message in (
        (sample.read_text()[:99], "damaged"),
        ("[]", "not a tracker"),
        (json.dumps(json.loads(sample.read_text()) | {"format": 9}), "Upgrade"),
    ):
        (tmp_path / "bad.json").write_text(text)
        with pytest.raises(po.InputError, match=message):
            tracker.load(tmp_path / "bad.json")
    with pytest.raises(po.InputError, match="its method is MHE"):
        po.Tracker(LINEAR, po.EKF(), **TUNING).load(sample)


GAS = system(lambda m, t, a, b: (-0.32 * a**2, 0.16 * a**2), lambda m, a, b: a + b, (0, None))
GAS_TUNING = {
    "prior": {"a": (0.1, 6), "b": (4.5, 6)},
    "process_noise": dict.fromkeys("ab", 1e-3 / 0.1**0.5),
    "sigma": {"y": 0.1},
}


def test_haseltine_and_rawlings_gas_phase_reaction():
    truth = po.simulate(GAS, np.arange(101) / 10, {"a": 3, "b": 1})
    ekf = po.track(GAS, truth[["y"]], po.EKF(), **GAS_TUNING).mean
    assert_allclose(ekf.loc[[0.2, 1, 10]], [[-3.82425, 7.62407], [-3.21096, 6.34287], [-2.51105, 4.89359]], atol=2e-5)
    mhe = po.track(GAS, truth[["y"]], po.MHE(10), **GAS_TUNING).mean
    # Up to t = 1 the window holds all the data, so these are the full-information estimates.
    assert_allclose(mhe.loc[[0.2, 1]], [[2.40549, 1.36410], [1.52780, 1.73900]], atol=2e-5)
    assert_allclose(mhe.loc[10], truth.loc[10, ["a", "b"]], atol=1e-3)


def test_haseltine_and_rawlings_reversible_reactions():
    def rates(m, t, a, b, c):
        first, second = 0.5 * a - 0.05 * b * c, 0.2 * b**2 - 0.01 * c
        return -first, first - 2 * second, first + second

    process = system(rates, lambda m, a, b, c: 32.84 * (a + b + c), (0, None), "abc")
    truth = po.simulate(process, np.arange(121) / 4, {"a": 0.5, "b": 0.05, "c": 0})
    table = truth[["y"]] + np.random.default_rng(0).normal(0, 0.25, (121, 1))
    tuning = {
        "prior": {"a": (1, 0.5), "b": (0, 0.5), "c": (4, 0.5)},
        "process_noise": dict.fromkeys("abc", 0.002),
        "sigma": {"y": 0.25},
    }
    ekf, mhe = (po.track(process, table, method, **tuning).mean for method in (po.EKF(), po.MHE(10)))
    assert ekf["b"].iloc[-1] < -0.1
    assert (mhe > -1e-8).all(axis=None)
    assert_allclose(mhe.iloc[-1], truth[["a", "b", "c"]].iloc[-1], atol=0.02)


@pytest.mark.parametrize("method", [po.MHE(3), po.EKF(), po.UKF(), po.EnKF(60)], ids=repr)
def test_errors_are_consistent_with_the_covariances(method):
    """The mean NEES of the last estimate over 60 seeds, on a nonlinear system with a drifting constant."""
    process, squares = po.Process(single_state(lambda m, t: 1 - m.k * m.x[t] ** 2)), []
    tuning = {"prior": {"x": (2, 0.1), "k": (1, 0.1)}, "process_noise": {"x": 0.02, "k": 0.02}, "sigma": {"x": 0.05}}
    for seed in range(60):
        rng = np.random.default_rng(seed)
        x, k, measured = *rng.normal([2, 1], 0.1), []
        for row in range(8):
            if row:
                root, slope = np.sqrt(k), np.tanh(np.sqrt(k) * 0.25)
                x, k = np.array([(root * x + slope) / (1 + root * x * slope) / root, k]) + rng.normal(0, 0.01, 2)
            measured.append(x + rng.normal(0, 0.05))
        path = po.track(process, {"t": np.arange(8) / 4, "x": measured}, method, seed=seed + 1, **tuning)
        error = path.mean.iloc[-1].to_numpy() - [x, k]
        squares.append(error @ np.linalg.solve(path.covariance[-1], error))
    low, high = stats.chi2.interval(0.99, 120)
    assert low < sum(squares) < high


@pytest.mark.parametrize("advanced_step", [False, True])
def test_robust_losses_resist_an_outlier(advanced_step):
    clean, _ = linear_data(5)
    spoilt = clean.copy()
    spoilt.iloc[9, 0] += 6
    reference = po.track(LINEAR, clean, po.MHE(5), **TUNING)
    shifts = [
        (
            (
                po.track(LINEAR, spoilt, po.MHE(5, loss=loss, advanced_step=advanced_step), **TUNING).mean
                - reference.mean
            )
            / reference.std
        )
        .abs()
        .max(axis=None)
        for loss in ("squares", "huber", "redescending")
    ]
    assert shifts[0] > 8
    assert max(shifts[1:]) < 1.5


def test_the_advanced_step_is_near_the_full_solve_and_solves_nothing_on_arrival(monkeypatch):
    truth = po.simulate(GAS, np.arange(15) / 10, {"a": 3, "b": 1})
    table = truth[["y"]] + np.random.default_rng(1).normal(0, 0.02, (15, 1))
    tuning = GAS_TUNING | {"prior": {"a": (2.8, 0.3), "b": (1.2, 0.3)}, "sigma": {"y": 0.02}}
    full, quick = (po.track(GAS, table, po.MHE(5, advanced_step=ahead), **tuning) for ahead in (False, True))
    assert (abs(quick.mean - full.mean) < 0.2 * full.std).all(axis=None)
    tracker = po.Tracker(GAS, po.MHE(5, advanced_step=True), **tuning)
    tracker.update(0, table.iloc[0])
    tracker.prepare(0.1)
    monkeypatch.setattr(Window, "solve", None)
    assert tracker.update(0.1, table.iloc[1]).mean == quick.mean.iloc[1].to_dict()


def test_a_failed_solve_gives_the_prediction_and_the_run_goes_on(monkeypatch):
    table, solve = linear_data(6)[0], Window.solve
    tracker, estimates = po.Tracker(LINEAR, po.MHE(3), **TUNING), []
    for number, (time, row) in enumerate(table.iterrows()):
        monkeypatch.setattr(Window, "solve", (lambda *_, **__: None) if number == 6 else solve)
        estimates.append(tracker.update(time, row))
    assert [number for number, estimate in enumerate(estimates) if estimate.failed] == [6]
    assert "this is the prediction" in estimates[6].note
    table.iloc[6, :2] = np.nan
    assert_allclose([list(estimate.mean.values()) for estimate in estimates], next(kalman(table)), atol=1e-6)


def test_a_patient_solve_takes_over_from_the_quick_one(monkeypatch):
    table, solve = linear_data(6)[0].iloc[:4], Window.solve
    monkeypatch.setattr(Window, "solve", lambda self, w, patiently=False: solve(self, w, True) if patiently else None)
    assert_allclose(po.track(LINEAR, table, po.MHE(2), **TUNING).mean, next(kalman(table)), atol=1e-6)


def test_a_window_that_fails_starts_again_and_loses_no_sample(monkeypatch):
    table, estimated = linear_data(6)[0], MovingHorizon._estimated
    monkeypatch.setattr(
        MovingHorizon, "_estimated", lambda self, state, *rest: None if "w" in state else estimated(self, state, *rest)
    )
    path = po.track(LINEAR, table, po.MHE(3), **TUNING)
    assert not path.steps["failed"].any()
    assert_allclose(path.mean, next(kalman(table)), atol=1e-6)


@pytest.mark.parametrize("method", [po.MHE(2), po.EKF(), po.UKF()], ids=repr)
def test_profiles_implicit_variables_and_outputs(method):
    """With nothing uncertain but the start, tracking is a weighted mean."""
    steps, times = {"u": po.Profile([0, 0.33, 0.8], [0, 2, -1], ramp=True)}, np.array([0, 0.5, 1.0])
    truth = po.simulate(po.Process(decay()), times, steps)
    path = po.track(
        po.Process(decay()),
        truth[["x"]],
        method,
        prior={"x": (1, 1)},
        sigma={"x": 0.1},
        conditions=steps,
        outputs=["dx"],
    )
    assert_allclose(path.mean["x"], truth["x"], atol=1e-6)
    assert path.std["x"].iloc[-1] == pytest.approx(np.exp(-1) / np.sqrt(1 + 100 * np.exp(-2 * times).sum()), rel=1e-5)
    assert_allclose(path.std["dx"], path.std["x"])
    implicit = po.track(
        po.Process(implicit_decay()), {"t": times, "z": np.exp(-times)}, method, prior={"x": (1, 1)}, sigma={"z": 0.1}
    )
    assert_allclose(implicit.mean["x"], np.exp(-times), atol=1e-6)
    assert_allclose(implicit.std["x"], path.std["x"], rtol=1e-5)


@pytest.mark.parametrize("method", [po.MHE(2), po.EKF(), po.UKF()], ids=repr)
def test_discrete_time_and_algebraic_models(method):
    m = pyo.ConcreteModel()
    m.x, m.k = constant(0.0), constant(0.0)
    m.after = pyo.Expression(expr=0.5 * m.x + m.k)
    measured, mean, variance, expected = [0.3, 0.1, 1.4, 2.2], 0.0, 1.0, []
    for k, y in enumerate(measured):
        mean, variance = (0.5 * mean + k - 1, 0.25 * variance + 0.04) if k else (mean, variance)
        mean, variance = mean + variance / (variance + 0.01) * (y - mean), 1 / (1 / variance + 100)
        expected.append(mean)
    tuning = {"prior": {"x": (0, 1)}, "process_noise": {"x": 0.2}, "sigma": {"x": 0.1}}
    path = po.track(
        po.Process(m), {"k": range(4), "x": measured}, method, transition={"x": "after"}, time="k", **tuning
    )
    assert_allclose(path.mean["x"], expected, atol=1e-7)
    slope = po.track(
        po.Process(line()), {"x": [1, 2, 3], "y": [2.1, 3.9, 6.2]}, method, prior={"b": (0, 10)}, sigma={"y": 0.1}
    )
    assert slope.mean["b"].iloc[-1] == pytest.approx(2850 / 1400.01)


@pytest.mark.parametrize("method", [po.MHE(1), po.MHE(3), po.EKF(), po.UKF()], ids=repr)
def test_steady_snapshots_of_zones(method, tmp_path):
    """The profile is proportional to the inlet temperature, so the scalar Kalman filter is exact."""
    z, rng = np.array([0.2, 0.5, 0.9]), np.random.default_rng(0)
    shape, days = exchanger_solution(z, 2, 0.5), [0, 1, 3, 4, 8]
    table = pd.concat(
        pd.DataFrame({"day": day, "z": z, "hot": (1 + day / 20) * shape + rng.normal(0, 0.02, 3)}) for day in days
    )
    tuning = {"prior": {"hot_in": (0.8, 0.5)}, "process_noise": {"hot_in": 0.03}, "sigma": {"hot": 0.02}}
    path = po.track(process := po.Process(exchanger(2)), table, method, time="day", **tuning)
    mean, variance = 0.8, 0.25
    for day, step in zip(days, np.diff(days, prepend=0), strict=True):
        variance += 0.03**2 * step
        updated = 1 / (1 / variance + shape @ shape / 4e-4)
        mean, variance = updated * (mean / variance + shape @ table.query(f"day == {day}")["hot"] / 4e-4), updated
        assert (path.mean["hot_in"][day], path.std["hot_in"][day]) == pytest.approx((mean, np.sqrt(variance)), rel=1e-5)
    first, second = (po.Tracker(process, method, steady=True, **tuning) for _ in range(2))
    for day in days[:-1]:
        first.update(day, table.query(f"day == {day}").drop(columns="day"))
    first.save(tmp_path / "steady.json")
    second.load(tmp_path / "steady.json")
    assert second.update(8, table.query("day == 8").drop(columns="day")).mean == path.mean.iloc[-1].to_dict()


def test_mixtures():
    """The data favour one mode; the particle filter and the mixture filter find the exact posterior."""
    prior = po.Mixture([{"b": (-2, 0.3)}, {"b": (2, 0.3)}], weights=[1, 3])
    arguments = (po.Process(line()), {"x": [1.0], "y": [-0.5]})
    centres = np.array([-2, 2]) + 0.09 / 1.09 * (-0.5 - np.array([-2, 2]))
    weights = np.array([1, 3]) * stats.norm.pdf(-0.5, [-2, 2], np.sqrt(1.09))
    for method, expected in (
        (po.ParticleFilter(20_000), centres @ weights / weights.sum()),
        (po.EnKFGMM(20_000), centres @ weights / weights.sum()),
        (po.ParticleFilter(20_000, estimate="mode"), centres[0]),
        (po.EKF(), 1 + 3.09 / 4.09 * -1.5),
    ):
        assert po.track(*arguments, method, prior=prior, sigma={"y": 1}).mean["b"].item() == pytest.approx(
            expected, abs=0.04
        )
    noise = po.Mixture([{"b": (1, 0.2)}, {"b": (3, 0.2)}])
    for method in (po.EKF(), po.MHE(1), po.EnKF(20_000)):
        path = po.track(
            arguments[0],
            {"step": [0, 2], "y": [None, None]},
            method,
            prior={"b": (0, 0)},
            process_noise=noise,
            sigma={"y": 1},
        )
        assert (path.mean["b"][2], path.std["b"][2]) == pytest.approx((4, np.sqrt(4.08)), rel=0.02)


def test_a_tracker_closes_the_loop_and_plots():
    process, times = po.Process(decay()), np.arange(41) / 10
    tracker = po.Tracker(process, po.MHE(4), prior={"x": (1, 0.1), "k": (1, 2)}, sigma={"x": 0.01})
    nmpc = po.NMPC(
        process, {"u": po.Control(0, 0, 9, stages=4)}, minimize=po.Term("x", target=2, integral=True), horizon=0.4
    )
    run = po.closed_loop(process, nmpc, times, {"k": 3}, sigma={"x": 0.01}, estimator=tracker)
    assert (run.known["k"].iloc[-1], run.plant["x"].iloc[-1]) == pytest.approx((3, 2), rel=0.01)
    path = po.track(LINEAR, linear_data(0)[0], po.EKF(), **TUNING)
    band = path.plot(["b"]).axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx((path.mean["b"] + 2 * path.std["b"]).max())


def test_a_filter_that_leaves_the_models_range_says_so():
    process = po.Process(single_state(lambda m, t: -pyo.sqrt(m.x[t])))
    with pytest.raises(po.SolveError, match=r"stopped at 0\.1: the prediction from a sigma point"):
        po.track(process, {"t": [0, 0.1], "x": [None, 1]}, po.UKF(), prior={"x": (1, 5)}, sigma={"x": 1})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "EKF"}, "must be an estimator"),
        ({"method": po.EKF}, "must be an estimator"),
        ({"method": po.MHE(0)}, "horizon must be a whole number"),
        ({"method": po.MHE(loss="hubber")}, "Did you mean 'huber'"),
        ({"method": po.ParticleFilter(estimate="median")}, "'mean' or 'mode'"),
        ({"method": po.RobustUKF(), "process_noise": {}}, "watches drifting constants"),
        ({"prior": {"aa": (0, 1)}}, "prior: the model has nothing named 'aa'"),
        ({"prior": {"a": 1.0}}, r"prior\['a'\] must be \(mean, standard deviation\)"),
        ({"prior": {"a": (0, -1)}}, "must not be negative"),
        ({"prior": {"y": (0, 1)}}, "'y' is an Expression"),
        ({"prior": po.Mixture([{"a": (0, 1)}, {"b": (0, 1)}])}, "same variables"),
        ({"sigma": {"y": 0}}, "must be positive"),
        ({"sigma": {"b": 1}}, "'y' has no sigma"),
        ({"sigma": {"y": 1, "u": 1}}, "'u' has a sigma"),
        ({"bounds": {"u": (0, 1)}}, "for a state or a tracked constant"),
        ({"table": {"time": [0], "y": [1]}}, "no column or index named 't'"),
        ({"table": {"t": [0, 1], "y": [1, "off"]}}, "column 'y', row 1: 'off' is not a number"),
        ({"table": {"t": [0, None], "y": [1, 1]}}, "row 1: the row has no time"),
        ({"table": {"t": [0], "yy": [1]}}, "nothing named 'yy'"),
        ({"delays": {"y": -1}}, "must not be negative"),
        ({"delays": {"b": 1}}, "no column 'b'"),
        ({"transition": {"a": "y"}}, "discrete time"),
    ],
)
def test_bad_input(arguments, message):
    good = {"process": LINEAR, "table": {"t": [0, 1], "y": [1, 1], "u": [0, 1]}, "method": po.EKF(), **TUNING}
    with pytest.raises(po.InputError, match=message):
        po.track(**good | arguments)
