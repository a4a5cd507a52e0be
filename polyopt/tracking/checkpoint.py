"""A tracker's memory as JSON; docs/how-to/tracking.md describes the format."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from polyopt.errors import InputError
from polyopt.runtime.files import Destination, decode, read_bytes, write_texts

FORMAT = 1
KIND = "polyopt tracker"
MOST_BYTES = 2_000_000_000


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {"shape": value.shape, "array": [x if np.isfinite(x) else None for x in value.ravel().tolist()]}
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(type(value))


def _decode(entry: dict[str, Any]) -> Any:
    return (
        np.array(entry["array"], dtype=float).reshape(entry["shape"]) if entry.keys() == {"shape", "array"} else entry
    )


def _checksum(content: dict[str, Any]) -> str:
    """Of the values, so that a change of layout or line ends does no harm."""
    return hashlib.sha256(json.dumps(content, default=_encode, sort_keys=True).encode()).hexdigest()


def read(path: Destination) -> dict[str, Any]:
    try:
        content = json.loads(decode(read_bytes(Path(path), MOST_BYTES), Path(path)), object_hook=_decode)
    except (ValueError, TypeError, RecursionError, OverflowError) as error:
        raise InputError(f"{path} is not a tracker's checkpoint, or is damaged: {error}.") from error
    if not isinstance(content, dict) or content.get("kind") != KIND:
        raise InputError(f"{path} is not a tracker's checkpoint.")
    if content.get("format") != FORMAT:
        raise InputError(
            f"{path} has format {content.get('format')}, but this polyopt reads {FORMAT}. Upgrade polyopt."
        )
    if content.pop("checksum", None) != _checksum(content):
        raise InputError(f"{path} is damaged: it has changed since it was saved. Use an earlier copy.")
    return content


def write(path: Destination, content: dict[str, Any], overwrite: bool) -> None:
    content = {"kind": KIND, "format": FORMAT, **content}
    write_texts({path: json.dumps(content | {"checksum": _checksum(content)}, default=_encode) + "\n"}, overwrite)
