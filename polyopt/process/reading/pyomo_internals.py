"""All that polyopt takes from Pyomo beyond its public interface. A new release of Pyomo may move any of it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component_namer import index_repr
from pyomo.core.base.initializer import Initializer
from pyomo.core.base.units_container import PintUnitExtractionVisitor, _PyomoUnit
from pyomo.core.expr.numeric_expr import ARG_TYPE, register_arg_type
from pyomo.core.expr.template_expr import (
    GetItemExpression,
    IndexTemplate,
    NPV_Numeric_GetItemExpression,
    Numeric_GetItemExpression,
    TemplateExpressionError,
)

from polyopt.runtime.host import shared

__all__ = ["BlockData", "IndexTemplate", "TemplateExpressionError", "index_repr"]  # passed on as they are


def is_unit(item: object) -> bool:
    return isinstance(item, _PyomoUnit)


def treat_as_parameter(kind: type) -> None:
    """Let objects of a class stand in expressions, as values that hold no variable."""
    register_arg_type(kind, ARG_TYPE.NPV)


def treat_as_number(kind: type) -> None:
    register_arg_type(kind, ARG_TYPE.NATIVE)


def operate(node: Any, operands: list[Any]) -> Any:
    """Pyomo's own arithmetic for one node of an expression."""
    return node._apply_operation(operands)


def bounds_rule_of(variable: Any) -> Any:
    return variable._rule_bounds


def default_rule_of(parameter: Any) -> Any:
    """What pyomo.dae gives a Param at the points that it adds."""
    return None if parameter.default() is pyo.Param.NoValue else Initializer(parameter.default())


def entry_of(parameter: Any, key: Any) -> Any:
    """None if the Param has only its default there."""
    return parameter._data.get(key)


def rule_of(component: Any) -> Any:
    """The Initializer that fills in a Var, a Param or an Expression; None if it has none."""
    if isinstance(component, pyo.Var):
        return component._rule_init
    return component._rule if hasattr(component, "_rule") else component.rule  # as an Objective's is in Pyomo 6.9.1


def integrand_of(integral: Any) -> Callable[..., Any] | None:
    """Pyomo keeps it only in the namespace of the trapezoid rule that wraps it."""
    return getattr(getattr(integral._rule, "_fcn", None), "__globals__", {}).get("rule")


def has_member(component: Any, key: Any) -> bool:
    """Whether it has been made. Asking for it would make it."""
    return key in component._data


def _stand_in(index: Any) -> Any:
    own = index._set if isinstance(index, IndexTemplate) else getattr(index, "continuous_set", None)
    return index if own is None else own.last()


@shared
@contextmanager
def units_of_templates() -> Iterator[None]:
    """Pyomo takes `x[t]` at a symbolic t for dimensionless, which breaks `units.convert`. Give it x's units."""
    handlers = PintUnitExtractionVisitor.node_type_method_map
    saved = {kind: handlers[kind] for kind in (Numeric_GetItemExpression, NPV_Numeric_GetItemExpression)}

    def of_member(visitor: Any, node: Any, _: Any) -> Any:
        index = tuple(map(_stand_in, node.args[1:]))
        return type(visitor)(visitor._pyomo_units_container).walk_expression(node.args[0][index])

    handlers.update(dict.fromkeys(saved, of_member))
    try:
        yield
    finally:
        handlers.update(saved)


@shared
@contextmanager
def slices_of_templates() -> Iterator[None]:
    """Let `x[t, :]` be iterated at a symbolic t."""
    saved = GetItemExpression.__iter__

    def members(node: Any) -> Iterator[Any]:
        component, *index = node.args
        if not any(isinstance(i, slice) for i in index) or any(i is Ellipsis for i in index):
            yield from saved(node)
            return
        symbolic = {n: i for n, i in enumerate(index) if hasattr(i, "is_expression_type")}
        for key in component[tuple(map(_stand_in, index))].expanded_keys():
            yield component[tuple(symbolic.get(n, i) for n, i in enumerate(key))]

    GetItemExpression.__iter__ = members
    try:
        yield
    finally:
        GetItemExpression.__iter__ = saved
