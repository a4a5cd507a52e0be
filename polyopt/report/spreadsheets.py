"""A report's tables as CSV files or as a workbook. Text stays text, and never becomes a formula."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

Record = Mapping[str, Any]
MOST_SHEET_ROWS = 1_048_575
_NOT_TABLES = ("settings", "conditions", "experiments", "meanings", "members", "pose", "fit")


def named_tables(sections: Sequence[Record]) -> dict[str, Record]:
    """Every table of the sections, under a name that suits a file and a sheet."""
    named: dict[str, Record] = {}
    for section in sections:
        for label, table in (entry for item in section["items"] for entry in _tables(item, section["title"])):
            name = stem = re.sub(r"\W+", "_", label.lower()).strip("_")[:26] or "table"
            while name in named:
                name = f"{stem}_{len(named) + 1}" if name == stem else name + "_"
            if table["rows"]:
                named[name] = table
    return named


def _tables(record: Record, label: str) -> Iterator[tuple[str, Record]]:
    if isinstance(record.get("rows"), list):
        yield label, record
    if ensemble := record.get("members", {}).get("ensemble"):
        yield "ensemble", ensemble["value"]
    for key, value in record.items():
        if key == "covariance" and isinstance(value, list):
            names = record["covariance_names"]
            yield key, {"columns": ["name", *names], "rows": [[n, *row] for n, row in zip(names, value, strict=True)]}
        elif isinstance(value, Mapping) and key not in _NOT_TABLES:
            yield from _tables(value, key)


def as_csv(table: Record) -> bytes:
    """With a byte-order mark, without which Excel assumes a code page."""
    text = io.StringIO()
    csv.writer(text).writerows(
        [f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[-=+@].", cell, re.DOTALL) else cell for cell in row]
        for row in [table["columns"], *table["rows"]]
    )
    return text.getvalue().encode("utf-8-sig", errors="backslashreplace")


def as_workbook(tables: Mapping[str, Record]) -> bytes:
    import openpyxl  # slow to import
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    book, content = openpyxl.Workbook(write_only=True), io.BytesIO()

    def cell(sheet: Any, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
        text.data_type = "s"
        return text

    for name, table in (tables or {"empty": {"columns": [], "rows": []}}).items():
        for part, first in enumerate(range(0, max(len(table["rows"]), 1), MOST_SHEET_ROWS)):
            sheet = book.create_sheet(name + "+" * part)
            sheet.freeze_panes = "A2"
            for row in [table["columns"], *table["rows"][first : first + MOST_SHEET_ROWS]]:
                sheet.append([cell(sheet, value) for value in row])
    book.save(content)
    return content.getvalue()
