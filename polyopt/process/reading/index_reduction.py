"""Reduce a DAE of index 2, in which algebraic equations restrict the states, by the method of dummy derivatives.

Those equations are differentiated, and one of their states becomes an algebraic variable.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

from polyopt.process.graph import (
    Axis,
    Description,
    Equation,
    Node,
    Op,
    Quantity,
    Ref,
    Role,
    Where,
    definition,
    operands_first,
    references_of_each,
    walk,
)
from polyopt.process.structure import matching, partition


def _times(*factors: Node) -> Node:
    return factors[0] if len(factors) == 1 else Op("times", (factors[0], _times(*factors[1:])))


def _over(a: Node, b: Node) -> Node:
    return Op("divide", (a, b))


# The slope of each function, from its argument and its result.
_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "negate": lambda *_: -1.0,
    "exp": lambda _, y: y,
    "log": lambda x, _: _over(1.0, x),
    "log10": lambda x, _: _over(1 / math.log(10), x),
    "sqrt": lambda _, y: _over(0.5, y),
    "sin": lambda x, _: Op("cos", (x,)),
    "cos": lambda x, _: Op("negate", (Op("sin", (x,)),)),
    "tanh": lambda _, y: Op("minus", (1.0, _times(y, y))),
}
_SMOOTH = {"sum", "minus", "times", "divide", "power", *_SLOPES}


def reduce_index(description: Description) -> list[Quantity]:
    """Returns the states that are no longer any. What cannot be reduced is left for the sorting to explain."""
    return [state for axis in description.axes for state in _Reduction(description, axis).run()]


class _Reduction:
    def __init__(self, description: Description, axis: Axis) -> None:
        self._description, self._axis = description, axis
        self._rates: dict[Quantity, Node] = {}

    def run(self) -> list[Quantity]:
        equations = [equation for equation in self._description.equations if equation.axis is self._axis]
        held = [self._variables(refs) for refs in references_of_each(equation.residual for equation in equations)]
        numbers = {quantity: n for n, quantity in enumerate(dict.fromkeys(q for own in held for q in own))}
        unknowns = [[numbers[q] for q in own if not q.derivative] for own in held]
        merged = [[numbers[q.derivative or q] for q in own] for own in held]
        if not held or (matching(merged, len(numbers)) >= 0).sum() < len(held):  # some equations are simply too many
            return []
        surplus = partition(unknowns, len(numbers))[3]
        demoted = []
        for rows in _connected(surplus, unknowns):
            variables = list(dict.fromkeys(q for row in rows for q in held[row]))
            states = sorted((q for q in variables if q.derivative), key=lambda q: Where.START in q.pinned)
            count = len(rows) - (len(variables) - len(states))
            if count > len(states) or any(q.role is Role.DERIVATIVE for q in variables):
                continue
            if all(self._is_smooth(equations[row]) for row in rows):
                self._differentiate([equations[row] for row in rows])
                demoted += [self._demote(state) for state in states[:count]]
        return demoted

    def _variables(self, refs: Iterable[Ref]) -> list[Quantity]:
        return [
            q
            for q, where in refs
            if q.axis is self._axis and where is Where.HERE and q.role in (Role.FREE, Role.DERIVATIVE)
        ]

    def _is_smooth(self, equation: Equation) -> bool:
        return all(
            node.name in _SMOOTH if isinstance(node, Op) else not node.quantity.profile
            for node, _ in walk([equation.residual])
        )

    def _differentiate(self, equations: list[Equation]) -> None:
        for equation in equations:
            slope = self._slope(equation.residual)
            self._description.equations.append(Equation(f"the slope of {equation.name}", slope, self._axis))

    def _demote(self, state: Quantity) -> Quantity:
        assert state.derivative
        state.derivative.role, state.derivative.state, state.derivative.is_hidden = Role.FREE, None, True
        state.derivative = state.initial = None
        return state

    def _rate(self, ref: Ref) -> Node:
        quantity = ref.quantity
        if ref.where is not Where.HERE:
            return 0.0
        if quantity not in self._rates:
            if quantity.role is Role.EXPRESSION:
                rate = self._slope(definition(ref))
            elif quantity.role is Role.FIXED:
                self._description.rigid.add(quantity)
                rate = 0.0
            elif quantity.role is Role.POSITION or quantity.axis is None:
                rate = float(quantity.role is Role.POSITION)
            elif quantity.derivative:
                rate = Ref(quantity.derivative)
            else:
                name = f"_rate_of_{quantity.name}"
                self._description.quantities.append(
                    own := Quantity(name, Role.FREE, self._axis, path=((name, ()),), value=0.0)
                )
                rate = Ref(own)
            self._rates[quantity] = rate
        return self._rates[quantity]

    def _slope(self, graph: Node) -> Node:
        slopes: dict[Op, Node] = {}

        def of(node: Node) -> Node:
            return slopes[node] if isinstance(node, Op) else self._rate(node) if isinstance(node, Ref) else 0.0

        for op in operands_first([graph]):
            terms = [_times(_partial(op, i), of(arg)) for i, arg in enumerate(op.args) if of(arg) != 0.0]
            slopes[op] = Op("sum", tuple(terms)) if terms else 0.0
        return of(graph)


def _partial(op: Op, place: int) -> Node:
    a, b = op.args[0], op.args[-1]
    match op.name:
        case "sum" | "minus":
            return -1.0 if op.name == "minus" and place else 1.0
        case "times":
            return a if place else b
        case "divide":
            return Op("negate", (_over(op, b),)) if place else _over(1.0, b)
        case "power":
            return _times(op, Op("log", (a,))) if place else _times(b, Op("power", (a, Op("minus", (b, 1.0)))))
    return _SLOPES[op.name](a, op)


def _connected(rows: list[int], incidence: list[list[int]]) -> list[list[int]]:
    """Rows in groups that share no unknown."""
    groups: list[tuple[list[int], set[int]]] = []
    for row in rows:
        joined = [group for group in groups if not group[1].isdisjoint(incidence[row])]
        groups = [group for group in groups if group[1].isdisjoint(incidence[row])]
        groups.append(
            (sorted([row, *(r for own, _ in joined for r in own)]), set(incidence[row]).union(*(u for _, u in joined)))
        )
    return [own for own, _ in groups]
