"""What steps do to chains, whatever their lengths; and from that, the balance of a generating function.

With G(z) = sum P_n z^n and z = exp(-s), each kind of chain has U = (G(1) - G(z)) / s. It has the size of the first
moment, and no cancellation at small s. At z = 0 and s = 1 it counts the chains that are longer than 0.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass

# A factor is a formula, a species, a moment such as ("R", 1), a count such as ("grown", "R"), or PRIMARY.
Factor = str | tuple[str, int | str]
Product = tuple[Factor, ...]
# For each kind of chain, the coefficient of each product times the U of some kinds.
Terms = dict[str, dict[tuple[Product, tuple[str, ...]], complex]]
NOT_LOCAL = ("transfer to polymer", "random scission")  # their rates grow with the length, so no Change describes them


@dataclass(frozen=True)
class Birth:
    target: str
    length: int
    monomer: str | None
    events: Product
    count: float


@dataclass(frozen=True)
class Loss:
    source: str
    frequency: Product
    count: float


@dataclass(frozen=True)
class Gain:
    """Copies of the chains of `source`, longer by `change`."""

    target: str
    source: str
    change: int
    monomer: str | None
    frequency: Product
    count: float


@dataclass(frozen=True)
class Union:
    target: str
    first: str
    second: str
    constant: Product
    count: float


Change = Birth | Loss | Gain | Union


def transformed(changes: Iterable[Change], s: complex, power: Callable[[str | None, int], complex]) -> Terms:
    """`power` gives z for so many units of a monomer."""
    terms: Terms = defaultdict(lambda: defaultdict(complex))
    for change in changes:
        match change:
            case Birth(target, length, monomer, events, count):
                terms[target][events, ()] += count * (1 - power(monomer, length)) / s
            case Loss(source, frequency, count):
                terms[source][frequency, (source,)] -= count
            case Gain(target, source, length, monomer, frequency, count):
                z = power(monomer, length)
                terms[target][(*frequency, (source, 0)), ()] += count * (1 - z) / s
                terms[target][frequency, (source,)] += count * z
            case Union(target, first, second, constant, count):
                terms[target][(*constant, (first, 0)), (second,)] += count
                terms[target][(*constant, (second, 0)), (first,)] += count
                terms[target][constant, (first, second)] -= count * s
    return {name: {key: weight for key, weight in own.items() if weight} for name, own in terms.items()}
