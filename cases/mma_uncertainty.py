"""MMA reactor: what three experiments determine, and how surely.

The five parameters of Ghadipasha et al. (2016) are fitted with sigmas that are unknown too. The
subset that can be estimated is chosen automatically, and its intervals are found in three ways.
The data are synthetic.
"""

import pandas as pd
from common import open_report, option
from matplotlib.figure import Figure
from mma_data import DESIGNS, SIGMA, STARTS, experiments, unknowns

import polyopt as po

samples = option("--samples", 128, "bootstrap refits, and Sobol samples")
report = open_report(__doc__)
reactor = po.models.mma()
runs, sigma = experiments(reactor), dict.fromkeys(SIGMA, po.UnknownSigma())

five = po.fit(reactor, runs, unknowns(*STARTS), sigma)
found = po.identifiability(five)
held = five.parameters["estimate"].drop(found.subset).to_dict()
fit = po.fit(reactor, runs, unknowns(*found.subset), sigma, conditions=held)
report.add("What the data determine", found)
report.add("Three parameters, with unknown sigmas", fit, "These intervals take the two held constants as exact.")

profiles, resampled = po.profile_likelihood(fit), po.bootstrap(fit, samples)
kinds = {"linearised": fit.parameters, "profile": profiles.intervals, "bootstrap": resampled.intervals}
ends = pd.DataFrame({f"{kind}, {end}": table[end] for end in ("lower", "upper") for kind, table in kinds.items()})
report.add("Three kinds of interval", ends, profiles, resampled)

figure = Figure(figsize=(10, 3.8), layout="constrained")
left, right = figure.subplots(1, 2)
left.plot(*po.joint_region(five, "Ad", "f0", slices=5)[["Ad", "f0"]].to_numpy().T, "o", label="likelihood")
left.plot(*five.ellipse("Ad", "f0").to_numpy().T, label="linearised")
left.set(xlabel="Ad [1/min]", ylabel="f0", title="95 % region, of all five parameters")
left.legend()
dispersity = five.bands("E3", ["Mn", "Mw"], derived={"dispersity": lambda t: t.Mw / t.Mn})["dispersity"]
right.fill_between(dispersity.index, dispersity["lower"], dispersity["upper"], alpha=0.4)
right.plot(dispersity["predicted"], linewidth=0.8)
right.set(xlabel="t [min]", ylabel="Mw / Mn", title="95 % band of an unmeasured quantity in E3")
report.add("A joint region and a band", figure)

simpler = po.fit(reactor, runs, unknowns("Ap", "f0"), sigma, conditions=held | {"Tgs": STARTS["Tgs"]})
report.add("Is the solvent's glass transition needed?", po.compare({"with Tgs": fit, "Tgs as first guessed": simpler}))
report.add("Each experiment, predicted from the others", po.cross_validate(fit))

ranges = {name: (0.8 * value, 1.2 * value) for name, value in five.parameters["estimate"].items()}
indices = po.sobol(reactor, ranges, ["X", "Mw"], [60], DESIGNS["E1"], samples=1 << (samples - 1).bit_length())
report.add("Sensitivity after an hour of E1, within 20 % of the estimates", indices)
print(found.summary(), ends.to_string(), f"Wrote {report.write()}", sep="\n\n")
