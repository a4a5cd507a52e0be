"""Find the tables in a sheet: their rows of data, and which experiment each belongs to."""

from __future__ import annotations

import itertools
import re
from dataclasses import dataclass, field, replace

from polyopt.errors import InputError, counted, listing
from polyopt.tables.cells import Cell, Row, Sheet
from polyopt.tables.header_rows import (
    RUN_TITLE,
    SPREAD,
    RawColumn,
    best_header,
    is_value,
    known_in,
    read_header,
    texts_of,
    with_names,
)
from polyopt.tables.header_units import tidy
from polyopt.tables.headers import EXPERIMENT, Headers
from polyopt.tables.numerals import is_flag, rough_value


@dataclass
class Table:
    rows: list[int]  # their numbers in the sheet
    columns: list[RawColumn]
    title: str = ""
    labels: list[str] = field(default_factory=list)  # each row's experiment, unless a column names it


def find_tables(sheet: Sheet, headers: Headers, notes: list[str]) -> list[Table]:
    """One for each kind of header. Blocks below or beside each other that have the same one are joined."""
    scan = _Scan(sheet, headers)
    blocks = [part for block in scan.blocks() for part in _side_by_side(block, headers)]
    if not blocks:
        raise InputError(f"{sheet.place} has no data below its column names.")
    for numbers, text in (
        (scan.skipped, "left out titles and remarks, in row {}"),
        (scan.foreign, "left out another table, in row {}"),
        (scan.short, "took the last cells as blank in row {}, which ends early"),
        (sorted(sheet.hidden & {n for block in blocks for n in block.rows}), "read the hidden row {} too"),
        (scan.restarts, "time starts again in row {}; if that is another run, add a column `experiment`"),
    ):
        if numbers:
            notes.append(f"{sheet.place}: {text.format(_ranges(numbers))}.")
    tables: dict[tuple[tuple[str, ...], ...], Table] = {}
    labels = _experiments(blocks, sheet, headers)
    if len(blocks) > 1 and not any(_column_of(EXPERIMENT, block, headers) for block in blocks):
        runs = list(dict.fromkeys(labels))
        taken = (
            f"the experiments {listing(map(repr, runs))}, whose titles set no conditions"
            if len(runs) > 1
            else "one experiment"
        )
        notes.append(f"{sheet.place}: took its {counted(len(blocks), 'block')} for {taken}.")
    for block, label in zip(blocks, labels, strict=True):
        key = tuple((column.header, column.unit, column.hint) for column in block.columns)
        table = tables.setdefault(key, Table([], [replace(column, cells=[]) for column in block.columns]))
        table.rows += block.rows
        table.labels += [label] * len(block.rows)
        for joined, column in zip(table.columns, block.columns, strict=True):
            joined.cells += column.cells
    return list(tables.values())


def _ranges(numbers: list[int]) -> str:
    runs = (
        [n for _, n in own] for _, own in itertools.groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0])
    )
    return listing(f"{own[0]} to {own[-1]}" if len(own) > 2 else ", ".join(map(str, own)) for own in runs)


class _Scan:
    """Goes down a sheet from each row of names to the next."""

    def __init__(self, sheet: Sheet, headers: Headers) -> None:
        self._sheet, self._headers, self._rows = sheet, headers, with_names(sheet.rows, headers)
        self.skipped, self.foreign, self.short, self.restarts = (list[int]() for _ in range(4))
        _, _, width, place = best_header(sheet.rows, headers)
        if headers.given and self._rows is sheet.rows:
            raise InputError(
                f"{sheet.place} has no row of data with {counted(len(headers.given), 'cell')}, as `names` has."
            )
        if not width:
            cure = "has no row of column names. Add one above the data, or give them in `names`"
            raise InputError(f"{sheet.place} {cure if sheet.rows else 'is empty'}.")
        self._best, self._names = -place, self._rows[-place][1]
        self._known = known_in(self._names, headers)

    def _is_header(self, place: int) -> bool:
        cells, time = self._rows[place][1], self._headers.time
        if place == self._best or cells == self._names:
            return True
        if any(map(is_value, cells)) or self._headers.given:
            return False
        known = known_in(cells, self._headers)
        is_above_data = any(any(map(is_value, own)) for _, own in self._rows[place + 1 : place + 4])
        return (
            len(known) > 1
            and (time in known) == (time in self._known)
            and is_above_data
            and (time in known or known == self._known)
        )

    def blocks(self) -> list[Table]:
        rows, heads, taken = self._rows, [], -1
        for place in filter(self._is_header, range(len(rows))):
            if place > taken:
                heads.append(read_header(self._sheet, rows, place, self._headers))
                taken = heads[-1][1][-1]
        titles = rows[: heads[0][1][0]]
        for number, cells in titles[-1:]:
            filled = [cell for cell in cells if cell != ""]
            if len(filled) > 1 and all(map(is_value, filled)) and number + 1 == rows[len(titles)][0]:
                raise InputError(
                    f"{self._sheet.place}, row {number}: there are data above the column names. Keep one table."
                )
        self.skipped += [number for number, _ in titles]
        blocks, ends = list[Table](), [places[0] for _, places in heads[1:]] + [len(rows)]
        for (columns, places), end in zip(heads, ends, strict=True):
            found, titles = self._below(columns, rows[places[-1] + 1 : end], titles[-5:])
            blocks += found
        return blocks

    def _below(self, columns: list[RawColumn], rows: list[Row], titles: list[Row]) -> tuple[list[Table], list[Row]]:
        """The blocks of data under one header; and the rows of text after them, which may be the next one's titles."""
        meanings = [self._headers.meaning(column.header) for column in columns]
        used = [i for i, meaning in enumerate(meanings) if meaning and not meaning.is_label]
        used = used or list(range(len(columns)))
        time = next((i for i in used if (meaning := meanings[i]) and meaning.name == self._headers.time), None)
        names_runs = any(meaning and meaning.label == EXPERIMENT for meaning in meanings)
        labels = None if 0 in used or columns[0].header.endswith(":") else {cells[0] for _, cells in rows}
        parts: list[tuple[str, list[Row]]] = [(_title(titles), [])]
        texts, is_foreign, before = list[Row](), False, 0
        for place, (number, cells) in enumerate(rows):
            own = [cells[i] for i in used if i < len(cells)]
            is_apart, before = bool(texts) or number > before + 1, number
            is_heading = place and is_apart and not any(map(is_value, cells))
            is_foreign |= bool(is_heading and sum(cell != "" and not is_flag(str(cell)) for cell in own) > 1)
            is_odd = any(_is_section(text) for _, text in texts[:3]) and not _is_plain(own, cells, columns)
            if is_foreign and any(map(is_value, cells)):
                self.foreign.append(number)
            elif is_foreign or is_odd or _is_remark(cells, own, columns, labels):
                texts.append((number, cells))
                self.skipped.append(number)
            else:
                if is_apart and not names_runs:
                    pair = [*(row for _, row in parts[-1][1][-1:]), cells]
                    times = [rough_value(row[time]) for row in pair if time is not None and time < len(row)]
                    is_earlier, title = len(times) == 2 and times[1] < times[0], _title(texts)
                    if RUN_TITLE.fullmatch(title) or (RUN_TITLE.search(title) and (is_earlier or len(pair) == 1)):
                        parts.append((title, []))
                    elif is_earlier and not any(meaning and meaning.is_label for meaning in meanings):
                        self.restarts.append(number)
                texts = []
                parts[-1][1].append((number, cells))
        return [self._table(columns, own, title) for title, own in parts if own], texts

    def _table(self, columns: list[RawColumn], rows: list[Row], title: str) -> Table:
        for number, cells in rows if self._sheet.delimiter else ():
            if len(cells) > len(columns) and any(cell != "" for cell in cells[len(columns) :]):
                raise InputError(
                    f"{self._sheet.place}, row {number} has more cells than there are column names. Name every column. "
                    "If commas are decimal marks too, save the file with semicolons or tabs."
                )
        named = max((i for i, column in enumerate(columns) if column.header), default=0) + 1
        self.short += [number for number, cells in rows if len(cells) < named and self._sheet.delimiter]
        unnamed = [RawColumn("")] * (max(len(cells) for _, cells in rows) - len(columns))
        filled = [
            replace(column, cells=[cells[i] if i < len(cells) else "" for _, cells in rows])
            for i, column in enumerate(columns + unnamed)
        ]
        return Table([n for n, _ in rows], [c for c in filled if c.header or any(own != "" for own in c.cells)], title)


def _is_remark(cells: list[Cell], own: list[Cell], columns: list[RawColumn], labels: set[Cell] | None) -> bool:
    """`own` are a row's cells in the model's columns. `labels` are those of the first column, if that holds text."""
    lead = next(cell for cell in cells if cell != "")
    if not isinstance(lead, str) or (lead[0].isdigit() and lead[-1].isdigit()) or is_value(lead):
        return False
    is_label = labels is not None and lead is cells[0]
    if lead.startswith("#") and not is_flag(lead):  # a label such as #1a, or a row that has been commented out
        return not (is_label and any(map(is_value, own)) and lead.lstrip("# ") not in (labels or ()))
    if lead.endswith(":"):
        return not (is_label and len(cells) == len(columns) and _is_plain(own, cells, columns))
    if set(cells) <= {"", "-", "[-]"}:
        return True
    is_alone = lead is cells[0] and sum(cell != "" for cell in cells) == 1 and not is_flag(lead)
    return is_alone and not (is_label and len(cells) > 1)


def _is_section(cells: list[Cell]) -> bool:
    """A heading of an instrument's export, below which anything may follow."""
    return bool(re.fullmatch(r".*:|\[.*\]", str(next(cell for cell in cells if cell != ""))))


def _is_plain(own: list[Cell], cells: list[Cell], columns: list[RawColumn]) -> bool:
    """Whether a row looks like the table's other rows."""
    is_narrow = not any(cell != "" for cell in cells[len(columns) :])
    return is_narrow and bool(own) and is_value(own[0]) and all(c == "" or is_value(c) or is_flag(str(c)) for c in own)


def _title(rows: list[Row]) -> str:
    """The last that names a run; or else the last."""
    texts = [" ".join(text for text in texts_of(cells) if text).rstrip(":") for _, cells in rows]
    return next((text for text in reversed(texts) if RUN_TITLE.search(text)), texts[-1] if texts else "")


def _side_by_side(block: Table, headers: Headers) -> list[Table]:
    """Where names come again to the right, each time with its own column of times, or under a title of its own."""
    labels = [m.label if (m := headers.meaning(column.header)) else None for column in block.columns]
    known = list(filter(None, labels))
    if len(set(known)) == len(known):
        return [block]
    starts = [i for i, label in enumerate(labels) if label == known[0]]
    repeated = [column for column, label in zip(block.columns, labels, strict=True) if label and known.count(label) > 1]
    if len(starts) > 1 and all(b - a > 1 for a, b in itertools.pairwise([*starts, len(labels)])):
        parts = [block.columns[a:b] for a, b in itertools.pairwise([0, *starts[1:], len(labels)])]
        titles = [next((column.group for column in part if column.group), "") for part in parts]
    elif all(column.group and not SPREAD.fullmatch(column.group) for column in repeated):
        titles = list(dict.fromkeys(column.group for column in repeated))
        parts = [[c for c in block.columns if c.group == title or c.group not in titles] for title in titles]
    else:
        return [block]
    return [Table(block.rows, part, title) for part, title in zip(parts, titles, strict=True)]


def _column_of(name: str | None, block: Table, headers: Headers) -> RawColumn | None:
    return next((c for c in block.columns if (meaning := headers.meaning(c.header)) and meaning.label == name), None)


def _experiments(blocks: list[Table], sheet: Sheet, headers: Headers) -> list[str]:
    """A block begins another if its title names another run, or if it has the same names and time starts again."""
    numbers, titles, reached = list[int](), list[str](), dict[frozenset[str], tuple[float, int]]()
    for block in blocks:
        names = frozenset(known_in([column.header for column in block.columns], headers))
        column = _column_of(headers.time, block, headers)
        times = [time for time in map(rough_value, column.cells if column else []) if time == time] or [float("nan")]
        is_titled = bool(titles and block.title != titles[-1] and RUN_TITLE.search(block.title))
        time, row = reached.get(names, (float("nan"), 0))
        starts_again = row >= block.rows[0] or (times[0] < time or times[0] == time == times[-1])
        if not titles or is_titled or starts_again:
            titles.append(block.title)
            reached = {}
        numbers.append(len(titles) - 1)
        reached[names] = times[-1], block.rows[-1]
    if len(titles) == 1:
        return [sheet.name] * len(blocks)
    are_apt = all(titles) and len(set(titles)) == len(titles)
    return [tidy(titles[i]) if are_apt else f"{sheet.name}, block {i + 1}" for i in numbers]
