"""Reactivity ratios: which two feeds to run.

Scott, Riahinezhad and Penlidis, Processes 3 (2015) 749, chose feeds by the rule of Tidwell and
Mortimer, and by an errors-in-variables criterion. Here both are computed from their preliminary
ratios, for low conversion. The errors are chosen: 5 % of the composition and 1 % of the feed. With
relative errors the low feed runs to its bound. Two of the printed feeds, 0.91 and 0.84, do not reproduce.
"""

import pandas as pd
from common import open_report

import polyopt as po

report = open_report(__doc__)
model, relative = po.models.mayo_lewis(), {"F1_cum": po.Sigma(relative=0.05)}
# The preliminary ratios, the lowest feed, and the printed designs by each method.
SYSTEMS = {
    "AAc": ({"r1": 0.48, "r2": 0.95}, 0.2, (0.32, 0.81), (0.20, 0.73)),
    "AAm": ({"r1": 0.13, "r2": 0.84}, 0.1, (0.30, 0.91), (0.10, 0.84)),
}
unprinted = (float("nan"),) * 2
for comonomer, (ratios, lowest, printed_rule, printed_evm) in SYSTEMS.items():
    rows = {"Tidwell-Mortimer": [*po.tidwell_mortimer(**ratios), *printed_rule]}
    for method, lower, sigma, printed in (
        ("D-optimal, additive error", 0.01, {"F1_cum": 0.01}, unprinted),
        ("relative error, exact feed", lowest, relative, unprinted),
        ("errors in variables", lowest, relative | {"f1_0": po.Sigma(relative=0.01)}, printed_evm),
    ):
        controls = {"f1_0": po.Control(0.5, lower, 0.99)}
        design = po.design(model, controls, ratios, sigma, experiments=2, conditions={"conversion": 1e-6}, starts=1)
        rows[method] = [*design.policy["f1_0"], *printed]
    columns = ["low feed", "high feed", "printed low", "printed high"]
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="method"), columns)
    report.add(f"AMPS / {comonomer}", table, design)
    print(f"AMPS / {comonomer}", table.round(3).to_string(), sep="\n", end="\n\n")
print(f"Wrote {report.write()}")
