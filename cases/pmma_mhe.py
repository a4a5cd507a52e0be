"""PMMA reactor: moving-horizon estimation beside the filters.

Only the two temperatures are measured. The settings are the case studies of Li, Prasad and Huang (2016),
with bimodal priors and noise, and a fast one that resolves the approach to ignition. The article's fifth
case is its second, with the particle filter's mode. The data are synthetic, and each figure is a median
over the seeds. A seed takes about three minutes.
"""

import warnings

import numpy as np
import pandas as pd
from common import open_report, option

import polyopt as po

SEEDS = option("--seeds", 5, "how many noise seeds to run")
ONLY = option("--setting", 0, "run only one of the five settings, counting from 1; 0 runs all")
report = open_report(__doc__)
reactor = po.models.pmma()
STATES = ["Cm", "CI", "T", "D0", "D1", "Tj"]
START = dict(zip(STATES, (5, 3, 320, 0.5, 0.5, 300), strict=True))


def modes(first, second, variances, names=STATES):
    return [dict(zip(names, zip(means, np.sqrt(variances), strict=True), strict=True)) for means in (first, second)]


def joined(first, second):
    return [a | b for a, b in zip(first, second, strict=True)]


def per_time(steps, interval):
    """Process noise that adds these modes in one interval."""
    return po.Mixture([{name: (m / interval, s / interval**0.5) for name, (m, s) in mode.items()} for mode in steps])


near = modes((4, 2, 310, 0.49, 0.49, 295), (6, 4, 330, 0.51, 0.51, 305), (4, 4, 28, 0.8, 8e-4, 6))
far = modes((1, 1, 290, 0.49, 0.49, 270), (10, 8, 350, 0.51, 0.51, 330), (0.8, 0.8, 5.6, 0.08, 8e-3, 5.6))
small = np.array([0.1, 0.1, 0.6, 0.1, 8, 0.6])
published = modes(small, 8 * small, small)
size = np.array([0.05, 2e-4, 1, 2e-5, 0.5, 1])
scaled = modes(-size, size, (0.3 * size) ** 2)
drift = modes([-100], [100], [50], ["Ep"])
# prior, the filters' noise, the plant's noise, interval (h), steps
SETTINGS = {
    "case 1": (near, published, published, 0.3, 25),
    "cases 2 and 5": (far, published, published, 0.3, 25),
    "case 3: Ep is disturbed": (far, published, joined(published, drift), 0.3, 40),
    "case 4: Ep is estimated": (
        joined(far, modes([19e3], [25e3], [500], ["Ep"])),
        joined(scaled, drift),
        scaled,
        0.3,
        40,
    ),
    "fast": (far, scaled, scaled, 0.005, 15),
}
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


def plant(noise, interval, steps, rng):
    """The true states, and the temperatures measured with 1 K of noise from the first step on."""
    rows, energy = [START], 18_283.0
    for _ in range(steps):
        drawn = {name: rng.normal(*pair) for name, pair in noise[rng.integers(2)].items()}
        end = po.simulate(reactor, [interval], rows[-1] | {"Ep": energy + drawn.get("Ep", 0)}, outputs=STATES).iloc[0]
        rows.append({name: max(end[name] + drawn[name], 1e-8) for name in STATES})
    truth = pd.DataFrame(rows, pd.Index(interval * np.arange(steps + 1), name="t"))
    measured = truth[["T", "Tj"]] + rng.standard_normal((steps + 1, 2))
    measured.iloc[0] = np.nan
    return truth.assign(NAMW=truth["D1"] / truth["D0"], Ep=energy), measured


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
