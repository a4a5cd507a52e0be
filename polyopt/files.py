"""Write files so that nothing the user had is lost."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path

from polyopt.errors import InputError

Destination = str | os.PathLike[str]


def require_writable(paths: Iterable[Destination], overwrite: bool) -> None:
    for path in map(Path, paths):
        nearest = next(folder for folder in path.absolute().parents if folder.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise InputError(f"Cannot write {path}: {nearest} is not a writable folder. Choose another.")
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists. Write elsewhere, or ask to replace it (--overwrite, or overwrite=True).")


def write_texts(texts: Mapping[Destination, str], overwrite: bool) -> None:
    """Write each file whole or not at all."""
    require_writable(texts, overwrite)
    drafts = {path: Path(path).with_name(f".{Path(path).name}.{uuid.uuid4().hex}") for path in texts}
    try:
        for path, draft in drafts.items():
            draft.parent.mkdir(parents=True, exist_ok=True)
            draft.write_text(texts[path], encoding="utf-8")
        for path, draft in drafts.items():
            draft.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
