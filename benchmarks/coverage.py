"""How often 95 % intervals hold the truth, over synthetic repeats: `python benchmarks/coverage.py [REPEATS]`."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import polyopt as po


def mma():
    """Three constants from three runs. Returns the truth, and a function from a seed to fits by method."""
    data, reactor = runpy.run_path(str(Path(__file__).parents[1] / "cases" / "mma_data.py")), po.models.mma()
    unknowns = data["unknowns"]("Ap", "f0", "Tgs")

    def fits(seed):
        return {"least squares": po.fit(reactor, data["experiments"](reactor, seed), unknowns, data["SIGMA"])}

    return reactor.variables["value"][list(unknowns)], fits


def arrhenius_plot():
    """Rate constants at 40 temperatures over 20 K. The thermometer's error of 2 K flattens a least-squares line."""
    m = pyo.ConcreteModel()
    m.k, m.E, m.T = (pyo.Param(initialize=value, mutable=True) for value in (0.02, 9000.0, 340.0))
    m.rate = pyo.Expression(expr=m.k * pyo.exp(m.E * (1 / 340 - 1 / m.T)))
    process, temperatures = po.Process(m), np.linspace(330, 350, 40)
    rates = 0.02 * np.exp(9000 * (1 / 340 - 1 / temperatures))
    unknowns, sigma = {"k": po.Parameter(0.1, log=True), "E": 4000.0}, {"rate": po.Sigma(log=0.03), "T": 2.0}

    def fits(seed):
        rng = np.random.default_rng(seed)
        run = po.Experiment({"T": rng.normal(temperatures, 2.0), "rate": rng.lognormal(np.log(rates), 0.03)})
        return {
            "errors in variables": po.fit(process, run, unknowns, sigma),
            "least squares": po.fit(process, run, unknowns, {"rate": po.UnknownSigma("log")}),
        }

    return pd.Series({"k": 0.02, "E": 9000.0}), fits


def coverage(problem, repeats):
    truth, fits = problem
    rows = [
        {"method": method, "name": name, "covered": row.lower <= truth[name] <= row.upper}
        | {"bias in standard errors": (row.estimate - truth[name]) / row.std_error}
        for seed in range(repeats)
        for method, fit in fits(seed).items()
        for name, row in fit.parameters.iterrows()
    ]
    return pd.DataFrame(rows).groupby(["method", "name"]).mean()


if __name__ == "__main__":
    for make in (arrhenius_plot, mma):
        print(make.__name__, coverage(make(), int(sys.argv[1]) if sys.argv[1:] else 400).round(3), sep="\n", flush=True)
