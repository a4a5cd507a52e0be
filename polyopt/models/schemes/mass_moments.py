"""The moments of the chains' mass. In a block copolymer, the mass of a chain is not in proportion to its length."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from polyopt.models.schemes.balances import Key
from polyopt.models.schemes.chain_changes import NOT_LOCAL, Birth, Gain, Loss, Product, Union
from polyopt.models.schemes.mixture import TRACE, Contents, Place
from polyopt.models.schemes.scheme import Scheme
from polyopt.models.schemes.supplies import Supply

PREFIX = "_mass_"
UNKNOWN_PIECES = (*NOT_LOCAL, "scission")


def has_blocks(scheme: Scheme, contents: Contents) -> bool:
    """Whether chains may have blocks of different monomers, and each step's effect on their mass is known."""
    is_known = not any(reaction.step.kind in UNKNOWN_PIECES for reaction in scheme._reactions)
    return contents.counts_grown and len(set(scheme.monomers.values())) > 1 and is_known


class MassMoments:
    """The first and second of each kind of chain, in units of the lightest monomer."""

    def __init__(self, scheme: Scheme, contents: Contents) -> None:
        self._contents, self._changes = contents, scheme._balances.changes
        self._unit = min(scheme.monomers.values())
        self._sizes: dict[str | None, float] = {name: mass / self._unit for name, mass in scheme.monomers.items()}
        for name in scheme._balances.chains:
            contents.variable(PREFIX + name, [1, 2], f"Moments of the mass of {name}", name, self._rate, self._content)

    def weight_average(self, place: Place) -> Any:
        first, second = (sum(self._at(name, j, place) for name in self._contents.polymer) + TRACE[j] for j in (1, 2))
        return self._unit * second / first

    def _at(self, name: str, order: int, place: Place) -> Any:
        return self._contents.at((PREFIX + name if order else name, order), place)

    def _content(self, key: Key, supply: Supply) -> float:
        order = int(key[1])
        return (
            supply.moment(order) * self._sizes.get(supply.monomer, 0.0) ** order
            if key[0] == PREFIX + supply.name
            else 0.0
        )

    def _rate(self, key: Key, place: Place) -> Any:
        terms = self._terms(key[0].removeprefix(PREFIX), int(key[1]), place)
        return sum(self._contents.product(product, place, count) * moment for product, count, moment in terms)

    def _terms(self, name: str, j: int, place: Place) -> Iterator[tuple[Product, float, Any]]:
        for change in self._changes:
            match change:
                case Birth(target, length, monomer, events, count) if target == name and length:
                    yield events, count, (length * self._sizes[monomer]) ** j
                case Loss(source, frequency, count) if source == name:
                    yield frequency, -count, self._at(source, j, place)
                case Gain(target, source, length, monomer, frequency, count) if target == name:
                    added = length * self._sizes.get(monomer, 0.0)
                    for i in range(j + 1) if added else [j]:
                        yield frequency, count * math.comb(j, i) * added ** (j - i), self._at(source, i, place)
                case Union(target, first, second, constant, count) if target == name:
                    for i in range(j + 1):
                        yield (
                            constant,
                            count * math.comb(j, i),
                            self._at(first, i, place) * self._at(second, j - i, place),
                        )
