"""PMMA reactor: a grade change, and a move to the unstable steady state.

Initiator feed and cooling water take the CSTR of Li, Prasad and Huang (2016) from its low steady state
to a grade of higher molar mass, and then to the middle steady state. There it is unstable: with a feed
that is slightly too warm it ignites, unless NMPC holds it.
"""

import numpy as np
from common import open_report
from matplotlib.figure import Figure

import polyopt as po

report = open_report(__doc__)
reactor = po.models.pmma()
states = ["Cm", "CI", "T", "D0", "D1", "Tj"]
steady = po.steady_states(reactor, scan={"T": (300, 480)})
report.add("Steady states", steady[[*states, "NAMW", "growth_rate", "stable"]])


def controls(stages):
    return {
        "FI": po.Control(0.0032, 0.0005, 0.008, stages, move_penalty=1.0, previous=0.0032),
        "Fcw": po.Control(0.1588, 0.02, 0.6, stages, move_penalty=1e-4, previous=0.1588),
    }


def tracking(goal):
    """Stay near a steady state, and near the inputs that hold it."""
    weights = {"NAMW": 1.0, "D1": 1.0, "T": 100.0, "FI": 1e-3, "Fcw": 1e-3}
    return [po.Term(name, weight, target=goal[name], relative=True, integral=True) for name, weight in weights.items()]


def transition(goal):
    arrival = {name: (0.999 * goal[name], 1.001 * goal[name]) for name in ("NAMW", "D1")}
    return po.optimize(
        reactor,
        controls(20),
        minimize=tracking(goal),
        duration=1.0,
        constraints=arrival,
        path_constraints={"T": (None, 360)},
    )


new_inputs = {"FI": 0.0022}
grade = po.steady_states(reactor, new_inputs, scan={"T": (300, 480)}).iloc[0]
change = transition(grade)
stepped = po.simulate(reactor, change.trajectory.index, new_inputs)
figure = Figure(figsize=(7, 3.5), layout="constrained")
axes = figure.add_subplot(xlabel="t [h]", ylabel="NAMW [kg/kmol]")
axes.plot(change.trajectory["NAMW"], label="optimal")
axes.plot(stepped["NAMW"], label="one step in the initiator feed")
axes.axhline(grade["NAMW"], color="k", linestyle=":")
axes.legend()
report.add(f"A grade change to {grade['NAMW']:.0f} kg/kmol", change, figure)

middle = steady.iloc[1]
move = transition(middle)
report.add("The move to the unstable steady state", move)

times, disturbed = np.arange(61) / 20, {**move.trajectory[states].iloc[-1], "Tin": 350.2}
nmpc = po.NMPC(reactor, controls(10), minimize=tracking(middle), horizon=0.5)
figure = Figure(figsize=(7, 3.5), layout="constrained")
axes = figure.add_subplot(xlabel="t [h]", ylabel="T [K]")
runs = {
    label: po.closed_loop(reactor, law, times, disturbed).plant for label, law in (("open loop", []), ("NMPC", nmpc))
}
for label, table in runs.items():
    axes.plot(table["T"], label=label)
axes.legend()
ends = steady.iloc[[1]][["T", "NAMW"]].set_axis(["target"])
for label, table in runs.items():
    ends.loc[label] = table.iloc[-1]
report.add("Staying there for three hours", ends.rename_axis("run"), figure)
print(change.summary(), move.summary(), ends.to_string(), f"Wrote {report.write()}", sep="\n\n")
