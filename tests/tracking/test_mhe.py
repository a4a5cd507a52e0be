"""MHE where the EKF fails, its robust losses and advanced step, and its recovery from failed solves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import polyopt as po
from polyopt.tracking.mhe import MovingHorizon
from polyopt.tracking.window import Window
from tests.tracking.linear import LINEAR, TUNING, kalman, linear_data, system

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
