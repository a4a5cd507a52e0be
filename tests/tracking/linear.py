"""A linear system, synthetic data from it, and the Kalman filter that is exact for them."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.linalg import expm

import polyopt as po
from tests.reactors import constant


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
