"""Recipes for the MMA reactor, and three synthetic experiments on it."""

import numpy as np
import pandas as pd

import polyopt as po

CELSIUS = 273.15
SMALL = {"Nm": 0.5, "Ns": 0.5, "Ni": 0.01}
LARGE = {"Nm": 1.0, "Ns": 1.5, "Ni": 0.01}
SIGMA = {"X": 0.01, "Mw": 1.5}
# The article's first guesses, far from the values that make the data.
STARTS = {"Ad": 9.48e16, "Ap": 4.2e8, "At": 1.06e11, "f0": 0.58, "Tgs": 181.0}


def staged(*stages):
    """Input profiles from stages of (minutes, degC, monomer feed, initiator feed)."""
    table = pd.DataFrame(stages, columns=["minutes", "T", "Fm", "Fi"])
    table.index = table["minutes"].cumsum() - table["minutes"]
    return {"T": table["T"] + CELSIUS, "Fm": table["Fm"], "Fi": table["Fi"]}


DESIGNS = {
    "E1": LARGE | staged((240, 70, 0, 0)),
    "E2": LARGE | staged((80, 70, 0, 0), (80, 55, 0, 0), (80, 65, 0, 0)),
    "E3": SMALL | staged((60, 65, 1, 0), (60, 60, 0.5, 0.5), (120, 70, 0, 0.5)),
}


def experiments(reactor, seed=2016):
    """Conversion and Mw every four minutes, simulated with the reactor's own constants, plus noise."""
    rng, runs = np.random.default_rng(seed), []
    for name, conditions in DESIGNS.items():
        table = po.simulate(reactor, np.arange(4, 241, 4), conditions, outputs=list(SIGMA))
        runs.append(po.Experiment(table + rng.normal(0, list(SIGMA.values()), table.shape), conditions, name))
    return runs


def unknowns(*names):
    return {name: po.Parameter(STARTS[name], log=True) for name in names}


def inputs(stages):
    """The three inputs within the article's limits, from a plain start."""
    return {
        "T": po.Control(60 + CELSIUS, 50 + CELSIUS, 70 + CELSIUS, stages),
        "Fm": po.Control(1.0, 0, 5, stages),
        "Fi": po.Control(0.5, 0, 5, stages),
    }
