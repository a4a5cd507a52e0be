"""Rate constants, and the net rates of free-radical ethylene/vinyl acetate copolymerisation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo

from polyopt.models._ldpe.plant import LDPEAgent, LDPEInitiator

R = 8.314462618e-3  # kJ/(mol K)
WORK = 1.01325e-4  # kJ/mol for each atm cm3/mol
REFERENCE_T = 500.0
REFERENCE_P = 2250.0
# Keeps the derivatives of the square root finite once the initiator has gone; kmol/m3.
RADICAL_FLOOR = 1e-14
# Keeps the mean length of the chains finite before there are any; kmol/s of monomer units.
POLYMER_FLOOR = 1e-6

_SECOND_ORDER = "m3/(kmol s)"
# name: (k0, E, dV), meaning, unit. The first index is the radical's type, the second its partner's.
_CONSTANTS = {
    "kp11": ((1.25e8, 31.59, -20.0), "propagation, ethylene radical with ethylene", _SECOND_ORDER),
    "kp12": ((1.148e8, 31.59, -20.0), "propagation, ethylene radical with VA", _SECOND_ORDER),
    "kp21": ((1.387e7, 20.70, -10.7), "propagation, VA radical with ethylene", _SECOND_ORDER),
    "kp22": ((1.47e7, 20.70, -10.7), "propagation, VA radical with VA", _SECOND_ORDER),
    "kt11": ((1.25e9, 2.717, 13.0), "each mode of termination of ethylene radicals", _SECOND_ORDER),
    "kt22": ((3.7e9, 13.385, 0.0), "each mode of termination of VA radicals", _SECOND_ORDER),
    "kfm1": ((8.7e5, 41.83, -20.0), "transfer from an ethylene radical to monomer", _SECOND_ORDER),
    "kfm2": ((7.616e3, 26.35, 0.0), "transfer from a VA radical to monomer", _SECOND_ORDER),
    "kfp": ((2.5e9, 54.89, 4.4), "transfer to polymer", _SECOND_ORDER),
    "kb": ((2.3e9, 41.60, 0.0), "backbiting", "1/s"),
    "kbeta": ((1.292e7, 47.15, 0.0), "beta-scission", "1/s"),
}
RATE_CONSTANTS = (*_CONSTANTS, "kd", "ks", "ksp")
# name: the constant that it is stated relative to, and so follows; meaning
_RELATIVE_CONSTANTS = {
    "kfm12": ("kfm1", "transfer from an ethylene radical to VA"),
    "kfm22": ("kfm2", "transfer from a VA radical to VA"),
    "kfp12": ("kfp", "transfer from an ethylene radical to a VA unit in polymer"),
    "kfp21": ("kfp", "transfer from a VA radical to an ethylene unit in polymer"),
    "kfp22": ("kfp", "transfer from a VA radical to a VA unit in polymer"),
    "kb2": ("kb", "backbiting of a VA radical"),
    "kbeta2": ("kbeta", "beta-scission of a VA radical"),
    "ks2": ("ks", "transfer from a VA radical to agent"),
    "ksp2": ("ksp", "incorporation of agent by a VA radical"),
}


def add_kinetic_constants(m: Any, initiators: Sequence[LDPEInitiator], agents: Sequence[LDPEAgent]) -> None:
    """Each constant is stated at the reference point, where it is far less correlated with E than k0 is."""
    for name, (values, meaning, unit) in _CONSTANTS.items():
        _add_arrhenius(m, name, (), {None: values}, meaning, unit)
    decomposition = {i: (x.k0, x.E, x.dV) for i, x in enumerate(initiators, 1)}
    _add_arrhenius(m, "kd", (m.initiators,), decomposition, "initiator decomposition", "1/s")
    transfer = {j: agent.transfer for j, agent in enumerate(agents, 1)}
    _add_arrhenius(m, "ks", (m.agents,), transfer, "transfer to agent", _SECOND_ORDER)
    incorporation = {j: agent.incorporation for j, agent in enumerate(agents, 1)}
    _add_arrhenius(m, "ksp", (m.agents,), incorporation, "incorporation of agent", _SECOND_ORDER)
    for name, (parent, meaning) in _RELATIVE_CONSTANTS.items():
        sets = (m.agents,) if m.component(parent).is_indexed() else ()
        doc = f"Rate constant of {meaning}, over {parent}, at 500 K and 2250 atm [-]"
        m.add_component(f"{name}_ratio", ratio := pyo.Var(*sets, bounds=(0, None), doc=doc))
        ratio.fix(1.0)  # a Param has no bounds
        for label, doc in (
            (f"E_{name}_shift", f"Activation energy of {meaning}, less E_{parent} [kJ/mol]"),
            (f"dV_{name}_shift", f"Activation volume of {meaning}, less dV_{parent} [cm3/mol]"),
        ):
            m.add_component(label, pyo.Param(*sets, initialize=0.0, mutable=True, doc=doc))
    m.VA_radical_yield = pyo.Param(
        initialize=0.0, mutable=True, doc="Share of the transfers to a VA unit in polymer that leave a VA radical [-]"
    )
    m.Hr1 = pyo.Param(initialize=93_500.0, mutable=True, doc="Heat released by adding ethylene [kJ/kmol]")
    m.Hr2 = pyo.Param(initialize=88_000.0, mutable=True, doc="Heat released by adding VA [kJ/kmol]")


def _add_arrhenius(
    m: Any, name: str, sets: tuple[Any, ...], values: dict[Any, tuple[float, float, float]], meaning: str, unit: str
) -> None:
    at_reference = {
        i: k0 * math.exp(-(energy + WORK * REFERENCE_P * volume) / (R * REFERENCE_T))
        for i, (k0, energy, volume) in values.items()
    }
    for prefix, initial, doc in (
        ("", at_reference, f"Rate constant of {meaning}, at 500 K and 2250 atm [{unit}]"),
        ("E_", {i: v[1] for i, v in values.items()}, f"Activation energy of {meaning} [kJ/mol]"),
        ("dV_", {i: v[2] for i, v in values.items()}, f"Activation volume of {meaning} [cm3/mol]"),
    ):
        m.add_component(prefix + name, pyo.Param(*sets, initialize=initial, mutable=True, doc=doc))


def _arrhenius_terms(m: Any, name: str, index: int | None) -> tuple[Any, Any, Any]:
    """A rate constant at the reference point, its activation energy and its activation volume."""
    if name not in _RELATIVE_CONSTANTS:
        return m.component(name)[index], m.component(f"E_{name}")[index], m.component(f"dV_{name}")[index]
    k, energy, volume = _arrhenius_terms(m, _RELATIVE_CONSTANTS[name][0], index)
    return (
        k * m.component(f"{name}_ratio")[index],
        energy + m.component(f"E_{name}_shift")[index],
        volume + m.component(f"dV_{name}_shift")[index],
    )


def add_rates(b: Any, m: Any, efficiencies: dict[int, Any], acetate_fed: Any) -> None:
    """Give a zone the net rate of each flow, per volume, in `b._rate`, and the heat release in `b._heat`.

    `acetate_fed` is the VA in all feeds so far, in kmol/s.
    """
    b._by_T = pyo.Expression(b.z, rule=lambda b, z: (1 / REFERENCE_T - 1 / b.T[z]) / R)
    b._by_P = pyo.Expression(b.z, rule=lambda b, z: (REFERENCE_P / REFERENCE_T - b.P[z] / b.T[z]) * (WORK / R))

    def name(label: str, rule: Any, *sets: Any) -> Any:
        b.add_component(f"_{label}", pyo.Expression(b.z, *sets, rule=lambda b, z, *index: rule(z, *index)))
        return b.component(f"_{label}")

    def rate_constant(label: str) -> Any:
        stated = m.component(f"{label}_ratio" if label in _RELATIVE_CONSTANTS else label)

        def rule(z: Any, i: int | None = None) -> Any:
            k, energy, volume = _arrhenius_terms(m, label, i)
            return k * pyo.exp(energy * b._by_T[z] + volume * b._by_P[z])

        return name(label, rule, stated.index_set()) if stated.is_indexed() else name(label, rule)

    def with_agents(label: str, k: Any) -> Any:
        return name(label, lambda z: sum(k[z, j] * b.FS[z, j] for j in m.agents) / b._q[z])

    kp11, kp12, kp21, kp22, kt11, kt22, kfm11, kfm21, kfp11, kb1, kbeta1, kd, ks1, ksp1 = map(
        rate_constant, RATE_CONSTANTS
    )
    kfm12, kfm22, kfp12, kfp21, kfp22, kb2, kbeta2, ks2, ksp2 = map(rate_constant, _RELATIVE_CONSTANTS)
    kt12 = name("kt12", lambda z: pyo.sqrt(kt11[z] * kt22[z]))
    m1 = name("M1", lambda z: b.F1[z] / b._q[z])
    m2 = name("M2", lambda z: b.F2[z] / b._q[z])
    # The units in the polymer by type; those of the agents count as ethylene.
    units2 = name("units2", lambda z: (acetate_fed - b.F2[z]) / b._q[z])
    units1 = name("units1", lambda z: b.Fmu1[z] / b._q[z] - units2[z])
    to_agent1, to_agent2 = with_agents("to_agent1", ks1), with_agents("to_agent2", ks2)
    added1, added2 = with_agents("added1", ksp1), with_agents("added2", ksp2)
    initiation = name(
        "initiation", lambda z: 2 * sum(efficiencies[i] * kd[z, i] * b.FI[z, i] for i in m.initiators) / b._q[z]
    )
    primary = name("primary", lambda z: initiation[z] / (kp11[z] * m1[z] + kp22[z] * m2[z]))

    # Live chains are quasi-steady. l01 and l02 are their concentrations by radical type.
    to1 = name("to1", lambda z: kp21[z] * m1[z])
    to2 = name("to2", lambda z: kp12[z] * m2[z])
    # How often a radical leaves one of the other type by transfer.
    yield2 = m.VA_radical_yield
    crosses1 = name("crosses1", lambda z: kfm12[z] * m2[z] + yield2 * kfp12[z] * units2[z])
    crosses2 = name("crosses2", lambda z: kfm21[z] * m1[z] + kfp21[z] * units1[z] + (1 - yield2) * kfp22[z] * units2[z])
    ratio = name("ratio", lambda z: (to2[z] + crosses1[z]) / (to1[z] + crosses2[z]))
    l01 = name(
        "l01",
        lambda z: pyo.sqrt(
            abs(initiation[z]) / (2 * (kt11[z] + ratio[z] * (2 * kt12[z] + ratio[z] * kt22[z]))) + RADICAL_FLOOR**2
        ),
    )
    l02 = name("l02", lambda z: ratio[z] * l01[z])

    def by_radicals(label: str, first: Any, second: Any) -> Any:
        return name(label, lambda z: first[z] * l01[z] + second[z] * l02[z])

    adds1, adds2 = by_radicals("adds1", kp11, kp21), by_radicals("adds2", kp12, kp22)
    to_monomer1, to_monomer2 = by_radicals("to_monomer1", kfm11, kfm21), by_radicals("to_monomer2", kfm12, kfm22)
    to_unit1, to_unit2 = by_radicals("to_unit1", kfp11, kfp21), by_radicals("to_unit2", kfp12, kfp22)
    use1 = name("use1", lambda z: m1[z] * (adds1[z] + kp11[z] * primary[z] + to_monomer1[z]))
    use2 = name("use2", lambda z: m2[z] * (adds2[z] + kp22[z] * primary[z] + to_monomer2[z]))
    agent_use1 = name("agent_use1", lambda z: (to_agent1[z] + added1[z]) * l01[z])
    agent_use2 = name("agent_use2", lambda z: (to_agent2[z] + added2[z]) * l02[z])
    branching = name("branching", lambda z: to_unit1[z] * units1[z] + to_unit2[z] * units2[z])
    # How often a live chain of each type ends: by each mode of termination, and by all but combination.
    meets1, meets2 = by_radicals("meets1", kt11, kt12), by_radicals("meets2", kt12, kt22)
    transfers1 = name(
        "transfers1", lambda z: kfm11[z] * m1[z] + kfm12[z] * m2[z] + kfp11[z] * units1[z] + kfp12[z] * units2[z]
    )
    transfers2 = name(
        "transfers2", lambda z: kfm21[z] * m1[z] + kfm22[z] * m2[z] + kfp21[z] * units1[z] + kfp22[z] * units2[z]
    )
    stop1 = name("stop1", lambda z: transfers1[z] + to_agent1[z] + kbeta1[z] + meets1[z])
    stop2 = name("stop2", lambda z: transfers2[z] + to_agent2[z] + kbeta2[z] + meets2[z])

    # The first moments l11 and l12 of the live chains solve two linear balances. Transfer revives a chain of the
    # weight-average length, whichever unit it attacks.
    lengths2 = name("lengths2", lambda z: units2[z] * b.Fmu2[z] * b.Fmu1[z] / (b.Fmu1[z] ** 2 + POLYMER_FLOOR**2))
    revived = name("revived", lambda z: to_unit1[z] * (b.Fmu2[z] / b._q[z] - lengths2[z]) + to_unit2[z] * lengths2[z])
    revived2 = name("revived2", lambda z: yield2 * to_unit2[z] * lengths2[z])
    gain1 = name("gain1", lambda z: use1[z] + agent_use1[z] + kbeta1[z] * l01[z] + revived[z] - revived2[z])
    gain2 = name("gain2", lambda z: use2[z] + agent_use2[z] + kbeta2[z] * l02[z] + revived2[z])
    loss1 = name("loss1", lambda z: to2[z] + stop1[z] + meets1[z])
    loss2 = name("loss2", lambda z: to1[z] + stop2[z] + meets2[z])
    l11 = name("l11", lambda z: (to1[z] * gain2[z] + loss2[z] * gain1[z]) / (loss1[z] * loss2[z] - to1[z] * to2[z]))
    l12 = name("l12", lambda z: (gain2[z] + to2[z] * l11[z]) / loss2[z])

    rates = {
        "F1": lambda z: -use1[z],
        "F2": lambda z: -use2[z],
        "Fmu0": lambda z: (stop1[z] + meets1[z] / 2) * l01[z] + (stop2[z] + meets2[z] / 2) * l02[z] - branching[z],
        "Fmu1": lambda z: use1[z] + use2[z] + agent_use1[z] + agent_use2[z],
        "Fmu2": lambda z: (
            l11[z] * (2 * (kp11[z] * m1[z] + to2[z] + added1[z]) + kt11[z] * l11[z] + 2 * kt12[z] * l12[z])
            + l12[z] * (2 * (to1[z] + kp22[z] * m2[z] + added2[z]) + kt22[z] * l12[z])
        ),
        "FLCB": lambda z: branching[z],
        "FSCB": lambda z: (kb1[z] + added1[z]) * l01[z] + (kb2[z] + added2[z]) * l02[z],
    }

    def agent_rate(z: Any, j: int) -> Any:
        return -((ks1[z, j] + ksp1[z, j]) * l01[z] + (ks2[z, j] + ksp2[z, j]) * l02[z]) * b.FS[z, j] / b._q[z]

    name("rate", lambda z, flow: rates[flow](z), list(rates))
    name("agent_rate", agent_rate, m.agents)
    name("heat", lambda z: m.Hr1 * m1[z] * adds1[z] + m.Hr2 * m2[z] * adds2[z])
