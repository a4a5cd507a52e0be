"""Small models with closed-form solutions."""

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar


def constant(value):
    return pyo.Param(initialize=value, mutable=True)


def single_state(rate, start=1.0, end=1.0):
    """dx/dt = rate(m, t), with a constant k and an input u."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, end))
    m.k = constant(1.0)
    m.u = pyo.Param(m.t, default=0.0, mutable=True)
    m.x = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == rate(m, t))
    if start is not None:
        m.x[0].fix(start)
    return m


def decay():
    return single_state(lambda m, t: m.u[t] - m.k * m.x[t])


def series():
    """A -> B -> C in a batch."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 5))
    m.k1, m.k2 = constant(1.0), constant(0.4)
    m.A, m.B = pyo.Var(m.t), pyo.Var(m.t)
    m.dA, m.dB = DerivativeVar(m.A), DerivativeVar(m.B)
    m.rate = pyo.Expression(m.t, rule=lambda m, t: m.k1 * m.A[t])
    m.a = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == -m.rate[t])
    m.b = pyo.Constraint(m.t, rule=lambda m, t: m.dB[t] == m.rate[t] - m.k2 * m.B[t])
    m.conversion = pyo.Expression(m.t, rule=lambda m, t: 1 - m.A[t] / m.A[0])
    m.A[0].fix(1.0)
    m.B[0].fix(0.0)
    return m


def series_solution(t, k1, k2, start=1.0):
    t = np.asarray(t, dtype=float)
    return {"t": t, "A": start * np.exp(-k1 * t), "B": start * k1 / (k2 - k1) * (np.exp(-k1 * t) - np.exp(-k2 * t))}


def implicit_decay():
    """dx/dt = -k z with z^3 + z = x^3 + x, so that z = x = exp(-k t); but no equation gives z explicitly."""
    m = decay()
    m.z = pyo.Var(m.t, initialize=0.3)
    m.del_component(m.ode)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.k * m.z[t])
    m.cubic = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 3 + m.z[t] == m.x[t] ** 3 + m.x[t])
    return m


def exchanger(zones=2):
    """A counter-current exchanger of length 1, cut into zones. The hot stream enters at 1, the cold at 0."""
    m = pyo.ConcreteModel()
    m.ntu, m.ratio, m.hot_in = constant(2.0), constant(0.5), constant(1.0)
    m.zone = pyo.Block(range(zones))
    for n, b in m.zone.items():
        b.z = ContinuousSet(bounds=(n / zones, (n + 1) / zones))
        b.hot, b.cold = pyo.Var(b.z, initialize=0.5), pyo.Var(b.z, initialize=0.5)
        b.dhot, b.dcold = DerivativeVar(b.hot), DerivativeVar(b.cold)
        b.flux = pyo.Expression(b.z, rule=lambda b, z: m.ntu * (b.hot[z] - b.cold[z]))
        b.hot_balance = pyo.Constraint(b.z, rule=lambda b, z: b.dhot[z] == -b.flux[z])
        b.cold_balance = pyo.Constraint(b.z, rule=lambda b, z: b.dcold[z] == -m.ratio * b.flux[z])
    m.junctions = pyo.ConstraintList()
    for n in range(1, zones):
        m.junctions.add(m.zone[n].hot[n / zones] == m.zone[n - 1].hot[n / zones])
        m.junctions.add(m.zone[n].cold[n / zones] == m.zone[n - 1].cold[n / zones])
    m.inlet = pyo.Constraint(expr=m.zone[0].hot[0] == m.hot_in)
    m.zone[zones - 1].cold[1].fix(0.0)
    m.hot_out = pyo.Expression(expr=m.zone[zones - 1].hot[1])
    return m


def exchanger_solution(z, ntu, ratio):
    """The hot stream's temperature: the difference between the streams is an exponential."""
    rate = ntu * (1 - ratio)
    at_end = np.exp(rate * (1 - np.asarray(z, dtype=float)))  # the difference, over that at z = 1
    first = np.exp(rate)
    last_difference = 1 / (1 + (first - 1) / (1 - ratio))
    return 1 - last_difference * (first - at_end) / (1 - ratio)


def line():
    """y = a + b x."""
    m = pyo.ConcreteModel()
    m.a, m.b, m.x = constant(0.0), constant(1.0), constant(0.0)
    m.y = pyo.Expression(expr=m.a + m.b * m.x)
    return m


def largest_violation(model):
    """Of any constraint of a Pyomo model, at its loaded values."""
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    assert constraints
    return max(abs(pyo.value(c.body) - pyo.value(c.upper)) for c in constraints)


def curve(formula, **constants):
    """y = formula(m), of an input x and some constants."""
    m = pyo.ConcreteModel()
    for name, value in {"x": 0.0, **constants}.items():
        m.add_component(name, constant(value))
    m.y = pyo.Expression(expr=formula(m))
    return m


def saturation():
    return curve(lambda m: m.top * m.x / (m.half + m.x), top=1.0, half=1.0)
