"""Deal with what stands among the data but is none: summary rows, and columns of qualities or of units."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace

from polyopt.errors import InputError, counted, listing
from polyopt.tables.cells import Cell
from polyopt.tables.choices import Choices
from polyopt.tables.header_rows import RawColumn, is_value
from polyopt.tables.header_units import tidy
from polyopt.tables.headers import NAME, UNIT
from polyopt.tables.layout import Table
from polyopt.tables.numerals import is_flag, rough_value
from polyopt.tables.spelling import is_usual

_SUMMARY = re.compile(
    r"(?i)((grand |sub)?totals?|sum(me)?|mean|average|avg|median|mittelwert|moyenne|% ?rsd|rsd ?\(?%?\)?|cv ?\(?%\)?|"
    r"variance|st(d|andard)\.? ?dev(iation)?)\.?( value)?( ?\(?n ?= ?\d+\)?| of \d+| ?(±|\+/-) ?\w+)?:?"
)
# On their own, these may be names.
_BESIDE_SUMMARIES = re.compile(r"(?i)(min(imum)?|max(imum)?|count|n|range|cv|se|sem|s\.?d|std|stdev|sigma)\.?:?")
_REMARKS = re.compile(r"(?i)comments?|notes?|remarks?|bemerkung(en)?")
_UNITS = re.compile(r"(?i)(?:(.+?)[ _.:])?(?:units?|uom|einheit)")
_QUALITY = re.compile(r"(?i)(?:(.+?)[ _.:]\(?)?(?:quality|qualität|status|flag|qc|valid)\)?(?:[ _]?(?:code|flag))?")
_GOOD = re.compile(r"(?i)|good\b.*|good_.*|ok(ay)?|valid|pass(ed)?|normal|gut|final|approved|-")
_BAD = re.compile(r"(?i)(bad|uncertain)_.*|fail(ed)?|suspect|reject(ed)?|outlier|exclude[d]?|not ok|nok|schlecht")
OPC_GOOD = 192  # and above


def without_summaries(table: Table, choices: Choices, place: str) -> Table:
    """Such as the mean and the standard deviation below a list of results."""
    words: dict[int, str] = {}
    for column in table.columns:
        meaning = choices.headers.meaning(column.header)
        if (meaning and meaning.is_layout and meaning.name in (NAME, UNIT)) or _REMARKS.fullmatch(column.header):
            continue
        texts = {cell for cell in set(column.cells) if isinstance(cell, str) and not cell[:1].isdigit()}
        sure, maybe = ({text for text in texts if own.fullmatch(text)} for own in (_SUMMARY, _BESIDE_SUMMARIES))
        found = {i: str(cell) for i, cell in enumerate(column.cells) if cell in sure | maybe} if sure else {}
        if len(found) < len(table.rows):
            for i in [*found, *reversed(found)]:
                if found[i] in sure or i - 1 in words or i + 1 in words:
                    words[i] = found[i]
    if not words or len(words) == len(table.rows):
        return table
    named = listing(f"{table.rows[i]} ({word})" for i, word in sorted(words.items()))
    choices.notes.append(f"{place}: left out the summary in row {named}.")
    kept = [i for i in range(len(table.rows)) if i not in words]
    columns = [replace(column, cells=[column.cells[i] for i in kept]) for column in table.columns]
    return Table([table.rows[i] for i in kept], columns, labels=[table.labels[i] for i in kept])


def without_bad_values(table: Table, choices: Choices, place: str) -> Table:
    """A column of qualities concerns the column that it names, or else all; but each of several, that to its left."""
    headers = choices.headers
    judges = {
        i: match[1]
        for i, column in enumerate(table.columns)
        if (match := _QUALITY.fullmatch(column.header)) and headers.meaning(column.header) is None
        if headers.has_model and not choices.is_ignored(column.header, known=True) and _is_verdict(column)
    }
    meanings = [headers.meaning(column.header) for column in table.columns]
    measured = [i for i, m in enumerate(meanings) if m and not m.is_label and m.name != headers.time and not m.event]
    columns = list(table.columns)
    for i, subject in judges.items():
        judge, named = table.columns[i], headers.meaning(subject or "")
        targets = [j for j in measured if named and (meaning := meanings[j]) and meaning.name == named.name]
        if not targets and subject and any(c.header.startswith(subject) for c in table.columns if c is not judge):
            continue  # it concerns a column that is left out
        targets = targets or (measured if len(judges) == 1 else [j for j in measured if j == i - 1])
        verdicts = {cell: _is_bad(cell, judge.header) for cell in set(judge.cells)}
        for j in targets:
            cells = ["" if verdicts[own] else cell for cell, own in zip(columns[j].cells, judge.cells, strict=True)]
            columns[j] = replace(columns[j], cells=cells)
        counts, what = Counter(judge.cells), f"{place}, column {judge.header!r}"
        for verdict, text in ((True, "took the values as blank in {}"), (None, "kept the values in {}")):
            if said := [f"{counted(counts[c], 'row')} of {tidy(c)!r}" for c in counts if verdicts[c] is verdict]:
                choices.notes.append(f"{what}: {text.format(listing(said))}.")
    return replace(table, columns=[column for i, column in enumerate(columns) if i not in judges])


def with_units_applied(table: Table, choices: Choices, place: str) -> Table:
    """In a wide table, a column of units concerns the column that it names, or else that to its left."""
    columns, meanings = list(table.columns), [choices.headers.meaning(column.header) for column in table.columns]
    if not choices.headers.has_model or any(meaning and meaning.label == NAME for meaning in meanings):
        return table
    spent = set()
    for i, column in enumerate(table.columns):
        match, units = _UNITS.fullmatch(column.header), {tidy(cell) for cell in column.cells[:10_000]} - {""}
        if not (match and i and units and all(map(is_usual, units))) or choices.is_ignored(column.header, known=True):
            continue
        named = choices.headers.meaning(match[1] or "")
        subject = next((j for j, m in enumerate(meanings) if m and named and m.label == named.label), i - 1)
        if meanings[subject] and len(units := {tidy(cell) for cell in column.cells} - {""}) > 1:
            raise InputError(
                f"{place}, column {column.header!r}: it holds {listing(map(repr, sorted(units)))}. Give a column one "
                "unit, or use the long layout."
            )
        columns[subject] = replace(columns[subject], unit=units.pop())
        spent.add(i)
    return replace(table, columns=[column for i, column in enumerate(columns) if i not in spent])


def _is_verdict(column: RawColumn) -> bool:
    """Words, or OPC's codes. Of other numbers nobody knows which is the good one."""
    codes = {rough_value(cell) for cell in set(column.cells) if is_value(cell)}
    return not codes or (OPC_GOOD in codes and all(0 <= code < 256 and code % 1 == 0 for code in codes))


def _is_bad(cell: Cell, header: str) -> bool | None:
    """None for a word that is not known."""
    if is_value(cell):
        return rough_value(cell) < OPC_GOOD
    text = tidy(cell)
    if header.casefold().endswith("valid") and text.casefold() in ("yes", "true", "no", "false"):
        return text.casefold() in ("no", "false")
    if _GOOD.fullmatch(text):
        return False
    return (
        True if _BAD.fullmatch(text) or (is_flag(text) and not re.fullmatch(r"(?i)n/?a|none|null|nan", text)) else None
    )
