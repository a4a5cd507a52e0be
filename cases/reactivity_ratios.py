"""Reactivity ratios of AMPS with acrylamide and with acrylic acid.

Real measurements by Scott, Riahinezhad and Penlidis, Processes 3 (2015) 749, fitted by errors in
variables to the cumulative composition model. The ratios agree with the published ones. But the
residuals are several times larger than the assumed errors explain, so the regions that match the
article (solid) are too small; those scaled by the residuals (dashed) are more honest.
"""

import numpy as np
import pandas as pd
from common import DATA, open_report
from matplotlib.figure import Figure

import polyopt as po

report = open_report(__doc__)
model = po.models.mayo_lewis()
unknowns = {"r1": po.Parameter(0.5, lower=0), "r2": po.Parameter(0.5, lower=0)}
# Multiplicative errors, uniform within 5 % on composition and 1 % on conversion.
sigma = {"F1_cum": po.Sigma(log=0.05 / np.sqrt(3)), "conversion": po.Sigma(log=0.01 / np.sqrt(3))}
published = pd.read_csv(DATA / "reactivity_ratios" / "published.csv", index_col=["comonomer", "design"])

figure = Figure(figsize=(10, 4.2), layout="constrained")
fits, rows = {}, {}
for axes, comonomer in zip(figure.subplots(1, 2), ("AAm", "AAc"), strict=True):
    samples = pd.read_csv(DATA / "reactivity_ratios" / f"scott2015_amps_{comonomer.lower()}.csv")
    for colour, (design, table) in zip(("C0", "C1"), samples.groupby("design", sort=False), strict=True):
        run = po.Experiment(table[["f1_0", "conversion", "F1_cum"]], name=design)
        fits[comonomer, design] = fit = po.fit(model, [run], unknowns, sigma)
        printed = published.loc[(comonomer, design)]
        rows[comonomer, design] = {
            **fit.parameters["estimate"],
            **printed.add_prefix("published "),
            **fit.parameters["std_error"].add_prefix("std_error of "),
            **fit.intervals(scaled=True)["std_error"].add_prefix("scaled std_error of "),
            "sum of squares": fit.sum_of_squares,
            "dof": fit.dof,
        }
        axes.plot(*fit.ellipse("r1", "r2").to_numpy().T, color=colour, label=f"{design} design")
        axes.plot(*fit.ellipse("r1", "r2", scaled=True).to_numpy().T, "--", color=colour)
        axes.plot(*printed, "+", color=colour)
    axes.set(title=f"AMPS / {comonomer} (+ published)", xlabel="r1 (AMPS)", ylabel=f"r2 ({comonomer})")
    axes.legend()

ratios = pd.DataFrame(rows).T.rename_axis(["comonomer", "design"])
report.add("Ratios and their 95 % regions", ratios, figure)
for (comonomer, design), fit in fits.items():
    report.add(f"AMPS / {comonomer}, {design} design", fit)
print(ratios.round(4).to_string(), *(fit.warnings[0] for fit in fits.values()), f"Wrote {report.write()}", sep="\n\n")
