"""Rates written as text, such as "0.5 * sqrt(kt * ktt)". They are parsed, and never executed."""

from __future__ import annotations

import ast
import math
import operator
from collections.abc import Callable, Collection
from typing import Any

import pyomo.environ as pyo

from polyopt.arrays import finite_number
from polyopt.errors import InputError, suggest
from polyopt.runtime.host import ignored_warnings

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
}
_FUNCTIONS = {"exp": pyo.exp, "log": pyo.log, "sqrt": pyo.sqrt}
MOST_CHARACTERS = 10_000
MOST_DEPTH = 300  # each level takes some of Python's stack, here and where the model is compiled


def evaluate(formula: str | float, value_of: Callable[[str], Any]) -> Any:
    def visit(node: ast.AST, depth: int) -> Any:
        if depth > MOST_DEPTH:
            raise RecursionError
        match node:
            case ast.Constant(int() | float() as number) if not isinstance(number, bool):
                value = float(number)
            case ast.Name(name):
                return value_of(name)
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                value = _OPERATORS[type(op)](visit(left, depth + 1), visit(right, depth + 1))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                value = _OPERATORS[type(op)](visit(operand, depth + 1))
            case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
                value = _FUNCTIONS[name](visit(argument, depth + 1))
            case _:
                raise SyntaxError
        if isinstance(value, complex) or (isinstance(value, float) and not math.isfinite(value)):
            raise ArithmeticError
        return value

    with ignored_warnings():  # Python's parser warns of texts such as "1if"
        tree = ast.parse(str(formula).strip().replace("^", "**"), mode="eval")
    return visit(tree.body, 0)


def names_in(formula: str | float, known: Collection[str], what: str) -> set[str]:
    """Also checks it."""
    used: set[str] = set()
    unknown = pyo.Var()
    unknown.construct()

    def value_of(name: str) -> Any:
        if name not in known:
            raise InputError(f"{what}: {name!r} is not among the scheme's constants. {suggest(name, known)}")
        used.add(name)
        return unknown

    if isinstance(formula, int | float):
        finite_number(formula, f"{what}: a number")
    too_long = InputError(
        f"{what}: a formula may have {MOST_CHARACTERS:,} characters, and {MOST_DEPTH} operations in a row. Shorten it."
    )
    if len(str(formula)) > MOST_CHARACTERS:
        raise too_long
    try:
        value = evaluate(formula, value_of)
    except (RecursionError, MemoryError) as error:  # the second is how the parser tells that its stack is full
        raise too_long from error
    except (ArithmeticError, ValueError) as error:
        raise InputError(f"{what}: a part of {formula!r} is no finite, real number. Correct it.") from error
    except (SyntaxError, TypeError) as error:
        raise InputError(
            f"{what}: cannot read {formula!r}. Use numbers, names, + - * / ^, exp, log and sqrt."
        ) from error
    if not used and not (isinstance(value, float) and value >= 0):
        raise InputError(f"{what}: {formula!r} must be a finite number that is not negative.")
    return used
