"""Open a file as rows of raw cells."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from polyopt.errors import InputError
from polyopt.runtime.files import decode, read_bytes
from polyopt.tables import cells as limits
from polyopt.tables.aligned import split_at_spaces
from polyopt.tables.cells import MOST_TITLE_ROWS, Cell, Row, Sheet, limited, too_large
from polyopt.tables.workbooks import read_workbook


def read_sheets(
    path: Path, wanted: str | None, encoding: str | None, merit: Callable[[list[Row]], Any], notes: list[str]
) -> list[Sheet]:
    """`merit` tells how much like a table some rows look, and so chooses the delimiter."""
    content = read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        return read_workbook(path, content, wanted, notes)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV, without a password.")
    if wanted is not None:
        raise InputError(f"{path} is a text file, so it has no sheet {wanted!r}. Leave `sheet` out.")
    text = decode(content, path, encoding, notes)
    stated = re.match(r'"?sep=(.)"?[,;\t]*\r?\n', text, re.IGNORECASE)
    if stated:
        text = "\n" + text[stated.end() :]

    head = "".join(itertools.islice(io.StringIO(text, newline=""), 4 * MOST_TITLE_ROWS))

    def merit_of(delimiter: str) -> Any:
        return merit(list(itertools.islice(_split(head, delimiter, path, strict=False), MOST_TITLE_ROWS)))

    delimiter = stated[1] if stated else max(",\t;| ", key=merit_of)
    gaps = sum(1 for _ in re.finditer(" +", text)) if delimiter == " " else text.count(delimiter)
    if gaps + text.count("\n") > limits.MOST_CELLS:
        raise too_large(str(path))
    return [Sheet(path.stem, str(path), limited(_split(text, delimiter, path), str(path)), delimiter)]


def _split(text: str, delimiter: str, path: Path, strict: bool = True) -> Iterator[Row]:
    if delimiter == " ":
        yield from split_at_spaces(text, path if strict else None)
        return
    lines, ended = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True), 0
    try:
        for cells in lines:
            stripped: list[Cell] = list(map(str.strip, cells))
            # An unclosed quote swallows the rows after it.
            if strict and lines.line_num > ended + 1 and any(re.search(rf"\n.*\d[{delimiter}]-?\d", c) for c in cells):
                raise InputError(f"{path}, row {ended + 1}: a quotation mark is not closed. Close or remove it.")
            if any(stripped):
                yield ended + 1, stripped
            ended = lines.line_num
    except csv.Error as error:
        if strict:
            raise InputError(f"{path}, row {ended + 1}: {error}. Check its quotation marks.") from error
