"""Fit three constants of a balance for each chain length: `python benchmarks/many_states.py LENGTHS`.

The chains grow, die, and all draw on one monomer. The data are synthetic: the monomer and ten lengths at ten times. The
peer is SciPy's least squares with forward sensitivities from CVODES and GMRES. Both clocks count processor time, and
cover building the model.
"""

import resource
import sys
import time

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.optimize import least_squares

import polyopt as po

LENGTHS = int(sys.argv[1])
TRUTH, GUESS = {"ki": 5.0, "kp": 2.0, "kx": 0.05}, {"ki": 10.0, "kp": 1.2, "kx": 0.1}
CHARGE = 2 / LENGTHS  # of initiator, for one of monomer
TIMES, READ = np.linspace(0.1, 2, 10), np.unique(np.linspace(0.1, 0.6, 10) * LENGTHS // 1).astype(int).tolist()
SIGMA = {"M": 0.005, "P": 0.05 * CHARGE / LENGTHS}
WEIGHTS = 1 / np.array([SIGMA["M"]] + [SIGMA["P"]] * len(READ))


def shooting():
    """The readings by time, as a function of the constants' logarithms."""
    states, logs = ca.SX.sym("x", LENGTHS + 2), ca.SX.sym("p", 3)
    (monomer, initiator, chains), (ki, kp, kx) = (states[0], states[1], states[2:]), ca.vertsplit(ca.exp(logs))
    starts, steps = ki * monomer * initiator, kp * monomer / CHARGE * chains
    slopes = ca.vertcat(-starts - ca.sum1(steps), -starts, ca.vertcat(starts, steps[:-1]) - steps - kx * chains)
    settings = {"reltol": 1e-8, "abstol": 1e-10 * CHARGE, "max_num_steps": 10**6}
    settings |= {"newton_scheme": "gmres", "use_preconditioner": False}
    integrator = ca.integrator("peer", "cvodes", {"x": states, "p": logs, "ode": slopes}, 0, TIMES, settings)
    logs = ca.MX.sym("p", 3)
    path = integrator(x0=np.append([1, CHARGE], np.zeros(LENGTHS)), p=logs)["xf"]
    return ca.Function("readings", [logs], [ca.vec(path[[0, *(n + 1 for n in READ)], :])])


def by_peer(data):
    readings, weights = shooting(), np.tile(WEIGHTS, len(TIMES))
    slopes = readings.forward(3)
    found = least_squares(
        lambda logs: weights * (readings(logs).full()[:, 0] - data.ravel()),
        np.log(list(GUESS.values())),
        lambda logs: weights[:, None] * slopes(logs, 0, np.eye(3)).full(),
    )
    return 2 * found.cost


def by_polyopt(data):
    m = pyo.ConcreteModel()
    m.t, m.lengths = ContinuousSet(bounds=(0, TIMES[-1])), pyo.RangeSet(LENGTHS)
    m.ki, m.kp, m.kx = (pyo.Param(initialize=value, mutable=True) for value in GUESS.values())
    m.M, m.I, m.P = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.lengths, m.t)
    m.dM, m.dI, m.dP = (DerivativeVar(state, wrt=m.t) for state in (m.M, m.I, m.P))
    m.starts = pyo.Expression(m.t, rule=lambda m, t: m.ki * m.M[t] * m.I[t])
    m.pace = pyo.Expression(m.t, rule=lambda m, t: m.kp * m.M[t] / CHARGE)

    @m.Constraint(m.lengths, m.t)
    def chains(m, n, t):
        arriving = m.starts[t] if n == 1 else m.pace[t] * m.P[n - 1, t]
        return m.dP[n, t] == arriving - (m.pace[t] + m.kx) * m.P[n, t]

    m.monomer = pyo.Constraint(m.t, rule=lambda m, t: m.dM[t] == -m.starts[t] - m.pace[t] * sum(m.P[:, t]))
    m.initiator = pyo.Constraint(m.t, rule=lambda m, t: m.dI[t] == -m.starts[t])
    table = {"t": TIMES, **dict(zip(["M", *(f"P[{n}]" for n in READ)], data.T, strict=True))}
    run = po.Experiment(table, {"M": 1.0, "I": CHARGE, "P": 0.0})
    unknowns = {name: po.Parameter(value, log=True) for name, value in GUESS.items()}
    return po.fit(po.Process(m), run, unknowns, SIGMA).sum_of_squares


exact = shooting()(np.log(list(TRUTH.values()))).full().reshape(len(TIMES), -1)
measured = exact + np.random.default_rng(0).standard_normal(exact.shape) / WEIGHTS
assert po.fit  # imported before the clocks start
for side in (by_polyopt, by_peer):
    began = time.process_time()
    squares = side(measured)
    peak = f", {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB" if side is by_polyopt else ""
    print(f"{side.__name__[3:]:8}{time.process_time() - began:6.1f} s{peak}, chi-square {squares:.2f}", flush=True)
