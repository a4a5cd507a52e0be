"""`po.models.from_scheme`: put a scheme into a batch, a semi-batch reactor, stirred tanks or a tube."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from polyopt.arrays import MOST_PARTS, finite_number, positive_number, whole_number
from polyopt.errors import InputError, suggest
from polyopt.models.schemes.distribution import Distribution
from polyopt.models.schemes.mass_moments import MassMoments, has_blocks
from polyopt.models.schemes.mixture import Contents
from polyopt.models.schemes.outputs import add_limits, add_outputs
from polyopt.models.schemes.scheme import Scheme, endless, reachable
from polyopt.models.schemes.supplies import Composition, Supply, read_supplies
from polyopt.models.schemes.vessel import Vessel
from polyopt.models.sec.detector import SEC
from polyopt.process.process import Process

REACTORS = ("batch", "semi-batch", "tanks", "tube")
Amounts = Mapping[str, float]


def from_scheme(
    scheme: Scheme,
    reactor: str = "batch",
    *,
    charge: Composition | None = None,
    feeds: Mapping[str, Composition] | None = None,
    flows: Mapping[str, float] | None = None,
    tanks: int = 1,
    volume: float = 1.0,
    temperature: float = 343.15,
    duration: float = 1.0,
    length: float = 1.0,
    quasi_steady: bool = False,
    energy_balance: bool = False,
    held: Mapping[str, float] | None = None,
    densities: Mapping[str, Sequence[float]] | None = None,
    sec: SEC | None = None,
) -> Process:
    """A reactor for your own reaction scheme, with its species and moment balances derived for you.

    Each species, and the moments 0 to 2 of each type of chain, has a balance of reaction and flow. Units are mol, L,
    K, kJ, g and the scheme's time unit. There is one phase, and no constant depends on the length of a single
    chain. It fails near a gel point. docs/how-to/schemes.md has the steps, the outputs and all limits.

    Args:
        scheme: The chemistry.
        reactor: "batch", "semi-batch", "tanks" (one CSTR, or a train) or "tube" (steady plug flow, along `z`).
        charge: The initial concentrations by name; in every tank of a train. A tube takes none. Chains have the
            length 0 unless they are given as `Chains`, and become the constants `charge[name]`.
        feeds: For each stream by name, its concentrations, such as {"main": {"M": 5.0}}. They become the constants
            `feed[stream,species]`. A batch takes none, and every other reactor needs some.
        flows: Each stream's flow `F[stream]`, in L per time unit; 0 by default. All enter the first tank.
        tanks: How many there are in series. With several, a name such as `Mw[3]` has the tank's number.
        volume: `V`, in L: of the charge, of each tank or of the tube.
        temperature: `T`, in K; also that of the feed and the jacket, with an energy balance.
        duration: The span of time that a task takes if it is given none.
        length: Of the tube, m.
        quasi_steady: Give the radicals algebraic balances. That suits fits and optimisation, which otherwise must
            resolve the radicals' fast transients.
        energy_balance: Make `T` a state, heated by the steps' `heat` and cooled through `UA` to the input `Tj`. Set
            `UA`, `rho_cp` and the feed's `Tf` in a task's `conditions`.
        held: Concentrations that a control keeps, such as of a gas under pressure. They become inputs.
        densities: For each monomer, its own and its polymer's, in kg/L. The mixture then contracts. Without them, its
            density is constant.
        sec: Adds the molar-mass distribution as that instrument sees it.

    Returns:
        The reactor. Its inputs are `T` or `Tj` and, but for a tube, the flows.

    Raises:
        InputError: If the charge, feeds or flows do not suit the reactor or the scheme, a number is out of range, or
            the scheme takes a name that the reactor needs; or if `sec` is given, and a step has no trace.

    Examples:
        With R = sqrt(kd I / kt) nearly constant, X = 1 - exp(-kp R t):

        >>> from polyopt.models import Scheme, Step, from_scheme
        >>> start, end = Step("decomposition", "I -> R", 1e-7), Step("combination", "R + R -> D", 1e7)
        >>> scheme = Scheme({"M": 100}, ["R"], [start, Step("propagation", "R + M -> R", 1000), end], species=["I"])
        >>> po.simulate(from_scheme(scheme, charge={"M": 4, "I": 1}), [10_000])["X"].round(2).tolist()
        [0.63]
    """
    if not isinstance(scheme, Scheme):
        raise InputError(f"Expected a po.models.Scheme, but got {type(scheme).__name__}.")
    if reactor not in REACTORS:
        raise InputError(f"There is no reactor {reactor!r}. {suggest(reactor, REACTORS)}")
    charge, feeds, flows = dict(charge or {}), dict(feeds or {}), dict(flows or {})
    _check_streams(reactor, charge, feeds, flows)
    first, held = read_supplies(scheme, charge, "charge"), dict(held or {})
    streams = {name: read_supplies(scheme, feed, f"feeds[{name!r}]") for name, feed in feeds.items()}
    supplies = [*first, *(supply for stream in streams.values() for supply in stream)]
    _check_supplies(scheme, supplies, held, quasi_steady)
    if sec is not None and not isinstance(sec, SEC):
        raise InputError(f"`sec` must be a po.models.SEC, but is {sec!r}.")
    if whole_number(tanks, "tanks", most=MOST_PARTS) > 1 and reactor != "tanks":
        raise InputError(f"A {reactor} has one vessel. For several, use reactor='tanks'.")
    m = pyo.ConcreteModel(f"{reactor} from a scheme")
    m.scaling_factor, m.scheme = pyo.Suffix(direction=pyo.Suffix.EXPORT), scheme
    if reactor == "tube":
        m.z = axis = ContinuousSet(bounds=(0, positive_number(length, "length")), doc="Distance from the inlet [m]")
    else:
        m.t = axis = ContinuousSet(bounds=(0, positive_number(duration, "duration")), doc=f"Time [{scheme.time_unit}]")
    sets = [axis, list(range(1, tanks + 1))] if tanks > 1 else [axis]
    contents = Contents(m, scheme, sets, quasi_steady, supplies, held)
    distribution = sec and Distribution(m, scheme, contents, sec, supplies)
    mass_moments = MassMoments(scheme, contents) if has_blocks(scheme, contents) else None
    vessel = Vessel(m, scheme, reactor, sets, contents, _read_densities(scheme, dict(densities or {})))
    vessel.add_flows(streams, flows, positive_number(volume, "volume"))
    vessel.add_temperature(positive_number(temperature, "temperature"), energy_balance)
    add_outputs(contents, scheme, mass_moments)
    contents.add_kinetics()
    if distribution:
        distribution.add_outputs()
    contents.add_steady_balances()
    vessel.add_balances(first, energy_balance)
    add_limits(contents, scheme, sets)
    return Process(m)


def _check_streams(reactor: str, charge: Composition, feeds: Mapping[str, Composition], flows: Amounts) -> None:
    if bool(feeds) == (reactor == "batch"):
        raise InputError("A batch takes no `feeds`, and every other reactor needs some, such as {'main': {'M': 5.0}}.")
    if reactor == "tube" and (charge or not any(flows.values())):
        raise InputError("A tube holds only what is fed to it. Give it `flows`, and no `charge`.")
    _check_amounts(flows, list(feeds), "flows")


def _check_amounts(amounts: Amounts, known: list[str], what: str) -> None:
    for name, amount in amounts.items():
        if name not in known:
            raise InputError(f"{what}: there is no {name!r}. {suggest(name, known)}")
        if finite_number(amount, f"{what}[{name!r}]") < 0:
            raise InputError(f"{what}[{name!r}] must not be negative, but is {amount}.")


def _check_supplies(scheme: Scheme, supplies: list[Supply], held: Amounts, quasi_steady: bool) -> None:
    reactions, names = scheme._reactions, {supply.name for supply in supplies}
    _check_amounts(held, scheme._named("M", "S"), "held")
    for name in names & held.keys():
        raise InputError(f"{name!r} is held, so neither the charge nor a feed can change it. Leave it out there.")
    made = reachable(reactions, [*scheme._named("M", "S"), *names])
    for reaction in reactions:
        for name in (name for name in reaction.takes if name not in made):
            raise InputError(f"{reaction.what}: nothing brings or makes {name!r}. Put it in the charge or a feed.")
    lasting = [*sorted(names.intersection(scheme._named("R", "A"))), *endless(reactions, scheme._roles, made)]
    if quasi_steady and lasting:
        raise InputError(
            f"{lasting[0]!r} is put in or never ends, so it cannot be quasi-steady. Leave quasi_steady out."
        )


def _read_densities(scheme: Scheme, densities: Mapping[str, Sequence[float]]) -> dict[str, list[float]]:
    for name in densities.keys() ^ scheme.monomers.keys() if densities else ():
        raise InputError(f"densities needs an entry for each monomer and no other, so check {name!r}.")
    for name, pair in densities.items():
        if not (
            isinstance(pair, Sequence)
            and len(pair) == 2
            and all(0.1 < finite_number(x, "A density") < 10 for x in pair)
        ):
            raise InputError(
                f"densities[{name!r}] must be those of the monomer and its polymer in kg/L, such as (0.94, 1.19), but "
                f"is {pair!r}."
            )
    return {name: [float(own) for own in pair] for name, pair in densities.items()}
