"""PMMA reactor: moving-horizon estimation beside the filters.

Only the two temperatures are measured. The settings are the case studies of Li, Prasad and Huang (2016),
with bimodal priors and noise, and a fast one that resolves the approach to ignition. The article's fifth
case is its second, with the particle filter's mode. The data are synthetic, and each figure is a median
over the seeds. A seed takes about five minutes in all.
"""

import warnings

import numpy as np
import pandas as pd
from common import open_report, option
from pmma_data import SETTINGS, per_time, plant, reactor

import polyopt as po

SEEDS = option("--seeds", 5, "how many noise seeds to run")
ONLY = option("--setting", 0, "run only one of the five settings, counting from 1; 0 runs all")
report = open_report(__doc__)
METHODS = {
    "MHE": po.MHE(5),
    "EKF": po.EKF(),
    "UKF": po.UKF(),
    "robust UKF": po.RobustUKF(),
    "EnKF": po.EnKF(),
    "PF": po.ParticleFilter(),
    "PF mode": po.ParticleFilter(estimate="mode"),
    "EnKF-GMM": po.EnKFGMM(),
    "EnKF-GMM, as published": po.EnKFGMM(resample=False),
}

warnings.simplefilter("ignore")  # failed steps are counted below
for title, (prior, noise, true_noise, interval, steps) in [*SETTINGS.items()][max(ONLY - 1, 0) : ONLY or None]:
    rows, figure = [], None
    for seed in range(SEEDS):
        truth, measured = plant(true_noise, interval, steps, np.random.default_rng(seed))
        for label, method in METHODS.items():
            if label == "robust UKF" and "Ep" not in prior[0]:
                continue  # it differs from the UKF only where a constant is tracked
            tuning = {
                "prior": po.Mixture(prior),
                "process_noise": per_time(noise, interval),
                "sigma": {"T": 1, "Tj": 1},
            }
            try:
                path = po.track(reactor, measured, method, outputs=["NAMW"], seed=seed + 1, **tuning)
            except po.SolveError:
                rows.append({"method": label, "stopped": 1})
                continue
            errors = (path.mean - truth).iloc[1:]
            row = np.sqrt((errors[["Cm", "CI", "T", "D1", "Tj", "NAMW"]] ** 2).mean()).to_dict()
            if "Ep" in path.mean:
                row["last ten Ep"] = abs(errors["Ep"].iloc[-10:].mean())
            rows.append({"method": label, **row, "stopped": 0, "failed steps": path.steps["failed"].sum()})
            figure = figure or path.plot(["Cm", "CI", "T", "D1", "Tj", "Ep" if "Ep" in path.mean else "D0"], truth)
    runs = pd.DataFrame(rows).groupby("method", sort=False)
    table = runs.median().assign(stopped=runs["stopped"].sum()).rename(columns={"stopped": "runs that stopped"})
    report.add(f"RMS errors, {title}", table, "MHE on the first seed:", figure)
    print(f"{title}\n{table.to_string(float_format='{:.3g}'.format)}\n", flush=True)
print(f"Wrote {report.write()}")
