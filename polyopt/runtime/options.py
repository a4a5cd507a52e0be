"""Call a function or class of the Python interface with a study's table as its arguments."""

from __future__ import annotations

import dataclasses
import inspect
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pydantic import (
    PydanticUserError,
    TypeAdapter,
    ValidationError,
)

from polyopt.errors import InputError, suggest


def build(maker: Callable[..., Any], options: Mapping[str, Any], path: str) -> Any:
    """The maker's signature and annotations say what is valid. `path` is the table's place in the study."""
    parameters = inspect.signature(maker).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for key in options.keys() - parameters.keys():
            hint = suggest(key, parameters) if parameters else "It takes none."
            raise InputError(f"{path}: there is no key {key!r}. {hint}")
    for name, parameter in parameters.items():
        is_named = parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        if is_named and parameter.default is parameter.empty and name not in options:
            raise InputError(f"{path}.{name}: this key is missing. Add it.")
    try:
        hints = typing.get_type_hints(maker)
    except (NameError, TypeError):
        hints = {}
    arguments = {key: _typed(value, hints.get(key, Any), f"{path}.{key}") for key, value in options.items()}
    try:
        return maker(**arguments)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _typed(value: Any, hint: Any, path: str) -> Any:
    for kind in typing.get_args(hint) if typing.get_origin(hint) in (types.UnionType, typing.Union) else [hint]:
        origin, inner = typing.get_origin(kind), typing.get_args(kind)
        if dataclasses.is_dataclass(kind) and isinstance(kind, type) and isinstance(value, dict):
            return build(kind, value, path)
        if origin in (Sequence, list) and isinstance(value, list):
            return [_typed(item, inner[0], f"{path}[{i}]") for i, item in enumerate(value, 1)]
        if origin in (Mapping, dict) and isinstance(value, dict):
            return {key: _typed(item, inner[1], f"{path}.{key}") for key, item in value.items()}
    try:
        return TypeAdapter(hint).validate_python(value)
    except ValidationError as error:
        raise InputError(describe(error.errors()[0] | {"loc": ()}, path)) from error
    except PydanticUserError:  # a type that only the maker can check
        return value


def describe(problem: Any, prefix: str = "") -> str:
    """One of pydantic's complaints, with its key's path."""
    path = prefix + "".join(f"[{key + 1}]" if isinstance(key, int) else f".{key}" for key in problem["loc"])
    if problem["type"] == "missing":
        text = "this key is missing. Add it"
    elif problem["type"] == "value_error":
        text = str(problem["ctx"]["error"])
    elif problem["type"] == "less_than_equal":
        text = f"it may be at most {problem['ctx']['le']:,}, but is {problem['input']}. Lower it"
    else:
        text = f"{problem['msg'].replace('Input', 'it').replace('a valid ', 'a ')}, but is {problem['input']!r}"
        text = (
            text.replace("a dictionary", "a table")
            .replace("a integer", "a whole number")
            .replace("a boolean", "true or false")
        )
    if not text.endswith((".", "?")):
        text += "."
    return f"{path.lstrip('.')}: {text}" if path else text
