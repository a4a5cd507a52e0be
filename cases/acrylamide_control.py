"""Polyacrylamide reactor: an optimal feed, a fit, and feedback control.

The studies are those of Salas (2019), on synthetic data. The plant has the thesis's refitted kinetics, while the
fit's start, the controllers and the filter have its nominal ones. A linearising controller holds the monomer to
its nominal course by each input in turn. A PID does so for Mw, from noisy readings or from the hybrid EKF.
"""

import numpy as np
import pandas as pd
from acrylamide_data import HYBRID_EKF, LIMITS, SIGMA, START, STEP, mass_loop, tuning
from common import open_report, option
from matplotlib.figure import Figure

import polyopt as po

SEEDS = option("--seeds", 5, "how many noise seeds the PID runs")
report = open_report(__doc__)
reactor, plant = po.models.acrylamide(bins=0), po.models.acrylamide(parameters="refit", bins=0)
values = reactor.variables["value"]


def show(title, table, *more):
    report.add(title, table, *more)
    print(f"{title}\n{table.to_string(float_format='{:.4g}'.format)}\n", flush=True)


# The least monomer that comes near the conversion, Mw and distribution of the constant feed.
detailed = po.models.acrylamide()
end = po.simulate(detailed, [180]).iloc[0]
fractions = end.filter(regex=r"^g\[")
targets = [po.Term(name, target=end[name], relative=True) for name in ("X", "Mw", *fractions.index[fractions > 1e-3])]
best = po.optimize(
    detailed,
    {"Fm": po.Control(values["Fm"], *LIMITS["Fm"], stages=6)},
    minimize=[*targets, "Nfed"],
    path_constraints={"V": (None, 1.5e-3)},
)
report.add("Optimal feed", best, f"The constant feed scores {end['Nfed']:.5f}.")
print(best.summary(), end="\n\n")

rng, runs = np.random.default_rng(0), []
for recipe in ("increasing", "constant", "decreasing"):
    charge = po.models.acrylamide(recipe, bins=0).variables["value"][["Nm", "Ns", "Fm"]]
    table = po.simulate(plant, np.arange(5, 181, 5), charge, outputs=list(SIGMA))
    runs.append(po.Experiment(table + rng.normal(0, list(SIGMA.values()), table.shape), charge.to_dict(), recipe))
fits = {
    label: po.fit(
        reactor, runs, {n: po.Parameter(values[n], values[n] / 100, values[n] * 10, log=True) for n in names}, SIGMA
    )
    for label, names in (("four constants", ["Ad", "Ap", "Atd", "ef"]), ("Ap and ef", ["Ap", "ef"]))
}
points = {label: {**values, **fit.conditions()} for label, fit in fits.items()}
ridge = pd.DataFrame({"start": values, **points, "plant": plant.variables["value"]}).T[["Ad", "Ap", "Atd", "ef"]]
ridge = ridge.assign(**{"Ap^2/Atd": ridge["Ap"] ** 2 / ridge["Atd"], "Ad ef": ridge["Ad"] * ridge["ef"]})
for label, fit in fits.items():
    report.add(f"Fit of {label}", fit)
show(
    "What the fits determine",
    ridge.rename_axis("constants"),
    "Every state depends on Ap and Atd through Ap^2/Atd only.",
)

figure = Figure(figsize=(10, 6), layout="constrained")
monomer, _, mass, feed = panels = figure.subplots(2, 2).flatten()
moves, samples = np.arange(73) * 2.5, np.arange(361) * STEP
nominal, rows = po.simulate(reactor, samples), {}
for name, (lower, upper) in LIMITS.items():
    run = po.closed_loop(plant, po.Linearizing(reactor, "Nm", name, 0.1, lower=lower, upper=upper, start=5), moves)
    error, inputs = nominal["Nm"][moves] - run.plant["Nm"], run.inputs[name]
    rows[name] = {
        "worst error in Nm from 60 min": error.loc[60:].abs().max(),
        "share of moves on a bound": inputs.loc[5:].isin([lower, upper]).mean(),
    }
    monomer.plot(error, label=f"by {name}")
    panels[1].plot((inputs - lower) / (upper - lower), drawstyle="steps-post")
show("Linearising control", pd.DataFrame(rows).T.rename_axis("input"))


def filtered():
    """The hybrid EKF, which sets in at START."""
    tracker = po.Tracker(reactor, HYBRID_EKF, outputs=["Mw"], **tuning(reactor))
    return lambda time, measured, inputs: (
        tracker(time, measured if time > START else {}, inputs) if time >= START else {}
    )


pid, scores = mass_loop(nominal["Mw"], values["Fm"]), []
loops = [("open loop", 0, [], {}), ("PID, no noise", 0, pid, {})]
for seed in range(SEEDS):
    loops += [
        ("PID", seed, pid, {"sigma": SIGMA}),
        ("PID and filter", seed, pid, {"sigma": SIGMA, "estimator": filtered()}),
    ]
for label, seed, controller, sensors in loops:
    run = po.closed_loop(plant, controller, samples if sensors else moves, seed=seed, **sensors)
    error, flow = (nominal["Mw"] - run.plant["Mw"])[moves], 1e6 * run.plant["Fm"]
    scores.append((label, error.loc[START:].abs().mean(), flow.diff().abs().sum()))
    if seed == 0:
        mass.plot(error, label=label)
        feed.plot(flow, drawstyle="steps-pre")
labels = ("error in Nm [mol]", "input, as a share of its range", "error in Mw [kg/mol]", "Fm [mL/min]")
for axes, text in zip(panels, labels, strict=True):
    axes.set(xlabel="t [min]", ylabel=text)
monomer.legend()
mass.legend()
scores = pd.DataFrame(scores, columns=["control", "mean error in Mw [kg/mol]", "pump movement [mL/min]"])
show("Control of Mw", scores.groupby("control", sort=False).mean(), figure)
print(f"Wrote {report.write()}")
