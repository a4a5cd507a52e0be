"""The MMA reactor as a Pyomo block."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from polyopt.arrays import MOST_PARTS, whole_number
from polyopt.errors import InputError, suggest
from polyopt.models._mma.constants import CONSTANTS, JACKET, OPERATION, SETS
from polyopt.models._tables import define
from polyopt.process.process import Process

CELSIUS = 273.15
# Ratios of moments are 0/0 at the start. Adding what forms in this time (min) gives them their limit there.
INSTANT = 1e-12


def mma(parameters: str = "P", *, bins: int | Sequence[float] = 0, energy_balance: bool = False) -> Process:
    """Batch or semi-batch polymerisation of methyl methacrylate, with gel, glass and cage effects.

    It follows Ghadipasha et al., Processes 4 (2016) 5, with balances of monomer, solvent, initiator and three
    moments of the dead chains. Radicals are quasi-steady, P0 = sqrt(2 f kd Ni / (V kt)), and kt, kp and f fall with
    the free volume. Chains end by termination, and by transfer to monomer and solvent.

    Units are mol, L, min, K, g and J, but flows are in mL/min and average molar masses in kg/mol. It is for
    linear chains with AIBN, and has been fitted to measurements at 50 to 70 degC only. docs/models/mma.md has the
    equations.

    Args:
        parameters: The set of constants: "P" (the article's estimates), "start" (its first guesses),
            "C" (in ethyl acetate) or "L" (literature values, for real molar masses).
        bins: Of the chain-length distribution `w`. A number of bins, of which bin j starts at
            2 + 27 j (j + 1) and the last is open; or the edges, of which the last may be infinite.
        energy_balance: Make the temperature a state, with the jacket's inlet `Tj0` as the input.

    Returns:
        The reactor, over 240 min.

    Raises:
        InputError: If there is no such set of constants, or `bins` is neither a count nor edges that rise from 2.

    Examples:
        >>> run = po.simulate(po.models.mma(), [240], {"Nm": 1.0, "Ns": 1.5}, outputs=["X", "Mw"])
        >>> run.round({"X": 3, "Mw": 1}).values.tolist()
        [[0.825, 37.3]]
    """
    if not isinstance(parameters, str) or parameters not in SETS:
        raise InputError(f"There is no MMA parameter set {parameters!r}. {suggest(parameters, SETS)}")
    values = OPERATION | SETS[parameters]
    m = pyo.ConcreteModel("MMA")
    m.t = ContinuousSet(bounds=(0, 240), doc="Time [min]")
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for name, (value, doc) in (CONSTANTS | JACKET if energy_balance else CONSTANTS).items():
        m.add_component(name, pyo.Param(initialize=values.get(name, value), mutable=True, doc=doc))
    for name, value, doc in (
        ("Tj0", 343.15, "Jacket inlet temperature [K]") if energy_balance else ("T", 343.15, "Temperature [K]"),
        ("Fm", 0.0, "Monomer feed [mL/min]"),
        ("Fi", 0.0, "Feed of initiator solution [mL/min]"),
        ("Fout", values["Fout"], "Flow drawn off for sampling [mL/min]"),
    ):
        m.add_component(name, pyo.Param(m.t, default=value, mutable=True, doc=doc))
    for name, start, scale, doc in (
        ("Nm", values["Nm"], 0.5, "Monomer [mol]"),
        ("Ns", values["Ns"], 0.5, "Solvent [mol]"),
        ("Ni", values["Ni"], 0.01, "Initiator [mol]"),
        ("L0", 0.0, 1e-3, "Dead chains [mol]"),
        ("L1", 0.0, 0.5, "Monomer units in dead chains [mol]"),
        ("L2", 0.0, 300.0, "Second moment of the dead chains' length [mol]"),
        ("Nfed", 0.0, 0.5, "Monomer fed [mol]"),
        ("Nout", 0.0, 0.1, "Monomer drawn off [mol]"),
    ):
        _add_state(m, name, start, scale, doc)
    if energy_balance:
        _add_state(m, "T", 343.15, 300.0, "Temperature [K]")
        _add_state(m, "Tj", 343.15, 300.0, "Jacket temperature [K]")
    _add_kinetics(m)
    _add_balances(m)
    _add_distribution(m, _edges(bins))
    if energy_balance:
        _add_energy_balances(m)
    return Process(m)


def _edges(bins: int | Sequence[float]) -> list[float]:
    if not isinstance(bins, Sequence | np.ndarray):
        count = whole_number(bins, "bins", least=0, most=MOST_PARTS)
        return [*(2.0 + 27 * j * (j + 1) for j in range(count)), math.inf]
    whole_number(len(bins), "The number of edges in `bins`", least=0, most=MOST_PARTS + 1)
    edges = [float(edge) if isinstance(edge, int | float | np.number) else math.nan for edge in bins]
    if len(edges) < 2 or not (edges[0] >= 2 and (np.diff(edges) > 0).all()):
        raise InputError(f"bins must be a number of bins, or chain lengths that rise from 2 or more, but is {bins!r}.")
    return edges


def _add_state(m: Any, name: str, start: float, scale: float, doc: str, *sets: Any) -> None:
    m.add_component(name, state := pyo.Var(m.t, *sets, doc=doc))
    m.add_component(f"d{name}", DerivativeVar(state, wrt=m.t))
    m.scaling_factor[state] = 1 / scale
    (state[0, :] if sets else state[0]).fix(start)


def _smooth_min(a: Any, b: Any) -> Any:
    return (a + b - pyo.sqrt((a - b) ** 2 + 0.1**2)) / 2


def _monomer_density(temperature: Any) -> Any:
    return 966.5 - 1.164 * (temperature - CELSIUS)


def _solvent_density(m: Any, temperature: Any) -> Any:
    return m.rho_s0 - m.rho_s1 * (temperature - CELSIUS)


def _add_kinetics(m: Any) -> None:
    def arrhenius(step: str, t: Any) -> Any:
        return m.component(f"A{step}") * pyo.exp(-m.component(f"E{step}") / (1.987 * m.T[t]))

    def free_volume(t: Any) -> Any:
        parts = ((m._Vm[t], 0.001, 167.0), (m._Vs[t], 0.001, m.Tgs), (m._Vp[t], 0.00048, 387.0))
        return sum(volume * (0.025 + expansion * (m.T[t] - glass)) for volume, expansion, glass in parts) / m.V[t]

    def gel(t: Any) -> Any:
        fluid = math.log(0.10575) + 17.15 * m.vf[t] - 0.01715 * (m.T[t] - CELSIUS)
        return pyo.exp(_smooth_min(fluid, math.log(2.3e-6) + 75 * (m.vf[t] + m.st)))

    def efficiency(t: Any) -> Any:
        critical = 0.1856 - 2.965e-4 * (m.T[t] - CELSIUS)
        return m.f0 * pyo.exp(m.C * _smooth_min(0.0, 1 / critical - 1 / m.vf[t]))

    define(m, "_Vm", lambda t: m.Nm[t] * m.wm / _monomer_density(m.T[t]))
    define(m, "_Vs", lambda t: m.Ns[t] * m.ws / _solvent_density(m, m.T[t]))
    define(m, "_Vp", lambda t: m.L1[t] * m.wm / (1195 - 0.33 * (m.T[t] - CELSIUS)))
    define(m, "V", lambda t: m._Vm[t] + m._Vs[t] + m._Vp[t] + m.Ni[t] * m.wi / m.rho_i, "Volume [L]")
    define(m, "vf", free_volume, "Free volume [-]")
    define(m, "gt", gel, "Gel effect on termination [-]")
    define(
        m,
        "gp",
        lambda t: pyo.exp(_smooth_min(0.0, math.log(7.1e-5) + 171.53 * (m.vf[t] + m.sp))),
        "Glass effect on propagation [-]",
    )
    define(m, "f", efficiency, "Initiator efficiency [-]")
    define(m, "kd", lambda t: arrhenius("d", t), "Initiator decomposition [1/min]")
    define(m, "kp", lambda t: arrhenius("p", t) * m.gp[t], "Propagation [L/(mol min)]")
    define(m, "kt", lambda t: arrhenius("t", t) * m.gt[t], "Termination [L/(mol min)]")
    define(m, "kfm", lambda t: arrhenius("fm", t), "Transfer to monomer [L/(mol min)]")
    define(m, "kfs", lambda t: arrhenius("fs", t), "Transfer to solvent [L/(mol min)]")
    # The floor keeps the root's derivative finite without initiator.
    define(
        m,
        "P0",
        lambda t: pyo.sqrt(abs(2 * m.f[t] * m.kd[t] * m.Ni[t] / (m.V[t] * m.kt[t])) + 1e-30),
        "Live chains [mol/L]",
    )
    define(m, "_transfer", lambda t: m.kfm[t] * m.Nm[t] + m.kfs[t] * m.Ns[t])
    define(m, "_termination", lambda t: m.kt[t] * m.P0[t] * m.V[t])

    def stopping(t: Any) -> Any:
        stops = m._transfer[t] + m._termination[t]
        return stops / (m.kp[t] * m.Nm[t] + stops)

    define(m, "q", stopping, "Chance that a live chain stops rather than grows [-]")
    # Dead chains that form from one live chain, and live chains that combine, in mol/min.
    define(m, "_S", lambda t: (m._transfer[t] + (1 - m.c) * m._termination[t]) * m.P0[t])
    define(m, "_G", lambda t: m.c * m._termination[t] * m.P0[t])
    define(m, "_D", lambda t: m.Fout[t] / 1000 / m.V[t])
    define(m, "_use", lambda t: (m.kp[t] + m.kfm[t]) * m.P0[t] * m.Nm[t])


def _add_balances(m: Any) -> None:
    def formation(m: Any, t: Any, order: int) -> Any:
        q, a, single, pair = m.q[t], 1 - m.q[t], m._S[t], m._G[t]
        if order == 0:
            return single * a + pair / 2
        return (
            (single * a * (2 - a) + pair) / q
            if order == 1
            else (single * a * (4 - 3 * a + a**2) + pair * (a + 2)) / q**2
        )

    m._formation = pyo.Expression(m.t, range(3), rule=formation)
    rates = {
        "Nm": lambda t: -m._use[t] + m.Fm[t] / 1000 * m.Cmf - m._D[t] * m.Nm[t],
        "Ns": lambda t: m.Fi[t] / 1000 * m.Csif - (m.kfs[t] * m.P0[t] + m._D[t]) * m.Ns[t],
        "Ni": lambda t: m.Fi[t] / 1000 * m.Cif - (m.kd[t] + m._D[t]) * m.Ni[t],
        "L0": lambda t: m._formation[t, 0] - m._D[t] * m.L0[t],
        "L1": lambda t: m._formation[t, 1] - m._D[t] * m.L1[t],
        "L2": lambda t: m._formation[t, 2] - m._D[t] * m.L2[t],
        "Nfed": lambda t: m.Fm[t] / 1000 * m.Cmf,
        "Nout": lambda t: m._D[t] * m.Nm[t],
    }
    m.balance = pyo.Constraint(m.t, list(rates), rule=lambda m, t, name: m.component(f"d{name}")[t] == rates[name](t))
    m._moment = pyo.Expression(
        m.t, range(3), rule=lambda m, t, k: m.component(f"L{k}")[t] + INSTANT * m._formation[t, k]
    )
    define(m, "X", lambda t: 1 - (m.Nm[t] + m.Nout[t]) / (m.Nm[0] + m.Nfed[t]), "Conversion [-]")
    define(m, "Mn", lambda t: m.wm / 1000 * m._moment[t, 1] / m._moment[t, 0], "Number-average molar mass [kg/mol]")
    define(m, "Mw", lambda t: m.wm / 1000 * m._moment[t, 2] / m._moment[t, 1], "Weight-average molar mass [kg/mol]")
    define(m, "polymer", lambda t: m.wm * m.L1[t], "Polymer in the reactor [g]")


def _add_distribution(m: Any, edges: list[float]) -> None:
    if len(edges) < 2:
        return
    m.bins = pyo.RangeSet(0, len(edges) - 2)

    def tail(m: Any, t: Any, j: int) -> Any:
        """The rate at which monomer units enter dead chains of at least this edge's length."""
        n, q, a = edges[j], m.q[t], 1 - m.q[t]
        if math.isinf(n):
            return 0.0
        pair = m._G[t] * (n * (n - 1) * q**2 + 2 * n * a * q + 2 * a**2) / 2
        return pyo.exp((n - 2) * pyo.log(a)) * (m._S[t] * a * (n * q + a) + pair) / q

    m._tail = pyo.Expression(m.t, range(len(edges)), rule=tail)
    m._entering = pyo.Expression(m.t, m.bins, rule=lambda m, t, j: m._tail[t, j] - m._tail[t, j + 1])
    _add_state(m, "W", 0.0, 0.05, "Monomer units in a bin of chain lengths [mol]", m.bins)
    m.bin_balance = pyo.Constraint(
        m.t, m.bins, rule=lambda m, t, j: m.dW[t, j] == m._entering[t, j] - m._D[t] * m.W[t, j]
    )
    m.w = pyo.Expression(
        m.t,
        m.bins,
        rule=lambda m, t, j: (m.W[t, j] + INSTANT * m._entering[t, j]) / m._moment[t, 1],
        doc="Weight fraction of polymer in a bin of chain lengths [-]",
    )


def _add_energy_balances(m: Any) -> None:
    def reactor(m: Any, t: Any) -> Any:
        capacity = m.wm * (m.Nm[t] * m.cpm + m.L1[t] * m.cpp) + m.Ns[t] * m.ws * m.cps
        fed = (m.Fm[t] * _monomer_density(m.Tf) * m.cpm + m.Fi[t] * _solvent_density(m, m.Tf) * m.cps) / 1000
        return capacity * m.dT[t] == m.Hr * m._use[t] - m.UA * (m.T[t] - m.Tj[t]) + fed * (m.Tf - m.T[t])

    m.energy_balance = pyo.Constraint(m.t, rule=reactor)
    m.jacket_balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.Vj * m.dTj[t] == m.Fj * (m.Tj0[t] - m.Tj[t]) + m.UA * (m.T[t] - m.Tj[t]) / m.rho_cp_j
    )
