"""The whole LDPE reactor: constants, the chain of zones, and the product's properties."""

from __future__ import annotations

import math
import pickle
from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo

from polyopt.arrays import finite_number
from polyopt.errors import InputError
from polyopt.models._ldpe.kinetics import add_kinetic_constants
from polyopt.models._ldpe.plant import (
    INITIATORS,
    PROPYLENE,
    LDPEAgent,
    LDPEInitiator,
    LDPEZone,
    check_plant,
    ldpe_zones,
)
from polyopt.models._ldpe.properties import ETHYLENE, VINYL_ACETATE
from polyopt.models._ldpe.zone import ZoneBuilder
from polyopt.process.process import Process


def ldpe(
    zones: Sequence[LDPEZone] | None = None,
    *,
    initiators: Sequence[LDPEInitiator] = INITIATORS,
    agents: Sequence[LDPEAgent] = (PROPYLENE,),
    diameter: float = 0.060,
    properties: str = "polynomial",
    single_efficiency: bool = False,
) -> Process:
    """A steady tubular reactor for LDPE and ethylene/vinyl acetate copolymers.

    The mechanism follows Zavala and Biegler, Ind. Eng. Chem. Res. 45 (2006), doi:10.1021/ie060338n. Each jacketed
    zone is in plug flow, with balances of species, three moments, branches, heat and pressure. Radicals are
    quasi-steady. They propagate by the terminal model, transfer, backbite, break and terminate.

    Units are kmol, kg, m, s, K, atm and kJ; zones, initiators and agents are numbered from 1. There is one phase,
    and the fitted gas properties hold for 40 to 340 degC and 1500 to 3000 atm. The defaults are a synthetic 13-zone
    plant that makes grade H1, and no real unit. docs/models/ldpe.md has the equations.

    Args:
        zones: From inlet to outlet. The default is `ldpe_zones()`.
        initiators: The peroxides in each dose.
        agents: The chain-transfer agents in each feed.
        diameter: Of the tube, m.
        properties: How ethylene's density and heat capacity are found: "polynomial" or "lee-kesler".
        single_efficiency: Give each dose one efficiency `eta[zone]`, not `eta[zone,initiator]`.

    Returns:
        The reactor, along the distance `z`.

    Raises:
        InputError: If a number is out of range, the first zone has no feed, a dose lacks an efficiency for an
            initiator, or the shares do not add up.

    Examples:
        >>> first_peak = po.models.ldpe(po.models.ldpe_zones()[:2])
        >>> po.simulate(first_peak, [200], outputs=["conversion"]).round(2).values.tolist()
        [[0.12]]
    """
    zones = ldpe_zones() if zones is None else list(zones)
    check_plant(zones, initiators, agents)
    if properties not in ("polynomial", "lee-kesler"):
        raise InputError(f"properties must be 'polynomial' or 'lee-kesler', but is {properties!r}.")
    if finite_number(diameter, "diameter") <= 0:
        raise InputError(f"diameter must be positive, but is {diameter}.")
    m = pyo.ConcreteModel("LDPE")
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.zones = pyo.RangeSet(len(zones))
    m.initiators = pyo.RangeSet(len(initiators))
    m.agents = pyo.RangeSet(len(agents))
    add_kinetic_constants(m, initiators, agents)
    _add_settings(m, dict(enumerate(zones, 1)), initiators, agents, diameter, single_efficiency)
    m.zone = pyo.Block(m.zones)
    builder = ZoneBuilder(
        m, [x.molar_mass for x in agents], [x.molar_mass for x in initiators], properties == "lee-kesler"
    )
    for number, zone in enumerate(zones, 1):
        builder.add(number, zone)
    _add_outputs(m, zones)
    return Process._remembered(
        m, pickle.dumps((ldpe, zones, initiators, agents, diameter, properties, single_efficiency))
    )


def _add_settings(
    m: Any,
    zones: dict[int, LDPEZone],
    initiators: Sequence[LDPEInitiator],
    agents: Sequence[LDPEAgent],
    diameter: float,
    single_efficiency: bool,
) -> None:
    def constant(name: str, doc: str, values: Any) -> None:
        index = [list(values)] if isinstance(values, dict) else []
        m.add_component(name, pyo.Param(*index, initialize=values, mutable=True, doc=doc))

    fed = {n: zone for n, zone in zones.items() if zone.feed}
    dosed = {n: zone for n, zone in zones.items() if zone.dose}
    ethylene = 1 - sum(agent.share for agent in agents)
    constant("D", "Tube diameter [m]", diameter)
    constant("friction", "Fanning friction factor [-]", 0.012)
    constant("P_in", "Inlet pressure [atm]", 2400.0)
    constant("W1", "Ethylene fed to a zone [kg/s]", {n: zone.feed * ethylene for n, zone in fed.items()})
    constant("W2", "Vinyl acetate fed to a zone [kg/s]", dict.fromkeys(fed, 0.0))
    agent_feeds = {(n, j): zone.feed * x.share for n, zone in fed.items() for j, x in enumerate(agents, 1)}
    constant("WS", "Transfer agent fed to a zone [kg/s]", agent_feeds)
    constant("Tf", "Feed temperature [K]", {n: zone.feed_temperature for n, zone in fed.items()})
    constant("dose", "Initiator mixture fed to a zone [kg/s]", {n: zone.dose for n, zone in dosed.items()})
    constant(
        "dose_share",
        "Mass fraction of an initiator in each dose [-]",
        {i: x.share for i, x in enumerate(initiators, 1)},
    )
    constant("Wc", "Water flow [kg/s]", {n: zone.water_flow for n, zone in zones.items()})
    constant("Tc_in", "Water inlet temperature [K]", {n: zone.water_temperature for n, zone in zones.items()})
    constant("U", "Heat-transfer coefficient [kW/(m2 K)]", {n: zone.U for n, zone in zones.items()})
    if single_efficiency:
        means = {n: sum(zone.efficiencies) / len(initiators) for n, zone in dosed.items()}
        constant("eta", "Efficiency of a zone's initiator mixture [-]", means)
    else:
        each = {(n, i): eta for n, zone in dosed.items() for i, eta in enumerate(zone.efficiencies, 1)}
        constant("eta", "Efficiency of an initiator, by zone and initiator [-]", each)
    m._area = pyo.Expression(expr=math.pi / 4 * m.D**2)


def _add_outputs(m: Any, zones: Sequence[LDPEZone]) -> None:
    def water_outlet(m: Any, n: int) -> Any:
        b = m.zone[n]
        return b.Tc[b.z.last() if zones[n - 1].cocurrent else b.z.first()]

    m.Tc_out = pyo.Expression(m.zones, rule=water_outlet, doc="Water outlet temperature [K]")
    b = m.zone[len(zones)]
    end = b.z.last()
    polymer = b.w[end] * b._W
    acetate = sum(m.W2.values()) - VINYL_ACETATE * b.F2[end]
    monomers = sum(m.W1.values()) + sum(m.W2.values())
    left = ETHYLENE * b.F1[end] + VINYL_ACETATE * b.F2[end]
    m.conversion = pyo.Expression(expr=1 - left / monomers, doc="Share of the monomer mass converted [-]")
    m.Mn = pyo.Expression(expr=polymer / b.Fmu0[end], doc="Number-average molar mass [kg/kmol]")
    m.Mw = pyo.Expression(expr=polymer * b.Fmu2[end] / b.Fmu1[end] ** 2, doc="Weight-average molar mass [kg/kmol]")
    m.LCB = pyo.Expression(expr=500 * b.FLCB[end] / b.Fmu1[end], doc="Long-chain branches per 1000 carbons [-]")
    m.SCB = pyo.Expression(expr=500 * b.FSCB[end] / b.Fmu1[end], doc="Short-chain branches per 1000 carbons [-]")
    m.wVA = pyo.Expression(expr=acetate / polymer, doc="Mass fraction of vinyl acetate in the polymer [-]")
    m.density_unbranched = pyo.Param(initialize=0.950, mutable=True, doc="Density of unbranched resin [g/cm3]")
    m.density_per_SCB = pyo.Param(initialize=-0.0011, mutable=True, doc="Change in density for each SCB [g/cm3]")
    m.density_per_wVA = pyo.Param(initialize=0.08, mutable=True, doc="Slope of the density against wVA [g/cm3]")
    m.density = pyo.Expression(
        expr=m.density_unbranched + m.density_per_SCB * m.SCB + m.density_per_wVA * m.wVA, doc="Resin density [g/cm3]"
    )
