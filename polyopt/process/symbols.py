"""Replay graphs on CasADi symbols, and wrap the results as functions of named arguments."""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any

import casadi as ca
import numpy as np

from polyopt.arrays import Floats
from polyopt.process.graph import FUNCTIONS, Node, Quantity, Ref, Role, Where, definition, replay
from polyopt.solvers.stagewise import BORDER

_CASADI = {name: getattr(ca, name) for name in FUNCTIONS} | {"abs": ca.fabs, "if": ca.if_else}
WIDE = 200  # arguments
_NAMING = threading.RLock()  # or two threads could each make a symbol for one reference


class Symbols:
    """One symbol for each reference; Expressions are written out."""

    def __init__(self) -> None:
        self._values: dict[Ref, Any] = {}
        self._refs: dict[int, Ref] = {}
        self._memos: dict[Where, dict[int, Any]] = {where: {} for where in Where}
        self._nodes: list[Node] = []  # the memos go by id, so the graphs must stay alive
        self._whole: Symbols | None = None
        self._is_kept: Callable[[Quantity], bool] = lambda _: False

    def __getitem__(self, ref: Ref) -> Any:
        with _NAMING:
            if ref not in self._values:
                is_expression = ref.quantity.role is Role.EXPRESSION
                if is_expression and not (ref.where is Where.HERE and self._is_kept(ref.quantity)):
                    self._values[ref] = self.expression(definition(ref), ref.where)
                elif self._whole and not is_expression:
                    self._values[ref] = self._whole[ref]
                else:
                    self._values[ref] = symbol = ca.SX.sym(str(ref))
                    self._refs[symbol.element_hash()] = ref
            return self._values[ref]

    def stopping_at(self, is_kept: Callable[[Quantity], bool]) -> Symbols:
        """With the same symbols, and one for each of some Expressions that are not written out."""
        other = Symbols()
        other._refs, other._whole, other._is_kept = self._refs, self, is_kept
        return other

    def expression(self, node: Node, where: Where = Where.HERE) -> Any:
        with _NAMING:
            self._nodes.append(node)
            return ca.SX(replay(node, lambda ref: self[ref.at(where)], _CASADI, self._memos[where]))

    def vector(self, refs: Sequence[Ref]) -> Any:
        return column([self[ref] for ref in refs])

    def refs(self, expression: Any) -> list[Ref]:
        """The references that an expression depends on."""
        return [self._refs[symbol.element_hash()] for symbol in ca.symvar(expression)]

    def substitute(self, expression: Any, replacements: Mapping[Ref, Any]) -> Any:
        if not replacements:
            return expression
        return ca.substitute(expression, self.vector(list(replacements)), column(list(replacements.values())))

    def formula(self, expression: Any, leading: Sequence[Ref] = ()) -> Formula:
        """Make a function of `leading`, and then of whatever else the expression depends on."""
        args = tuple(dict.fromkeys([*leading, *self.refs(expression)]))
        # Anonymous symbols, so that zones with the same equations give the same function.
        anonymous = ca.SX.sym("a", len(args))
        body = ca.cse(ca.densify(ca.substitute(expression, self.vector(args), anonymous)))
        return Formula(args, ca.Function("formula", [anonymous], [body]))


def column(entries: Sequence[Any]) -> Any:
    return ca.vertcat(ca.SX(0, 1), *entries)


def jacobian(results: Any, arguments: Any) -> Any:
    """Rows that read very many arguments are taken apart. Beside columns as long, each would cost a sweep."""
    widths = np.bincount(ca.jacobian_sparsity(results, arguments).row(), minlength=results.numel())
    if not 0 < BORDER * (widths > BORDER).sum() < len(widths):
        return ca.jacobian(results, arguments)
    parts = [np.flatnonzero(rows).tolist() for rows in (widths <= BORDER, widths > BORDER)]
    stacked = ca.vertcat(*(ca.jacobian(results[rows], arguments) for rows in parts))
    return stacked[np.argsort(np.concatenate(parts)).tolist(), :]


class _Buffers:
    def __init__(self, function: Any) -> None:
        self.inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self.outputs = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        self.memory, self.evaluate = function.buffer()
        for i, array in enumerate(self.inputs):
            self.memory.set_arg(i, memoryview(array.data))
        for i, array in enumerate(self.outputs):
            self.memory.set_res(i, memoryview(array.data))


class BoundFunction:
    """A CasADi function tied to NumPy arrays, which saves converting them at every call.

    CasADi lets other threads run while it evaluates, so each call takes a set of arrays that no other is using.
    """

    def __init__(self, function: Any) -> None:
        self._function = function
        self._idle: list[_Buffers] = []

    def __call__(self, *arguments: Any) -> list[Floats]:
        try:
            buffers = self._idle.pop()
        except IndexError:
            buffers = _Buffers(self._function)
        try:
            for array, argument in zip(buffers.inputs, arguments, strict=False):
                array[:] = argument
            buffers.evaluate()
            if buffers.memory.ret():
                raise RuntimeError("evaluation failed")
            return [array.copy() for array in buffers.outputs]
        finally:
            self._idle.append(buffers)


class Formula:
    """A vector function of named scalar arguments. Formulas that compute the same are equal."""

    def __init__(self, args: tuple[Ref, ...], function: Any) -> None:
        self.args = args
        self.function = function
        self.size: int = function.nnz_out(0)
        self.arity: int = function.nnz_in(0)

    @cached_property
    def digest(self) -> bytes:
        return hashlib.sha256(self.function.serialize().encode()).digest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and self.digest == other.digest

    @cached_property
    def _bound(self) -> BoundFunction:
        return BoundFunction(self.function)

    @cached_property
    def _jacobian(self) -> Formula:
        arguments = ca.SX.sym("a", self.arity)
        slopes = ca.densify(jacobian(self.function(arguments), arguments).T)
        return Formula((), ca.Function("slopes", [arguments], [slopes]))

    def slopes(self, arguments: Sequence[float] | Floats) -> Floats:
        """The Jacobian: results by arguments."""
        return self._jacobian.at(arguments).reshape(self.size, self.arity)

    def slopes_over(self, arguments: Floats) -> Floats:
        """The Jacobian at each row of `arguments`."""
        return self._jacobian.over(arguments).reshape(len(arguments), self.size, self.arity)

    def __call__(self, values: Mapping[Ref, float]) -> Floats:
        return self.at([values[arg] for arg in self.args])

    def at(self, arguments: Sequence[float] | Floats) -> Floats:
        return self._bound(arguments)[0]

    def over(self, arguments: Floats) -> Floats:
        """Evaluate at each row of `arguments`."""
        count = len(arguments)
        if self.arity > WIDE:  # a map of it takes longer to make than to run
            return np.array([self.at(row) for row in arguments]).reshape(count, self.size)
        return BoundFunction(self.function.map(count))(arguments.ravel())[0].reshape(count, self.size)


@lru_cache(maxsize=256)
def wrapped(formula: Formula, outer: Callable[..., Any], extra: int = 0) -> Formula:
    """`outer(formula, *more)`, as a function of the formula's arguments and then `extra` more. It has no names."""
    arguments = ca.SX.sym("a", formula.arity + extra)
    count = arguments.numel() - extra
    result = outer(formula.function(arguments[:count, 0] if count else column([])), *ca.vertsplit(arguments)[count:])
    return Formula((), ca.Function("formula", [arguments], [ca.densify(result)]))
