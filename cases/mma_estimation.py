"""MMA reactor: five kinetic parameters from three experiments, and then three.

As in Table 3 of Ghadipasha et al. (2016), conversion and Mw hardly tell Ap from At, nor Ad from f0.
With Ad and At fixed, the other three are sharp. The data are synthetic.
"""

import pandas as pd
from common import open_report
from mma_data import SIGMA, experiments, unknowns

import polyopt as po

report = open_report(__doc__)
reactor = po.models.mma()
runs = experiments(reactor)

five = po.fit(reactor, runs, unknowns("Ad", "Ap", "At", "f0", "Tgs"), SIGMA)
# As in the article, one of each pair is held at its estimate.
three = po.fit(reactor, runs, unknowns("Ap", "f0", "Tgs"), SIGMA, conditions=five.parameters["estimate"][["Ad", "At"]])

table = reactor.variables.loc[five.parameters.index, ["value"]].set_axis(["true"], axis=1)
for label, fit in (("five", five), ("three", three)):
    table[f"estimate of {label}"] = fit.parameters["estimate"]
    table[f"std_error of {label}, %"] = 100 * fit.parameters["std_error"] / fit.parameters["estimate"]
pairs = {("Ap", "At"): 0.988, ("Ad", "f0"): -0.988, ("Ad", "Ap"): 0.117, ("Ap", "f0"): 0.038}
correlations = pd.DataFrame(
    [(f"{a}, {b}", five.correlation.loc[a, b], published) for (a, b), published in pairs.items()],
    columns=["pair", "here", "published"],
).set_index("pair")

report.add("Estimates", table, "The errors of the three take Ad and At as exact.")
report.add("Correlations", correlations)
report.add("Five parameters", five)
report.add("Three parameters", three)
print(table.to_string(), correlations.to_string(), f"Wrote {report.write()}", sep="\n\n")
