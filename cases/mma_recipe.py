"""MMA reactor: optimal recipes.

R1 is the shortest batch that meets a specification. R2 reaches a conversion, a molar mass and a
chain-length distribution, by Eq. 43 of Ghadipasha et al. (2016). R3 shapes the distribution by
temperature alone. Last, R1 is made to hold under the uncertainty of a fit to synthetic data.
"""

import pandas as pd
from common import open_report
from matplotlib.figure import Figure
from mma_data import CELSIUS, SIGMA, experiments, inputs, unknowns

import polyopt as po

report = open_report(__doc__)
reactor = po.models.mma()
volume = {"V": (0.1, 0.5)}
free_time = po.Control(120, lower=20, upper=600)
specification = {"X": (0.70, None), "Mw": 80, "polymer": (80, None)}

r1 = po.optimize(
    reactor, inputs(6), minimize="t", duration=free_time, constraints=specification, path_constraints=volume
)
report.add("R1: the shortest batch", r1)

fractions = [0.0112, 0.0665, 0.1467, 0.1973, 0.1930, 0.1514, 0.1020, 0.0618, 0.0700]
targets = [
    po.Term("X", 10, target=0.7112, relative=True),
    po.Term("Mw", 10, target=83.05, relative=True),
    po.Term("w", target=fractions, relative=True),
]
r2 = po.optimize(po.models.mma(bins=9), inputs(4), minimize=targets, duration=180, path_constraints=volume)
report.add("R2: conversion, molar mass and distribution", r2)

fractions = [0.0056, 0.0355, 0.0876, 0.1363, 0.1589, 0.1517, 0.1263, 0.0963, 0.0696, 0.0486, 0.0327, 0.0507]
# Many orders of hot and cold stages give nearly this distribution. The best constant temperature is a good start.
shaping, temperature, minutes = po.models.mma("C", bins=12), 60 + CELSIUS, 240
for stages in (1, 5):
    r3 = po.optimize(
        shaping,
        {"T": po.Control(temperature, 50 + CELSIUS, 70 + CELSIUS, stages)},
        minimize=po.Term("w", target=fractions, relative=True),
        duration=po.Control(minutes, lower=60, upper=600),
        constraints={"X": 0.6680},
    )
    temperature, minutes = r3.policy["T"].iloc[0], r3.duration
report.add("R3: a distribution by temperature alone", r3)

# No policy hits one Mw for every value of the constants, so Mw gets a band.
banded = {"constraints": specification | {"Mw": (78, 82)}, "path_constraints": volume}
fit = po.fit(reactor, experiments(reactor), unknowns("Ad", "Ap", "At", "f0", "Tgs"), SIGMA)
policies = {
    label: po.optimize(reactor, inputs(6), minimize="t", duration=free_time, estimates=fit, scenarios=drawn, **banded)
    for label, drawn in (("nominal", None), ("robust", fit.sample(300, seed=1)))
}
fresh = fit.sample(500, seed=2)
shares = pd.DataFrame(
    [(label, best.duration, best.holds(fresh).all(axis=1).mean()) for label, best in policies.items()],
    columns=["policy", "minutes", "share of 500 fresh draws within all limits"],
).set_index("policy")
report.add("R1 under uncertainty", shares, policies["robust"])

curve = po.trade_off(
    reactor,
    inputs(3),
    minimize="t",
    maximize="X",
    points=6,
    duration=po.Control(120, lower=60, upper=150),
    constraints={"Mw": 80, "polymer": (80, None)},
    path_constraints=volume,
).drop(columns="recipe")
figure = Figure(figsize=(6, 3.5), layout="constrained")
figure.add_subplot(xlabel="batch time [min]", ylabel="conversion").plot(curve["t"], curve["X"], "o-")
report.add("What conversion costs in time", curve, figure)

print(r1.summary(), f"R2: {r2.objective:.2g}. R3: {r3.objective:.2g} in {r3.duration:.0f} min.", sep="\n\n")
print(f"\n{shares.to_string()}\n\n{curve.to_string()}\n\nWrote {report.write()}")
