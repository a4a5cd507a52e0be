"""Polyacrylamide reactor: the hybrid EKF, geometric observers and moving-horizon estimation.

The estimators of Salas (2019) follow a synthetic plant from noisy readings of Cm, Mw and V, with the nominal
model. One plant has a weaker initiator; the other has the thesis's refitted kinetics. The tuned EKF has its
process noise from a search on another run of the same plant. Errors are medians over the seeds.
"""

import warnings

import numpy as np
import pandas as pd
from acrylamide_data import BLOCKS, FULL, GAINS, HYBRID_EKF, PASSIVE, START, STEP, errors, readings, tuning
from common import open_report, option

import polyopt as po

SEEDS = option("--seeds", 3, "how many noise seeds to run")
MINUTES = option("--minutes", 180, "the length of the run, from 41")
EVALUATIONS = option("--evaluations", 60, "about how many runs of the filter the tuning makes")
ONLY = option("--plant", 0, "run only the first or the second plant; 0 runs both")
report = open_report(__doc__)
reactor, averages = po.models.acrylamide(), po.models.acrylamide(bins=0)
times = np.arange(START, max(MINUTES, 41) + STEP / 2, STEP)
published, alone = tuning(reactor), po.simulate(reactor, times)
PLANTS = {
    "a weaker initiator": po.simulate(reactor, times, {"ef": 0.7 * reactor.variables["value"]["ef"]}),
    "refitted kinetics": po.simulate(po.models.acrylamide(parameters="refit"), times),
}


def show(title, table, *more):
    report.add(title, table, *more)
    print(f"{title}\n{table.to_string(float_format='{:.3g}'.format)}\n", flush=True)


def tuned(truth):
    """Up to 8 % of each state in a step, against smoothed readings. The distribution plays no part in it."""
    table, settings = readings(truth, np.random.default_rng(1000)), tuning(averages)
    sizes = {name: settings["prior"][name][0] / STEP**0.5 for name in ("Nm", "Ni", "Ns", "L2")}
    settings["process_noise"] = {name: (1e-4 * size, 0.08 * size) for name, size in sizes.items()}
    smooth = table.rolling(21, center=True).mean()
    found = po.tune_noise(averages, table, HYBRID_EKF, reference=smooth, evaluations=EVALUATIONS, **settings)
    both = pd.DataFrame({"published": published["process_noise"], "tuned": found.process_noise}).dropna()
    return found.process_noise, both.div(pd.Series(sizes), axis=0).rename_axis("state")


show("Observability", po.observability(averages, FULL | BLOCKS, np.arange(START, 181)))
warnings.simplefilter("ignore")  # failed steps are counted below
for title, truth in [*PLANTS.items()][max(ONLY - 1, 0) : ONLY or None]:
    noise, relative = tuned(truth)
    show(f"Relative process noise in a step, {title}", relative)
    methods = {
        "hybrid EKF": (HYBRID_EKF, {}),
        "hybrid EKF, tuned": (HYBRID_EKF, {"process_noise": noise}),
        **{label: (po.GeometricObserver(structure, GAINS), {}) for label, structure in (PASSIVE | FULL).items()},
        "MHE": (po.MHE(3), {}),
    }
    rows, stops, figure = [{"method": "model alone", **errors(alone, truth), "stopped": 0}], {}, None
    for seed in range(SEEDS):
        table = readings(truth, np.random.default_rng(seed))
        for label, (method, changes) in methods.items():
            try:
                path = po.track(reactor, table, method, outputs=["Cm", "Mw", "Mn"], **published | changes)
            except po.SolveError as error:
                rows.append({"method": label, "stopped": 1})
                stops.setdefault(label, f"{label}: {error}")
                continue
            effort = {
                "stopped": 0,
                "failed steps": path.steps["failed"].sum(),
                "ms a step": 1e3 * path.steps["seconds"].mean(),
            }
            rows.append({"method": label, **errors(path.mean, truth), **effort})
            if label == "hybrid EKF, tuned" and figure is None:
                figure = path.plot(["Cm", "Mw", "Mn"], truth)
    runs = pd.DataFrame(rows).groupby("method", sort=False)
    table = runs.median().assign(stopped=runs["stopped"].sum()).rename(columns={"stopped": "runs that stopped"})
    show(f"Errors, {title}", table, *stops.values(), *(["The tuned EKF on the first seed:", figure] if figure else []))
print(f"Wrote {report.write()}")
