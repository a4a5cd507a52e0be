"""RAFT of MMA: one fit to runs with several agents and solvents, and its outliers.

Each agent has its own exchange constant ktr. The solvent changes the rate, and three models say how: through kp,
through kt, or through a kp for each run. A robust fit of the last, which is the freest, names the gross errors.
The three are then fitted without those values, and compared. The sigmas are chosen, so where a fit shows lack of fit,
its intervals are scaled by the residuals. The measurements are other people's: --data names their folder. Without it,
the case runs on a synthetic stand-in.
"""

import numpy as np
import pandas as pd
import raft_kinetics_data as data
from common import open_report, option

import polyopt as po

# A redescending loss gives no weight to a value so many sigmas off. Lesser suspects may be the model's fault, and stay.
GROSS = 8
COLUMN_OF = {"X": "conversion", "Mn": "Mn_g_mol", "Mw": "Mw_g_mol"}

measured = option("--data", None, "the folder of raft_mma_70C.csv; without it, a synthetic stand-in", data.read_runs)
report = open_report(__doc__)


def show(title, *items):
    report.add(title, *items)
    texts = (item if isinstance(item, str) else item.to_string(float_format="{:.4g}".format) for item in items)
    print(title, *texts, sep="\n\n", end="\n\n")


def without(table, values):
    table = table.copy()
    for value in values.itertuples():
        row = (table["run"] == value.Index) & np.isclose(data.HOUR * table["time_h"], value.position)
        table.loc[row, COLUMN_OF[value.name]] = np.nan
    return table


def misfits(fit):
    """Root mean squares in sigmas, by run and output."""
    rows = fit.residuals
    is_conversion = rows["name"] == "X"
    of_masses = np.log((rows["measured"] / rows["predicted"]).mask(is_conversion)) / data.SIGMA["Mn"].log
    errors = of_masses.mask(is_conversion, (rows["measured"] - rows["predicted"]) / data.SIGMA["X"])
    return np.sqrt((errors**2).groupby([rows["experiment"], rows["name"]]).mean()).unstack()[list(data.SIGMA)]


if measured is None:
    table = data.stand_in()
    origin = "The data are a synthetic stand-in, and say nothing about MMA. Measured ones go in --data."
else:
    table, origin = measured, "The data are measured."
show("Data", f"{origin} {data.SOURCE}")

runs = table.groupby("run")[["agent", "solvent"]].first()
solvents = runs["solvent"].to_dict()
exchange = {"ktr": po.Parameter(log=True, local=runs["agent"].to_dict())}
models = {
    "kp by solvent": {"kp": po.Parameter(log=True, local=solvents)} | exchange,
    "kt by solvent": {"kt": po.Parameter(log=True, local=solvents)} | exchange,
    "kp by run": {"kp": po.Parameter(log=True, local=True)} | exchange,
}

robust = po.fit(data.reactor, data.experiments(table), models["kp by run"], data.SIGMA, loss="redescending")
suspects = robust.suspects[["experiment", "name", "position", "measured", "predicted", "score"]]
suspects = suspects.assign(dropped=suspects["score"].abs() > GROSS).set_index("experiment")
show("Suspect values", f"From the robust fit. Those with a score beyond {GROSS} are left out below.", suspects)

kept = data.experiments(without(table, suspects[suspects["dropped"]]))
fits = {name: po.fit(data.reactor, kept, unknowns, data.SIGMA) for name, unknowns in models.items()}
quality = {
    name: {"sum of squares": fit.sum_of_squares, "dof": fit.dof, "lack of fit": fit.lack_of_fit.significant}
    for name, fit in fits.items()
}
ranking = po.compare(fits)[["parameters", "delta_bic"]].join(pd.DataFrame.from_dict(quality, orient="index"))
best = ranking["delta_bic"].idxmin()
show("How the solvent acts", f"BIC is least with {best}, to which the rest refers.", ranking)

fit = fits[best]
scaled = fit.lack_of_fit.significant
intervals = fit.intervals(scaled=scaled)[["estimate", "std_error", "lower", "upper"]].sort_index()
if measured is None:
    intervals.insert(0, "true", pd.Series(data.TRUTH))
basis = "Scaled by the residuals, for lack of fit. Errors that a whole run shares make them too narrow still."
show(
    "Constants",
    f"In L/(mol s), for the chosen kt of {data.constants['kt']:g}. {basis if scaled else 'The sigmas are as given.'}",
    intervals,
)
show("RMS misfits, in sigmas", runs.join(misfits(fit)))
report.add("The best fit", fit)
print(f"Wrote {report.write()}")
