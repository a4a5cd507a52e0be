"""A semi-batch reactor for polymerising acrylamide in water, with its chain-length distribution."""

from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from polyopt.arrays import MOST_PARTS, whole_number
from polyopt.errors import InputError, suggest
from polyopt.models._tables import declare, define
from polyopt.process.process import Process

_CONSTANTS = {
    "Ad": (7.154e12, "Frequency factor of initiator decomposition [1/min]"),
    "Ap": (4.80e5, "Frequency factor of propagation [m3/(mol min)]"),
    "Atd": (4.08e9, "Frequency factor of disproportionation [m3/(mol min)]"),
    "ef": (0.196, "Initiator efficiency [-]"),
    "Ed": (101_123.182, "Activation energy of initiator decomposition [J/mol]"),
    "Ep": (11_700.0, "Activation energy of propagation [J/mol]"),
    "Etd": (11_700.0, "Activation energy of disproportionation [J/mol]"),
    "rho_i": (2480.0, "Density of the initiator [kg/m3]"),
    "rho_m": (1130.0, "Density of the monomer [kg/m3]"),
    "rho_p": (1302.0, "Density of the polymer [kg/m3]"),
    "wi": (0.27032, "Molar mass of the initiator [kg/mol]"),
    "wm": (0.07108, "Molar mass of the monomer [kg/mol]"),
    "ws": (0.018015, "Molar mass of water [kg/mol]"),
    "Cmf": (1406.87, "Monomer in its feed [mol/m3]"),
    "Cif": (3.70, "Initiator in its feed [mol/m3]"),
}
_PARAMETERS: dict[str, dict[str, float]] = {
    "nominal": {},
    "refit": {"Ad": 7.326e12, "Ap": 6.183e5, "Atd": 1.453e10, "ef": 0.195977},
}
# Nm, Ns and Fm, by the trend of Mw
_RECIPES = {"increasing": (0.05, 30.0, 1.5e-6), "constant": (0.05, 30.0, 0.95e-6), "decreasing": (0.10, 35.0, 0.5e-6)}
_SIZES = {"Nm": 0.05, "Ni": 0.008, "Ns": 30.0, "L0": 1e-4, "L1": 0.3, "L2": 2e3, "Nfed": 0.3, "Nout": 0.01}


def acrylamide(recipe: str = "increasing", *, parameters: str = "nominal", bins: int = 20) -> Process:
    """The polyacrylamide reactor of Salas, PhD thesis, Louisiana State University (2019), chapter 6.

    A semi-batch tank of aqueous solution, with feeds of monomer and initiator and a flow to the detectors. Radicals
    are quasi-steady, P0 = sqrt(2 ef kd Ni / (V ktd)). Monomer is used at kp P0 Nm, and chains end by
    disproportionation only. Three moments give `Mn` and `Mw`.

    Units are mol, m3, min and kg, so molar masses are in kg/mol; `theta` is in degrees Celsius. It has no gel effect
    and no transfer, so it suits dilute solutions. The temperature and the feeds are chosen, and no measurements
    confirm it. docs/models/acrylamide.md has the equations.

    Args:
        recipe: The charge and the feeds, by the trend of Mw: "increasing", "constant" or "decreasing".
        parameters: The thesis's "nominal" kinetic constants, or its "refit".
        bins: How many weight fractions `g[1]`, `g[2]`, ... to follow; 0 for none.

    Returns:
        The reactor, over 180 min.

    Raises:
        InputError: If an argument is none of these.

    Examples:
        >>> run = po.simulate(po.models.acrylamide(bins=0), [180], outputs=["X", "Mw"])
        >>> run.round({"X": 2, "Mw": 0}).values.tolist()
        [[0.76, 510.0]]
    """
    for argument, value, known in (("recipe", recipe, _RECIPES), ("parameters", parameters, _PARAMETERS)):
        if not isinstance(value, str) or value not in known:
            raise InputError(f"acrylamide: `{argument}` cannot be {value!r}. {suggest(value, known)}")
    monomer, water, feed = _RECIPES[recipe]
    m = pyo.ConcreteModel("Polyacrylamide")
    m.t = ContinuousSet(bounds=(0, 180), doc="Time [min]")
    constants = {name: (_PARAMETERS[parameters].get(name, value), doc) for name, (value, doc) in _CONSTANTS.items()}
    inputs = {
        "Fm": (feed, "Feed of monomer solution [m3/min]"),
        "Fi": (1e-7, "Feed of initiator solution [m3/min]"),
        "Fout": (5e-7, "Flow to the detectors [m3/min]"),
        "theta": (45.0, "Temperature [degC]"),
    }
    states = {
        "Nm": (monomer, "Monomer [mol]"),
        "Ni": (0.008, "Initiator [mol]"),
        "Ns": (water, "Water [mol]"),
        **{f"L{k}": (0.0, f"Moment {k} of the dead chains [mol]") for k in range(3)},
        "Nfed": (0.0, "Monomer fed so far [mol]"),
        "Nout": (0.0, "Monomer drawn off so far [mol]"),
    }
    declare(m, constants, inputs, states)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for name, size in _SIZES.items():
        m.scaling_factor[m.component(name)] = 1 / size
    _add_kinetics(m)
    m.balance = pyo.Constraint(
        m.t, list(states), rule=lambda m, t, name: m.component(f"d{name}")[t] == _rates(m, t)[name]
    )
    trace = 1e-6 * pyo.value(m.V[0])  # of dead chains, which keeps the averages defined at the start
    for k in range(3):
        m.component(f"L{k}")[0].fix(trace)
    define(m, "Mn", lambda t: m.wm * m.L1[t] / m.L0[t], "Number-average molar mass [kg/mol]")
    define(m, "Mw", lambda t: m.wm * m.L2[t] / m.L1[t], "Weight-average molar mass [kg/mol]")
    define(m, "X", lambda t: 1 - (m.Nm[t] + m.Nout[t]) / (m.Nm[0] + m.Nfed[t]), "Conversion [-]")
    if whole_number(bins, "acrylamide: bins", least=0, most=MOST_PARTS):
        _add_distribution(m, bins)
    return Process(m)


def _add_kinetics(m: Any) -> None:
    def arrhenius(factor: Any, energy: Any) -> Callable[[Any], Any]:
        return lambda t: factor * pyo.exp(-energy / (8.31451 * (m.theta[t] + 273.15)))

    def radicals(t: Any) -> Any:
        # The floor keeps the root's derivative finite without initiator.
        return pyo.sqrt(abs(2 * m.ef * m.kd[t] * m.Ni[t] / (m.V[t] * m.ktd[t])) + 1e-40)

    define(m, "kd", arrhenius(m.Ad, m.Ed), "Initiator decomposition [1/min]")
    define(m, "kp", arrhenius(m.Ap, m.Ep), "Propagation [m3/(mol min)]")
    define(m, "ktd", arrhenius(m.Atd, m.Etd), "Disproportionation [m3/(mol min)]")
    define(m, "_water", lambda t: (1003 - 0.1467 * m.theta[t] - 0.0031 * m.theta[t] ** 2) / m.ws)  # mol/m3
    define(m, "_solution", lambda t: m.Nm[t] * m.wm / m.rho_m + m.Ni[t] * m.wi / m.rho_i + m.Ns[t] / m._water[t])
    define(m, "V", lambda t: m._solution[t] + m.L1[t] * m.wm / m.rho_p, "Volume [m3]")
    define(m, "Cm", lambda t: m.Nm[t] / m.V[t], "Monomer [mol/m3]")
    define(m, "P0", radicals, "Live chains [mol/m3]")
    define(m, "_events", lambda t: m.kp[t] * m.Cm[t] + m.ktd[t] * m.P0[t])
    define(m, "q", lambda t: m.ktd[t] * m.P0[t] / m._events[t], "Chance that a live chain stops rather than grows [-]")
    define(m, "_alpha", lambda t: m.kp[t] * m.Cm[t] / m._events[t])
    define(m, "_chains", lambda t: m.ktd[t] * m.P0[t] ** 2 * m.V[t] * m._alpha[t])
    define(m, "_r1", lambda t: m._chains[t] * (1 + m.q[t]) / m.q[t])


def _rates(m: Any, t: Any) -> dict[str, Any]:
    dilution, alpha = m.Fout[t] / m.V[t], m._alpha[t]
    water = m.Fm[t] * (1 - m.Cmf * m.wm / m.rho_m) + m.Fi[t] * (1 - m.Cif * m.wi / m.rho_i)
    return {
        "Nm": m.Fm[t] * m.Cmf - (m.kp[t] * m.P0[t] + dilution) * m.Nm[t],
        "Ni": m.Fi[t] * m.Cif - (m.kd[t] + dilution) * m.Ni[t],
        "Ns": water * m._water[t] - dilution * m.Ns[t],
        "L0": m._chains[t] - dilution * m.L0[t],
        "L1": m._r1[t] - dilution * m.L1[t],
        "L2": m._chains[t] * (alpha**2 - 3 * alpha + 4) / m.q[t] ** 2 - dilution * m.L2[t],
        "Nfed": m.Fm[t] * m.Cmf,
        "Nout": dilution * m.Nm[t],
    }


def _add_distribution(m: Any, count: int) -> None:
    """Fractions are the states, rather than masses, so that they still add up when an estimator corrects L1."""

    def tail(m: Any, t: Any, j: int) -> Any:
        """The share of the polymer now forming that lies in bin j or above."""
        length, alpha = 2 + 100 * j * (j - 1), m._alpha[t]
        return (alpha + length * m.q[t]) * pyo.exp((length - 2) * pyo.log(abs(alpha) + 1e-30)) / (1 + m.q[t])

    m.bins = pyo.RangeSet(count)
    m._tail = pyo.Expression(m.t, range(1, count + 2), rule=tail)
    m._forming = pyo.Expression(m.t, m.bins, rule=lambda m, t, j: m._tail[t, j] - m._tail[t, j + 1])
    m.g = pyo.Var(m.t, m.bins, doc="Weight fraction of polymer in a bin of chain lengths [-]")
    m.dg = DerivativeVar(m.g, wrt=m.t)
    m.scaling_factor[m.g] = 10.0
    m.bin_balance = pyo.Constraint(
        m.t, m.bins, rule=lambda m, t, j: m.dg[t, j] == (m._forming[t, j] - m.g[t, j]) * m._r1[t] / m.L1[t]
    )
    m.g[0, :].fix(0.0)
