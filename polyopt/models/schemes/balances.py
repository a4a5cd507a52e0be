"""The net rates of species and moments, as sums of products, derived from a scheme's reactions."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from numpy.polynomial import Polynomial

from polyopt.models.schemes.chain_changes import Birth, Change, Factor, Gain, Loss, Product, Union, transformed
from polyopt.models.schemes.inputs import Step

ORDERS = range(3)
PRIMARY = "primary radicals"
GROWN = "grown"  # counts the chains of a kind that are longer than 0
CHAIN_ROLES = "RPJD"
HEAT = ("released", "heat")
CLOSURE_TEXTS = {
    "gamma": "{0}[2] (2 {0}[2] {0}[0] - {0}[1]^2) / ({0}[0] {0}[1])",
    "log-normal": "{0}[0] ({0}[2] / {0}[1])^3",
}
Key = str | tuple[str, int | str]  # a species, a moment, or a count such as ("bound", "M") and ("branches", "long")


@dataclass(frozen=True)
class Reaction:
    step: Step
    what: str  # how messages name it
    form: str
    takes: list[str]
    makes: list[str]


class Balances:
    """The rate of every species, moment and count that a scheme's reactions change.

    Args:
        like_pairs: How many pairs of like radicals meet, over kt R^2.

    Attributes:
        rates: For each key, the coefficient of each product.
        supply: The products that make primary radicals; `demand` those that use them, over their concentration.
        chains: All kinds, with the arms of each intermediate as one more.
        changes: What happens to chains, from which the balance of any generating function follows.
    """

    def __init__(self, reactions: Sequence[Reaction], roles: Mapping[str, str], like_pairs: float) -> None:
        self._roles, self._like_pairs = roles, like_pairs
        self.rates: dict[Key, dict[Product, float]] = defaultdict(dict)
        self.supply: list[Product] = []
        self.demand: list[Product] = []
        self.changes: list[Change] = []
        self.chains = [name for name, role in roles.items() if role in CHAIN_ROLES]
        self.chains += [arms_of(name) for name, role in roles.items() if role == "J"]
        for reaction in reactions:
            rule = getattr(self, "_" + reaction.step.kind.replace(" ", "_").replace("-", "_"))
            count, events = rule(reaction.step, (str(reaction.step.rate),), *reaction.takes, *reaction.makes)
            if reaction.step.heat is not None:
                self._add(HEAT, count, (str(reaction.step.heat), *events))
        # A chain that loses a unit is taken to keep some.
        for name, terms in transformed(self.changes, 1, lambda _, units: float(units <= 0)).items():
            for (product, names), weight in terms.items():
                self._add((GROWN, name), weight.real, (*product, *((GROWN, own) for own in names)))

    def _add(self, key: Key, coefficient: float, product: Product) -> None:
        terms, product = self.rates[key], tuple(sorted(product, key=self._rank))
        terms[product] = terms.get(product, 0.0) + coefficient
        if abs(terms[product]) < 1e-12:
            del terms[product]

    def _rank(self, factor: Factor) -> tuple[bool, bool, str]:
        """Constants, then species, then moments."""
        return isinstance(factor, tuple), self._roles.get(str(factor), "k") != "k" or factor == PRIMARY, str(factor)

    def _amount(self, name: str) -> Factor:
        return (name, 0) if self._roles[name] in CHAIN_ROLES else name

    def _use(self, name: str, events: Product, count: float = 1.0, into: str = "bound") -> None:
        self._add(name, -count, events)
        if self._roles[name] == "M":
            self._add((into, name), count, events)

    def _create(self, name: str, length: int, events: Product, count: float = 1.0, monomer: str | None = None) -> None:
        if self._roles[name] in "AS":
            self._add(name, count, events)
            return
        self.changes.append(Birth(name, length, monomer, events, count))
        for j in ORDERS:
            self._add((name, j), count * length**j, events)

    def _expect(self, key: Key, weights: Polynomial, source: str, frequency: Product, count: float = 1.0) -> None:
        """Add the sum of a polynomial in the chain length over the chains of `source`."""
        for order, weight in enumerate(weights.coef):
            self._add(key, count * float(weight), (*frequency, (source, order)))

    def _move(
        self,
        source: str,
        target: str | None,
        frequency: Product,
        *,
        change: int = 0,
        monomer: str | None = None,
        count: float = 1.0,
        is_copy: bool = False,
    ) -> None:
        """Each chain of `source` becomes one of `target`, longer by `change` units of the `monomer`."""
        self.changes += [] if is_copy else [Loss(source, frequency, count)]
        self.changes += [Gain(target, source, change, monomer, frequency, count)] if target else []
        for j in ORDERS:
            if not is_copy:
                self._add((source, j), -count, (*frequency, (source, j)))
            if target:
                self._expect((target, j), Polynomial([change, 1]) ** j, source, frequency, count)

    def _join(self, first: str, second: str, target: str, k: Product, count: float = 1.0) -> None:
        self._move(first, None, (*k, (second, 0)), count=count)
        self._move(second, None, (*k, (first, 0)), count=count)
        self.changes.append(Union(target, first, second, k, count))
        for j in ORDERS:
            for i in range(j + 1):
                self._add((target, j), count * math.comb(j, i), (*k, (first, i), (second, j - i)))

    # Each kind's rule takes the step, its constant and its names in the order of its form. It returns its events.

    def _decomposition(
        self, step: Step, k: Product, initiator: str, radical: str | None = None
    ) -> tuple[float, Product]:
        self._use(initiator, (*k, initiator))
        escaping = (*k, initiator) if step.efficiency is None else (str(step.efficiency), *k, initiator)
        if radical:
            self._create(radical, 0, escaping, 2)
        else:
            self.supply.append(escaping)
        return 1, (*k, initiator)

    def _initiation(self, _: Step, k: Product, monomer: str, radical: str) -> tuple[float, Product]:
        self.demand.append((*k, monomer))
        self._use(monomer, events := (*k, monomer, PRIMARY))
        self._create(radical, 1, events, monomer=monomer)
        return 1, events

    def _self_initiation(self, step: Step, k: Product, *names: str) -> tuple[float, Product]:
        *molecules, first, second = names
        events = (*k, *[molecules[0]] * (step.order or len(molecules)))
        self._use(molecules[0], events, len(molecules))
        self._create(first, 1, events, monomer=molecules[0])
        self._create(second, len(molecules) - 1, events, monomer=molecules[0])
        return 1, events

    def _propagation(self, _: Step, k: Product, radical: str, monomer: str, grown: str) -> tuple[float, Product]:
        self._use(monomer, events := (*k, monomer, self._amount(radical)))
        if self._roles[radical] == "A":
            self._use(radical, events)
            self._create(grown, 1, events, monomer=monomer)
        else:
            self._move(radical, grown, (*k, monomer), change=1, monomer=monomer)
        return 1, events

    def _inhibition(self, _: Step, k: Product, radical: str, partner: str, dead: str) -> tuple[float, Product]:
        self._use(partner, events := (*k, partner, (radical, 0)), into="spent")
        self._move(radical, dead, (*k, partner))
        return 1, events

    def _degradative_transfer(self, step: Step, k: Product, *names: str) -> tuple[float, Product]:
        events = self._inhibition(step, k, *names[:3])[1]
        self._create(names[3], 0, events)
        return 1, events

    def _transfer(self, _: Step, k: Product, radical: str, *names: str) -> tuple[float, Product]:
        *partners, dead, new = names
        events, monomer = (*k, *partners, (radical, 0)), next((p for p in partners if self._roles[p] == "M"), None)
        for partner in partners:
            self._use(partner, events)
        self._move(radical, dead, (*k, *partners))
        self._create(new, 1 if monomer else 0, events, monomer=monomer)
        return 1, events

    def _transfer_to_polymer(self, _: Step, k: Product, *names: str) -> tuple[float, Product]:
        radical, polymer, dead, revived = names
        self._move(radical, dead, (*k, (polymer, 1)))
        for j in ORDERS:
            self._add((polymer, j), -1, hits := (*k, (radical, 0), (polymer, j + 1)))
            self._add((revived, j), 1, hits)
        for name, sign in ((polymer, -1), (revived, 1)):
            self._add((GROWN, name), sign, (*k, (radical, 0), (polymer, 1)))
        self._add(("branches", "long"), 1, events := (*k, (radical, 0), (polymer, 1)))
        return 1, events

    def _backbiting(self, _: Step, k: Product, radical: str, moved: str) -> tuple[float, Product]:
        self._move(radical, moved, k)
        self._add(("branches", "short"), 1, events := (*k, (radical, 0)))
        return 1, events

    def _scission(self, step: Step, k: Product, radical: str, rest: str, piece: str) -> tuple[float, Product]:
        self._move(radical, rest, k, change=-(step.fragment or 0))
        self._create(piece, step.fragment or 0, events := (*k, (radical, 0)))
        return 1, events

    def _random_scission(self, step: Step, k: Product, chain: str, first: str, second: str) -> tuple[float, Product]:
        a, b = step.shortest or (1, 1)
        bonds = Polynomial([1 - a - b, 1])
        for j in ORDERS:
            self._expect((chain, j), bonds * Polynomial.basis(j), chain, k, -1)
            for piece, least, spared in ((first, a, b), (second, b, a)):  # its lengths run from least to n - spared
                sums = _POWER_SUMS[j]
                self._expect((piece, j), sums(Polynomial([-spared, 1])) - sums(least - 1), chain, k)
        for name, sign in ((chain, -1), (first, 1), (second, 1)):
            self._expect((GROWN, name), bonds, chain, k, sign)
        return 1, (*k, (chain, 1))  # for long chains

    def _macromonomer_addition(self, _: Step, k: Product, radical: str, dead: str, new: str) -> tuple[float, Product]:
        self._join(radical, dead, new, k)
        self._add(("branches", "long"), 1, events := (*k, (radical, 0), (dead, 0)))
        return 1, events

    def _combination(self, _: Step, k: Product, first: str, second: str, dead: str = "") -> tuple[float, Product]:
        count, events = self._like_pairs if first == second else 1.0, (*k, self._amount(first), self._amount(second))
        if dead:
            self._join(first, second, dead, k, count)
        for name in () if dead else (first, second):
            self._use(name, events, count)
        return count, events

    def _disproportionation(self, _: Step, k: Product, first: str, second: str, *dead: str) -> tuple[float, Product]:
        count = self._like_pairs if first == second else 1.0
        for radical, partner in ((first, second), (second, first)):
            for target in dead:  # either radical may become either product
                self._move(radical, target, (*k, (partner, 0)), count=count / 2)
        return count, (*k, (first, 0), (second, 0))

    def _activation(self, _: Step, k: Product, *names: str) -> tuple[float, Product]:
        """A chain changes its kind, or a species becomes one of length 0. Species may be taken, and given off."""
        count = next(i for i, name in enumerate(names) if i and self._roles[name] in CHAIN_ROLES)
        takes, (target, *given) = names[:count], names[count:]
        partners = [name for name in takes if self._roles[name] in "AS"]
        events = (*k, *map(self._amount, takes))
        for name in partners:
            self._use(name, events)
        for name in given:
            self._create(name, 0, events)
        if len(partners) < count:
            self._move(takes[0], target, (*k, *partners))
        else:
            self._create(target, 0, events)
        return 1, events

    _deactivation = _activation

    def _exchange(
        self, _: Step, k: Product, radical: str, dormant: str, capped: str, freed: str
    ) -> tuple[float, Product]:
        self._move(radical, capped, (*k, (dormant, 0)))
        self._move(dormant, freed, (*k, (radical, 0)))
        return 1, (*k, (radical, 0), (dormant, 0))

    def _addition(self, _: Step, k: Product, radical: str, dormant: str, adduct: str) -> tuple[float, Product]:
        self._join(radical, dormant, adduct, k)
        for arm, partner in ((radical, dormant), (dormant, radical)):
            self._move(arm, arms_of(adduct), (*k, (partner, 0)), is_copy=True)
        return 1, (*k, (radical, 0), (dormant, 0))

    def _fragmentation(self, _: Step, k: Product, adduct: str, radical: str, dormant: str) -> tuple[float, Product]:
        self._move(adduct, None, k, count=2)
        for target in (radical, dormant):
            self._move(arms_of(adduct), target, k)
        return 2, (*k, (adduct, 0))

    def _cross_termination(self, _: Step, k: Product, radical: str, adduct: str, dead: str) -> tuple[float, Product]:
        self._join(radical, adduct, dead, k)
        self._move(arms_of(adduct), None, (*k, (radical, 0)))
        return 1, (*k, (radical, 0), (adduct, 0))

    def _depropagation(self, _: Step, k: Product, radical: str, rest: str, monomer: str) -> tuple[float, Product]:
        self._use(monomer, events := (*k, (radical, 0)), -1)
        self._move(radical, rest, k, change=-1, monomer=monomer)
        return 1, events

    def _condensation(self, _: Step, k: Product, first: str, second: str, *made: str) -> tuple[float, Product]:
        self._join(first, second, made[0], k)
        for name in made[1:]:
            self._create(name, 0, (*k, (first, 0), (second, 0)))
        return 1, (*k, (first, 0), (second, 0))

    @property
    def closed(self) -> list[str]:
        """The chains whose third moment is needed."""
        factors = {factor for terms in self.rates.values() for product in terms for factor in product}
        return [name for name in self._roles if (name, 3) in factors]

    def text(self, closure: str, with_counts: bool) -> str:
        rates = [(key, terms) for key, terms in self.rates.items() if with_counts or key[0] != GROWN]
        lines = [f"rate of {_label(key)} = {_sum(terms)}" for key, terms in sorted(rates, key=self._place)]
        if self.supply:
            supply, demand = _sum(dict.fromkeys(self.supply, 2.0)), _sum(dict.fromkeys(self.demand, 1.0))
            lines.append(f"{_label(PRIMARY)} = ({supply}) / ({demand})")
        return "\n".join(lines + [f"{name}[3] = {CLOSURE_TEXTS[closure].format(name)}" for name in self.closed])

    def _place(self, entry: tuple[Key, object]) -> tuple[int, str]:
        name = entry[0][0] if isinstance(entry[0], tuple) else entry[0]
        return [*self._roles, name].index(name), str(entry[0])


def arms_of(intermediate: str) -> str:
    """Its two chains, each on its own. They tell what it falls apart into."""
    return f"arms_of_{intermediate}"


# The sums of m^0, m^1 and m^2 for m from 1 to n.
_POWER_SUMS = (Polynomial([0, 1]), Polynomial([0, 1 / 2, 1 / 2]), Polynomial([0, 1 / 6, 1 / 2, 1 / 3]))


def _label(factor: Key) -> str:
    if isinstance(factor, tuple):
        return f"{factor[0]}[{factor[1]}]"
    if factor == PRIMARY:
        return "primary"
    return factor if factor.replace(".", "").replace("_", "").isalnum() else f"({factor})"


def _sum(terms: Mapping[Product, float]) -> str:
    words = []
    for product, weight in terms.items():
        words.append("-" if weight < 0 else "+")
        if abs(abs(weight) - 1) > 1e-12:
            words.append(f"{abs(weight):.6g}")
        words += map(_label, product)
    return " ".join(words).removeprefix("+ ") or "0"
