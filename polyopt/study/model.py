"""A study's model: a built-in one, or the user's own Python file."""

from __future__ import annotations

import inspect
import runpy
import sys
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from polyopt.errors import InputError, PolyoptError, suggest
from polyopt.process.process import Process
from polyopt.runtime.files import read_bytes
from polyopt.runtime.options import build


def from_file(file: Path, name: str, options: Mapping[str, Any], key: str) -> Process:
    """`name` is a Pyomo block or a Process in the file, or a function of the options that returns one."""
    read_bytes(file)
    sys.path.insert(0, folder := str(file.resolve().parent))  # as for a script, so that it can import its neighbours
    try:
        names = runpy.run_path(str(file), run_name="polyopt_model")
        if name not in names:
            public = [own for own in names if not own.startswith("_")]
            raise InputError(f"{key}.object: {file} defines nothing named {name!r}. {suggest(name, public)}")
        is_maker = inspect.isfunction(names[name])
        if options and not is_maker:
            raise InputError(f"{key}.options: {name!r} in {file} is no function, so it takes no options.")
        model = build(names[name], options, f"{key}.options") if is_maker else names[name]
    except PolyoptError:
        raise
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(file)]
        line = lines[-1] if lines else getattr(error, "lineno", "?")
        raise InputError(f"{file}, line {line}: {type(error).__name__}: {error}. Correct the model's file.") from error
    finally:
        sys.path.remove(folder)
    return model if isinstance(model, Process) else Process(model)
