"""What is read from a scheme's reactor: conversion, averages, composition, and the limits of its balances."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo

from polyopt.models.schemes.balances import GROWN, ORDERS, Reaction
from polyopt.models.schemes.mass_moments import MassMoments
from polyopt.models.schemes.mixture import TRACE, Contents, Place
from polyopt.models.schemes.scheme import Scheme

BROAD, BALANCED = 1.1, 0.9  # a dispersity, and depropagation over propagation: beyond both, chains shrink to nothing


def add_outputs(contents: Contents, scheme: Scheme, mass_moments: MassMoments | None) -> None:
    masses, at, output = scheme.monomers, contents.at, contents.expression

    def total(names: Sequence[str], j: int, place: Place) -> Any:
        return sum(at(f"{GROWN}_{name}" if contents.counts_grown and not j else (name, j), place) for name in names)

    def mass(count: str, place: Place, trace: float = 0.0) -> Any:
        kept = (name for name in masses if (count, name) in contents.flowing)
        return sum(masses[name] * (at((count, name), place) + trace) for name in kept)

    def units(place: Place) -> Any:
        return sum(at(("bound", name), place) + TRACE[1] for name in masses)

    def conversion(place: Place) -> Any:
        made = at("polymer", place) - mass("charged", place)
        return made / (
            made + (sum(value * (at(name, place) + 1e-12) for name, value in masses.items()) + mass("spent", place))
        )

    moments = output("_all", lambda place, j: total(contents.polymer, j, place) + TRACE[j], members=ORDERS)
    output("polymer", lambda place: mass("bound", place), "Polymer [g/L]")
    kinds = {reaction.step.kind for reaction in scheme._reactions}
    if kinds == {"condensation"}:
        output(
            "X", lambda place: 1 - moments[(*place, 0)] / moments[(*place, 1)], "Share of the end groups reacted [-]"
        )
    else:
        output("X", conversion, "Share of the monomer's mass that is polymer [-]")
    output("_unit", lambda place: mass("bound", place, TRACE[1]) / units(place))
    for average, j, meaning in (("n", 0, "Number"), ("w", 1, "Weight")):
        output(
            f"DP{average}",
            lambda place, j=j: moments[(*place, j + 1)] / moments[(*place, j)],
            f"{meaning}-average chain length [-]",
        )
    by_length = {average: lambda place, a=average: at("_unit", place) * at(f"DP{a}", place) for average in "nw"}
    output("Mn", by_length["n"], "Number-average molar mass [g/mol]")
    output("Mw", mass_moments.weight_average if mass_moments else by_length["w"], "Weight-average molar mass [g/mol]")
    output("dispersity", lambda place: at("Mw", place) / at("Mn", place), "Mw over Mn [-]")
    if len(masses) > 1:
        meaning = "Mole fraction of a monomer in all polymer [-]"
        output(
            "composition",
            lambda place, name: (at(("bound", name), place) + TRACE[1]) / units(place),
            meaning,
            list(masses),
        )
    for name, kind in (("LCB", "long"), ("SCB", "short")):
        if ("branches", kind) in contents.flowing:
            meaning = f"{kind.capitalize()} branches per 1000 monomer units [-]"
            output(name, lambda place, kind=kind: 1000 * at(("branches", kind), place) / units(place), meaning)
    if contents.counts_grown and kinds != {"condensation"}:
        alive = [name for name in contents.polymer if scheme._roles[name] != "D"]
        meaning = "Share of the chains that can still grow [-]"
        output("living", lambda place: (total(alive, 0, place) + TRACE[0]) / moments[(*place, 0)], meaning)


def add_limits(contents: Contents, scheme: Scheme, sets: Sequence[Any]) -> None:
    """Conditions that a task warns of. Depropagation takes no chain to have the length 0, where it would stop."""
    backs, forths = ([r for r in scheme._reactions if r.step.kind == kind] for kind in ("depropagation", "propagation"))

    def events(reactions: list[Reaction], place: Place) -> Any:
        amounts = ([name if scheme._roles[name] != "R" else (name, 0) for name in own.takes] for own in reactions)
        return sum(contents.product((str(r.step.rate), *own), place) for r, own in zip(reactions, amounts, strict=True))

    def rule(_: Any, *place: Any) -> Any:
        live = [sum(contents.at((name, j), place) for name in scheme._named("R")) + TRACE[j] for j in ORDERS]
        spread = live[2] * live[0] / live[1] ** 2 - BROAD
        is_doubtful = events(backs, place) > BALANCED * events(forths, place)
        return pyo.Expr_if(is_doubtful, pyo.Expr_if(live[1] > 0, spread, 1.0), -1.0) + 1 <= 1

    if backs:
        contents.add("depropagating_chains_stay_long", pyo.Constraint(*sets, rule=rule))
