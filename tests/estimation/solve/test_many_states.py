"""A balance for each chain length, against the Poisson distribution of living growth."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy import optimize, stats

import polyopt as po
from polyopt.estimation.problem.block import HUGE

LENGTHS, READ, TIMES = 300, [20, 60, 100, 140], np.linspace(0.1, 1, 10)


@pytest.fixture(scope="module")
def living():
    m = pyo.ConcreteModel()
    m.t, m.n = ContinuousSet(bounds=(0, 1)), pyo.RangeSet(0, LENGTHS)
    m.kp, m.kx = pyo.Param(initialize=150.0, mutable=True), pyo.Param(initialize=0.5, mutable=True)
    m.P = pyo.Var(m.n, m.t)
    m.dP = DerivativeVar(m.P, wrt=m.t)
    m.P[:, 0].fix(0)
    m.P[0, 0].fix(1e-6)
    m.growth = pyo.Constraint(
        m.n, m.t, rule=lambda m, n, t: m.dP[n, t] == m.kp * (m.P[n - 1, t] if n else 0) - (m.kp + m.kx) * m.P[n, t]
    )
    return po.Process(m)


def exact(kp, kx):
    return 1e-6 * stats.poisson.pmf(READ, kp * TIMES[:, None]) * np.exp(-kx * TIMES[:, None])


def test_small_members_of_a_long_array_are_simulated_accurately(living):
    table = po.simulate(living, TIMES, outputs=[f"P[{n}]" for n in READ])
    assert table.to_numpy() == pytest.approx(exact(150, 0.5), rel=1e-5, abs=1e-14)


def test_a_fit_that_leans_on_the_integrator_has_the_exact_estimates_intervals_and_bands(living):
    sigma, names = 2e-10, [f"P[{n}]" for n in READ]
    data = exact(150, 0.5) + sigma * np.random.default_rng(1).standard_normal((len(TIMES), len(READ)))
    run = po.Experiment({"t": TIMES, **dict(zip(names, data.T, strict=True))})
    fit = po.fit(living, run, {"kp": 125.0, "kx": 1.0}, dict.fromkeys(names, sigma))
    peer = optimize.least_squares(lambda k: ((exact(*k) - data) / sigma).ravel(), [125.0, 1.0], x_scale="jac")
    errors = np.sqrt(np.diag(np.linalg.inv(peer.jac.T @ peer.jac)))
    assert fit.statistics["variables"] > HUGE
    assert 0 < fit.statistics["mesh_error"] <= 0.02
    assert (np.abs(fit.parameters["estimate"] - peer.x) < 0.05 * errors).all()
    assert fit.parameters["std_error"].to_numpy() == pytest.approx(errors, rel=0.02)
    assert fit.sum_of_squares == pytest.approx(2 * peer.cost, abs=0.1)
    band, slopes = fit.bands(run, [names[1]], TIMES)[names[1]], sigma * peer.jac[1 :: len(READ)]
    spreads = np.sqrt(np.einsum("ij,jk,ik->i", slopes, np.linalg.inv(peer.jac.T @ peer.jac), slopes))
    assert (band["upper"] + band["lower"]).to_numpy() / 2 == pytest.approx(exact(*peer.x)[:, 1], abs=0.1 * sigma)
    assert (band["upper"] - band["lower"]).to_numpy() == pytest.approx(2 * 1.96 * spreads, abs=0.1 * spreads.max())


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [po.Sigma(relative=0.03), po.Sigma(log=0.03)], ids=["relative", "log"])
def test_small_values_with_sigmas_as_small_count_in_full(living, sigma):
    times, names = np.array([0.5, 0.55, 0.6, 0.7, 0.8]), ["P[90]", "P[125]"]

    def true(k):
        return 1e-6 * stats.poisson.pmf([90, 125], k[0] * times[:, None]) * np.exp(-k[1] * times[:, None])

    def residuals(k):
        return (np.log(true(k) / data) if sigma.log else true(k) / data - 1).ravel() / 0.03

    data = true([150, 0.5]) * np.exp(0.03 * np.random.default_rng(1).standard_normal((5, 2)))
    run = po.Experiment({"t": times, **dict(zip(names, data.T, strict=True))})
    fit = po.fit(living, run, {"kp": 140.0, "kx": 0.7}, dict.fromkeys(names, sigma))
    peer = optimize.least_squares(residuals, [149.0, 0.6], x_scale="jac", jac="3-point")
    covariance = np.linalg.inv(peer.jac.T @ peer.jac)
    errors = np.sqrt(np.diag(covariance))
    assert fit.statistics["variables"] > HUGE
    assert (np.abs(fit.parameters["estimate"] - peer.x) < 0.05 * errors).all()
    assert fit.parameters["std_error"].to_numpy() == pytest.approx(errors, rel=0.02)
    slopes = true(peer.x)[:, 1:] * np.c_[125 / peer.x[0] - times, -times]
    spreads = np.sqrt(np.einsum("ij,jk,ik->i", slopes, covariance, slopes))
    assert fit.bands(run, ["P[125]"], times)["P[125]", "std_error"].to_numpy() == pytest.approx(spreads, rel=0.02)
