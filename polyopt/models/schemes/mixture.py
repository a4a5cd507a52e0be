"""A scheme's variables and rates in a Pyomo model, for one well-mixed place or several."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import DerivativeVar

from polyopt.errors import InputError
from polyopt.models.schemes.balances import GROWN, ORDERS, PRIMARY, Key
from polyopt.models.schemes.chain_changes import Factor, Product
from polyopt.models.schemes.formulas import evaluate
from polyopt.models.schemes.inputs import Arrhenius
from polyopt.models.schemes.scheme import Scheme
from polyopt.models.schemes.supplies import Supply

R = 8.314462618e-3  # kJ/(mol K)
WORK = 1e-4  # kJ/mol for each bar cm3/mol
# A trace of chains, in mol/L, keeps closures and averages defined before there is any polymer.
TRACE = (1e-16, 1e-14, 2e-12)
LAST_MONOMER = 1e-9  # mol/L, below which primary radicals find none
BACKGROUND = 1e-24  # of initiation, which keeps quasi-steady radicals off the singular point zero
MOMENT_SIZES = (1e-9, 1e-6, 1e-3)  # mol/L, typical of live chains
FEWEST = 1e-4  # of those sizes, the least that a state must resolve: a rare radical, or the first chains
Place = tuple[Any, ...]  # a position along the axis, and a tank's number if there are several
_COUNTS = {
    "bound": "Monomer units in the polymer",
    "spent": "Monomer lost to degradative transfer",
    "branches": "Branch points",
}
_MEANINGS = {
    "M": "Monomer",
    "S": "Concentration of",
    "A": "Small radicals",
    "R": "Moments of the live chains",
    "D": "Moments of the dead chains",
    "P": "Moments of the dormant chains",
    "J": "Moments of",
}
Rate = Callable[[Key, Place], Any]
Content = Callable[[Key, Supply], float]  # how much of a state one mole of a supply brings


class Contents:
    """Every component is indexed by `sets`: the axis, and the tanks if there are several.

    Args:
        supplies: Of the charge and all feeds.
        held: The concentrations that are inputs.

    Attributes:
        flowing: The keys that are states, and so follow the reactor's flows.
        polymer: The kinds of chain that the averages cover.
    """

    def __init__(
        self,
        m: Any,
        scheme: Scheme,
        sets: Sequence[Any],
        quasi_steady: bool,
        supplies: Sequence[Supply],
        held: Mapping[str, float],
    ) -> None:
        self._m, self._scheme, self._sets, self._balances = m, scheme, sets, scheme._balances
        self._brief = scheme._named("R", "A") if quasi_steady else []
        self.polymer = [name for role in "DRPJ" for name in scheme._named(role) if name not in self._brief]
        self.flowing: list[Key] = []
        self._steady: list[Key] = []
        self._rules: dict[str, tuple[Rate, Content]] = {}
        # Where chains are put in or wait their turn, many have the length 0, which no instrument sees.
        self.counts_grown = bool(scheme._named("P")) or any(supply.is_chain for supply in supplies)
        for name in scheme._named("M", "S", "A"):
            meaning = f"{_MEANINGS[scheme._roles[name]]} {name}"
            if name in held:
                self.add(name, pyo.Param(*sets, default=float(held[name]), mutable=True, doc=f"{meaning} [mol/L]"))
            else:
                self.variable(name, None, meaning, name)
        for name in self._balances.chains:
            self.variable(name, list(ORDERS), f"{_MEANINGS[scheme._roles.get(name, 'J')]} {name}", name)
        for name, meaning in _COUNTS.items():
            counted: list[Any] = [key[1] for key in self._balances.rates if isinstance(key, tuple) and key[0] == name]
            if counted := list(scheme.monomers) if name == "bound" else counted:
                self.variable(name, counted, meaning)
        if charged := list(dict.fromkeys(supply.monomer for supply in supplies if supply.length)):
            self.variable("charged", charged, "Monomer units that came as chains")
        for name in self._balances.chains if self.counts_grown else ():
            rate = lambda _, place, name=name: self._sum(self._balances.rates.get((GROWN, name), {}), place)  # noqa: E731
            self.variable(f"{GROWN}_{name}", None, f"Chains {name} that are longer than 0", name, rate)

    def add(self, name: str, component: Any) -> Any:
        if hasattr(self._m, name):
            raise InputError(f"The reactor has a use of its own for the name {name!r}. Rename it in the scheme.")
        self._m.add_component(name, component)
        return component

    def expression(
        self, name: str, rule: Callable[..., Any], doc: str = "", members: Sequence[Any] | None = None
    ) -> Any:
        """`rule` takes a place, and then any member."""
        size, more = len(self._sets), [] if members is None else [list(members)]
        return self.add(name, pyo.Expression(*self._sets, *more, rule=lambda _, *i: rule(i[:size], *i[size:]), doc=doc))

    def variable(
        self,
        name: str,
        members: list[Any] | None,
        meaning: str,
        subject: str = "",
        rate: Rate | None = None,
        content: Content | None = None,
    ) -> None:
        """It is a state, unless it describes a `subject` that is quasi-steady."""
        role, is_steady = self._scheme._roles.get(subject, "J" if subject else ""), subject in self._brief
        # Only a species or an implicit moment has a bound: a state's polynomial may dip just below zero.
        is_bounded = name == subject and (is_steady or role in ("M", "S"))
        more = [] if members is None else [members]
        variable = self.add(
            name, pyo.Var(*self._sets, *more, bounds=(0 if is_bounded else None, None), doc=f"{meaning} [mol/L]")
        )
        (self._steady if is_steady else self.flowing).extend(
            [name] if members is None else [(name, i) for i in members]
        )
        self._rules[name] = rate or self._reaction_rate, content or self._content
        if role in ("R", "A", "D", "J") and (is_steady or not content):  # at first too few for a tolerance of their own
            for index, member in variable.items():
                size = MOMENT_SIZES[1 if content else index[-1] if members else 0]
                member.value = 0.0 if content else size
                self._m.scaling_factor[member] = 1 / (size * (1 if is_steady else FEWEST))
        if not is_steady:
            self.add(f"_d{name}", DerivativeVar(variable, wrt=self._sets[0]))

    def content(self, key: Key, supply: Supply) -> float:
        return self._rules[key if isinstance(key, str) else key[0]][1](key, supply)

    def _content(self, key: Key, supply: Supply) -> float:
        if isinstance(key, str):
            is_count = supply.is_chain and key == f"{GROWN}_{supply.name}"
            return 1 - supply.generating(0).real if is_count else float(key == supply.name)
        if key[0] == supply.name:
            return supply.moment(int(key[1]))
        return supply.length if key[0] in ("bound", "charged") and key[1] == supply.monomer else 0.0

    def at(self, key: Key, place: Place, prefix: str = "") -> Any:
        name, *member = key if isinstance(key, tuple) else (key,)
        index = (*place, *member)
        return self._m.component(prefix + str(name))[index if len(index) > 1 else index[0]]

    def add_kinetics(self) -> None:
        """The model needs T and the outputs by now, and the pressure if a constant has an activation volume."""
        scheme, balances = self._scheme, self._balances
        for name, constant in scheme.constants.items():
            self._add_constant(name, constant)
        for name in balances.closed:
            self.expression(f"_third_{name}", lambda place, name=name: self._third_moment(name, place))
        rates = [terms for key, terms in balances.rates.items() if self.counts_grown or key[0] != GROWN]
        factors = [f for terms in [*rates, balances.supply] for product in terms for f in product]
        factors += [str(reaction.step.rate) for reaction in scheme._reactions]
        formulas = [f for f in dict.fromkeys(factors) if isinstance(f, str) and f != PRIMARY]
        self._formulas = {formula: number for number, formula in enumerate(formulas)}
        self.expression(
            "_formula",
            lambda place, i: evaluate(formulas[i], lambda name: self._named(name, place)),
            members=range(len(formulas)),
        )
        if balances.supply:
            self.expression("_primary", self._primary)
        if len(scheme.monomers) > 1:
            binding = self.expression(
                "_binding", lambda place, name: self.rate(("bound", name), place), members=list(scheme.monomers)
            )
            self.expression(
                "instant",
                lambda place, name: (
                    binding[(*place, name)] / (sum(binding[(*place, other)] for other in scheme.monomers) + 1e-30)
                ),
                "Mole fraction of a monomer in the polymer now being made [-]",
                list(scheme.monomers),
            )

    def add_steady_balances(self) -> None:
        if self._steady:
            self._m.quasi_steady = pyo.Constraint(*self._sets, range(len(self._steady)), rule=self._steadiness)

    def _add_constant(self, name: str, constant: float | Arrhenius) -> None:
        def parameter(label: str, value: float, doc: str) -> Any:
            return self.add(label, pyo.Param(initialize=float(value), mutable=True, doc=doc))

        unit = self._unit_of(name)
        if not isinstance(constant, Arrhenius):
            parameter(name, constant, f"Constant of the scheme{unit}")
            return
        meaning = f"Rate constant at {constant.temperature:g} K" if constant.temperature else "Frequency factor"
        k = parameter(name, constant.k, meaning + unit)
        energy = parameter(f"E_{name}", constant.E, f"Activation energy of {name} [kJ/mol]")
        if constant.dV is not None:
            volume = parameter(f"dV_{name}", constant.dV, f"Activation volume of {name} [cm3/mol]")
        inverse = 1 / constant.temperature if constant.temperature else 0.0

        def rule(place: Place) -> Any:
            temperature = self.at("T", place)
            exponent = energy * (inverse - 1 / temperature)
            if constant.dV is not None:
                reference = constant.pressure * (inverse or 1 / temperature)
                exponent += WORK * volume * (reference - self.at("pressure", place) / temperature)
            return k * pyo.exp(exponent / R)

        self.expression(f"_k_{name}", rule)

    def _unit_of(self, name: str) -> str:
        """Known where the constant alone is a step's rate."""
        time = self._scheme.time_unit
        for reaction in (reaction for reaction in self._scheme._reactions if reaction.step.rate == name):
            order = 2 if reaction.step.kind == "initiation" else reaction.step.order or len(reaction.takes)
            return f" [{(f'1/{time}', f'L/(mol {time})', f'L2/(mol2 {time})')[order - 1]}]"
        return ""

    def _named(self, name: str, place: Place) -> Any:
        constant = self._scheme.constants.get(name)
        if isinstance(constant, Arrhenius):
            return self.at(name, place, "_k_")
        return self.at(name, place) if constant is None else self._m.component(name)

    def _third_moment(self, name: str, place: Place) -> Any:
        zeroth, first, second = (self.at((name, j), place) + TRACE[j] for j in ORDERS)
        if self._scheme.closure == "gamma":
            return self.at((name, 2), place) * (2 * second / first - first / zeroth)
        return self.at((name, 2), place) * (second / first) ** 2 * zeroth / first

    def _factor(self, factor: Factor, place: Place) -> Any:
        if isinstance(factor, tuple) and factor[0] == GROWN:
            return self.at(f"{GROWN}_{factor[1]}", place)
        if isinstance(factor, tuple):
            return self.at(factor[0], place, "_third_") if factor[1] == 3 else self.at(factor, place)
        return self.at("_primary" if factor == PRIMARY else ("_formula", self._formulas[factor]), place)

    def _sum(self, terms: Mapping[Product, float], place: Place) -> Any:
        return sum(self.product(product, place, weight) for product, weight in terms.items())

    def product(self, product: Product, place: Place, weight: float = 1.0) -> Any:
        return math.prod((self._factor(f, place) for f in product), start=weight)

    def _primary(self, place: Place) -> Any:
        balances = self._balances
        constants = [tuple(f for f in product if f not in self._scheme.monomers) for product in balances.demand]
        demand = self._sum(dict.fromkeys(balances.demand, 1.0), place) + self._sum(
            dict.fromkeys(constants, LAST_MONOMER), place
        )
        return 2 * sum(self._sum({product: 1.0}, place) for product in balances.supply) / demand

    def rate(self, key: Key, place: Place) -> Any:
        rules = self._rules.get(key if isinstance(key, str) else key[0])
        return (rules[0] if rules else self._reaction_rate)(key, place)

    def _reaction_rate(self, key: Key, place: Place) -> Any:
        return self._sum(self._balances.rates.get(key, {}), place)

    def _steadiness(self, _: Any, *index: Any) -> Any:
        key = self._steady[index[-1]]
        counts_radicals = key in self._brief or (key[0] in self._brief and key[1] == 0 and isinstance(key, tuple))
        return self.rate(key, index[:-1]) + (BACKGROUND if counts_radicals else 0.0) == 0
