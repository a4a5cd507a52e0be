"""A sheet as rows of raw cells, and the limits on its size."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

from polyopt.errors import InputError

MOST_CELLS = 10_000_000
MOST_COLUMNS = 5_000
MOST_TITLE_ROWS = 500

Cell = str | float  # "" if blank
Row = tuple[int, list[Cell]]  # with its number in the file


@dataclass
class Sheet:
    name: str
    place: str  # how messages name it
    rows: list[Row]  # without the empty ones
    delimiter: str = ""
    spans: dict[tuple[int, int], Cell] = field(default_factory=dict)  # what merged cells show, by row and column
    hidden: set[int] = field(default_factory=set)  # rows


def limited(rows: Iterable[Row], place: str) -> list[Row]:
    kept, cells = [], 0
    for row in rows:
        cells += len(row[1])
        if cells > MOST_CELLS or (len(row[1]) > MOST_COLUMNS and set(row[1][MOST_COLUMNS:]) != {""}):
            raise too_large(place)
        kept.append(row)
    return kept


def too_large(place: str) -> InputError:
    return InputError(
        f"{place} is too large: a table may have {MOST_CELLS:,} cells and {MOST_COLUMNS:,} columns. Export fewer "
        "columns, or a longer sampling interval."
    )
