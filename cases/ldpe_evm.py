"""LDPE reactor: errors in variables beside least squares.

Flows, feed temperatures and the pressure are measured with error too. Least squares takes them as
exact. Giving them a sigma makes their true values unknowns, 399 in all with the parameters, and
lets their errors widen the intervals as they should. The data are synthetic.
"""

import pandas as pd
from common import open_report
from ldpe_data import HOMOPOLYMERS, KINETICS, ONLINE, OUTPUT_SIGMA, SIGMA, beside_truth, snapshot

import polyopt as po

report = open_report(__doc__)
plant = po.models.ldpe()
runs = [snapshot(grade) for grade in HOMOPOLYMERS]

fits = {
    "errors in variables": po.fit(plant, runs, KINETICS | ONLINE, SIGMA),
    "least squares": po.fit(plant, runs, KINETICS | ONLINE, OUTPUT_SIGMA),
}

verdicts, kinetics = ({}, plant.variables.loc[list(KINETICS), ["unit", "value"]].rename(columns={"value": "true"}))
for method, fit in fits.items():
    verdicts[method] = {
        "unknowns": fit.statistics["parameters"] + fit.statistics["reconciled_inputs"],
        "sum of squares": fit.sum_of_squares,
        "dof": fit.dof,
        "p-value": fit.lack_of_fit.p_value,
        "share of 95 % intervals that hold the truth": beside_truth(fit, plant)["covered"].mean(),
    }
    kinetics[method], kinetics[f"std_error, {method}"] = (fit.parameters["estimate"], fit.parameters["std_error"])
verdicts = pd.DataFrame(verdicts).T.rename_axis("method")

report.add("The two methods", verdicts)
report.add("Kinetic constants", kinetics)
for method, fit in fits.items():
    report.add(method.capitalize(), fit)
print(verdicts.to_string(), kinetics.to_string(), f"Wrote {report.write()}", sep="\n\n")
