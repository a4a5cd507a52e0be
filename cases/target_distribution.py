"""RAFT: a recipe for a bimodal molar-mass distribution.

Chains that start late stay short, so RAFT agent that is fed during the run makes a second peak. The optimiser chooses
the agent in the charge, its feed in four stages and the time, to bring W[j] near a target of two log-normal peaks.
The target is drawn freely, so no recipe meets it exactly. The best batch, with no feed, is there for comparison. The
constants are made up.
"""

import numpy as np
import pandas as pd
from common import open_report
from matplotlib.figure import Figure

import polyopt as po
from polyopt.models import SEC, Scheme, Step, from_scheme

PEAKS = [(0.3, 7e3, 0.17), (0.7, 3e4, 0.12)]  # share of the mass, place in g/mol, and width in log10(M)
LEAST_CONVERSION = 0.7

report = open_report(__doc__)
steps = [
    Step("decomposition", "I -> R", "kd", efficiency=0.6),
    Step("propagation", "R + M -> R", "kp"),
    Step("exchange", "R + P -> P + R", "ktr"),
    Step("disproportionation", "R + R -> D + D", "kt"),
]
constants = {"kd": 2e-5, "kp": 1e3, "ktr": 1e5, "kt": 1e7}
scheme = Scheme({"M": 100.0}, ["R"], steps, constants, species=["I"], dormant=["P"])
detector = SEC([2e3, 8e4], broadening=0.1, count=30)
reactor = from_scheme(
    scheme,
    "semi-batch",
    charge={"M": 4.0, "P": 0.02, "I": 0.001},
    feeds={"agent": {"P": 0.5}},
    quasi_steady=True,
    sec=detector,
)

logs = np.log10(detector.masses)
target = sum(
    share * np.exp(-0.5 * ((logs - np.log10(mass)) / width) ** 2) / (width * np.sqrt(2 * np.pi))
    for share, mass, width in PEAKS
)
goal = {
    "minimize": po.Term("W", target=target.tolist()),
    "duration": po.Control(36_000, lower=7200, upper=72_000),
    "constraints": {"X": (LEAST_CONVERSION, None)},
    "mesh": po.Mesh(tolerance=0.01),
}
charge = {"charge[P]": po.Control(0.015, lower=0.002, upper=0.1)}
recipes = {
    "batch": po.optimize(reactor, charge, **goal),
    "fed": po.optimize(reactor, charge | {"F[agent]": po.Control(1e-6, lower=0, upper=2e-5, stages=4)}, **goal),
}

curves, rows = pd.DataFrame({"target": target}, index=pd.Index(detector.masses, name="M")), {}
for name, recipe in recipes.items():
    end = po.simulate(reactor, [recipe.duration], recipe.conditions(), outputs=["W", "X", "Mn", "dispersity"]).iloc[-1]
    curves[name] = end.filter(like="W[").to_numpy()
    misfit = np.sqrt(((curves[name] - target) ** 2).mean())
    rows[name] = {"RMS misfit": misfit, "hours": recipe.duration / 3600, **end[["X", "Mn", "dispersity"]]}
outcomes = pd.DataFrame.from_dict(rows, orient="index").rename_axis("recipe")

figure = Figure(figsize=(7, 4), layout="constrained")
axes = figure.add_subplot(xscale="log", xlabel="M [g/mol]", ylabel="dw/dlog M")
for name, style in {"target": "ko", "batch": "--", "fed": "-"}.items():
    axes.plot(curves[name], style, label=name)
axes.set_xticks([2e3, 5e3, 1e4, 2e4, 5e4], ["2,000", "5,000", "10,000", "20,000", "50,000"])
axes.minorticks_off()
axes.legend(frameon=False)
report.add("How near the recipes come", outcomes, figure)
report.add("The fed recipe", recipes["fed"])
report.add("The distributions", curves)
print(recipes["fed"].summary(), outcomes.to_string(), f"Wrote {report.write()}", sep="\n\n")
