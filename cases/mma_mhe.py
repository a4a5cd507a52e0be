"""MMA reactor: following a drifting initiator efficiency, and acting on it.

Conversion is measured every two minutes. Mw is sampled every ten, and the result comes 15 minutes later.
MHE puts each where it belongs, and tracks the efficiency f0 as it falls. Then the same estimator feeds
NMPC, which holds the conversion on its nominal course. The data are synthetic.
"""

import numpy as np
import pandas as pd
from common import open_report
from matplotlib.figure import Figure
from mma_data import CELSIUS, LARGE

import polyopt as po

report = open_report(__doc__)
reactor, times, rng = po.models.mma(), np.arange(0, 161, 2), np.random.default_rng(4)
recipe = LARGE | {"T": 62 + CELSIUS, "Fm": 0.3, "Fi": 0.1}
efficiency = po.Profile([0, 30, 110], [0.56, 0.56, 0.36], ramp=True)
sigma, delay = {"X": 0.003, "Mw": 0.5}, 15
tuning = {"prior": {"f0": (0.5, 0.1)}, "process_noise": {"f0": 0.01}, "bounds": {"f0": (0.05, 1)}, "sigma": sigma}
mhe = po.MHE(horizon=10)  # 20 minutes, so that a late Mw still falls inside

truth = po.simulate(reactor, times, recipe | {"f0": efficiency}).assign(f0=efficiency(times))
table = truth[["X", "Mw"]] + rng.normal(0, list(sigma.values()), (len(times), 2))
table.loc[(times % 10 > 0) | (times == 0), "Mw"] = np.nan
errors = {}
for label, method, data, delays in (
    ("MHE, Mw late", mhe, table, {"Mw": delay}),
    ("MHE, Mw at once", mhe, table, None),
    ("MHE, no Mw", mhe, table[["X"]], None),
    ("EKF, Mw late", po.EKF(), table, {"Mw": delay}),
):
    path = po.track(reactor, data, method, conditions=recipe, outputs=["X", "Mw"], delays=delays, **tuning)
    errors[label] = np.sqrt(((path.mean - truth)[["f0", "X", "Mw"]].loc[20:] ** 2).mean())
    if label == "MHE, Mw late":
        report.add("MHE with late Mw", path, path.plot(["f0", "X", "Mw"], truth))
errors = pd.DataFrame(errors).T.rename_axis("estimator")
report.add("RMS errors from 20 minutes on", errors)

tracker, laboratory = po.Tracker(reactor, mhe, conditions=recipe, **tuning), {}


def estimator(time, measured, inputs):
    """Conversion goes to the tracker now, and Mw when the laboratory has finished."""
    estimates = tracker(time, {"X": measured["X"]}, inputs)
    if time and not time % 10:
        laboratory[time] = measured["Mw"]
    for drawn in [drawn for drawn in laboratory if drawn + delay <= time]:
        estimates = tracker.update(drawn, {"Mw": laboratory.pop(drawn)}).mean
    return estimates


nominal = po.simulate(reactor, np.arange(201), recipe)["X"]
nmpc = po.NMPC(
    reactor,
    {"T": po.Control(recipe["T"], 50 + CELSIUS, 70 + CELSIUS, stages=10, move_penalty=1e-4)},
    minimize=po.Term("X", target=nominal, integral=True),
    horizon=20,
    conditions={name: value for name, value in recipe.items() if name != "T"},
)
run = po.closed_loop(reactor, nmpc, times, recipe | {"f0": efficiency}, sigma=sigma, estimator=estimator, seed=5)
deviations = pd.DataFrame({"open loop": truth["X"], "MHE and NMPC": run.plant["X"]}).sub(nominal[times], axis=0)
figure = Figure(figsize=(10, 3.2), layout="constrained")
left, middle, right = figure.subplots(1, 3)
left.plot(deviations, label=list(deviations))
left.legend()
middle.plot(run.inputs["T"], drawstyle="steps-post")
right.plot(times, run.known["f0"], "-", times, truth["f0"], "k--")
for axes, text in ((left, "X minus nominal"), (middle, "T [K]"), (right, "f0, estimated and true")):
    axes.set(xlabel="t [min]", ylabel=text)
largest = deviations.abs().max().rename("largest deviation in X").rename_axis("run").to_frame()
report.add("In closed loop", largest, figure)
print(errors.to_string(), largest.to_string(), f"Wrote {report.write()}", sep="\n\n")
