"""Branching and scission: where the large tank stands in a train.

Ten stirred tanks in series, one as large as the rest together, make an LDPE-like polymer at 20 % conversion
(Tobita 2015). The large tank's place changes neither Pn nor the mean branching density, but it does change
the distribution and the shape of the large molecules. Condition C3 has combination, and more scission than C1.
"""

import numpy as np
import pandas as pd
from common import open_report, option
from matplotlib.figure import Figure

import polyopt as po

molecules = option("--molecules", 500_000, "how many to draw from each train")
report = open_report(__doc__)
CONDITIONS = {"C1": {"beta": 0.0, "Cs": 0.001}, "C3": {"beta": 0.001, "Cs": 0.005}}
NO_SCISSION = {"tanks": 5, "beta": 0.001, "Cb": 0.004, "Cs": 0.0}
EDGES = np.arange(0, 7.01, 0.2)  # of log10 P
LARGE = 1e4  # units


def exact(**train):
    return po.simulate(po.models.branching(**train)).iloc[0]


def zimm_stockmayer(branches):
    """The g of randomly branched molecules."""
    return (np.sqrt(1 + branches / 7) + 4 * branches / (9 * np.pi)) ** -0.5


def plot(sample, row, label):
    bins = sample.groupby(pd.cut(np.log10(sample["P"]), EDGES), observed=True)
    means = bins.mean()[bins.size() >= 20]
    row[0].stairs(np.histogram(np.log10(sample["P"]), EDGES)[0] / (0.2 * len(sample)), EDGES, label=label)
    row[1].semilogx(means["P"], 1000 * means["rho"])
    (line,) = row[2].loglog(means["P"], means["Rg2"])
    row[2].loglog(means["P"], means["P"] / 6 * zimm_stockmayer(means["branches"]), ":", color=line.get_color())


closed = pd.DataFrame(
    {
        f"{name}, {tanks} tanks": exact(tanks=tanks, **constants)[["xi[2]", "x[1]", "rho", "eta", "Pn"]]
        for name, constants in CONDITIONS.items()
        for tanks in (5, 10)
    }
).T.rename_axis("train")
report.add("Closed forms", "The large tank is the first.", closed)

rows = {}
figure = Figure(figsize=(10, 6.5), layout="constrained")
for (name, constants), row in zip(CONDITIONS.items(), figure.subplots(2, 3), strict=True):
    for place in (1, 5, 10):
        sample = po.models.sample_molecules(po.models.branching(large_tank=place, **constants), molecules)
        large = sample[sample["P"] > LARGE]
        rows[f"{name}, L={place}"] = {
            "Pn": 1 / (1 / sample["P"]).mean(),
            "Pw": sample["P"].mean(),
            "error of Pw": sample["P"].sem(),
            "rho": sample["rho"].mean(),
            "rho of large": large["rho"].mean(),
            "g of large, over random": (large["g"] / zimm_stockmayer(large["branches"])).mean(),
            "Rg2 near 20,000 units": 2e4 / 6 * sample["g"][sample["P"].between(1.6e4, 2.5e4)].mean(),
        }
        plot(sample, row, f"L={place}")
    row[0].set(xlabel="log10 P", ylabel="weight per decade", title=name, xlim=(1, 6))
    row[1].set(xlabel="P", ylabel="branch points per 1000 units", title=name)
    row[2].set(xlabel="P", ylabel="Rg2 (dotted: random branching)", title=name, xlim=(1e3, None), ylim=(1e2, None))
    row[0].legend(fontsize=8)
sampled = pd.DataFrame(rows).T.rename_axis("train")
report.add(
    "Sampled molecules",
    f"L is the large tank. Each row has {molecules:,} molecules; large ones have over {LARGE:,.0f} units. In the "
    "first row the tail is so "
    "heavy that the standard error of Pw is unreliable.",
    sampled,
    figure,
)

rows = {}
for place in range(1, 6):
    sizes = po.models.sample_molecules(po.models.branching(large_tank=place, **NO_SCISSION), molecules, seed=place)["P"]
    rows[place] = {"exact": exact(large_tank=place, **NO_SCISSION)["Pw"], "sampled": sizes.mean(), "error": sizes.sem()}
uncut = pd.DataFrame(rows).T.rename_axis("large tank")
report.add("Pw without scission", "Five tanks, with beta = 0.001 and Cb = 0.004. Here Pw has a closed form.", uncut)

best = po.optimize(
    po.models.branching(**NO_SCISSION),
    {"conversion": po.Control(lower=0.05, upper=0.3), "large_share": po.Control(lower=0.02, upper=0.9)},
    maximize="conversion",
    constraints={"Pw": (None, 1200)},
)
report.add("The most conversion with Pw up to 1200", "The first tank's share of that train is free.", best)
print(*(table.to_string() for table in (closed, sampled, uncut)), best.summary(), f"Wrote {report.write()}", sep="\n\n")
