"""Keep what is slow to compile, between runs. A missing, stale or damaged entry is made again."""

from __future__ import annotations

import contextlib
import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import TypeVar

import platformdirs

from polyopt.errors import InputError
from polyopt.runtime.files import write_texts

MOST_BYTES = 200_000_000  # in all entries; those used longest ago go first
SUFFIX = ".compiled"
Value = TypeVar("Value")


def remembered(inputs: bytes, make: Callable[[], Value]) -> Value:
    """What `make` returns. That must follow from `inputs`, and from the code of polyopt and its libraries, alone."""
    folder = _folder()
    if folder is None:
        return make()
    key = hashlib.sha256(_code() + inputs).hexdigest()
    path = folder / f"{key}{SUFFIX}"
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if content[:32] == _seal(key, content[32:]):
            path.touch()
            return pickle.loads(content[32:])
    value = make()
    with contextlib.suppress(OSError, InputError):
        content = pickle.dumps(value)
        write_texts({path: _seal(key, content) + content}, overwrite=True)
        _prune(folder)
    return value


def _seal(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _folder() -> Path | None:
    """A pickle can run code, so a folder that others may write to is not used."""
    if not (name := os.environ.get("POLYOPT_CACHE", platformdirs.user_cache_dir("polyopt", appauthor=False))):
        return None
    try:
        (folder := Path(name)).mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    is_private = not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
    return folder if is_private else None


@cache
def _code() -> bytes:
    digest = hashlib.sha256(repr([sys.version, *map(metadata.version, ("casadi", "numpy", "pyomo"))]).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.digest()


def _prune(folder: Path) -> None:
    kept = 0
    for entry in sorted(folder.glob(f"*{SUFFIX}"), key=lambda entry: -entry.stat().st_mtime):
        kept += entry.stat().st_size
        if kept > MOST_BYTES:
            entry.unlink()
