"""Read a study file, check its keys, and find its task."""

from __future__ import annotations

import re
import tomllib
from pathlib import Path
from typing import Any

from pydantic import ValidationError, create_model

from polyopt.arrays import is_huge
from polyopt.errors import InputError
from polyopt.runtime.files import decode, read_bytes
from polyopt.runtime.options import describe
from polyopt.study.schema import StudyKeys
from polyopt.study.tasks import TASKS
from polyopt.study.tasks.task import Task

FORMAT = 1
MOST_BYTES = 5_000_000
MOST_DEPTH = 30
_TOO_DEEP = f"keys, tables and lists may be nested at most {MOST_DEPTH} deep. Remove the extra levels."
_TOO_LARGE = "the number is too large, since none may exceed 1.8e308. Correct it."
_DOTTED = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){2,}""")
_TABLES: dict[str, Any] = {task.name: (task.keys | None, None) for task in TASKS}
_WHOLE = create_model("Study", __base__=StudyKeys, **_TABLES)


def task_of(study: StudyKeys) -> Task:
    """Its one task, which must use whatever else the study holds."""
    given = [task for task in TASKS if getattr(study, task.name) is not None]
    if len(given) != 1:
        *others, last = (f"[{task.name}]" for task in TASKS)
        found = " and ".join(f"[{task.name}]" for task in given) or "none"
        raise InputError(f"A study has one of {', '.join(others)} and {last}, but this has {found}.")
    (task,) = given
    for key in ("data", "sigma", "mesh", "solver"):
        if (getattr(study, key) or (key == "solver" and key in study.model_fields_set)) and key not in task.uses:
            raise InputError(f"{key}: a study with [{task.name}] does not use it. Remove it.")
    return task


def read_study(path: Path, notes: list[str] | None = None) -> tuple[StudyKeys, dict[str, Any]]:
    """Also the file's own keys and values."""
    text = decode(read_bytes(path, MOST_BYTES), path, notes=notes).replace("\r\n", "\n").replace("\r", "\n")
    content = _parsed(text, path)
    _check_sizes(content, path, "")
    if "format" not in content:
        raise InputError(f"{path} does not state its format. Make `format = {FORMAT}` its first line.")
    if content["format"] != FORMAT:
        cure = "Upgrade polyopt" if isinstance(content["format"], int) else f"Write `format = {FORMAT}`"
        raise InputError(f"{path} has format {content['format']!r}, but this polyopt reads {FORMAT}. {cure}.")
    try:
        return _WHOLE.model_validate(content), content
    except ValidationError as error:
        raise InputError("\n".join(f"{path}: {describe(problem)}" for problem in error.errors()[:5])) from error


def _parsed(text: str, path: Path) -> dict[str, Any]:
    def place(match: re.Match[str] | None) -> str:
        number = text.count("\n", 0, match.start() if match else 0) + 1
        return f"{path}, line {number}" if match else str(path)

    # The parser's time and memory grow as the square of a key's length.
    for dotted in _DOTTED.finditer(text):
        if dotted[0].count(".") > 10 * MOST_DEPTH:
            raise InputError(f"{place(dotted)}: {_TOO_DEEP}")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_syntax_hint(text, str(error))}") from error
    except RecursionError as error:
        raise InputError(f"{path}: {_TOO_DEEP}") from error
    except ValueError as error:  # Python refuses to read thousands of digits
        raise InputError(f"{place(re.search(r'[0-9_]{640}', text))}: {_TOO_LARGE}") from error


def _check_sizes(value: object, path: Path, key: str, depth: int = 0) -> None:
    if depth > MOST_DEPTH or is_huge(value):
        raise InputError(f"{path}: {key.lstrip('.')}: {_TOO_LARGE if is_huge(value) else _TOO_DEEP}")
    if isinstance(value, dict):
        for name, inner in value.items():
            _check_sizes(inner, path, f"{key}.{name}", depth + 1)
    elif isinstance(value, list):
        for number, inner in enumerate(value, 1):
            _check_sizes(inner, path, f"{key}[{number}]", depth + 1)


def _syntax_hint(text: str, message: str) -> str:
    number = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(number[1]) - 1] if number else ""
    hints = {
        "[\u201c\u201d\u2018\u2019]": "Use straight quotation marks.",
        "[\xa0\u200b]": "The line holds an invisible or no-break space; type it again.",
        r'"[^"]*\\': "Write a path with / or in single quotation marks.",
        r"^\s*[\w.]+\[.*\]\s*=": 'Put a name with an index in quotation marks, as in "U[1]" = 0.4.',
        "^```": "Remove the lines of backticks.",
        r"=\s*-?\d+,\d": "Use a decimal point.",
        r"=\s*-?[\d.]+ *[A-Za-z%°]": 'Put a number with its unit in quotation marks, as in "70 degC".',
        r"=\s*(True|False|TRUE|FALSE)": "Write true and false in lower case.",
    }
    return next((f" {hint}" for pattern, hint in hints.items() if re.search(pattern, line)), "")
