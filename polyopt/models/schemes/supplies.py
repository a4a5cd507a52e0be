"""What a reactor's charge and feeds hold: species, and chains of a given length."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from polyopt.arrays import Floats, finite_number
from polyopt.errors import InputError, suggest
from polyopt.models.schemes.inputs import Chains
from polyopt.models.schemes.scheme import Scheme

Composition = Mapping[str, float | Chains]


@dataclass(frozen=True)
class Supply:
    """One entry of a charge or a feed. Chains of a dispersity above 1 have a negative binomial distribution."""

    name: str
    concentration: float
    is_chain: bool = False
    length: float = 0.0
    dispersity: float = 1.0
    monomer: str | None = None

    @property
    def _spread(self) -> float:
        """The variance over the mean, less Poisson's 1."""
        return max((self.dispersity - 1) * self.length - 1, 1e-7)

    def moment(self, order: int) -> float:
        return (1.0, self.length, self.dispersity * self.length**2)[order]

    def generating(self, z: complex) -> complex:
        if self.dispersity == 1:
            return z ** round(self.length)
        return complex(np.exp(-self.length / self._spread * special.log1p(self._spread * (1 - complex(z)))))

    def weights(self, lengths: Floats, size: float) -> Floats:
        """By weight, at some lengths in a unit of which its monomer has `size`."""
        units = lengths / size
        if self.dispersity == 1:
            return np.eye(1, len(units), int(np.abs(units - self.length).argmin()))[0]
        shape = self.length / self._spread
        logs = special.gammaln(units + shape) - special.gammaln(units) - units * np.log1p(1 / self._spread)
        return np.exp(logs - logs.max()) * np.gradient(units)


def read_supplies(scheme: Scheme, amounts: Composition, what: str) -> list[Supply]:
    if not isinstance(amounts, Mapping):
        raise InputError(f"{what} must be a dict of concentrations by name, but is {amounts!r}.")
    known, chains = scheme._named("M", "S", "A", "R", "P", "D"), scheme._named("R", "P", "D")
    supplies = []
    for name, amount in amounts.items():
        if name not in known:
            raise InputError(f"{what}: there is no {name!r}. {suggest(name, known)}")
        place = f"{what}[{name!r}]"
        if isinstance(amount, Chains) and name not in chains:
            raise InputError(f"{place}: {name!r} is no kind of chain. Give its concentration as a number.")
        concentration = finite_number(amount.concentration if isinstance(amount, Chains) else amount, place)
        if concentration < 0:
            raise InputError(f"{place} must not be negative, but is {concentration}.")
        if isinstance(amount, Chains):
            supplies.append(Supply(name, concentration, True, *_shape(scheme, amount, place)))
        elif scheme._roles[name] == "D":
            raise InputError(f"{place}: dead chains need a length, as in Chains({concentration:g}, length=1).")
        else:
            supplies.append(Supply(name, concentration, name in chains))
    return supplies


def _shape(scheme: Scheme, chains: Chains, place: str) -> tuple[float, float, str]:
    length, dispersity = (finite_number(getattr(chains, key), f"{place}: {key}") for key in ("length", "dispersity"))
    if length < 1 or (dispersity == 1 and length % 1):
        raise InputError(f"{place}: length must be at least 1, and whole if the dispersity is 1, but is {length:g}.")
    if dispersity != 1 and dispersity < 1 + 1 / length - 1e-9:
        raise InputError(
            f"{place}: dispersity must be 1, or at least Poisson's {1 + 1 / length:.6g}, but is {dispersity:g}."
        )
    monomer = chains.monomer or (next(iter(scheme.monomers)) if len(scheme.monomers) == 1 else None)
    if monomer is None or monomer not in scheme.monomers:
        raise InputError(f"{place}: say of which `monomer` the chains are. {suggest(monomer, scheme.monomers)}")
    return length, dispersity, monomer
