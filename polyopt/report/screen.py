"""A report's findings on one screen of a terminal, verdict first."""

from __future__ import annotations

import re
import textwrap
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from polyopt.errors import counted
from polyopt.report.page import Section
from polyopt.report.tables import Shown

LINES, WIDTH = 23, 100  # the prompt takes the 24th line
FEWEST_ROWS = 3
MOST_NOTES = 5


def screen(sections: Sequence[Section], notes: Sequence[str], page: Path) -> str:
    """The tables give way to fit. The warnings never do."""
    (main, *others), more = sections, list[str]()
    for section in others:
        for part in section.parts:
            more += [f"{section.title}: {(part.facts + part.paragraphs + ['see the report.'])[0]}"]
            more += [f"Warning: {warning}" for warning in part.warnings]
    warned = {warning for section in sections for part in section.parts for warning in part.warnings}
    notes = [note for note in notes if note not in warned]
    more += [f"Note: {note}" for note in notes[:MOST_NOTES]]
    if len(notes) > MOST_NOTES:
        more.append(f"The report has {counted(len(notes) - MOST_NOTES, 'more note')}.")
    part = main.parts[0]
    head = _wrapped([part.verdict, *(f"Warning: {warning}" for warning in part.warnings)])
    head += ["", *_wrapped(part.main_facts)] if part.main_facts else []
    tail = ["", *_wrapped(more), f"Wrote {page}"]
    body, waiting = list[str](), [table for table in part.tables if table.is_main]
    room = LINES - len(head) - len(tail)
    while waiting:
        spare = room - len(body) - 3 - (len(waiting) > 1)  # for a blank, the caption, the header and what is left out
        if body and spare < waiting[0].length:
            break
        table = waiting.pop(0)
        rows = table.length if table.length <= spare else max(spare, FEWEST_ROWS)
        body += ["", *_lines(table, rows)]
    if waiting:
        body += _wrapped(
            ["In the report: " + "; ".join(f"{t.caption} ({counted(t.length, 'row')})" for t in waiting) + "."]
        )
    return "\n".join([*head, *body, *tail])


def _wrapped(sentences: Sequence[str]) -> list[str]:
    wrapper = textwrap.TextWrapper(WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)
    return [line for text in sentences for line in wrapper.wrap(_printable(text))]


def _printable(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def _width(text: str) -> int:
    """A Chinese character takes two columns."""
    return sum(1 + (unicodedata.east_asian_width(character) in ("W", "F")) for character in text)


def _lines(table: Shown, most: int) -> list[str]:
    rows = [[_printable(cell) for cell in row] for row in [table.columns, *table.rows[:most]]]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    count = len(widths)
    while count > 2 and sum(widths[:count]) + 2 * (count - 1) > WIDTH and table.columns[count - 1] != "note":
        if table.columns[count - 1] == "meaning" and (room := WIDTH - sum(widths[: count - 1]) - 2 * (count - 1)) > 20:
            for row in rows:
                row[count - 1] = textwrap.shorten(row[count - 1], room, placeholder="...")
            break
        count -= 1
    cut = [f"the first {most} of {table.length:,} rows"] if most < table.length else []
    cut += [f"{count} of {len(widths)} columns"] if set(table.columns[count:]) - {"meaning"} else []
    lines = [table.caption + (f" ({', and '.join(cut)})" if cut else "") + ":"]
    for row in rows:
        gaps = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
        cells = [
            cell + gap if is_text else gap + cell for cell, gap, is_text in zip(row, gaps, table.is_text, strict=True)
        ]
        lines.append("  ".join(cells[:count]).rstrip())
    return lines
