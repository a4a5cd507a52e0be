"""Read files however they were saved, and write them so that nothing the user had is lost."""

from __future__ import annotations

import codecs
import contextlib
import itertools
import os
import re
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from polyopt.errors import InputError, suggest

Destination = str | os.PathLike[str]
MOST_BYTES = 200_000_000
# UTF-32's marks begin like UTF-16's, so they come first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}


def read_bytes(path: Path, most: int = MOST_BYTES) -> bytes:
    try:
        if path.stat().st_size <= most:
            with path.open("rb") as file:
                if len(content := file.read(most + 1)) <= most:
                    return content
    except FileNotFoundError as error:
        near = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        hint = suggest(path.name, near) if near else "Check the folder."
        raise InputError(f"There is no file {path}. {hint}") from error
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from error
    raise InputError(f"{path} is larger than {most / 1e6:g} MB, the limit for such a file. Keep only what is needed.")


def decode(content: bytes, path: Path, encoding: str | None = None, notes: list[str] | None = None) -> str:
    """By its byte-order mark; or as UTF-8, UTF-16 or, failing those, Windows-1252."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), encoding)
    if encoding is None and content[:200].count(0) > len(content[:200]) / 4:
        encoding = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding:
            raise InputError(f"{path} is not text in the encoding {encoding}. Save it as UTF-8.") from error
        # Byte by byte, since a file that two programs have written may mix both.
        text = content.decode(errors="surrogateescape").translate(_WINDOWS)
        if notes is not None:
            notes.append(
                f"{path}: read as Windows-1252, since it is not UTF-8. If letters look wrong, save it as UTF-8."
            )
    except (LookupError, ValueError) as error:
        raise InputError(f"There is no encoding {encoding!r}. Name one such as 'cp1250' or 'shift-jis'.") from error
    if len(re.findall("[\x01-\x08\x0e-\x19]", text[:5000])) > 5:
        raise InputError(f"{path} is not a text file. Save it as text, in UTF-8.")
    return text.lstrip("\ufeff").replace("\0", "").rstrip("\x1a")


def require_writable(paths: Iterable[Destination], overwrite: bool) -> None:
    for path in map(Path, paths):
        nearest = next(folder for folder in path.absolute().parents if os.path.exists(folder))
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise InputError(f"Cannot write {path}: {nearest} is not a writable folder. Choose another.")
        if os.path.isdir(path) and overwrite:
            raise InputError(f"Cannot write {path}: it is a folder. Choose another place.")
        if os.path.exists(path) and not overwrite:
            raise InputError(f"{path} exists. Write elsewhere, or ask to replace it (--overwrite, or overwrite=True).")


@contextlib.contextmanager
def result_folder(chosen: Path | None, usual: Path, overwrite: bool) -> Iterator[Path]:
    """The chosen one; or else a new one, like `usual` or `usual-2`, which goes again if it stays empty."""
    if chosen is not None or overwrite:
        yield usual if chosen is None else chosen
        return
    for number in itertools.count(1):
        folder = usual.with_name(f"{usual.name}-{number}") if number > 1 else usual
        try:
            folder.mkdir()  # at once, or two runs might take the same
        except FileExistsError:
            continue
        except OSError:
            folder = Path(tempfile.mkdtemp(prefix="polyopt-"))
        break
    try:
        yield folder
    finally:
        with contextlib.suppress(OSError):
            folder.rmdir()


def write_texts(texts: Mapping[Destination, str | bytes], overwrite: bool) -> None:
    """Write each file whole or not at all."""
    require_writable(texts, overwrite)
    drafts = {path: Path(path).with_name(f".{Path(path).name}.{uuid.uuid4().hex}") for path in texts}
    try:
        for path, draft in drafts.items():
            draft.parent.mkdir(parents=True, exist_ok=True)
            text = texts[path]
            with draft.open("wb") as file:
                file.write(text if isinstance(text, bytes) else text.encode(errors="backslashreplace"))
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            draft.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()
