"""A scheme's generating function at the points that a detector needs, and the trace that follows from it."""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from polyopt.errors import InputError
from polyopt.models.schemes.balances import Key
from polyopt.models.schemes.chain_changes import NOT_LOCAL, Terms, transformed
from polyopt.models.schemes.mixture import TRACE, Contents, Place
from polyopt.models.schemes.scheme import Scheme
from polyopt.models.schemes.supplies import Supply
from polyopt.models.sec.detector import EMPTY, LONGEST_SHIFT, SEC, WIDEST, add_adjustments, areas, mark_as_curves
from polyopt.models.sec.inversion import inversion, least_broadening
from polyopt.runtime.threads import one_blas_thread

PARTS = ("_re_", "_im_")
Pair = tuple[Any, Any]  # a real and an imaginary part


class Distribution:
    """The transform is taken in the chains' mass, so that it holds for copolymers too."""

    def __init__(self, m: Any, scheme: Scheme, contents: Contents, sec: SEC, supplies: Sequence[Supply]) -> None:
        _check_steps(scheme)
        self._m, self._contents, self._sec = m, contents, sec
        self._unit = unit = min(scheme.monomers.values())
        sizes = {name: mass / unit for name, mass in scheme.monomers.items()} | {None: 1.0}
        self._sizes: Mapping[str | None, float] = sizes
        charged = [lambda lengths, own=own: own.weights(lengths, sizes[own.monomer]) for own in supplies if own.length]
        with one_blas_thread():
            self._inversion = inversion(sec, unit, set(sizes.values()) == {1.0}, charged)
        self._points = self._inversion.points.tolist()
        self._terms: list[Terms] = [
            transformed(scheme._balances.changes, s, lambda monomer, n, s=s: cmath.exp(-s * n * sizes[monomer]))  # type: ignore[misc]
            for s in self._points
        ]
        products = (product for terms in self._terms for own in terms.values() for product, _ in own)
        self._products = {product: number for number, product in enumerate(dict.fromkeys(products))}
        for name in scheme._balances.chains:
            for part in PARTS:
                members = list(range(len(self._points)))
                contents.variable(part + name, members, f"Transform of {name}", name, self._rate, self._content)

    def _content(self, key: Key, supply: Supply) -> float:
        assert isinstance(key, tuple) and isinstance(key[1], int)
        part, name, s = key[0][:4], key[0][4:], self._points[key[1]]
        value = (1 - supply.generating(cmath.exp(-s * self._sizes[supply.monomer]))) / s if supply.name == name else 0j
        return value.imag if PARTS.index(part) else value.real

    def _value(self, name: str, point: int, place: Place) -> Pair:
        return self._contents.at((PARTS[0] + name, point), place), self._contents.at((PARTS[1] + name, point), place)

    def _rate(self, key: Key, place: Place) -> Any:
        assert isinstance(key, tuple) and isinstance(key[1], int)
        part, name, point, terms = PARTS.index(key[0][:4]), key[0][4:], key[1], []
        for (product, names), weight in self._terms[point].get(name, {}).items():
            value: Pair = (weight.real, weight.imag)
            for own in names:
                value = _times(value, self._value(own, point, place))
            terms.append(self._contents.at(("_product", self._products[product]), place) * value[part])
        return sum(terms)

    def add_outputs(self) -> None:
        """After the kinetics, and before the balances."""
        contents, sec, matrix = self._contents, self._sec, self._inversion.matrix
        products, count, at, output = list(self._products), len(self._points), contents.at, contents.expression
        output("_product", lambda place, i: contents.product(products[i], place), members=range(len(products)))

        def share(place: Place, i: int) -> Any:
            """Of 1, and then of the real and the imaginary parts. Before there is polymer, all are 0."""
            mass = at("polymer", place) / self._unit
            key = lambda name: (PARTS[(i - 1) // count] + name, (i - 1) % count)  # noqa: E731
            return (sum(at(key(name), place) for name in contents.polymer) if i else mass) / (mass + TRACE[1])

        def combined(place: Place, row: np.ndarray) -> Any:
            return sum(weight * at(("_share", i), place) for i, weight in enumerate(row.tolist()))

        output("_share", share, members=range(2 * count + 1))
        members, weights = range(len(sec.masses)), areas(sec._logs)
        doc = "SEC trace, dw/dlog10(M), of unit area over {} [-]"
        if sec.adjustable:
            output("_fine", lambda place, i: combined(place, matrix[i]), members=range(len(matrix)))
            W = output("W", self._finished(), doc.format("all masses"), members)
            output("_seen", lambda place: sum(w * at(("W", j), place) for j, w in enumerate(weights.tolist())))
        else:
            W = output("W", lambda place, j: combined(place, matrix[j]), doc.format("all masses"), members)
            output("_seen", lambda place: combined(place, weights @ matrix))
        output("_area", lambda place: pyo.sqrt(at("_seen", place) ** 2 + EMPTY**2))
        trace = output(
            "trace", lambda place, j: at(("W", j), place) / at("_area", place), doc.format("the window"), members
        )
        mark_as_curves(self._m, sec, [W, trace])

    def _finished(self) -> Any:
        """The rule that does the rest of the broadening, and the shift, on the fine grid."""
        contents, sec, nodes, width = self._contents, self._sec, self._inversion.nodes, self._inversion.width
        broadening, shift = add_adjustments(sec, contents.add, least_broadening(sec))
        rest = contents.add("_rest", pyo.Expression(expr=pyo.sqrt(broadening**2 - width**2)))
        reach = LONGEST_SHIFT + 4 * WIDEST * sec.broadening
        near = [np.flatnonzero(np.abs(nodes - log) <= reach).tolist() for log in sec._logs]

        def weight(_: Any, j: int, i: int) -> Any:
            gap = (float(sec._logs[j] - nodes[i]) - shift) / rest
            return pyo.exp(-0.5 * gap**2) * (width / math.sqrt(2 * math.pi)) / rest

        weights = contents.add(
            "_blur", pyo.Expression([(j, i) for j, own in enumerate(near) for i in own], rule=weight)
        )
        return lambda place, j: sum(weights[j, i] * contents.at(("_fine", i), place) for i in near[j])


def _times(a: Pair, b: Pair) -> Pair:
    if isinstance(a[1], float) and not a[1]:
        return a[0] * b[0], a[0] * b[1]
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _check_steps(scheme: Scheme) -> None:
    for reaction in scheme._reactions:
        if reaction.step.kind in NOT_LOCAL:
            raise InputError(
                f"{reaction.what}: its rate grows with a chain's length, so it has no SEC trace. Leave out the step, "
                "or `sec`."
            )
        if reaction.step.kind == "scission" and len(set(scheme.monomers.values())) > 1:
            raise InputError(
                f"{reaction.what}: in a copolymer the mass of its fragment is not known, so it has no SEC trace. Leave "
                "out the step, or `sec`."
            )
