"""How often 95 % intervals hold the truth, over synthetic repeats: `python benchmarks/coverage.py [REPEATS [ROW ...]]`.

Each row is a function that returns the truth, and a function from a random generator to a table of intervals with the
warnings that came with it.
"""

import runpy
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import polyopt as po


def model(outputs, **constants):
    """Explicit outputs of an input x."""
    m = pyo.ConcreteModel()
    for name, value in {"x": 0.0, **constants}.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    for name, formula in outputs.items():
        m.add_component(name, pyo.Expression(expr=formula(m)))
    return po.Process(m)


def intervals(fit):
    return fit.parameters, fit.warnings


LINES = model({"y": lambda m: m.a + m.b * m.x + m.c * m.x**2, "z": lambda m: m.d * m.x}, a=0, b=0, c=0, d=0)
LINE, START = {"a": 1.0, "b": 2.0}, {"a": 0.3, "b": 0.5}
SATURATION = model({"y": lambda m: m.top * m.x / (m.half + m.x)}, top=1.0, half=1.0)


def line(x, errors, **more):
    return po.Experiment({"x": x, "y": 1 + 2 * x + errors}, **more)


def mma():
    """Three constants from three runs."""
    data, reactor = runpy.run_path(str(Path(__file__).parents[1] / "cases" / "mma_data.py")), po.models.mma()
    unknowns = data["unknowns"]("Ap", "f0", "Tgs")

    def repeat(rng):
        return intervals(po.fit(reactor, data["experiments"](reactor, rng.integers(2**31)), unknowns, data["SIGMA"]))

    return reactor.variables["value"][list(unknowns)].to_dict(), repeat


def arrhenius_plot(sigma):
    """Rate constants at 40 temperatures over 20 K. The thermometer's error of 2 K flattens a least-squares line."""
    process = model({"rate": lambda m: m.k * pyo.exp(m.E * (1 / 340 - 1 / m.x))}, k=1.0, E=1.0)
    temperatures, unknowns = np.linspace(330, 350, 40), {"k": po.Parameter(0.1, log=True), "E": 4000.0}
    logs = np.log(0.02) + 9000 * (1 / 340 - 1 / temperatures)

    def repeat(rng):
        run = po.Experiment({"x": rng.normal(temperatures, 2.0), "rate": rng.lognormal(logs, 0.03)})
        return intervals(po.fit(process, run, unknowns, sigma))

    return {"k": 0.02, "E": 9000.0}, repeat


def few_data():
    """A curve of two parameters through four values, with no sigma."""
    x, unknowns = np.array([0.3, 0.8, 2.0, 6.0]), {"top": po.Parameter(2, lower=0), "half": po.Parameter(3, lower=0)}
    run = lambda rng: po.Experiment({"x": x, "y": rng.normal(x / (1 + x), 0.02)})  # noqa: E731
    return {"top": 1.0, "half": 1.0}, lambda rng: intervals(po.fit(SATURATION, run(rng), unknowns))


def separate_sigmas():
    """Four values determine a line, beside 200 of another output. Both sigmas are unknown."""
    few, many, sigma = np.arange(1.0, 5), np.linspace(1, 4, 200), dict.fromkeys("yz", po.UnknownSigma())

    def repeat(rng):
        runs = [line(few, rng.normal(0, 0.3, 4)), po.Experiment({"x": many, "z": rng.normal(many, 0.1)})]
        return intervals(po.fit(LINES, runs, START | {"d": 0.5}, sigma))

    return LINE | {"d": 1.0}, repeat


def shared_sigmas():
    """Three runs of six values share a line, and each has an unknown sigma of its own."""
    x, sigma = np.linspace(0, 3, 6), {"y": po.UnknownSigma(local=True)}
    runs = lambda rng: [line(x, rng.normal(0, size, 6)) for size in (0.1, 0.15, 0.3)]  # noqa: E731
    return LINE, lambda rng: intervals(po.fit(LINES, runs(rng), START, sigma))


def unknown_covariance():
    """Eight rows of two outputs, whose errors have an unknown correlation of 0.8."""
    x, covariance = np.linspace(0.5, 4, 8), 0.01 * np.array([[1, 0.8], [0.8, 1]])

    def repeat(rng):
        errors = rng.multivariate_normal([0, 0], covariance, 8)
        run = po.Experiment({"x": x, "y": 1 + 2 * x + errors[:, 0], "z": x + errors[:, 1]})
        return intervals(po.fit(LINES, run, START | {"d": 0.5}, error_covariance="unknown"))

    return LINE | {"d": 1.0}, repeat


def vague_prior():
    """A parabola through six values with no sigma, and a prior that says nothing."""
    x, start = np.arange(1.0, 7), START | {"c": 0.1}
    prior = dict.fromkeys(start, (0.0, 1e6))
    return LINE | {"c": 0.0}, lambda rng: intervals(po.fit(LINES, line(x, rng.normal(0, 0.3, 6)), start, prior=prior))


def outliers(loss, sigma):
    """A line through 60 values, of which a fifth are 20 sigmas off."""
    x = np.linspace(0, 3, 60)

    def repeat(rng):
        errors = rng.normal(0, 0.1, 60) + (rng.random(60) < 0.2) * rng.choice([-2.0, 2.0], 60)
        return intervals(po.fit(LINES, line(x, errors), START, {"y": sigma}, loss=loss))

    return LINE, repeat


def relative(sigma):
    """A line through 200 values with errors of 10 %."""
    x = np.linspace(0, 3, 200)
    return LINE, lambda rng: intervals(po.fit(LINES, line(x, rng.normal(0, 0.1 + 0.2 * x)), START, {"y": sigma}))


def new_sigma():
    """The prediction band of a new experiment, whose sigma is five times that of the fitted one."""
    x = np.linspace(0, 3, 8)

    def repeat(rng):
        fit = po.fit(LINES, line(x, rng.normal(0, 0.1, 8)), START, {"y": 0.1})
        band = fit.bands(po.Experiment({"x": [4.0], "y": [None]}, sigma={"y": 0.5}))["y"]
        ends = band[["prediction_lower", "prediction_upper"]] - rng.normal(0, 0.5)  # of the new value, less its error
        return ends.set_axis(["lower", "upper"], axis=1).set_axis(["y"]), fit.warnings

    return {"y": 9.0}, repeat


def band_at_bound():
    """The band of an extrapolation, where the curvature is 0.7 standard errors above its bound."""
    x, start = np.linspace(0, 3, 8), START | {"c": po.Parameter(0.1, lower=0)}

    def repeat(rng):
        fit = po.fit(LINES, line(x, rng.normal(0.03 * x**2, 0.1)), start, {"y": 0.1})
        return fit.bands(po.Experiment({"x": [10.0], "y": [None]}))["y"].set_axis(["y"]), fit.warnings

    return {"y": 24.0}, repeat


def one_sided():
    """A rate constant so large that the first sample has all but reached the end."""
    process, x = model({"y": lambda m: 1 - pyo.exp(-m.k * m.x)}, k=1.0), np.arange(1.0, 6)
    run = lambda rng: po.Experiment({"x": x, "y": rng.normal(1 - np.exp(-3 * x), 0.02)})  # noqa: E731
    return {"k": 3.0}, lambda rng: intervals(po.fit(process, run(rng), {"k": po.Parameter(1, log=True)}, {"y": 0.02}))


def strongly_nonlinear():
    """A saturation curve that is measured only up to its half-way point, with neither parameter in logarithms."""
    x, unknowns = np.linspace(0.125, 1, 8), {"top": po.Parameter(2, lower=0), "half": po.Parameter(3, lower=0)}
    run = lambda rng: po.Experiment({"x": x, "y": rng.normal(x / (1 + x), 0.03)})  # noqa: E731
    return {"top": 1.0, "half": 1.0}, lambda rng: intervals(po.fit(SATURATION, run(rng), unknowns, {"y": 0.03}))


def serial():
    """A line through 100 values, whose neighbours' errors have a correlation of 0.7."""
    x = np.linspace(0, 3, 100)
    root = np.linalg.cholesky(0.01 * 0.7 ** np.abs(np.subtract.outer(range(100), range(100))))
    return LINE, lambda rng: intervals(po.fit(LINES, line(x, root @ rng.standard_normal(100)), START))


def sec_trace(correlation_length=None):
    """Two Flory sites from 40 points of a trace, with no sigma. Its errors are not of the kind that a fit assumes.

    They are a smooth part of 0.01, with a Gaussian correlation over 0.2 in log10(M), and a white part of 0.003. The
    trace is then normalised, as a measured one is.
    """
    detector = po.models.SEC([1e3, 2e6], broadening=0.02, count=40)
    sites, logs = po.models.flory_sites(detector, 2), np.log10(detector.masses)
    truth = {"weight[1]": 0.3, "weight[2]": 0.7, "Mn[1]": 1e4, "Mn[2]": 9e4}
    exact = po.simulate(sites, conditions=truth, outputs=["trace"])
    area = np.trapezoid(exact.iloc[0], logs)  # a site's weight is relative to the polymer in the window
    smooth = np.exp(-0.5 * (np.subtract.outer(logs, logs) / 0.2) ** 2)
    root = np.linalg.cholesky(0.01**2 * smooth + 0.003**2 * np.eye(len(logs)))
    unknowns = {"weight": po.Parameter(), "Mn": po.Parameter(log=True)}
    sigma = None if correlation_length is None else {"trace": po.UnknownSigma(correlation_length=correlation_length)}

    def repeat(rng):
        trace = exact + root @ rng.standard_normal(len(logs))
        return intervals(po.fit(sites, po.Experiment(trace / np.trapezoid(trace.iloc[0], logs)), unknowns, sigma))

    return truth | {name: truth[name] / area for name in ("weight[1]", "weight[2]")}, repeat


ROWS = {
    "mma": mma,
    "errors in variables": partial(arrhenius_plot, {"rate": po.Sigma(log=0.03), "x": 2.0}),
    "errors in variables, ignored": partial(arrhenius_plot, {"rate": po.UnknownSigma("log")}),
    "few data": few_data,
    "separate sigmas": separate_sigmas,
    "shared sigmas": shared_sigmas,
    "unknown covariance": unknown_covariance,
    "vague prior": vague_prior,
    "huber": partial(outliers, "huber", 0.1),
    "huber, unknown sigma": partial(outliers, "huber", po.UnknownSigma()),
    "redescending": partial(outliers, "redescending", 0.1),
    "relative sigma": partial(relative, po.Sigma(relative=0.1)),
    "unknown relative sigma": partial(relative, po.UnknownSigma("relative")),
    "new sigma": new_sigma,
    "band at a bound": band_at_bound,
    "one-sided": one_sided,
    "strongly nonlinear": strongly_nonlinear,
    "serial": serial,
    "SEC trace": sec_trace,
    "SEC trace, independent": partial(sec_trace, 0),
}


def coverage(row, repeats):
    """By name, the shares of the repeats that hold the truth, that warn, and that miss it without a warning.

    An interval that is not given does not hold the truth.
    """
    truth, repeat = ROWS[row]()
    found = []
    for seed in range(repeats):
        table, warnings = repeat(np.random.default_rng(seed))
        for name, value in truth.items():
            covers = table.loc[name, "lower"] <= value <= table.loc[name, "upper"]
            found.append((name, covers, bool(warnings), not (covers or warnings)))
    return (
        pd.DataFrame(found, columns=["name", "covers", "warns", "misses silently"]).groupby("name", sort=False).mean()
    )


if __name__ == "__main__":
    for row in sys.argv[2:] or ROWS:
        shares = coverage(row, int(sys.argv[1]) if sys.argv[1:] else 400)
        print(f"{row:29}", *(f"{name} {(100 * own).round(1).to_dict()}" for name, own in shares.items()), flush=True)
