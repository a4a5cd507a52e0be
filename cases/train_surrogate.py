"""A train of stirred tanks: a grade change planned on surrogates.

Madhuranthakam and Penlidis, Processes 4 (2016) 6, fit transfer functions and neural networks to a nitrile rubber
train, whose model is not published. This is their method on a made-up solution polymerisation from the scheme
builder. Step tests in the flow of transfer agent give both surrogates. Each plans a change to a lower Mw, which is
replayed on the full model and set beside that model's own optimum. The data are synthetic.
"""

import numpy as np
import pandas as pd
from common import open_report, option
from matplotlib.figure import Figure

import polyopt as po
from polyopt.models import Scheme, Step

TANKS = option("--tanks", 8, "how many tanks of 60 minutes")
report = open_report(__doc__)
steps = [
    Step("decomposition", "I -> R", 1e-3, efficiency=0.6),
    Step("propagation", "R + M -> R", 4e4),
    Step("transfer", "R + S -> D + R", 3e4),
    Step("disproportionation", "2 R -> 2 D", 1e9),
]
feeds, AGENT = {"main": {"M": 5.0, "I": 0.005}, "agent": {"S": 5.0}}, 1e-3
train = po.models.from_scheme(
    Scheme({"M": 54.0}, ["R"], steps, species=["I", "S"], time_unit="min"),
    "tanks",
    tanks=TANKS,
    volume=60,
    charge=feeds["main"],
    feeds=feeds,
    flows={"main": 1.0, "agent": AGENT},
    quasi_steady=True,
)
states, outlet = train.variables.query("kind == 'state'").index, f"Mw[{TANKS}]"
horizon, stages = 60 * (2 * TANKS + 4), 2 * TANKS + 4
steady = po.simulate(train, [20 * horizon]).iloc[0]
start, times = steady[states].to_dict(), np.linspace(0, horizon, 41)
# u = 1 doubles the agent's flow, and y = 1 is the fall in Mw that follows.
goal = po.simulate(train, [20 * horizon], {"F[agent]": 2 * AGENT}, outputs=[outlet]).iloc[0, 0]


def plant(u, times=times):
    flow = po.Profile(list(u), [AGENT * (1 + value) for value in u.values()])
    mass = po.simulate(train, times, start | {"F[agent]": flow}, outputs=[outlet])[outlet]
    return ((steady[outlet] - mass) / (steady[outlet] - goal)).rename("y")


rng, pulse = np.random.default_rng(0), 120
tests = [{0: size} for size in (-0.5, 0.5, 1, 2)] + [{0: 6, 60: -0.8, 60 + pulse: 1}, {0: 3, pulse: 0, 3 * pulse: 1.5}]
runs = [po.Experiment(plant(u).to_frame() + rng.normal(0, 0.01, (len(times), 1)), {"u": u}) for u in tests]
held_out = {0: 4, 60: 0.5, 240: 1}
linear = po.models.transfer_function(max(TANKS // 2, 1))
neural = po.models.neural_network(TANKS + 1, 3)
weights = ["weight", "bias", "readout"]
shape = {"gain": 0.7, "lag": po.Parameter(40, log=True), "lead": 10.0, "damping": po.Parameter(0.8, log=True)}
fits = {
    "transfer function": (linear, po.fit(linear, runs, shape)),
    "neural network": (
        neural,
        po.fit(neural, runs, dict.fromkeys(weights, po.Parameter()), {"y": 0.01}, prior=dict.fromkeys(weights, (0, 1))),
    ),
}
errors = {
    name: np.sqrt(np.mean((po.simulate(model, times, fit.conditions() | {"u": held_out})["y"] - plant(held_out)) ** 2))
    for name, (model, fit) in fits.items()
}
errors = pd.Series(errors, name="RMS error").rename_axis("surrogate").to_frame()
report.add("Errors on a held-out test", errors)

# The cost is the integral of (y - 1)^2, plus each squared move. The flow stays within a factor 7 of its old value.
policies, promised = {"one step": {0: 1.0}}, {}
for name, (model, fit) in fits.items():
    control = po.Control(1.0, 1 / 7 - 1, 6, stages, move_penalty=0.1, previous=0)
    best = po.optimize(
        model, {"u": control}, minimize=po.Term("y", target=1, integral=True), duration=horizon, estimates=fit
    )
    policies[name], promised[name] = best.policy["u"].iloc[:-1].to_dict(), best.objective
control = po.Control(2 * AGENT, AGENT / 7, 7 * AGENT, stages, move_penalty=0.1 / AGENT**2, previous=AGENT)
tracking = po.Term(outlet, (steady[outlet] - goal) ** -2, target=goal, integral=True)
best = po.optimize(train, {"F[agent]": control}, minimize=tracking, duration=horizon, conditions=start)
policies["full model"], promised["full model"] = (
    (best.policy["F[agent]"].iloc[:-1] / AGENT - 1).to_dict(),
    best.objective,
)

figure, fine, rows = Figure(figsize=(10, 3.6), layout="constrained"), np.arange(0, horizon + 1, 2.0), {}
left, right = figure.subplots(1, 2)
for name, u in policies.items():
    y = plant(u, fine)
    cost = np.mean((y - 1) ** 2 * np.r_[0.5, np.ones(len(y) - 2), 0.5]) * 2 * len(y) + 0.1 * np.sum(
        np.diff([0, *u.values()]) ** 2
    )
    rows[name] = {"on its own model": promised.get(name, np.nan), "on the full model": cost}
    left.step([*u, horizon], 1 + np.array([*u.values(), [*u.values()][-1]]), where="post", label=name)
    right.plot((steady[outlet] - y * (steady[outlet] - goal)) / 1000)
left.set(xlabel="t [min]", ylabel="agent flow over its old value")
right.set(xlabel="t [min]", ylabel="Mw of the last tank [kg/mol]")
left.legend()
costs = pd.DataFrame(rows).T.rename_axis("planned on")
report.add("The grade change", costs, "The costs are in minutes.", figure)
report.add("The transfer function", fits["transfer function"][1].parameters)
print(errors.to_string(), costs.to_string(), f"Wrote {report.write()}", sep="\n\n")
