"""Split lines whose columns are set apart by spaces."""

from __future__ import annotations

import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from polyopt.errors import InputError
from polyopt.tables.cells import Cell, Row
from polyopt.tables.numerals import is_flag, is_number
from polyopt.tables.timestamps import is_timestamp

# A timestamp, a value with its error, and a name with its unit each count as one.
_WORD = re.compile(
    r'"[^"]*"|\d+[-./]\d+[-./]\d+ \d+:\S+(?: [AP]M)?|\S+ (?:±|\+/-) \S+|[<>] \d\S*|'
    r"(?:[^\s\[(]+ ?)?(?:\[[^\]]*\]|\((?:[^()]|\([^()]*\))*\))\S*|\S+"
)
_PHRASE = re.compile(r"\S+(?: \S+)*")
Word = tuple[int, int, str]  # where it starts and ends
Spans = list[tuple[int, int]]


def split_at_spaces(text: str, path: Path | None) -> Iterator[Row]:
    """Each line is split as the next lines of numbers are. With a `path`, a line that may be misread is refused."""
    lines = [
        (n, line.rstrip().expandtabs()) for n, line in enumerate(io.StringIO(text, newline=None), 1) if line.strip()
    ]
    runs = [(is_data, list(own)) for is_data, own in itertools.groupby(lines, lambda line: _is_data(line[1]))]
    layouts = [_layout([line for _, line in own]) if is_data else None for is_data, own in runs]
    for i, (is_data, own) in enumerate(runs):
        spans, is_aligned = layouts[i] or (layouts[i + 1] if i + 1 < len(runs) else None) or ([], False)
        for number, line in own:
            words = _data_words(line)
            if not is_data:
                yield number, _text_cells(line, spans, is_aligned)
            elif len(words) == len(spans):
                yield number, [word for _, _, word in words]
            elif is_aligned or path is None:
                yield number, _placed(words, spans)
            else:
                raise InputError(
                    f"{path}, row {number} has {len(words)} of {len(spans)} cells, and spaces do not show which is "
                    "missing. Write n/a there, or save the file with tabs."
                )


def _words(line: str, pattern: re.Pattern[str]) -> list[Word]:
    return [(match.start(), match.end(), match[0].strip('"')) for match in pattern.finditer(line)]


def _data_words(line: str) -> list[Word]:
    """In a padded line, a label may have several words."""
    words: list[Word] = []
    for start, end, word in _words(line, _WORD):
        if words and "  " in line and start == words[-1][1] + 1 and not (_is_value(word) or _is_value(words[-1][2])):
            start, word = words[-1][0], f"{words.pop()[2]} {word}"
        words.append((start, end, word))
    return words


def _is_value(word: str) -> bool:
    return is_number(word.partition(" ±")[0].partition(" +/-")[0]) or is_timestamp(word)


def _is_data(line: str) -> bool:
    """Mostly values; a label may come first, but no sentence."""
    words = [word for _, _, word in _data_words(line)]
    values = sum(map(_is_value, words))
    is_plain = ":" not in words[0] or is_timestamp(words[0])
    return is_plain and values > 0 and 2 * (values + sum(map(is_flag, words))) >= len(words) + (len(words) < 3)


def _layout(lines: list[str]) -> tuple[Spans, bool]:
    """Where the columns of the fullest lines stand, and whether they keep clear of each other."""
    rows = [_data_words(line) for line in lines[:200]]
    full = [row for row in rows if len(row) == max(map(len, rows))]
    spans = [(min(word[0] for word in own), max(word[1] for word in own)) for own in zip(*full, strict=True)]
    is_padded = any("  " in line for line in lines[:200])
    return spans, is_padded and all(a[1] < b[0] for a, b in itertools.pairwise(spans))


def _text_cells(line: str, spans: Spans, is_aligned: bool) -> list[Cell]:
    if line.endswith(":") or not spans:
        return [line.strip()]
    bare = re.sub(r"^\s*#+", lambda match: " " * len(match[0]), line)
    for words in (_words(bare, _PHRASE), _words(bare, _WORD)):
        if len(words) == len(spans):
            return [word for _, _, word in words]
    words = _words(bare, _PHRASE if is_aligned else _WORD)
    if not is_aligned or len(words) > len(spans) or bare != line:
        return [word for _, _, word in words] if len(words) > len(spans) and bare == line else [line.strip()]
    return _placed(words, spans)


def _placed(words: list[Word], spans: Spans) -> list[Cell]:
    """Each in the column that it overlaps most, or lies nearest to."""
    cells = [""] * len(spans)
    for start, end, word in words:
        place = max(range(len(spans)), key=lambda i: min(end, spans[i][1]) - max(start, spans[i][0]))
        cells[place] = f"{cells[place]} {word}".strip()
    return [*cells]
