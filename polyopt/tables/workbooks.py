"""Open an xlsx file as sheets of raw cells."""

from __future__ import annotations

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from polyopt.errors import InputError, suggest
from polyopt.runtime.host import ignored_warnings
from polyopt.tables.cells import MOST_CELLS, MOST_COLUMNS, Cell, Row, Sheet, limited, too_large
from polyopt.tables.spelling import is_usual

MOST_UNPACKED_BYTES = 500_000_000


def read_workbook(path: Path, content: bytes, wanted: str | None, notes: list[str]) -> list[Sheet]:
    import openpyxl  # slow to import

    try:
        # openpyxl warns of styles and extensions that it does not know.
        with zipfile.ZipFile(io.BytesIO(content)) as archive, ignored_warnings():
            if sum(entry.file_size for entry in archive.infolist()) > MOST_UNPACKED_BYTES:
                raise too_large(str(path))
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=flag) for flag in (True, False)
            )
            titles = _chosen(path, values.worksheets, wanted, notes)
            places = {title: f"{path}, sheet {title!r}" for title in titles}
            return [
                _with_form(Sheet(t, place, limited(_rows(values[t], formulas[t], place), place)), archive)
                for t, place in places.items()
            ]
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib and openpyxl raise many kinds
        raise InputError(f"{path} is damaged, or is no xlsx workbook ({error}). Save it again as xlsx.") from error


def _with_form(sheet: Sheet, archive: zipfile.ZipFile) -> Sheet:
    """With its merged cells and hidden rows, which openpyxl does not give when it streams."""
    from openpyxl.utils import range_boundaries

    book, links = (
        ElementTree.fromstring(archive.read(f"xl/{own}")) for own in ("workbook.xml", "_rels/workbook.xml.rels")
    )
    entry = next(own for own in book.iterfind("{*}sheets/{*}sheet") if own.get("name") == sheet.name)
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    target = next(own.get("Target", "") for own in links if own.get("Id") == link)
    content = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    for row in re.finditer(rb"""<(?:\w+:)?row (?=[^>]*hidden=["'](?:1|true))[^>]*?\br=["'](\d+)""", content):
        sheet.hidden.add(int(row[1]))
    rows = dict(sheet.rows)
    for merged in re.finditer(rb"""<(?:\w+:)?mergeCell ref=["']([A-Z]+\d+:[A-Z]+\d+)""", content):
        left, top, right, _ = (own or 1 for own in range_boundaries(merged[1].decode()))
        if left <= len(rows.get(top, ())) and len(sheet.spans) < MOST_CELLS // 10:
            sheet.spans |= {(top, place): rows[top][left - 1] for place in range(left - 1, min(right, MOST_COLUMNS))}
    return sheet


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
    if isinstance(value, datetime.time) and cell.number_format in ("h:mm", "hh:mm") and not value.second:
        return f"{value:%H:%M}"  # as it was typed, since the header may say that these are minutes and seconds
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        # A cell that shows 12 % holds 0.12, whatever unit its header has.
        is_share = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
        shown = re.fullmatch(r'[#0.,E+]+(?:\\? )*"([^"]+)"', cell.number_format or "")
        if shown and is_usual(shown[1]):
            return f"{value:.15e} {shown[1].strip()}"
        return f"{100 * value:.14e}%" if is_share else float(value)
    return "" if value is None else str(value).strip()
