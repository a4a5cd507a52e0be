"""A reaction scheme: its species and steps, checked against each other."""

from __future__ import annotations

import keyword
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property

from polyopt.arrays import finite_number, positive_number, whole_number
from polyopt.errors import InputError, listing, suggest
from polyopt.models.schemes.balances import Balances, Reaction
from polyopt.models.schemes.formulas import names_in
from polyopt.models.schemes.inputs import Arrhenius, Step

# The forms of each kind's reaction. M is a monomer, S another species, A a small radical, R a growing chain,
# P a dormant one, J an intermediate of two chains, and D a dead chain.
FORMS = {
    "decomposition": ("S ->", "S -> R", "S -> A"),
    "initiation": ("M -> R",),
    "self-initiation": ("M + M -> R + R", "M + M + M -> R + R"),
    "propagation": ("R + M -> R", "A + M -> R"),
    "transfer": ("R + M -> D + R", "R + S -> D + R", "R -> D + R"),
    "transfer to polymer": ("R + D -> D + R",),
    "degradative transfer": ("R + M -> D + A", "R + S -> D + A"),
    "inhibition": ("R + S -> D", "R + A -> D"),
    "backbiting": ("R -> R",),
    "scission": ("R -> R + D", "R -> D + R"),
    "random scission": ("R -> R + D", "R -> D + R", "D -> D + D"),
    "macromonomer addition": ("R + D -> R",),
    "combination": ("R + R -> D", "A + A ->"),
    "disproportionation": ("R + R -> D + D",),
    "activation": ("P + S -> R + S", "P + S -> R", "P -> R + S", "P -> R + A", "P -> R", "S -> R", "S + S -> R"),
    "deactivation": ("R + S -> P + S", "R -> P + S", "R + S -> P", "R + A -> P", "R -> P", "R -> D"),
    "exchange": ("R + P -> P + R",),
    "addition": ("R + P -> J",),
    "fragmentation": ("J -> R + P",),
    "cross-termination": ("R + J -> D",),
    "depropagation": ("R -> R + M",),
    "condensation": ("D + D -> D", "D + D -> D + S"),
}
_ROLES = {"M": "monomer", "S": "species", "A": "small radical", "R": "radical", "D": "dead chain"}
_ROLES |= {"P": "dormant chain", "J": "intermediate"}
_SOURCES = ("decomposition", "initiation", "self-initiation")  # of free radicals
_OPTIONS = {
    "efficiency": "decomposition",
    "order": "self-initiation",
    "fragment": "scission",
    "shortest": "random scission",
}
CLOSURES = ("gamma", "log-normal")
CONVENTIONS = ("2kt", "kt")
TIME_UNITS = ("s", "min", "h")


@dataclass(frozen=True)
class Scheme:
    """Species and steps, from which `po.models.from_scheme` makes a reactor. Concentrations are in mol/L.

    Attributes:
        monomers: Their molar masses by name, g/mol.
        radicals: The types of live chain, such as one for each end unit or catalyst site.
        steps: The reactions.
        constants: By name, a number or an `Arrhenius`. Each becomes a constant of the model.
        species: Initiators, solvents, transfer agents and inhibitors.
        small_radicals: Radicals that are no chains.
        dead: The types of dead chain, such as saturated ones and macromonomers.
        dormant: The types of chain that can be woken, as in RAFT, ATRP and NMP.
        intermediates: RAFT's radicals of two chains, if the exchange is written as addition and fragmentation.
        termination: Two like radicals vanish at 2 kt R^2 ("2kt", as IUPAC has it) or at kt R^2 ("kt").
            Unlike ones vanish at kt Ra Rb each in either case.
        closure: For a third moment: "gamma" (Hulburt and Katz) or "log-normal". Only transfer to polymer and
            random scission need one.
        time_unit: Of the rate constants and the reactor: "s", "min" or "h".

    Raises:
        InputError: If a reaction has the wrong form or an undeclared name, if it needs something that no step makes,
            or if a free radical never ends. The message names the step.

    Examples:
        >>> from polyopt.models import Scheme, Step
        >>> steps = [Step("decomposition", "I -> R", "kd"), Step("combination", "R + R -> D", "kt")]
        >>> scheme = Scheme({"M": 100}, ["R"], steps, {"kd": 1e-4, "kt": 1e7}, species=["I"])
        >>> scheme.equations().splitlines()[:2]
        ['rate of I = - kd I', 'rate of R[0] = 2 kd I - 2 kt R[0] R[0]']
    """

    monomers: Mapping[str, float]
    radicals: Sequence[str]
    steps: Sequence[Step]
    constants: Mapping[str, float | Arrhenius] = field(default_factory=dict)
    _: KW_ONLY
    species: Sequence[str] = ()
    small_radicals: Sequence[str] = ()
    dead: Sequence[str] = ("D",)
    dormant: Sequence[str] = ()
    intermediates: Sequence[str] = ()
    termination: str = "2kt"
    closure: str = "gamma"
    time_unit: str = "s"

    def __post_init__(self) -> None:
        for name, choices in (("termination", CONVENTIONS), ("closure", CLOSURES), ("time_unit", TIME_UNITS)):
            if getattr(self, name) not in choices:
                raise InputError(
                    f"{name} must be one of {listing(map(repr, choices))}, but is {getattr(self, name)!r}."
                )
        if not (isinstance(self.monomers, Mapping) and self.monomers and isinstance(self.constants, Mapping)):
            raise InputError(
                "A scheme needs `monomers`, a dict of molar masses by name; and `constants` is a dict too."
            )
        for name, mass in self.monomers.items():
            positive_number(mass, f"The molar mass of {name!r}")
        for name, constant in self.constants.items():
            parts = vars(constant).items() if isinstance(constant, Arrhenius) else [("", constant)]
            for part, value in ((part, value) for part, value in parts if value is not None or not part):
                check = positive_number if part == "temperature" else finite_number
                check(value, f"constants[{name!r}] {part}".strip())
        _check_whole(self._reactions, self._roles)
        _check_intermediates(self._reactions)

    @cached_property
    def _roles(self) -> dict[str, str]:
        groups = {"M": self.monomers, "S": self.species, "A": self.small_radicals, "R": self.radicals, "D": self.dead}
        groups |= {"P": self.dormant, "J": self.intermediates}
        roles: dict[str, str] = {}
        for role, names in (*groups.items(), ("k", self.constants)):
            for name in [names] if isinstance(names, str) else names:
                if not (isinstance(name, str) and name.isidentifier()) or keyword.iskeyword(name) or name[0] == "_":
                    raise InputError(f"{name!r} cannot be a name in a scheme. Use letters, digits and underscores.")
                if name in roles or name in ("T", "X"):
                    raise InputError(f"The name {name!r} stands for two things, counting T and X. Rename one.")
                roles[name] = role
        return roles

    def _named(self, *roles: str) -> list[str]:
        return [name for name, role in self._roles.items() if role in roles]

    @cached_property
    def _reactions(self) -> list[Reaction]:
        if isinstance(self.steps, Step) or not self.steps or not all(isinstance(step, Step) for step in self.steps):
            raise InputError("`steps` must be a list of po.models.Step.")
        return [self._read(step, f"Step {n} ({step.kind}: {step.reaction})") for n, step in enumerate(self.steps, 1)]

    def _read(self, step: Step, what: str) -> Reaction:
        if step.kind not in FORMS:
            raise InputError(f"{what}: there is no such kind. {suggest(step.kind, FORMS)}")
        left, _, right = str(step.reaction).partition("->")
        sides = [self._side(text, what) for text in (left, right)]
        sides[0].sort(key=lambda name: "RPJAMSD".index(self._roles[name]))
        if "transfer" in step.kind:
            sides[1].sort(key=lambda name: self._roles[name] != "D")
        elif "scission" not in step.kind:  # where the products' order matters
            order = "PRJDAMS" if step.kind == "exchange" else "RPJDAMS"
            sides[1].sort(key=lambda name: order.index(self._roles[name]))
        form = " -> ".join(" + ".join(self._roles[name] for name in side) for side in sides).strip()
        if form not in FORMS[step.kind]:
            forms = (re.sub("[MSARDPJ]", lambda role: _ROLES[role[0]], text) for text in (form, *FORMS[step.kind]))
            raise InputError(f"{what}: it reads '{next(forms)}', but must read {' or '.join(map(repr, forms))}.")
        if step.kind == "self-initiation" and len(set(sides[0])) > 1:
            raise InputError(f"{what}: it takes molecules of one monomer. Write a step for each.")
        for option, kind in _OPTIONS.items():
            if getattr(step, option) is not None and step.kind != kind:
                raise InputError(f"{what}: only a {kind} takes `{option}`. Leave it out.")
        if step.kind == "scission":
            whole_number(step.fragment, f"{what}: `fragment`, the length of its second product,")
        if step.order is not None and whole_number(step.order, f"{what}: `order`") > 3:
            raise InputError(f"{what}: `order` must be 1, 2 or 3.")
        if step.shortest is not None:
            if not isinstance(step.shortest, tuple | list) or len(step.shortest) != 2:
                raise InputError(f"{what}: `shortest` must give two lengths, such as (1, 3).")
            for length in step.shortest:
                whole_number(length, f"{what}: each of `shortest`")
        for formula in (step.rate, step.efficiency or 1, step.heat if isinstance(step.heat, str) else 0):
            names_in(formula, [*self._named("k", "M", "S", "A"), "T", "X", "DPn"], what)
        return Reaction(step, what, form, *sides)

    def _side(self, text: str, what: str) -> list[str]:
        names, known = [], self._named(*_ROLES)
        for term in text.split("+") if text.strip() else ():
            match = re.fullmatch(r"\s*([1-3]?)\s*(\w+)\s*", term)
            if not match or match[2] not in known:
                raise InputError(f"{what}: {term.strip()!r} is not declared. {suggest(term.strip(), known)}")
            names += [match[2]] * int(match[1] or 1)
        return names

    @cached_property
    def _balances(self) -> Balances:
        return Balances(self._reactions, self._roles, like_pairs=1.0 if self.termination == "2kt" else 0.5)

    def equations(self) -> str:
        """The net rate of each species and moment by reaction, as text. `R[j]` is the j-th moment of the chains R."""
        return self._balances.text(self.closure, with_counts=bool(self._named("P")))


def reachable(reactions: list[Reaction], given: Iterable[str]) -> set[str]:
    made = set(given)
    for _ in reactions:
        made |= {name for reaction in reactions if made.issuperset(reaction.takes) for name in reaction.makes}
    return made


def _check_whole(reactions: list[Reaction], roles: Mapping[str, str]) -> None:
    """Whatever a step needs, another must make or a charge may hold; and every free radical must have a way to end."""
    has_sources = any(reaction.step.kind in _SOURCES for reaction in reactions)
    made = reachable(reactions, (name for name, role in roles.items() if role in ("MSPD" if has_sources else "MSPDRA")))
    primary = [reaction for reaction in reactions if reaction.form == "S ->"]
    initiations = [reaction for reaction in reactions if reaction.step.kind == "initiation"]
    if primary and not initiations:
        raise InputError(f"{primary[0].what}: its radicals start no chain. Add an initiation, such as 'M -> R'.")
    if initiations and not primary:
        raise InputError(f"{initiations[0].what}: it has no primary radicals. Add a decomposition such as 'I ->'.")
    for reaction in reactions:
        for name in (name for name in reaction.takes if name not in made):
            raise InputError(f"{reaction.what}: no step makes {name!r}. Add one, such as a decomposition.")
    for name in endless(reactions, roles, made) if has_sources else ():
        source = next(reaction for reaction in reactions if name in reaction.makes)
        raise InputError(f"{source.what}: the radical {name!r} never ends. Add a termination or an inhibition.")
    for name in sorted(name for name, role in roles.items() if role in "RAJ" and name not in made):
        raise InputError(f"No step makes the radical {name!r}. Add one, or remove the radical.")


def endless(reactions: list[Reaction], roles: Mapping[str, str], made: set[str]) -> list[str]:
    radicals, ending = {name for name, role in roles.items() if role in "RAJ"}, set[str]()
    for _ in reactions:
        for reaction in reactions:
            if ending.issuperset(radicals.intersection(reaction.makes)):
                ending.update(radicals.intersection(reaction.takes))
    return sorted(radicals & made - ending)


def _check_intermediates(reactions: list[Reaction]) -> None:
    """Its arms are not told apart, so it must give back the kinds of chain that made it."""
    pairs: dict[str, list[str]] = {}
    for reaction in (own for own in reactions if own.step.kind in ("addition", "fragmentation")):
        (name,), pair = sorted([reaction.takes, reaction.makes], key=len)
        if pairs.setdefault(name, pair) != pair:
            raise InputError(
                f"{reaction.what}: {name!r} belongs to {' and '.join(pairs[name])} alone. Between other kinds of "
                "chain, write an exchange."
            )
