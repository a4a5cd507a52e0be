"""Open a CSV, TSV or xlsx file as rows of raw cells."""

from __future__ import annotations

import csv
import datetime
import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from polyopt.errors import InputError, suggest
from polyopt.runtime.files import decode, read_bytes
from polyopt.runtime.host import ignored_warnings

MOST_CELLS = 10_000_000
MOST_COLUMNS = 5_000
MOST_UNPACKED_BYTES = 500_000_000
MOST_TITLE_ROWS = 200

Cell = str | float  # "" if blank
Row = tuple[int, list[Cell]]  # with its number in the file


@dataclass
class Sheet:
    name: str
    place: str  # how messages name it
    rows: list[Row]  # without the empty ones
    delimiter: str = ""


def read_sheets(
    path: Path, wanted: str | None, encoding: str | None, merit: Callable[[list[Row]], Any], notes: list[str]
) -> list[Sheet]:
    """`merit` tells how much like a table some rows look, and so chooses the delimiter."""
    content = read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        return _workbook(path, content, wanted, notes)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV, without a password.")
    if wanted is not None:
        raise InputError(f"{path} is a text file, so it has no sheet {wanted!r}. Leave `sheet` out.")
    text = decode(content, path, encoding, notes)
    stated = re.match(r'"?sep=(.)"?[,;\t]*\r?\n', text, re.IGNORECASE)
    if stated:
        text = "\n" + text[stated.end() :]

    def merit_of(delimiter: str) -> Any:
        return merit(list(itertools.islice(_split(text, delimiter, path, strict=False), MOST_TITLE_ROWS)))

    delimiter = stated[1] if stated else max(",\t;|", key=merit_of)
    if text.count(delimiter) + text.count("\n") > MOST_CELLS:
        raise _too_large(str(path))
    return [Sheet(path.stem, str(path), _limited(_split(text, delimiter, path), str(path)), delimiter)]


def _split(text: str, delimiter: str, path: Path, strict: bool = True) -> Iterator[Row]:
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


def _limited(rows: Iterable[Row], place: str) -> list[Row]:
    kept, cells = [], 0
    for row in rows:
        cells += len(row[1])
        if cells > MOST_CELLS or (len(row[1]) > MOST_COLUMNS and set(row[1][MOST_COLUMNS:]) != {""}):
            raise _too_large(place)
        kept.append(row)
    return kept


def _too_large(place: str) -> InputError:
    return InputError(
        f"{place} is too large: a table may have {MOST_CELLS:,} cells and {MOST_COLUMNS:,} columns. Export fewer "
        "columns, or a longer sampling interval."
    )


def _workbook(path: Path, content: bytes, wanted: str | None, notes: list[str]) -> list[Sheet]:
    import openpyxl  # slow to import

    try:
        # openpyxl warns of styles and extensions that it does not know.
        with zipfile.ZipFile(io.BytesIO(content)) as archive, ignored_warnings():
            if sum(entry.file_size for entry in archive.infolist()) > MOST_UNPACKED_BYTES:
                raise _too_large(str(path))
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=flag) for flag in (True, False)
            )
            titles = _chosen(path, values.worksheets, wanted, notes)
            places = {title: f"{path}, sheet {title!r}" for title in titles}
            return [
                Sheet(t, place, _limited(_rows(values[t], formulas[t], place), place)) for t, place in places.items()
            ]
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib and openpyxl raise many kinds
        raise InputError(f"{path} is damaged, or is no xlsx workbook ({error}). Save it again as xlsx.") from error


def _chosen(path: Path, sheets: list[Any], wanted: str | None, notes: list[str]) -> list[str]:
    titles = [sheet.title for sheet in sheets]
    if wanted is None:
        hidden = [sheet.title for sheet in sheets if sheet.sheet_state != "visible"]
        notes += [f"{path}: left out the hidden sheet {title!r}." for title in hidden]
        return [title for title in titles if title not in hidden]
    named = [title for title in titles if title.strip().casefold() == wanted.strip().casefold()]
    if not named:
        raise InputError(f"{path} has no sheet {wanted!r}. {suggest(wanted, titles)}")
    return named[:1]


def _rows(values: Any, formulas: Any, place: str) -> Iterator[Row]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs state them wrongly
    for number, (row, sources) in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True), 1):
        for cell, source in zip(row, sources, strict=True):
            if cell.value is None and source.data_type == "f" and cell.data_type != "str":
                raise InputError(
                    f"{place}, cell {source.coordinate}: its formula has no stored value. Open the workbook in a "
                    "spreadsheet program and save it."
                )
        cells = [_cell(cell) for cell in row]
        if any(cell != "" for cell in cells):
            yield number, cells


def _cell(cell: Any) -> Cell:
    value = cell.value
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        # A cell that shows 12 % holds 0.12, whatever unit its header has.
        is_share = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
        return f"{100 * value:.14e}%" if is_share else float(value)
    return "" if value is None else str(value).strip()
