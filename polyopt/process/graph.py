"""A model as read from Pyomo: quantities, and equations as small expression graphs.

The graphs are a snapshot, so later changes to the user's block do not reach them.
They are replayed on CasADi symbols to compile, and on Pyomo variables to export.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple, Self

import numpy as np

from polyopt.errors import ModelError
from polyopt.process.profile import Profile


class Role(Enum):
    FIXED = "fixed"  # a constant, or an input if it has an axis
    FREE = "free"
    DERIVATIVE = "derivative"
    EXPRESSION = "expression"
    POSITION = "position"
    INITIAL = "initial"  # a state's initial value
    SAMPLE = "sample"  # another quantity's value at an inner point


class Where(Enum):
    HERE = "here"  # at the running position, or anywhere for a scalar
    START = "start"
    END = "end"

    __hash__ = object.__hash__  # Enum's own is slow, and every reference holds one


class Unchanging:
    """A part of a compiled model. Results refer to it by identity, so their deep copies share it."""

    def __deepcopy__(self, memo: object) -> Self:
        return self


@dataclass(eq=False)
class Axis(Unchanging):
    """One ContinuousSet: time, or the length of one zone."""

    name: str
    local_name: str
    first: float
    last: float
    position: Quantity = field(init=False)
    points: tuple[float, ...] = ()  # that the set holds
    governs: Where | None = None  # if it is discretised: the end of an interval at which an input has its value for it


@dataclass(eq=False)
class Quantity(Unchanging):
    """One member of a Var, Param or Expression, without its continuous index."""

    name: str
    role: Role
    axis: Axis | None = None
    family: str = ""  # the component's name, without any index
    path: tuple[tuple[str, tuple[Any, ...]], ...] = ()  # (local name, index) from the top block down
    axis_slot: int = 0  # where the continuous index stands among the others
    value: float | None = None
    lower: float = -math.inf
    upper: float = math.inf
    scale: float | None = None  # typical size
    unit: str = ""
    doc: str = ""
    abscissa: float | None = None  # where it lies on a curve that its component's members make up
    state: Quantity | None = None  # what a derivative or an initial value belongs to
    derivative: Quantity | None = None
    initial: Quantity | None = None
    final: Quantity | None = None  # a hidden unknown for a state's last value, if its own zone needs that
    pinned: dict[Where, float] = field(default_factory=dict)  # ends at which the Var is fixed
    held: dict[float, float] = field(default_factory=dict)  # inner points at which an open input is fixed
    body: Node | None = None
    body_at_start: Node | None = None  # if the rule treats the first point apart
    has_default: bool = False  # an input that follows an equation unless it is given
    profile: Profile | None = None  # that an input follows unless it is given
    sample: tuple[Quantity, float] | None = None  # its source, and the position
    setter: Quantity | None = None  # what a value that is given for this Expression sets
    is_hidden: bool = False
    doubt: str = ""  # about the model's own value; a warning if a task uses that
    refusal: str = ""  # why it cannot be used; raised only if something needs it

    def __repr__(self) -> str:
        return self.name

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"body": None, "body_at_start": None}  # the Description brings them

    @property
    def short_name(self) -> str:
        """The name without the sub-block that holds its continuous set."""
        prefix = self.axis.name.removesuffix(self.axis.local_name) if self.axis else ""
        return self.name.removeprefix(prefix)


class Ref(NamedTuple):
    """A quantity at a place."""

    quantity: Quantity
    where: Where = Where.HERE

    def __str__(self) -> str:
        if self.where is Where.HERE:
            return self.quantity.name
        return f"{self.quantity.name} at the {'first' if self.where is Where.START else 'last'} point"

    def at(self, where: Where) -> Ref:
        """Move a running reference to one end of its axis."""
        return Ref(self.quantity, where) if self.where is Where.HERE and self.quantity.axis else self


@dataclass(eq=False, slots=True)
class Op:
    name: str
    args: tuple[Node, ...]


Node = float | Ref | Op


@dataclass(eq=False)
class Requirement:
    """A condition that determines nothing: `gap` is at most zero, or is zero. It holds along the gap's axis, if any.

    Attributes:
        size: Of the gap's terms, along the run.
    """

    name: str
    gap: Quantity
    size: Quantity
    is_equality: bool = False


@dataclass(eq=False)
class Equation:
    """`residual` = 0, along `axis` or, without one, once."""

    name: str
    residual: Node
    axis: Axis | None = None
    default_of: Quantity | None = None  # it holds only while this input is not given
    is_last_resort: bool = False  # it counts only if no other gives its initial condition
    check: Requirement | None = None  # stands in for it, if the other equations leave it nothing to determine


@dataclass
class Description(Unchanging):
    """Everything read from one block."""

    axes: list[Axis] = field(default_factory=list)
    quantities: list[Quantity] = field(default_factory=list)
    equations: list[Equation] = field(default_factory=list)
    immutable: set[str] = field(default_factory=set)  # Params that Pyomo has folded into numbers
    requirements: list[Requirement] = field(default_factory=list)
    objectives: dict[Quantity, float] = field(default_factory=dict)  # 1 to minimise, and -1 to maximise
    aliases: dict[str, list[Quantity]] = field(default_factory=dict)  # the names of References and Ports
    unlisted: list[Quantity] = field(default_factory=list)  # that no name leads to
    rigid: set[Quantity] = field(default_factory=set)  # whose slope has been taken as zero
    resolutions: dict[str, list[tuple[Quantity, Quantity]]] = field(default_factory=dict)  # see `Lines.errors`
    is_reduced: bool = False  # in its index
    meshes: list[str] = field(default_factory=list)  # the sets that keep the model's own differences
    is_steady_flowsheet: bool = False  # its components are indexed by a time that has one point
    notes: list[str] = field(default_factory=list)  # on how the block was read

    def __getstate__(self) -> tuple[Any, ...]:
        """Operands go first, or a sum that was built term by term would exceed pickle's limit on recursion."""
        bodies = [(quantity.body, quantity.body_at_start) for quantity in self.quantities + self.unlisted]
        graphs = [*itertools.chain(*bodies), *(equation.residual for equation in self.equations)]
        return operands_first(graphs), bodies, vars(self)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        _, bodies, attributes = state
        vars(self).update(attributes)
        for quantity, pair in zip(self.quantities + self.unlisted, bodies, strict=True):
            quantity.body, quantity.body_at_start = pair


def operands_first(graphs: Iterable[Node | None]) -> list[Op]:
    ordered: dict[Op, None] = {}
    stack = [graph for graph in graphs if isinstance(graph, Op)]
    while stack:
        waiting = [arg for arg in stack[-1].args if isinstance(arg, Op) and arg not in ordered]
        stack += waiting
        if not waiting:
            ordered[stack.pop()] = None
    return list(ordered)


_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "sum": lambda first, *rest: sum(rest, first),
    "minus": lambda a, b: a - b,
    "negate": lambda a: -a,
    "times": lambda a, b: a * b,
    "divide": lambda a, b: a / b,
    "power": lambda a, b: a**b,
    "less": lambda a, b: a < b,
    "at_most": lambda a, b: a <= b,
    "equal": lambda a, b: a == b,
}
FUNCTIONS = ("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan",
             "sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "ceil", "floor")  # fmt: skip


def replay(
    node: Node, leaf: Callable[[Ref], Any], functions: Mapping[str, Callable[..., Any]], memo: dict[int, Any]
) -> Any:
    """Evaluate a graph in another algebra; `memo` keeps shared subexpressions shared."""
    if isinstance(node, Ref):
        return leaf(node)
    if not isinstance(node, Op):
        return node
    # A loop, as sums built term by term nest deeper than Python's recursion limit.
    stack = [node]
    while stack:
        op = stack[-1]
        waiting = [arg for arg in op.args if isinstance(arg, Op) and id(arg) not in memo]
        if waiting:
            stack.extend(waiting)
            continue
        stack.pop()
        if id(op) not in memo:
            args = [memo[id(a)] if isinstance(a, Op) else leaf(a) if isinstance(a, Ref) else a for a in op.args]
            memo[id(op)] = (_ARITHMETIC.get(op.name) or functions[op.name])(*args)
    return memo[id(node)]


def definition(ref: Ref) -> Node:
    """The graph of an Expression at a place."""
    quantity = ref.quantity
    if quantity.body is None:
        raise ModelError(quantity.refusal)
    if ref.where is Where.START and quantity.body_at_start is not None:
        return quantity.body_at_start
    return quantity.body


def walk(nodes: Iterable[Node], descend: bool = True) -> Iterator[tuple[Ref | Op, Where]]:
    """Every reference and operation that the graphs reach, through Expressions if `descend`, in a repeatable order."""
    seen: set[tuple[Ref | Op, Where]] = set()
    stack = [(node, Where.HERE) for node in nodes][::-1]
    while stack:
        node, where = stack.pop()
        if isinstance(node, Ref):
            node = node.at(where)
            where = node.where
        if isinstance(node, Ref | Op) and (node, where) not in seen:
            seen.add((node, where))
            yield node, where
            if isinstance(node, Op):
                stack.extend((arg, where) for arg in reversed(node.args))
            elif descend and node.quantity.role is Role.EXPRESSION:
                stack.append((definition(node), where))


def references(nodes: Iterable[Node], descend: bool = True) -> list[Ref]:
    return [node for node, _ in walk(nodes, descend) if isinstance(node, Ref)]


def references_of_each(graphs: Iterable[Node]) -> Iterator[dict[Ref, None]]:
    """As `references` of each graph alone, but an Expression that they share is walked once."""
    known: dict[Ref, dict[Ref, None]] = {}

    def reached(graph: Node, where: Where) -> dict[Ref, None]:
        found: dict[Ref, None] = {}
        for ref in (own.at(where) for own in references([graph], descend=False)):
            found[ref] = None
            if ref.quantity.role is Role.EXPRESSION:
                if ref not in known:
                    known[ref] = reached(definition(ref), ref.where)
                found |= known[ref]
        return found

    return (reached(graph, Where.HERE) for graph in graphs)


def substituted(node: Node, leaf: Callable[[Ref], Node]) -> Node:
    """A copy with other nodes for its references."""
    copies: dict[Op, Op] = {}

    def copy(arg: Node) -> Node:
        return copies[arg] if isinstance(arg, Op) else leaf(arg) if isinstance(arg, Ref) else arg

    for op in operands_first([node]):
        copies[op] = Op(op.name, tuple(map(copy, op.args)))
    return copy(node)


def combination(weights: Iterable[float], nodes: Iterable[Node]) -> Node:
    return Op("sum", tuple(Op("times", (float(w), node)) for w, node in zip(weights, nodes, strict=True)))


_NUMPY = {name: getattr(np, name.replace("a", "arc", name[0] == "a")) for name in FUNCTIONS}
_NUMPY |= {"abs": np.abs, "if": np.where}


def evaluated(node: Node, leaf: Callable[[Ref], Any]) -> Any:
    """With NumPy, so that the leaves may be arrays."""
    with np.errstate(all="ignore"):
        try:
            return replay(node, leaf, _NUMPY, {})
        except ArithmeticError:  # among plain numbers
            return np.nan
