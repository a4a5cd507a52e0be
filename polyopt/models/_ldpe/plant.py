"""What describes an LDPE plant, and the synthetic reference plant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from polyopt.arrays import MOST_PARTS, finite_number, whole_number
from polyopt.errors import InputError, counted

CELSIUS = 273.15


@dataclass(frozen=True, kw_only=True)
class LDPEZone:
    """One jacketed length of tube. Its numbers become the default values of the model's constants.

    `ldpe` checks them, and raises an InputError that names the zone.

    Attributes:
        length: m.
        U: Heat-transfer coefficient, kW/(m2 K).
        water_flow: kg/s.
        water_temperature: At the jacket's inlet, K.
        feed: Fresh monomer and transfer agent that enter at the zone's inlet, kg/s.
        feed_temperature: K.
        dose: Initiator mixture that enters at the zone's inlet, kg/s.
        efficiencies: Of each initiator, from this dose to the next.
        cocurrent: Whether the water flows with the reacting mixture, rather than against it.

    Examples:
        >>> heater = po.models.LDPEZone(length=120, U=0.8, water_flow=15, water_temperature=458, feed=6)
        >>> po.simulate(po.models.ldpe([heater]), [0], outputs=["T"]).round(2).values.tolist()
        [[333.15]]
    """

    length: float
    U: float
    water_flow: float
    water_temperature: float
    feed: float = 0.0
    feed_temperature: float = 60 + CELSIUS
    dose: float = 0.0
    efficiencies: Sequence[float] = ()
    cocurrent: bool = False


@dataclass(frozen=True, kw_only=True)
class LDPEInitiator:
    """A peroxide, with kd = k0 exp(-(E + P dV)/RT).

    Attributes:
        molar_mass: kg/kmol.
        k0: 1/s.
        E: kJ/mol.
        dV: cm3/mol.
        share: Its mass fraction in every dose. The shares add up to 1.

    Examples:
        >>> peroxide = po.models.LDPEInitiator(molar_mass=146.23, k0=4.36e15, E=153.46, dV=10, share=1)
        >>> jacket = {"U": 0.4, "water_flow": 10, "water_temperature": 440}
        >>> zone = po.models.LDPEZone(length=100, feed=5, dose=4e-4, efficiencies=[0.2], **jacket)
        >>> po.models.ldpe([zone], initiators=[peroxide]).model.E_kd[1].value
        153.46
    """

    molar_mass: float
    k0: float
    E: float
    dV: float
    share: float


@dataclass(frozen=True, kw_only=True)
class LDPEAgent:
    """A chain-transfer agent.

    Attributes:
        molar_mass: kg/kmol.
        transfer: (k0, E, dV) of ks, in m3/(kmol s), kJ/mol and cm3/mol.
        incorporation: The same for ksp, its addition to a growing chain.
        share: Its mass fraction in every feed. The shares add up to less than 1.

    Examples:
        The first zone's feed of 6 kg/s then holds 0.12 kg/s of it:

        >>> agent = po.models.LDPEAgent(molar_mass=44.1, transfer=(1e7, 42, -20), incorporation=(0, 0, 0), share=0.02)
        >>> po.models.ldpe(po.models.ldpe_zones()[:1], agents=[agent]).model.WS[1, 1].value
        0.12
    """

    molar_mass: float
    transfer: tuple[float, float, float]
    incorporation: tuple[float, float, float]
    share: float


INITIATORS = (
    LDPEInitiator(molar_mass=174.24, k0=2.20e14, E=122.15, dV=1.6, share=0.25),  # TBPP
    LDPEInitiator(molar_mass=132.16, k0=1.30e16, E=146.80, dV=18.0, share=0.45),  # TBPA
    LDPEInitiator(molar_mass=146.23, k0=4.36e15, E=153.46, dV=10.0, share=0.30),  # DTBP
)
PROPYLENE = LDPEAgent(
    molar_mass=42.08, transfer=(3.2e7, 41.83, -20.0), incorporation=(3.79e7, 31.59, -20.0), share=0.055
)


def ldpe_zones() -> list[LDPEZone]:
    """The 13 zones of the synthetic reference plant, set for grade H1.

    Returns:
        A new list, from inlet to outlet, to change and pass to `ldpe`.

    Examples:
        >>> zones = po.models.ldpe_zones()
        >>> sum(zone.length for zone in zones), [n for n, zone in enumerate(zones, 1) if zone.dose]
        (1700, [2, 5, 8, 11])
    """
    # length, U, water flow, water in (degC), feed, feed in (degC), dose (g/s), efficiencies
    rows: list[tuple[float, float, float, float, float, float, float, tuple[float, ...]]] = [
        (120, 0.80, 15, 185, 6, 70, 0, ()),
        (80, 0.3120, 10, 150, 0, 60, 0.45, (0.2294, 0.0736, 0.1055)),
        (80, 0.45, 10, 130, 0, 60, 0, ()),
        (80, 0.42, 10, 130, 0, 60, 0, ()),
        (120, 0.2325, 10, 150, 3, 60, 0.64, (0.2365, 0.0939, 0.0903)),
        (130, 0.44, 15, 130, 0, 60, 0, ()),
        (130, 0.40, 15, 130, 0, 60, 0, ()),
        (120, 0.3277, 10, 150, 3, 60, 0.58, (0.2051, 0.2028, 0.1521)),
        (240, 0.43, 20, 120, 0, 60, 0, ()),
        (240, 0.39, 20, 120, 0, 60, 0, ()),
        (120, 0.2887, 10, 150, 0, 60, 0.82, (0.3817, 0.1970, 0.1322)),
        (120, 0.40, 15, 130, 0, 60, 0, ()),
        (120, 0.36, 15, 130, 0, 60, 0, ()),
    ]
    return [
        LDPEZone(
            length=length,
            U=u,
            water_flow=flow,
            water_temperature=water + CELSIUS,
            feed=feed,
            feed_temperature=fed + CELSIUS,
            dose=dose / 1000,
            efficiencies=efficiencies,
        )
        for length, u, flow, water, feed, fed, dose, efficiencies in rows
    ]


def check_plant(zones: Sequence[LDPEZone], initiators: Sequence[LDPEInitiator], agents: Sequence[LDPEAgent]) -> None:
    for kind, items, argument in (
        (LDPEZone, zones, "zones"),
        (LDPEInitiator, initiators, "initiators"),
        (LDPEAgent, agents, "agents"),
    ):
        if not all(isinstance(item, kind) for item in items):
            raise InputError(f"`{argument}` must be a list of po.models.{kind.__name__}.")
        whole_number(len(items), f"The number of {argument}", least=0, most=MOST_PARTS)
    for number, zone in enumerate(zones, 1):
        for name in ("length", "water_flow", "water_temperature", "feed_temperature", "U", "feed", "dose"):
            value = finite_number(getattr(zone, name), f"Zone {number}: {name}")
            may_be_zero = name in ("U", "feed", "dose")
            if value < 0 or (value == 0 and not may_be_zero):
                allowed = "zero or positive" if may_be_zero else "positive"
                raise InputError(f"Zone {number}: {name} must be {allowed}, but is {value:g}.")
        if len(zone.efficiencies) != (len(initiators) if zone.dose else 0):
            raise InputError(
                f"Zone {number} has {counted(len(zone.efficiencies), 'efficiency', 'efficiencies')}. A zone with a "
                f"dose needs one for each initiator ({len(initiators)}), and a zone without a dose needs none."
            )
        for value in zone.efficiencies:
            if finite_number(value, f"Zone {number}: each of its efficiencies") < 0:
                raise InputError(f"Zone {number}: its efficiencies must not be negative, but one is {value:g}.")
    species = [(f"Initiator {i}", x.molar_mass, [x.share, x.k0]) for i, x in enumerate(initiators, 1)]
    species += [
        (f"Agent {j}", x.molar_mass, [x.share, x.transfer[0], x.incorporation[0]]) for j, x in enumerate(agents, 1)
    ]
    for label, molar_mass, factors in species:
        if finite_number(molar_mass, f"{label}: molar_mass") <= 0:
            raise InputError(f"{label}: molar_mass must be positive, but is {molar_mass:g}.")
        if min(finite_number(value, f"{label}: its share and k0") for value in factors) < 0:
            raise InputError(f"{label}: its share and k0 must not be negative.")
    if not zones or not zones[0].feed:
        raise InputError("The plant needs at least one zone, and the first zone needs a feed.")
    if abs(sum(initiator.share for initiator in initiators) - 1) > 1e-6:
        raise InputError("The initiators' shares of a dose must add up to 1.")
    if not 0 <= sum(agent.share for agent in agents) < 1:
        raise InputError("The transfer agents' shares of a feed must add up to less than 1.")
