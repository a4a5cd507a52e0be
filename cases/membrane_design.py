"""Membrane reactor: the least membrane for a water-gas shift with carbon capture.

Syngas passes catalyst (C), hydrogen-selective polymer membrane (M) or both (B), against a sweep of steam
(Radcliffe et al. 2016). The zones' lengths are chosen for the least membrane that meets five limits. The sixth,
90 % carbon capture, needs a more selective membrane than the article's, whose H2/CO2 selectivity is 28.
"""

import pandas as pd
from common import open_report, option
from matplotlib.figure import Figure

import polyopt as po

step = option("--step", 5, "between the selectivities, which lie between 35 and 75 and include 60")
report = open_report(__doc__)
MEASURES = ["conversion", "recovery", "capture", "retentate_purity", "permeate_H2", "retentate_H2"]
LIMITS = {
    "conversion": (0.98, None),
    "recovery": (0.95, None),
    "retentate_purity": (0.95, None),
    "permeate_H2": (0.44, None),
    "retentate_H2": (None, 0.04),
}
# The article's Tables 2 to 4, in percent.
PRINTED = {
    "CMCM": [98.95, 98.60, 74.71, 95.98, 41.71, 0.77],
    "CMCMCM": [99.44, 98.82, 74.73, 96.17, 41.82, 0.71],
    "B": [99.36, 98.38, 75.77, 96.05, 42.05, 1.01],
}
# The catalyst's mass is fixed, so some length must be too: that of the catalyst stages, or of the one tube.
SIZES = {"CMCM": "catalyst_length", "CMCMCM": "catalyst_length", "CBM": "total_length"}
LENGTHS = {"length": po.Control(lower=0, upper=300)}
reactors = {layout: po.models.membrane(layout=layout) for layout in PRINTED | SIZES}


def percent(reactor):
    return 100 * po.simulate(reactor, [0], outputs=MEASURES).iloc[0]


def least_membrane(layout, selectivity):
    return po.optimize(
        reactors[layout],
        LENGTHS,
        minimize="membrane_length",
        constraints={**LIMITS, SIZES[layout]: 300},
        conditions={"alpha[CO2]": selectivity},
    )


def least_selectivity(layout):
    return po.optimize(
        reactors[layout],
        {**LENGTHS, "alpha[CO2]": po.Control(60, 20, 100)},
        minimize="alpha[CO2]",
        constraints={**LIMITS, "capture": (0.9, None), SIZES[layout]: 300},
    )


rows = {}
for layout, printed in PRINTED.items():
    rows[layout] = percent(reactors[layout])
    rows[f"{layout}, printed"] = pd.Series(printed, MEASURES)
    rows[f"{layout}, co-current"] = percent(po.models.membrane(layout=layout, cocurrent=True))
base = pd.DataFrame(rows).T.rename_axis("layout")
report.add("Equal zones at a selectivity of 28", "In percent. The two flows were fitted to the printed rows.", base)

selectivities = [alpha for alpha in range(35, 76) if (alpha - 60) % max(step, 1) == 0]
designs = {layout: {alpha: least_membrane(layout, alpha) for alpha in selectivities} for layout in SIZES}
rows = {
    layout: {
        "membrane at 60 [cm]": found[60].objective,
        "capture at 60 [%]": 100 * found[60].trajectory["capture"].iloc[0],
        "selectivity for 90 % capture": least_selectivity(layout).objective,
        "zones at 60 [cm]": ", ".join(f"{length:.1f}" for length in found[60].policy.iloc[0]),
    }
    for layout, found in designs.items()
}
least = pd.DataFrame.from_dict(rows, orient="index").rename_axis("layout")
figure = Figure(figsize=(10, 3.5), layout="constrained")
left, right = figure.subplots(1, 2)
for layout, found in designs.items():
    left.plot(selectivities, [best.objective for best in found.values()], ".-", label=layout)
    right.plot(selectivities, [100 * best.trajectory["capture"].iloc[0] for best in found.values()], ".-")
right.axhline(90, color="k", linestyle=":")
left.set(xlabel="H2/CO2 selectivity", ylabel="least membrane [cm]")
right.set(xlabel="H2/CO2 selectivity", ylabel="its carbon capture [%]")
left.legend()
report.add("The least membrane", least, figure)

best = designs["CMCM"][60]
figure = Figure(figsize=(10, 3.5), layout="constrained")
for axes, (name, side) in zip(figure.subplots(1, 2, sharey=True), {"pt": "tube", "ps": "shell"}.items(), strict=True):
    for gas in ("H2", "CO2", "H2O", "CO"):
        axes.plot(best.trajectory["distance"], best.trajectory[f"{name}[{gas}]"], label=gas)
    axes.set(xlabel="distance from the feed [cm]", ylabel=f"partial pressure in the {side} [atm]")
figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
report.add("Two stages at a selectivity of 60", best, figure)
print(base.round(2).to_string(), least.to_string(), best.summary(), f"Wrote {report.write()}", sep="\n\n")
