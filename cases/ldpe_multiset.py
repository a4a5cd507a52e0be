"""LDPE reactor: kinetics from one, three and six data sets.

Each snapshot brings 25 on-line parameters of its own, and all share the kinetic constants. As in
Figures 4 and 5 and Tables 5 and 6 of Zavala and Biegler (2006), more data sets shrink the confidence
region and improve predictions. The full kinetic set cannot be estimated from these measurements,
and the fit says so. The data are synthetic.
"""

import pandas as pd
from common import open_report
from ldpe_data import HOMOPOLYMERS, KINETICS, ONLINE, OUTPUT_SIGMA, PRODUCT, beside_truth, snapshot
from matplotlib.figure import Figure

import polyopt as po

report = open_report(__doc__)
plant = po.models.ldpe()
runs = [snapshot(grade) for grade in HOMOPOLYMERS]
true = plant.variables["value"]

# The paper's figures: only the propagation constant and its activation energy are shared.
propagation = {"kp11": po.Parameter(150_000.0, log=True), "E_kp11": KINETICS["E_kp11"]}
figure = Figure(figsize=(7, 4.5), layout="constrained")
axes = figure.add_subplot(xlabel="kp11 at 500 K and 2250 atm [m3/(kmol s)]", ylabel="E_kp11 [kJ/mol]")
sizes, errors, fits = {}, {}, {}
for count in (1, 3, 6):
    fit = po.fit(plant, runs[:count], propagation | ONLINE, OUTPUT_SIGMA)
    axes.plot(*fit.ellipse("kp11", "E_kp11").to_numpy().T, label=f"{count} of the data sets")
    estimate, error = fit.parameters["estimate"], fit.parameters["std_error"]
    errors[count] = {"std_error of ln kp11": error["kp11"] / estimate["kp11"], "std_error of E_kp11": error["E_kp11"]}
    fits[count] = fit = po.fit(plant, runs[:count], KINETICS | ONLINE, OUTPUT_SIGMA)
    sizes[count] = {**fit.statistics, "sum_of_squares": fit.sum_of_squares, "dof": fit.dof}
axes.plot(true["kp11"], true["E_kp11"], "k+", markersize=10, label="true")
axes.legend()
sizes = pd.DataFrame(sizes).T.drop(columns=["experiments", "reconciled_inputs"]).rename_axis("data sets")
report.add("95 % regions of the propagation constant", figure, pd.DataFrame(errors).T.rename_axis("data sets"))
report.add("Problem sizes, with nine kinetic constants", sizes)

# Held-out grades: refit their on-line parameters to temperatures alone, and predict the product.
held_out = runs[3:]
temperatures = [po.Experiment(run.table.drop(columns=PRODUCT), run.conditions, run.name) for run in held_out]
# One data set leaves most of the constants arbitrary, so a prior keeps them near their start.
prior = {name: (unknown.start, 0.3 * abs(unknown.start)) for name, unknown in KINETICS.items()}
alone, deviations = po.fit(plant, runs[:1], KINETICS | ONLINE, OUTPUT_SIGMA, prior=prior), {}
for label, kinetics in (
    ("start values", {name: unknown.start for name, unknown in KINETICS.items()}),
    ("fitted to H1", alone.conditions()),
    ("fitted to H1 to H3", fits[3].conditions()),
):
    online = po.fit(plant, temperatures, ONLINE, OUTPUT_SIGMA, conditions=kinetics)
    relative = [
        online.predict(po.Experiment(run.table, online.conditions(run.name)))[PRODUCT] / run.table[PRODUCT] - 1
        for run in held_out
    ]
    deviations[label] = 100 * pd.concat(relative).abs().mean()
deviations = pd.DataFrame(deviations).T.rename_axis("kinetics")
report.add("Mean deviation on the held-out grades H4 to H6, in per cent", deviations)
report.add(
    "Six data sets", fits[6], "The same estimates beside the true values:", beside_truth(fits[6], plant).iloc[:9]
)

# The full set: (k, E, dV) of eight reactions, and the heat of polymerisation, within physical limits.
everything = {"Hr1": KINETICS["Hr1"]}
for i, name in enumerate(["kp11", "kt11", "kfm1", "kfp", "ks[1]", "ksp[1]", "kb", "kbeta"]):
    start = true[name] * (0.8, 1.2)[i % 2]
    everything[name] = po.Parameter(start, start / 30, start * 30, log=True)
    everything[f"E_{name}"] = po.Parameter(1.05 * true[f"E_{name}"], 0, 100)
    everything[f"dV_{name}"] = po.Parameter(true[f"dV_{name}"] + 2, -50, 50)
overreach = po.fit(plant, runs, everything | ONLINE, OUTPUT_SIGMA)
report.add("All 25 kinetic constants", overreach)

print(sizes.to_string(), deviations.to_string(), *overreach.warnings, f"Wrote {report.write()}", sep="\n\n")
