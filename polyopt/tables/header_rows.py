"""Find a table's row of names, and join it with the rows around it that hold units, groups and more names."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from polyopt.tables.cells import MOST_TITLE_ROWS, Cell, Row, Sheet
from polyopt.tables.header_units import Split, bare_unit, fits, looser_splits, split_unit, tidy
from polyopt.tables.headers import Headers
from polyopt.tables.numerals import is_flag, is_number, split_error
from polyopt.tables.spelling import is_usual
from polyopt.tables.timestamps import is_clock_format, is_timestamp
from polyopt.tables.units import is_unit

_RUN_WORD = r"(?i:run|exp(?:eriment|t)?|batch|trial|lot|versuch|essai|sample|probe)"
RUN_TITLE = re.compile(
    rf"(?<!\w){_RUN_WORD}\.? ?(?i:no\.?|name|id)?[ :#_-]*(?:[A-Z]{{0,4}}-?\d[\w./-]*|[A-Z]{{1,3}}\b)"
)
SPREAD = re.compile(r"(?i)s\.?d\.?|st(d|andard)?\.? ?(dev(iation)?|err(or)?)\.?|std|sigma|\u03c3|±|\+/-|err(or)?")
_SIGNAL = re.compile(r"(?i)(?:sig|signal|column|col)\.? ?(\d+) ?[:=]?\s*(.*)")
Merit = tuple[float, bool, int, int]


@dataclass
class RawColumn:
    header: str
    unit: str = ""  # from a row of units
    hint: str = ""  # a unit in a title above it, which counts if it fits
    group: str = ""  # any other text in its header
    cells: list[Cell] = field(default_factory=list)


def is_value(cell: Cell) -> bool:
    return cell != "" and (is_number(cell) or is_timestamp(cell) or split_error(cell)[1] != "")


def texts_of(cells: list[Cell]) -> list[str]:
    texts = [tidy(cell) for cell in cells]
    return [texts[0].lstrip("# "), *texts[1:]]


def known_in(cells: list[Cell], headers: Headers) -> set[str]:
    texts = [text for cell, text in zip(cells, texts_of(cells), strict=True) if text and not is_value(cell)]
    return {meaning.label for meaning in map(headers.meaning, texts) if meaning}


def best_header(rows: list[Row], headers: Headers) -> Merit:
    """Of the row with most known names: their count, whether data of its width follow, that width, and -its place."""
    rows = with_names(rows[:MOST_TITLE_ROWS], headers)
    merits: list[Merit] = [(0, False, 0, 0)]
    values = [sum(map(is_value, cells)) for _, cells in rows]
    for i, (_, cells) in enumerate(rows):
        texts = [tidy(cell) for cell in cells if cell != ""]
        if 2 * values[i] > len(texts) + 1 or all(map(is_flag, texts)):
            continue
        known = len(known_in(cells, headers))
        below = next(
            (j for j in range(i + 1, min(i + 4, len(rows))) if values[j] and not str(rows[j][1][0]).endswith(":")), None
        )
        filled = 0 if below is None else sum(cell != "" for cell in rows[below][1])
        is_above_data = (
            below is not None and 2 * values[below] >= filled > 0 and len(texts) >= max(filled - 1, min(filled, 2))
        )
        if known > 1 or (
            not values[i] and (known or (is_above_data and (not texts[0].endswith(":") or len(texts) > 2)))
        ):
            merits.append((known - 0.5 * bool(values[i]), is_above_data and filled > 1, len(texts), -i))
    return max(merits)


def with_names(rows: list[Row], headers: Headers) -> list[Row]:
    """With a row of names above the data, where the user has given them, or the titles list them one by one."""
    names, is_listed = list(headers.given), not headers.given
    for _, cells in rows[:MOST_TITLE_ROWS] if is_listed else ():
        match = _SIGNAL.fullmatch(" ".join(tidy(cell) for cell in cells if cell != ""))
        if match and match[1] == str(len(names) + 1) and match[2]:
            names.append(match[2])
    for i, (number, cells) in enumerate(rows[:MOST_TITLE_ROWS] if len(names) > is_listed else ()):
        filled, values = [cell for cell in cells if cell != ""], sum(map(is_value, cells))
        is_wide = len(cells) >= len(names) and not any(cell != "" for cell in cells[len(names) :])
        is_data = values == len(names) if is_listed else 2 * values > len(filled) or 0 < values == len(filled) - 1
        if is_wide and is_data and not str(cells[0]).endswith(":"):
            rest = rows[i:]
            if is_listed:  # TA Instruments marks a change of segment by a row whose time is -1, -2 or -3
                rest = [(n, ["# marker"] if re.fullmatch(r"-[1-3]([.,]0*)?", str(own[0])) else own) for n, own in rest]
            return [*rows[:i], (number, [*names]), *rest]
    return rows


def read_header(sheet: Sheet, rows: list[Row], place: int, headers: Headers) -> tuple[list[RawColumn], range]:
    """The columns of the row of names at a place in `rows`, and the places of all rows that make up that header."""
    names, first, last = texts_of(rows[place][1]), place, place
    units: list[str] = []
    layers = [rows[place]]
    while last + 1 < len(rows) and last < place + 2:
        row = rows[last + 1]
        pairs = zip(names, texts_of(row[1]), strict=False)
        goes_on = _is_text(row[1]) and any(
            b[:1].isalpha() and not is_unit(b) and headers.meaning(f"{a} {b}") for a, b in pairs
        )
        if not (units or goes_on) and (found := _units(_merged(row, sheet), [names, texts_of(layers[-1][1])], headers)):
            units = found
        elif len(layers) == 1 and (goes_on or _completes(row[1], names, headers)):
            layers.append(row)
        else:
            break
        last += 1
    if place and rows[place][0] - rows[place - 1][0] <= 1 and _is_text(above := rows[place - 1][1]):
        if not units and (found := _units(_merged(rows[place - 1], sheet), [names], headers, is_above=True)):
            units, first = found, place - 1
        elif not str(above[0]).startswith("#") and not str(above[0]).endswith(":"):
            layers.insert(0, rows[place - 1])
    own = layers.index(rows[place])
    width = max(len(cells) for _, cells in layers[own:])
    stacks = zip(*(_spread(row, width, sheet) for row in layers), strict=True)
    columns = [_column(stack, own, headers) for stack in stacks]
    for column, unit in zip(columns, units, strict=False):
        column.unit = unit
    return columns, range(first, last + 1)


def _merged(row: Row, sheet: Sheet) -> list[Cell]:
    """With each merged cell in all its columns."""
    number, cells = row
    width = max([len(cells), *(place + 1 for own, place in sheet.spans if own == number)])
    return [sheet.spans.get((number, i), cell) for i, cell in enumerate(cells + [""] * (width - len(cells)))]


def _is_text(cells: list[Cell]) -> bool:
    return not any(map(is_value, cells))


def _units(cells: list[Cell], layers: list[list[str]], headers: Headers, is_above: bool = False) -> list[str] | None:
    """None unless the row holds units. Any letter is some unit, so a column of the model's must have one."""
    texts = texts_of(cells)
    if any(is_value(cell) and text != "1" for cell, text in zip(cells, texts, strict=True)):
        return None
    units = ["" if unit == "1" or is_flag(unit) else unit for unit in map(bare_unit, texts)]
    telling = []
    for i, unit in enumerate(units):
        meanings = [headers.meaning(names[i]) for names in layers if i < len(names)]
        is_used = any(m and not m.is_label for m in meanings) or (not headers.has_model and "1" not in texts)
        if unit and (is_used or texts[i].startswith("[")):
            is_name = headers.meaning(unit) is not None and not is_usual(unit)
            telling.append(is_clock_format(unit) or ((is_usual if is_above else is_unit)(unit) and not is_name))
    return units if telling and (all if is_above else any)(telling) else None


def _completes(cells: list[Cell], names: list[str], headers: Headers) -> bool:
    """Whether a row below the names is a second row of them."""
    texts = texts_of(cells)
    filled = [i for i, text in enumerate(texts) if text and not is_flag(text)]
    under = [headers.meaning(names[i]) if i < len(names) else None for i in filled]
    is_label = any(meaning and meaning.is_label for meaning in under) and not known_in(cells, headers)
    return _is_text(cells) and not is_label and filled not in ([], [0]) and texts != names


def _spread(row: Row, width: int, sheet: Sheet) -> list[tuple[str, str]]:
    """For each column the text in a row, and where there is none, the last one to its left. A merged cell fills all."""
    texts = (texts_of(_merged(row, sheet)) + [""] * width)[:width]
    spread, last = [], ""
    for text in texts:
        last = text or last
        spread.append((text, last))
    return spread


def _column(stack: tuple[tuple[str, str], ...], own: int, headers: Headers) -> RawColumn:
    """From its texts in each row of the header, of which the row of names is at `own`."""
    texts = [text for text, _ in stack]
    deepest = next((text for text in reversed(texts[own:]) if text), "")
    is_part = bool(SPREAD.fullmatch(split_unit(deepest)[0]) or RUN_TITLE.search(deepest))
    lenders = [text or (left if is_part else "") for text, left in stack]
    whole = " ".join(filter(None, texts))
    joint = headers.meaning(whole)  # and not by chance, as A above T makes At
    is_one = joint and (headers.is_mapped(whole) or joint.is_sigma or joint.unit == bare_unit(deepest) != "")
    candidates = [whole if is_one else "", *reversed(lenders[own:]), *(lenders[:own] if is_part or not deepest else ())]
    header = next((text for text in candidates if text and headers.meaning(text)), deepest)
    meaning = headers.meaning(header)
    others = [(text or left, bool(text)) for text, left in stack if (text or left) not in ("", header) and deepest]
    if meaning is None or (header == whole and is_one):
        return RawColumn(header if headers.has_model or len(stack) - own < 2 else " ".join(filter(None, texts[own:])))
    if header != deepest and SPREAD.fullmatch(split_unit(deepest)[0]):
        return RawColumn(f"sigma({meaning.name})", split_unit(deepest)[1] or meaning.unit)
    target = headers.model_unit(meaning.name)
    hints = [
        unit
        for text, is_own in reversed(others)
        for unit in (split_unit(text)[1], bare_unit(text), *(s.unit for s in looser_splits(text) if s.is_marked))
        if unit and fits(Split("", unit, False), target) and (is_own or target != "-")
    ]
    group = next((text for text, _ in reversed(others) if not hints or hints[0] not in text), "")
    return RawColumn(header, hint=hints[0] if hints else "", group=group)
