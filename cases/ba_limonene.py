"""Butyl acrylate and limonene: five recipes, and a feed for constant composition.

Ren, Vivaldo-Lima and Dube, Processes 4 (2016) 1, plot their results only, so just their trends can be checked:
limonene slows the reaction and shortens the chains, and Mn falls with conversion. Butyl acrylate is used up first.
Feeding it keeps the composition of the new polymer steady. All of this is simulation.
"""

import numpy as np
import pandas as pd
from common import open_report
from matplotlib.figure import Figure

import polyopt as po

HOUR = 3600
report = open_report(__doc__)
figure = Figure(figsize=(10, 3.2), layout="constrained")
panels, rows = figure.subplots(1, 3), {}
for recipe in (0.9, 0.8, 0.7, 0.6, 0.5):
    table = po.simulate(po.models.ba_limonene(recipe), HOUR * np.linspace(0.25, 24, 96))
    panels[0].plot(table.index / HOUR, table["X"], label=f"{recipe} BA")
    panels[1].plot(table["X"], table["composition[BA]"])
    panels[2].plot(table["X"], table["Mn"] / 1000)
    rows[recipe] = table.loc[5 * HOUR, ["X", "composition[BA]", "Mn", "Mw", "SCB"]]
panels[0].set(xlabel="t [h]", ylabel="conversion")
panels[1].set(xlabel="conversion", ylabel="BA in the polymer, mole fraction")
panels[2].set(xlabel="conversion", ylabel="Mn [kg/mol]")
panels[0].legend()
recipes = pd.DataFrame(rows).T.rename_axis("BA in the charge")
report.add("The five recipes", figure, "After five hours:", recipes)

reactor, duration, share = po.models.ba_limonene(0.7, semi_batch=True, quasi_steady=True), 10 * HOUR, "instant[BA]"
batch = po.simulate(reactor, np.linspace(0, duration, 101))
target = batch[share].iloc[0]
best = po.optimize(
    reactor,
    {"F[BA]": po.Control(1e-5, 0, 2e-4, stages=10)},
    minimize=po.Term(share, 1e4 / duration, target=target, integral=True),
    duration=duration,
)
runs = {"batch": batch, "with the feed": best.trajectory}
drift = pd.DataFrame(
    {
        name: {"range of the BA fraction": np.ptp(run[share]), **run[["X", "Mn", "V"]].iloc[-1]}
        for name, run in runs.items()
    }
).T.rename_axis("run")
report.add("How far the new polymer's composition drifts", drift)
report.add("The feed", best)
print(recipes.to_string(), drift.to_string(), f"Wrote {report.write()}", sep="\n\n")
