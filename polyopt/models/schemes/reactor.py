"""`po.models.from_scheme`: put a scheme into a batch, a semi-batch reactor, stirred tanks or a tube."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from polyopt.arrays import MOST_PARTS, finite_number, positive_number, whole_number
from polyopt.errors import InputError, suggest
from polyopt.models.schemes.balances import HEAT, Key
from polyopt.models.schemes.inputs import Arrhenius
from polyopt.models.schemes.mixture import Contents, Place
from polyopt.models.schemes.scheme import Scheme
from polyopt.process.process import Process

REACTORS = ("batch", "semi-batch", "tanks", "tube")
Composition = Mapping[str, float]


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
) -> Process:
    """A reactor for your own reaction scheme, with its species and moment balances derived for you.

    Each species, and the moments 0 to 2 of each type of chain, has a balance of reaction and flow. Units are mol, L,
    K, kJ, g and the scheme's time unit. The density is constant, there is one phase, and no constant depends on chain
    length. It fails near a gel point. docs/how-to/schemes.md has the steps, the outputs and all limits.

    Args:
        scheme: The chemistry.
        reactor: "batch", "semi-batch", "tanks" (one CSTR, or a train) or "tube" (steady plug flow, along `z`).
        charge: The initial concentrations by name; in every tank of a train. A tube takes none.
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

    Returns:
        The reactor. Its inputs are `T` or `Tj` and, but for a tube, the flows.

    Raises:
        InputError: If the charge, feeds or flows do not suit the reactor or the scheme, a number is out of range, or
            the scheme takes a name that the reactor needs.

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
    _check_contents(scheme, reactor, charge, feeds, flows)
    if whole_number(tanks, "tanks", most=MOST_PARTS) > 1 and reactor != "tanks":
        raise InputError(f"A {reactor} has one vessel. For several, use reactor='tanks'.")
    m = pyo.ConcreteModel(f"{reactor} from a scheme")
    m.scaling_factor, m.scheme = pyo.Suffix(direction=pyo.Suffix.EXPORT), scheme
    if reactor == "tube":
        m.z = axis = ContinuousSet(bounds=(0, positive_number(length, "length")), doc="Distance from the inlet [m]")
    else:
        m.t = axis = ContinuousSet(bounds=(0, positive_number(duration, "duration")), doc=f"Time [{scheme.time_unit}]")
    vessel = _Vessel(m, scheme, reactor, [axis, list(range(1, tanks + 1))] if tanks > 1 else [axis], quasi_steady)
    vessel.add_flows(feeds, flows, positive_number(volume, "volume"))
    vessel.add_temperature(positive_number(temperature, "temperature"), energy_balance)
    vessel.mixture.add_kinetics()
    vessel.add_balances(charge, energy_balance)
    return Process(m)


def _check_contents(
    scheme: Scheme, reactor: str, charge: Composition, feeds: Mapping[str, Composition], flows: Composition
) -> None:
    if bool(feeds) == (reactor == "batch"):
        raise InputError("A batch takes no `feeds`, and every other reactor needs some, such as {'main': {'M': 5.0}}.")
    if reactor == "tube" and (charge or not any(flows.values())):
        raise InputError("A tube holds only what is fed to it. Give it `flows`, and no `charge`.")
    parts = [("charge", charge, scheme._named("M", "S")), ("flows", flows, list(feeds))]
    for what, amounts, known in parts + [(f"feeds[{name!r}]", feed, parts[0][2]) for name, feed in feeds.items()]:
        if not isinstance(amounts, Mapping):
            raise InputError(f"{what} must be a dict of concentrations by name, but is {amounts!r}.")
        for name, amount in amounts.items():
            if name not in known:
                raise InputError(f"{what}: there is no {name!r}. {suggest(name, known)}")
            if finite_number(amount, f"{what}[{name!r}]") < 0:
                raise InputError(f"{what}[{name!r}] must not be negative, but is {amount}.")


class _Vessel:
    def __init__(self, m: Any, scheme: Scheme, reactor: str, sets: list[Any], quasi_steady: bool) -> None:
        self._m, self._scheme, self._reactor, self._sets = m, scheme, reactor, sets
        self.mixture = Contents(m, scheme, sets, quasi_steady)

    def _parameter(self, name: str, value: Any, doc: str, *sets: Any) -> None:
        self.mixture.add(name, pyo.Param(*sets, initialize=value, mutable=True, doc=doc))

    def _input(self, name: str, value: float, doc: str) -> None:
        self.mixture.add(name, pyo.Param(*self._sets, default=value, mutable=True, doc=doc))

    def _state(self, name: str, value: float, doc: str, *sets: Any) -> None:
        state = self.mixture.add(name, pyo.Var(*sets, initialize=value, bounds=(0, None), doc=doc))
        self.mixture.add(f"_d{name}", DerivativeVar(state, wrt=sets[0]))

    def add_flows(self, feeds: Mapping[str, Composition], flows: Composition, volume: float) -> None:
        m, axis, self._feeds = self._m, self._sets[0], feeds
        if self._reactor == "semi-batch":
            self._state("V", volume, "Volume [L]", axis)
            m.V[0].fix()
        else:
            self._parameter("V", volume, "Volume [L]", *self._sets[1:])
        if not feeds:
            return
        contents = {(stream, name): float(value) for stream, feed in feeds.items() for name, value in feed.items()}
        self._parameter("feed", contents, "Concentration in a stream [mol/L]", list(contents))
        along = [] if self._reactor == "tube" else [axis]
        doc = f"Flow of a stream [L/{self._scheme.time_unit}]"
        self.mixture.add("F", pyo.Var(*along, list(feeds), bounds=(0, None), doc=doc))
        for index, flow in m.F.items():
            flow.fix(float(flows.get(index[-1] if along else index, 0.0)))
        if self._reactor == "semi-batch":
            m.volume_balance = pyo.Constraint(axis, rule=lambda m, t: m._dV[t] == self._flow(t))

    def add_temperature(self, temperature: float, energy_balance: bool) -> None:
        time = self._scheme.time_unit
        if any(isinstance(k, Arrhenius) and k.dV is not None for k in self._scheme.constants.values()):
            self._input("pressure", 1.0, "Pressure [bar]")
        if not energy_balance:
            self._input("T", temperature, "Temperature [K]")
            return
        self._state("T", temperature, "Temperature [K]", *self._sets)
        self._input("Tj", temperature, "Jacket temperature [K]")
        self._parameter("UA", 0.0, f"Heat transfer of a tank, or of the whole tube [kJ/(K {time})]")
        self._parameter("rho_cp", 1.8, "Heat capacity of the mixture and the feeds [kJ/(L K)]")
        if self._feeds:
            self._parameter("Tf", temperature, "Feed temperature [K]")

    def _flow(self, position: Any, name: Key | None = None) -> Any:
        """Of all streams: their volume, or a species in them."""
        m, streams = self._m, [stream for stream, feed in self._feeds.items() if name is None or name in feed]
        flows = {stream: m.F[stream] if self._reactor == "tube" else m.F[position, stream] for stream in streams}
        return sum(flow if name is None else flow * m.feed[stream, name] for stream, flow in flows.items())

    def _inflow(self, key: Key, place: Place) -> Any:
        position, *tank = place
        if tank and tank[0] > 1:
            return self._flow(position) * self.mixture.at(key, (position, tank[0] - 1))
        return self._flow(position) * self._m.Tf if key == "T" else self._flow(position, key)

    def _slope(self, key: Key, place: Place) -> Any:
        m, at = self._m, self.mixture.at
        volume = m.V[place[0]] if self._reactor == "semi-batch" else m.V[place[1]] if len(place) > 1 else m.V
        if key == "T":
            rate = (self.mixture.rate(HEAT, place) + m.UA * (at("Tj", place) - at("T", place)) / volume) / m.rho_cp
        else:
            rate = self.mixture.rate(key, place)
        if self._reactor == "tube":
            return rate * volume / (m.z.last() * self._flow(place[0]))
        return (
            rate + (self._inflow(key, place) - self._flow(place[0]) * at(key, place)) / volume if self._feeds else rate
        )

    def add_balances(self, charge: Composition, energy_balance: bool) -> None:
        m, at = self._m, self.mixture.at
        keys = [*self.mixture.flowing, "T"] if energy_balance else self.mixture.flowing
        labels = {key if isinstance(key, str) else f"{key[0]} {key[1]}": key for key in keys}

        def balance(_: Any, *index: Any) -> Any:
            return at(labels[index[-1]], index[:-1], "_d") == self._slope(labels[index[-1]], index[:-1])

        m.balance = pyo.Constraint(*self._sets, list(labels), rule=balance)
        if self._reactor == "tube":
            m.inlet = pyo.Constraint(
                list(labels),
                rule=lambda _, label: at(labels[label], (0,)) == self._inflow(labels[label], (0,)) / self._flow(0),
            )
            return
        for place in [(0, tank) for tank in self._sets[1]] if len(self._sets) > 1 else [(0,)]:
            for key in keys:
                at(key, place).fix(at(key, place).value if key == "T" else float(charge.get(str(key), 0.0)))
