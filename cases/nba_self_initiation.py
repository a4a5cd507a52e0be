"""n-Butyl acrylate: the constant of self-initiation.

Shamsabadi et al., Processes 4 (2016) 15, plot their conversions and quote only a few rounded ones. Those
approximate values give ki at each temperature, and its Arrhenius constants in one fit. A straight line
through the article's own ki gives back its constants, but not its limits on them.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from common import DATA, open_report

import polyopt as po

report = open_report(__doc__)
reactor = po.models.nba()
published = pd.read_csv(DATA / "nba" / "shamsabadi2016_ki.csv").set_axis(["T", "ki"], axis=1)
quoted = pd.read_csv(DATA / "nba" / "shamsabadi2016_quoted_conversions.csv").query("relation == 'about'")
runs = [
    po.Experiment({"t": 60 * rows["time_min"], "X": rows["conversion"]}, {"T": celsius + 273.15}, f"{celsius} degC")
    for celsius, rows in quoted.groupby("temperature_C")
]
sigma = {"X": po.Sigma(relative=0.1)}  # chosen, for values that are read off as "about"

latest = [po.Experiment(run.table.tail(1), run.conditions, run.name) for run in runs]
each = po.fit(reactor, latest, {"ki": po.Parameter(1e-13, log=True, local=True)}, sigma, conditions={"E_ki": 0})
table = each.parameters[["estimate", "lower", "upper"]].assign(published=published["ki"].to_numpy()[1:])
table["over published"] = table["estimate"] / table["published"]
report.add("ki from the latest quoted conversion", table)

fit = po.fit(reactor, runs, {"ki": po.Parameter(1e-13, log=True), "E_ki": 120.0}, sigma)
report.add("ki at 180 degC, and its activation energy, from all quoted conversions", fit)

m = pyo.ConcreteModel()
m.lnA, m.E, m.T = (pyo.Param(initialize=1.0, mutable=True) for _ in range(3))
m.ln_ki = pyo.Expression(expr=m.lnA - m.E / (8.314e-3 * m.T))
points = po.Experiment({"T": published["T"], "ln_ki": np.log(published["ki"])})
line = po.fit(po.Process(m), points, {"E": 100.0, "lnA": 1.0}).parameters.drop(columns="note")
line = line.assign(published=[165.51, 14.86], published_limit=[4.52, 1.20])
report.add("The article's Arrhenius line", line)
print(table.to_string(), fit.summary(), line.to_string(), f"Wrote {report.write()}", sep="\n\n")
