"""Turn cells into numbers: decimal marks, thousands, and flags for missing values."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence

import numpy as np

from polyopt.arrays import Floats, split_limit
from polyopt.errors import InputError
from polyopt.tables.cells import Cell

# What people, spreadsheets and plant historians write in place of a value.
_FLAGS = re.compile(
    r"[-\u2013\u2014?.*]+|#.*[!?]|#?n[./]?a\.?|nan|nil|null|none|n\.?d\.?|missing|bad\b.*|"
    r"no (data|sample|result)|err(or)?|"
    r"i/o timeout|shutdown|(comm|calc) fail(ed)?|pt created|scan off|configure|offline|out of serv(ice)?|"
    r"(over|under) ?range|not connect(ed)?|intf shut|invalid( data)?|"
    r"(inp )?out ?(of )?range|no ?(value|good data|events? found)|arc off-?line|unit down|equip fail|doubtful|"
    r"questionable|uncertain\b.*|timed? ?out|failed|overflow|sensor (fail(ure)?|break)|k\.?a\.?|n\.?[mb]\.?",
    re.IGNORECASE,
)
_SUSPICIOUS = (-999.0, -9999.0, -99999.0, -999.25, -999.9, -999.99)
_EXPONENT = r"(?:[eEdD][-+]?\d+)? ?%?"
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3} ?%?")  # 1,234
_FORMS = {
    mark: re.compile(rf"[-+]?(?=[{mark}]?\d)(?:\d*|[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+)(?:[{mark}]\d*)?{_EXPONENT}")
    for mark, other in (".,", ",.")
}
_TYPOGRAPHY = str.maketrans("\u2212\u2013\xa0\u202f\u2009\u2019", "--   '") | {
    0xFEE0 + code: code for code in range(33, 127)
}
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_POWER = re.compile(r"(?:(\d[.,]?) ?[x\u00d7*·⋅] ?|^)10(?:(?:\^|\*\*)[({]?([-+]?\d+)[)}]?|([⁻⁺]?[⁰¹²³⁴-⁹]+))")
_PLUS_MINUS = re.compile(r"(\()?(.+?) ?(?:±|\+/?-) ?(.+?)(?(1)\)(.*))")
Place = Callable[[int], str]  # names a cell, given its place in its column


def is_flag(text: str) -> bool:
    return bool(_FLAGS.fullmatch(text))


def is_number(cell: Cell) -> bool:
    """Or a limit, such as <0.06."""
    if not isinstance(cell, str) or cell.replace(".", "", 1).isdecimal():
        return True
    text = str(split_limit(_plain(cell))[0])
    return any(form.fullmatch(text) for form in _FORMS.values())


def rough_value(cell: Cell) -> float:
    """Good enough to compare the cells of one column; NaN for what is no plain number."""
    try:
        return float(cell.replace(",", ".") if isinstance(cell, str) else cell)
    except ValueError:
        return math.nan


def count_numbers(cells: Sequence[Cell], missing: Collection[Cell]) -> int:
    """A quick count that is never too high."""
    if any(str(flag)[-1:].isdigit() for flag in missing):  # only reading tells a code such as -999 from a value
        return 0
    return sum(not isinstance(cell, str) or (cell[-1:].isdigit() and not cell[0].isalpha()) for cell in cells)


def _plain(text: str) -> str:
    """Spreadsheets keep a number as text by a leading apostrophe, or as ="12"."""
    text = text.translate(_TYPOGRAPHY).removeprefix("'").removeprefix("=").strip('"')
    if "^" in text or "*" in text or not text.isascii():
        return _POWER.sub(lambda m: f"{m[1] or 1}e{(m[2] or m[3]).translate(_RAISED)}", text)
    return text


def split_error(cell: Cell) -> tuple[Cell, Cell]:
    """`0.52 ± 0.03` as a value and its error, which is blank if there is none."""
    match = _PLUS_MINUS.fullmatch(cell) if isinstance(cell, str) and ("±" in cell or "+" in cell[1:]) else None
    if not match:
        return cell, ""
    value, error = (part + (match[4] or "") for part in (match[2], match[3]))
    if value.endswith("(") and error.endswith(")"):
        value, error = value[:-1].strip(), error[:-1]
    power = re.fullmatch(r"([\d.,]+)( ?[x\u00d7*·⋅] ?10.+)", error)
    if power and rough_value(power[1]) <= abs(rough_value(value)) < 100:  # 2.5 ± 0.1 x 10^4
        value += power[2]
    return (value, error) if is_number(value) and is_number(error) else (cell, "")


def decimal_mark(cells: Sequence[Cell]) -> str | None:
    """The mark that the first telling cell shows."""
    for cell in cells:
        if (
            isinstance(cell, str)
            and ("," in cell or "." in cell)
            and not _EITHER.fullmatch(text := str(split_limit(_plain(cell))[0]))
        ):
            for mark, form in _FORMS.items():
                if form.fullmatch(text):
                    return mark
    return None


def read_numbers(
    cells: Sequence[Cell], mark: str | None, missing: Collection[Cell], place: Place
) -> tuple[Floats, list[str]]:
    """The values, with NaN for a blank or a flag; and remarks on them. A per-cent sign is passed over.

    Args:
        mark: The decimal mark, if it is known.
        missing: Further flags, in lower case, and numbers that stand for a missing value.
    """
    values, flags, form = np.full(len(cells), np.nan), Counter[str](), _FORMS[mark or "."]
    to_python = str.maketrans(mark or ".", ".", " '%" + ("." if mark == "," else ",")) | {ord("d"): "e", ord("D"): "e"}
    for i, cell in enumerate(cells):
        if not isinstance(cell, str):
            values[i] = cell
        elif mark == "." and cell.replace(".", "", 1).isdecimal():
            values[i] = float(cell)
        elif form.fullmatch(text := _plain(cell)):
            if mark is None and _EITHER.fullmatch(text):
                raise InputError(
                    f"{place(i)}: in {cell!r} the mark may stand for decimals or for thousands. Say which is the "
                    "decimal mark: decimal='.' or decimal=','."
                )
            values[i] = float(text.translate(to_python))
        elif is_flag(cell) or cell.casefold() in missing:
            flags[repr(cell)] += 1
        elif cell and is_number(cell):
            raise InputError(f"{place(i)}: {cell!r} does not have the decimal mark {mark!r} of the rest. Correct it.")
        elif cell:
            raise InputError(f"{place(i)}: {cell!r} is not a number. Correct it, or list it in `missing`.")
        if math.isinf(values[i]):
            raise InputError(f"{place(i)}: {cell!r} is too large for a number. Correct it.")
    for code in (code for code in missing if not isinstance(code, str)):
        flags[f"{code:g}"] += int((values == code).sum())
        values[values == code] = np.nan
    remarks = [f"took {count} x {flag} as blank" for flag, count in flags.items() if count]
    remarks += [
        f"kept {code:g} as a value; if it is a flag, list it in `missing`" for code in _SUSPICIOUS if code in values
    ]
    return values, remarks
