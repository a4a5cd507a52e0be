"""What a user describes a reaction scheme with."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass


@dataclass(frozen=True)
class Arrhenius:
    """A rate constant of a scheme, k exp(-(E + p dV)/(R T)).

    The model gets the constants NAME and E_NAME. With a `dV` it also gets dV_NAME, and the input `pressure` in bar.

    Attributes:
        k: The frequency factor or, with a `temperature`, the value there. The latter fits far better. It is in mol, L
            and the scheme's time unit.
        E: kJ/mol.
        temperature: The reference, K.
        dV: The activation volume, cm3/mol.
        pressure: The reference, bar.

    Examples:
        Ten kelvin above the reference, `kd` is 3.58 times as large, so exp(-3.58) of the initiator is left:

        >>> from polyopt.models import Arrhenius, Scheme, Step, from_scheme
        >>> steps = [Step("decomposition", "I -> R", "kd"), Step("combination", "R + R -> D", 1e7)]
        >>> kd = Arrhenius(1e-4, 130, temperature=345)
        >>> scheme = Scheme({"M": 100}, ["R"], steps, {"kd": kd}, species=["I"])
        >>> po.simulate(from_scheme(scheme, charge={"I": 1}, temperature=355), [1e4])["I"].round(3).tolist()
        [0.028]
    """

    k: float
    E: float
    _: KW_ONLY
    temperature: float | None = None
    dV: float | None = None
    pressure: float = 0.0


@dataclass(frozen=True)
class Step:
    """One reaction of a scheme. `Scheme` checks it.

    Attributes:
        kind: Such as "propagation". docs/how-to/schemes.md lists the kinds, and the form of reaction that each takes.
        reaction: In the scheme's names, such as "R + M -> R".
        rate: Its constant, in mol, L and the scheme's time unit: a number, or a formula of the scheme's constants,
            the concentrations, T, X and DPn.
        efficiency: Of a decomposition; a number or a formula.
        order: Of a self-initiation in the monomer; by default the number of molecules that it takes.
        fragment: The length of a scission's second product.
        shortest: The least lengths of a random scission's two products.
        heat: Released by the step, kJ/mol; a number or a formula.

    Examples:
        >>> start = po.models.Step("decomposition", "I -> R", 0.001, efficiency=0.6)
        >>> gel = po.models.Step("combination", "R + R -> D", "1e7 * exp(-3 * X)")
        >>> print(po.models.Scheme({"M": 100}, ["R"], [start, gel], species=["I"]).equations().splitlines()[1])
        rate of R[0] = 2 0.001 0.6 I - 2 (1e7 * exp(-3 * X)) R[0] R[0]
    """

    kind: str
    reaction: str
    rate: str | float
    _: KW_ONLY
    efficiency: str | float | None = None
    order: int | None = None
    fragment: int | None = None
    shortest: tuple[int, int] | None = None
    heat: str | float | None = None


@dataclass(frozen=True)
class Chains:
    """Chains in a charge or a feed that have a length already: a macro-initiator, or a monomer of step growth.

    Attributes:
        concentration: Of the chains, mol/L.
        length: Their number-average count of monomer units.
        dispersity: 1 if all are equally long. Otherwise it is at least Poisson's 1 + 1/length, and the lengths have a
            negative binomial distribution, which for long chains is that of Schulz and Zimm.
        monomer: Of which they are made, if the scheme has several.

    Examples:
        >>> from polyopt.models import Chains, Scheme, Step, from_scheme
        >>> living = Scheme({"M": 100}, ["R"], [Step("propagation", "R + M -> R", 1)])
        >>> batch = from_scheme(living, charge={"M": 1, "R": Chains(0.01, length=50, dispersity=1.1)})
        >>> po.simulate(batch, [0, 2000], outputs=["X", "DPn"]).round(2).values.tolist()
        [[0.0, 50.0], [1.0, 150.0]]
    """

    concentration: float
    length: float
    _: KW_ONLY
    dispersity: float = 1.0
    monomer: str | None = None
