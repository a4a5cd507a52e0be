"""MMA reactor: feedback around a recipe.

The plant's initiator is 20 % less efficient than the model's, and its transfer to monomer 15 % slower.
The recipe runs open loop; with a PI loop from conversion to temperature; with a second one from Mw to the
initiator feed; and under NMPC, which knows the plant's state but not its constants.
"""

import numpy as np
import pandas as pd
from common import open_report
from matplotlib.figure import Figure
from mma_data import CELSIUS, LARGE, staged

import polyopt as po

report = open_report(__doc__)
reactor, times = po.models.mma(), np.arange(181)
recipe = staged((60, 60, 1, 0.1), (60, 62, 0.5, 0.3), (60, 64, 0, 0.3))
nominal = po.simulate(reactor, times, LARGE | recipe)
model = reactor.variables["value"]
plant = LARGE | recipe | {"f0": 0.8 * model["f0"], "Afm": 0.85 * model["Afm"]}
coldest, hottest = 50 + CELSIUS, 70 + CELSIUS

conversion_loop = po.PID(
    "X", "T", 100, setpoint=nominal["X"], recipe=recipe["T"], integral_time=20, lower=coldest, upper=hottest, start=20
)
mass_loop = po.PID(
    "Mw", "Fi", -0.05, setpoint=nominal["Mw"], recipe=recipe["Fi"], integral_time=60, lower=0, upper=5, start=60
)
nmpc = po.NMPC(
    reactor,
    {
        "T": po.Control(60 + CELSIUS, coldest, hottest, stages=18, move_penalty=1e-4),
        "Fi": po.Control(0.1, 0, 5, stages=18, move_penalty=1e-2),
    },
    minimize=[
        *(po.Term(name, weight, target=nominal[name], integral=True) for name, weight in (("X", 10), ("Mw", 1e-4))),
        *(po.Term(name, 100, target=nominal[name].iloc[-1], relative=True) for name in ("X", "Mw")),
    ],
    end=180,
    conditions=LARGE | {"Fm": recipe["Fm"]},
)

figure = Figure(figsize=(10, 6), layout="constrained")
panels = dict(zip(("X", "Mw", "T", "Fi"), figure.subplots(2, 2).flat, strict=True))
errors = {}
for label, controllers in (
    ("open loop", []),
    ("one loop", conversion_loop),
    ("two loops", [conversion_loop, mass_loop]),
    ("NMPC", nmpc),
):
    run = po.closed_loop(reactor, controllers, times, plant)
    deviation = (run.plant - nominal)[["X", "Mw"]]
    errors[label] = {
        **deviation.iloc[-1].add_prefix("final error in "),
        **np.sqrt((deviation**2).mean()).add_prefix("RMS error in "),
        "median seconds a step": run.steps["seconds"].median(),
        "failed steps": run.steps["failed"].sum(),
    }
    for name, axes in panels.items():
        axes.plot(deviation[name] if name in deviation else run.plant[name], label=label)
for axes, text in zip(panels.values(), ("error in X", "error in Mw [kg/mol]", "T [K]", "Fi [mL/min]"), strict=True):
    axes.set(xlabel="t [min]", ylabel=text)
panels["X"].legend()

errors = pd.DataFrame(errors).T.rename_axis("control")
report.add("Deviations from the nominal run", errors, figure)
print(errors.to_string(), f"Wrote {report.write()}", sep="\n\n")
