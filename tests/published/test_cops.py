"""The four estimation problems of COPS 3.0 (Dolan, More and Munson 2004), from their own starts."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import polyopt as po


def kinetics(constants, rates, states):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.k = pyo.Param(range(1, constants + 1), initialize=1.0, mutable=True)
    m.species = pyo.RangeSet(states)
    m.y = pyo.Var(m.t, m.species)
    m.dy = DerivativeVar(m.y)
    m.balance = pyo.Constraint(
        m.t, m.species, rule=lambda m, t, i: m.dy[t, i] == rates(m.k, *(m.y[t, j] for j in m.species))[i - 1]
    )
    return po.Process(m)


def pinene_rates(k, y1, y2, y3, y4, y5):
    return (
        -(k[1] + k[2]) * y1,
        k[1] * y1,
        k[2] * y1 - (k[3] + k[4]) * y3 + k[5] * y5,
        k[3] * y3,
        k[4] * y3 - k[5] * y5,
    )


def methanol_rates(k, y1, y2, y3):
    d = (k[2] + k[5]) * y1 + y2
    return (
        -(2 * k[2] - k[1] * y2 / d + k[3] + k[4]) * y1,
        k[1] * y1 * (k[2] * y1 - y2) / d + k[3] * y1,
        k[1] * y1 * (y2 + k[5] * y1) / d + k[4] * y1,
    )


def marine_rates(k, *y):
    """k[1..8] are the mortalities, and k[9..15] the growth rates."""
    growth = [0, *(k[9 + j] * y[j] for j in range(7)), 0]
    return [growth[j] - growth[j + 1] - k[1 + j] * y[j] for j in range(8)]


def read(folder, name):
    table = pd.read_csv(folder / f"{name}.csv")
    return table.set_axis(["t", *(f"y[{i}]" for i in range(1, table.shape[1]))], axis=1)


def from_first_row(table):
    return po.Experiment(table.iloc[1:], conditions=table.iloc[0, 1:])


@pytest.mark.parametrize("backend", ["casadi", "cyipopt"])
def test_alpha_pinene(benchmark_data, backend):
    run = po.Experiment(read(benchmark_data, "pinene"), conditions={"y": 0.0, "y[1]": 100.0})
    fit = po.fit(kinetics(5, pinene_rates, 5), [run], {"k": po.Parameter(0.0, lower=0)}, solver=po.Ipopt(backend))
    assert fit.sum_of_squares == pytest.approx(19.8721, rel=1e-5)
    assert fit.dof == 35
    np.testing.assert_allclose(fit.parameters["estimate"] * 1e5, [5.92585, 2.96340, 2.04728, 27.4468, 3.99795], 1e-5)
    np.testing.assert_allclose(fit.parameters["std_error"] * 1e5, [0.0507, 0.0491, 0.310, 2.32, 0.838], 2e-3)


def test_gas_oil(benchmark_data):
    process = kinetics(3, lambda k, y1, y2: (-(k[1] + k[3]) * y1**2, k[1] * y1**2 - k[2] * y2), 2)
    fit = po.fit(process, [from_first_row(read(benchmark_data, "gas_oil"))], {"k": po.Parameter(0.0, lower=0)})
    assert fit.sum_of_squares == pytest.approx(5.2366e-3, rel=1e-5)
    np.testing.assert_allclose(fit.parameters["estimate"], [11.8467, 8.34452, 1.00144], 1e-5)
    np.testing.assert_allclose(fit.parameters["std_error"], [0.335, 0.316, 0.359], 2e-3)


def test_methanol_ends_on_a_bound(benchmark_data):
    run = from_first_row(read(benchmark_data, "methanol"))
    fit = po.fit(kinetics(5, methanol_rates, 3), [run], {"k": po.Parameter(1.0, lower=0)})
    assert fit.sum_of_squares == pytest.approx(9.02229e-3, rel=1e-5)
    np.testing.assert_allclose(fit.parameters["estimate"], [1.77518, 2.16798, 1.85756, 1.80245, 0], 1e-5)
    assert fit.parameters["note"]["k[5]"] == "on its lower bound"
    assert fit.parameters.loc["k[5]", ["std_error", "lower", "upper"]].isna().all()


def test_marine_population_with_unknown_initial_states(benchmark_data):
    table = read(benchmark_data, "marine")
    estimate = {"k": po.Parameter(0.0, lower=0)} | {name: po.Parameter(y) for name, y in table.iloc[0, 1:].items()}
    fit = po.fit(kinetics(15, marine_rates, 8), [po.Experiment(table)], estimate)
    # The published 1.97462e7 carries the error of COPS's own mesh; the exact ODE gives the second figure.
    assert fit.sum_of_squares == pytest.approx(1.97462e7, rel=5e-5)
    assert fit.sum_of_squares == pytest.approx(1.9746530e7, rel=1e-6)
    assert fit.parameters["estimate"]["y[1]"] == pytest.approx(20057, abs=1)
    assert list(fit.parameters.index[fit.parameters["note"] == "on its lower bound"]) == ["k[6]"]
