"""A sine's frequency has many local optima."""

import numpy as np
import pyomo.environ as pyo
import pytest

import polyopt as po
from tests.reactors import curve

X = np.linspace(0, 5, 40)
RUN = po.Experiment({"x": X, "y": np.sin(4 * X) + np.random.default_rng(0).normal(0, 0.05, 40)})
WAVE = po.Process(curve(lambda m: pyo.sin(m.omega * m.x), omega=1.0))


def fit_wave(search):
    return po.fit(WAVE, RUN, {"omega": po.Parameter(1.0, 0.5, 8)}, {"y": 0.05}, search=search)


def test_a_multistart_lists_the_minima_that_a_scan_finds():
    grid = np.linspace(0.5, 8, 7501)
    costs = ((np.sin(grid[:, None] * X) - RUN.table["y"].to_numpy()) ** 2).sum(axis=1)
    padded = np.pad(costs, 1, constant_values=np.inf)
    minima = grid[(costs < padded[:-2]) & (costs < padded[2:])]
    fit = fit_wave(po.Multistart(20))
    assert fit.parameters["estimate"].item() == pytest.approx(grid[costs.argmin()], abs=1e-3)
    nearest = np.abs(fit.optima["omega"].to_numpy()[:, None] - minima)
    assert nearest.min(axis=1).max() < 1e-3
    assert len(set(nearest.argmin(axis=1))) == len(fit.optima) > 3
    assert fit.optima["starts"].sum() == 20 <= fit.statistics["starts"]
    assert fit.optima.equals(fit_wave(po.Multistart(20)).optima)


@pytest.mark.parametrize("method", ["differential evolution", "particle swarm", "genetic"])
def test_a_population_finds_the_best_optimum(method):
    fit = fit_wave(po.Population(method, size=10, generations=4))
    assert fit.parameters["estimate"].item() == pytest.approx(4, abs=0.01)
    assert fit.is_minimum


def test_two_equally_good_optima_are_reported():
    square = po.Process(curve(lambda m: m.a**2 * m.x, a=1.0))
    run = po.Experiment({"x": [1, 2], "y": [4.1, 7.9]})
    fit = po.fit(square, run, {"a": po.Parameter(1.0, -5, 5)}, {"y": 0.1}, search=po.Multistart(6))
    assert fit.optima["a"].sum() == pytest.approx(0, abs=1e-6)
    assert "about as well at 1 other minimum" in fit.warnings[0]
