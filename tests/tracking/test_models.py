"""The kinds of model that can be tracked: implicit, discrete, algebraic, and steady along a reactor."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import polyopt as po
from tests.reactors import constant, decay, exchanger, exchanger_solution, implicit_decay, line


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
