"""The vessel around a scheme's mixture: its volume, flows, temperature and balances."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import DerivativeVar

from polyopt.models.schemes.balances import HEAT, Key
from polyopt.models.schemes.inputs import Arrhenius
from polyopt.models.schemes.mixture import Contents, Place
from polyopt.models.schemes.scheme import Scheme
from polyopt.models.schemes.supplies import Supply


class Vessel:
    """`densities` are those of each monomer and its polymer; with none, the mixture does not contract."""

    def __init__(
        self,
        m: Any,
        scheme: Scheme,
        reactor: str,
        sets: list[Any],
        mixture: Contents,
        densities: Mapping[str, list[float]],
    ) -> None:
        self._m, self._scheme, self._reactor, self._sets, self.mixture = m, scheme, reactor, sets, mixture
        self._contracts = bool(densities)
        self._has_level = reactor == "semi-batch" or (reactor == "batch" and self._contracts)
        for i, name in enumerate(("density", "polymer_density") if densities else ()):
            values = {monomer: pair[i] for monomer, pair in densities.items()}
            self._parameter(name, values, f"Density of a {('monomer', 'polymer')[i]} [kg/L]", list(values))

    def _parameter(self, name: str, value: Any, doc: str, *sets: Any) -> None:
        self.mixture.add(name, pyo.Param(*sets, initialize=value, mutable=True, doc=doc))

    def _input(self, name: str, value: float, doc: str) -> None:
        self.mixture.add(name, pyo.Param(*self._sets, default=value, mutable=True, doc=doc))

    def _state(self, name: str, value: float, doc: str, *sets: Any) -> None:
        state = self.mixture.add(name, pyo.Var(*sets, initialize=value, bounds=(0, None), doc=doc))
        self.mixture.add(f"_d{name}", DerivativeVar(state, wrt=sets[0]))

    def add_flows(self, feeds: Mapping[str, Sequence[Supply]], flows: Mapping[str, float], volume: float) -> None:
        m, axis, self._feeds = self._m, self._sets[0], feeds
        if self._has_level:
            self._state("V", volume, "Volume [L]", axis)
            m.V[0].fix()
        else:
            self._parameter("V", volume, "Volume [L]", *self._sets[1:])
        if not feeds:
            return
        contents = {(stream, own.name): own.concentration for stream, feed in feeds.items() for own in feed}
        self._parameter("feed", contents, "Concentration in a stream [mol/L]", list(contents))
        along = [] if self._reactor == "tube" else [axis]
        doc = f"Flow of a stream [L/{self._scheme.time_unit}]"
        self.mixture.add("F", pyo.Var(*along, list(feeds), bounds=(0, None), doc=doc))
        for index, flow in m.F.items():
            flow.fix(float(flows.get(index[-1] if along else index, 0.0)))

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

    def _fed(self, position: Any, key: Key | None = None) -> Any:
        """By all streams: their volume, or what they bring of a state."""
        m, total = self._m, 0
        for stream, feed in self._feeds.items():
            flow = m.F[stream] if self._reactor == "tube" else m.F[position, stream]
            shares = {own.name: share for own in feed if key and (share := self.mixture.content(key, own))}
            total += flow if key is None else sum(flow * share * m.feed[stream, name] for name, share in shares.items())
        return total

    def _volume(self, place: Place) -> Any:
        return self._m.V[place[0]] if self._has_level else self._m.V[place[1]] if len(place) > 1 else self._m.V

    def _flow(self, place: Place) -> Any:
        """Into a vessel, or along a tube."""
        if self._contracts and self._reactor == "tube":
            return self._m.flow[place[0]]
        if self._contracts and len(place) > 1 and place[1] > 1:
            return self._m.outflow[place[0], place[1] - 1]
        return self._fed(place[0])

    def _inflow(self, key: Key, place: Place) -> Any:
        position, *tank = place
        if tank and tank[0] > 1:
            return self._flow(place) * self.mixture.at(key, (position, tank[0] - 1))
        return self._fed(position) * self._m.Tf if key == "T" else self._fed(position, key)

    def _slope(self, key: Key, place: Place) -> Any:
        m, at, volume = self._m, self.mixture.at, self._volume(place)
        if key == "T":
            rate = (self.mixture.rate(HEAT, place) + m.UA * (at("Tj", place) - at("T", place)) / volume) / m.rho_cp
        else:
            rate = self.mixture.rate(key, place)
            rate = rate - at("_swelling", place) * at(key, place) if self._contracts else rate
        if self._reactor == "tube":
            return rate * volume / (m.z.last() * self._flow(place))
        return rate + (self._inflow(key, place) - self._flow(place) * at(key, place)) / volume if self._feeds else rate

    def _add_contraction(self) -> None:
        """A batch shrinks. From a full tank less flows out than in, and along a tube the flow slows."""
        m, mixture, axis = self._m, self.mixture, self._sets[0]
        unit = f"[L/{self._scheme.time_unit}]"

        def swelling(place: Place) -> Any:
            return sum(
                mixture.rate(("bound", name), place)
                * (mass / 1000)
                * (1 / m.polymer_density[name] - 1 / m.density[name])
                for name, mass in self._scheme.monomers.items()
            )

        def change(place: Place) -> Any:
            return mixture.at("_swelling", place) * self._volume(place)

        mixture.expression("_swelling", swelling)
        if self._reactor == "tube":
            self._state("flow", 1.0, f"Flow along the tube {unit}", axis)
            m.flow_balance = pyo.Constraint(axis, rule=lambda m, z: m._dflow[z] == change((z,)) / m.z.last())
            m.inlet_flow = pyo.Constraint(expr=m.flow[0] == self._fed(0))
        elif self._reactor == "tanks":

            def outflow(place: Place) -> Any:
                upstream = [(place[0], tank) for tank in range(1, place[1] + 1)] if len(place) > 1 else [place]
                return self._fed(place[0]) + sum(map(change, upstream))

            mixture.expression("outflow", outflow, f"Flow out of a tank {unit}")
            m.tanks_stay_full = pyo.Constraint(*self._sets, rule=lambda _, *place: mixture.at("outflow", place) >= 0)

    def add_balances(self, charge: Sequence[Supply], energy_balance: bool) -> None:
        m, at = self._m, self.mixture.at
        keys = [*self.mixture.flowing, "T"] if energy_balance else self.mixture.flowing
        labels = {key if isinstance(key, str) else f"{key[0]} {key[1]}": key for key in keys}

        def balance(_: Any, *index: Any) -> Any:
            return at(labels[index[-1]], index[:-1], "_d") == self._slope(labels[index[-1]], index[:-1])

        def level(m: Any, t: Any) -> Any:
            return m._dV[t] == self._fed(t) + (m._swelling[t] * m.V[t] if self._contracts else 0)

        if self._contracts:
            self._add_contraction()
        if self._has_level:
            m.volume_balance = pyo.Constraint(self._sets[0], rule=level)
        m.balance = pyo.Constraint(*self._sets, list(labels), rule=balance)
        if self._reactor == "tube":
            m.inlet = pyo.Constraint(
                list(labels),
                rule=lambda _, label: at(labels[label], (0,)) == self._inflow(labels[label], (0,)) / self._fed(0),
            )
        else:
            self._add_charge(charge, keys)

    def _add_charge(self, charge: Sequence[Supply], keys: Sequence[Key]) -> None:
        """Chains bring several states, so their concentration is a constant that sets them all."""
        m, mixture = self._m, self.mixture
        chains = {own.name: own.concentration for own in charge if own.is_chain}
        places = [(0, tank) for tank in self._sets[1]] if len(self._sets) > 1 else [(0,)]
        if chains:
            self._parameter("charge", chains, "Concentration of chains at the start [mol/L]", list(chains))
            m.start = pyo.ConstraintList()
        for place, key in ((place, key) for place in places for key in keys):
            state = mixture.at(key, place)
            shares = {own: share for own in charge if key != "T" and (share := mixture.content(key, own))}
            if any(own.is_chain for own in shares):
                m.start.add(state == sum(share * m.charge[own.name] for own, share in shares.items()))
            else:
                state.fix(state.value if key == "T" else float(sum(own.concentration for own in shares)))
        if chains:  # a chain's own name in `conditions` sets all its moments to one value
            units = sum(mixture.at((name, 1), places[0]) for name in mixture.polymer)
            bound = sum(mixture.at(("bound", name), places[0]) for name in self._scheme.monomers)
            is_wrong = pyo.Expr_if(units > 1.01 * bound + 1e-12, 1.0, 0.0)  # so that it is never an active bound
            m.chains_are_set_through_charge = pyo.Constraint(expr=is_wrong <= 0.5)
