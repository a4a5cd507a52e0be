"""Turn the cells of a table's columns into numbers in the model's units."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from polyopt.arrays import Floats, split_limit
from polyopt.errors import InputError
from polyopt.tables.cells import Cell, Sheet
from polyopt.tables.choices import Choices
from polyopt.tables.header_units import split_unit
from polyopt.tables.headers import Meaning
from polyopt.tables.numerals import decimal_mark, is_number, read_numbers, split_error
from polyopt.tables.spelling import basis_of_unit, for_pint, is_usual
from polyopt.tables.timestamps import elapsed_seconds, is_clock_format, is_timestamp
from polyopt.tables.units import Conversion, are_alike, basis_of, conversion


@dataclass
class Column:
    meaning: Meaning
    header: str
    cells: Sequence[Cell]
    places: list[int]  # among the table's rows


def _with_unit_of_cells(column: Column) -> Column:
    """Where the header has none, and every number is followed by the same."""
    if column.meaning.unit or not any(isinstance(cell, str) and cell[-1:].isalpha() for cell in column.cells[:50]):
        return column
    numbered = [str(cell) for cell in column.cells if not isinstance(cell, str) or re.match(r"[-+<>. ]*\d", cell)]
    units = {re.sub(r"^[-+<>\d., ]+([eE][-+]?\d+)? ?", "", cell) for cell in numbered}
    is_one = len(units) == 1 and is_usual(unit := units.pop())
    return replace(column, meaning=replace(column.meaning, unit=unit, remark="")) if is_one else column


class ColumnReader:
    """
    Args:
        mark: The decimal mark, if the table's columns agree on one.

    Attributes:
        meanings: Of all that has been read, by label.
    """

    def __init__(
        self, choices: Choices, sheet: Sheet, rows: list[int], experiments: list[str], mark: str | None
    ) -> None:
        self._choices, self._headers, self._sheet = choices, choices.headers, sheet
        self._rows, self._experiments, self._mark = rows, experiments, mark
        self.meanings: dict[str, Meaning] = {}
        self._written: dict[str, tuple[Column, Floats]] = {}  # the values in the file's unit, by label

    def read(self, columns: list[Column]) -> list[tuple[Column, np.ndarray]]:
        """With one more for the errors of any that has cells such as `0.52 ± 0.03`."""
        labels, parts = {column.meaning.label for column in columns}, list[Column]()
        for column in columns:
            parts += self._with_errors(_with_unit_of_cells(column), labels)
        values = {id(own): self._values(own) for own in sorted(parts, key=lambda own: own.meaning.is_sigma)}
        return [(own, values[id(own)]) for own in parts]

    def _what(self, column: Column) -> str:
        return f"{self._sheet.place}, column {column.header!r}"

    def _with_errors(self, column: Column, labels: set[str]) -> list[Column]:
        if not any(isinstance(cell, str) and ("±" in cell or "+" in cell) for cell in column.cells):
            return [column]
        values, errors = zip(*map(split_error, column.cells), strict=True)
        sigma = replace(column.meaning, is_sigma=True, remark="took each ± for one standard deviation")
        if not any(errors):
            return [column]
        target = self._headers.model_unit(sigma.name)
        for i, (value, error) in enumerate(zip(values, errors, strict=True)):
            is_share = are_alike("%", sigma.unit or target or "-") and "%" not in for_pint(sigma.unit)
            if is_share and str(error).endswith("%") and not str(value).endswith("%"):
                raise InputError(
                    f"{self._place(column, i)}: in {column.cells[i]!r} the per cent may belong to both numbers, or be "
                    "a share of the first. Write the same unit after both, or none."
                )
        if sigma.label in labels or sigma.event or sigma.name == self._headers.time:
            raise InputError(f"{self._what(column)} has errors after ±, but cannot take such sigmas. Remove them.")
        return [replace(column, cells=values), replace(column, meaning=sigma, cells=errors)]

    def _values(self, column: Column) -> np.ndarray:
        """Numbers; but a limit stays a text such as "<0.06", and so does a constant's name in a column of events."""
        choices, meaning, bare = self._choices, column.meaning, list(column.cells)
        signs: dict[int, str] = {}
        names: dict[int, str] = {}
        for i, cell in enumerate(column.cells):
            if isinstance(cell, str) and not cell[:1].isdigit() and cell.casefold() not in choices.flags:
                number, side = split_limit(cell)
                if side and is_number(str(number).removesuffix(meaning.unit).strip()):
                    bare[i], signs[i] = str(number), "<" if side < 0 else ">"
                elif meaning.event and cell and choices.process and choices.process._matches(cell):
                    bare[i], names[i] = "", cell
        self.meanings[meaning.label], remarks = meaning, [meaning.remark] if meaning.remark else []
        is_time = meaning.name == self._headers.time or not choices.process
        read = self._times if is_time and any(map(is_timestamp, bare[:20])) else self._numbers
        values = read(replace(column, cells=bare), remarks)
        if remarks:
            choices.notes.append(f"{self._what(column)}: {'; '.join(remarks)}.")
        texts = names | {i: f"{sign}{values[i]:.15g}" for i, sign in signs.items() if np.isfinite(values[i])}
        return np.array([texts.get(i, x) for i, x in enumerate(values.tolist())], dtype=object) if texts else values

    def _place(self, column: Column, i: int) -> str:
        return f"{self._what(column)}, row {self._rows[column.places[i]]}"

    def _times(self, column: Column, remarks: list[str]) -> Floats:
        choices, meaning, what = self._choices, column.meaning, self._what(column)
        experiments, target = [self._experiments[i] for i in column.places], self._headers.model_unit(meaning.name)
        given = choices.start if isinstance(choices.start, Mapping) else dict.fromkeys(experiments, choices.start)
        starts = {str(name): str(stamp) for name, stamp in given.items() if stamp is not None}
        unit = meaning.unit or split_unit(column.header)[1]
        seconds, said = elapsed_seconds(
            column.cells, experiments, starts, choices.day_first, unit, lambda i: self._place(column, i)
        )
        if meaning.name == self._headers.axis and not target:
            raise InputError(f"{what} holds timestamps, but the model's time has no unit. State it in the set's doc.")
        target = target or (unit if are_alike(unit, "s") else "day")
        remarks += [f"in {target}, {own}" for own in said[:1]] + said[1:]
        return conversion("s", target, f"{what} holds timestamps")(seconds)

    def _numbers(self, column: Column, remarks: list[str]) -> Floats:
        choices, meaning, cells, what = self._choices, column.meaning, column.cells, self._what(column)
        is_dated = not meaning.unit and re.match("date|timestamp", column.header, re.IGNORECASE)
        if (meaning.name == self._headers.time or not choices.process) and (is_dated or is_clock_format(meaning.unit)):
            raise InputError(
                f"{what} holds plain numbers. Format them as dates or, if time counts from 0, state its unit."
            )
        if meaning.unit not in ("", "%", "-", "1"):  # people repeat it beside each number
            cells = [
                cell.removesuffix(meaning.unit).strip()
                if isinstance(cell, str) and cell[:1] in "+-.0123456789"
                else cell
                for cell in cells
            ]
        mark = choices.decimal or decimal_mark(cells) or self._mark
        if mark is None and self._sheet.delimiter != ";" and not any("," in str(cell) for cell in cells):
            mark = "."
        values, said = read_numbers(cells, mark, choices.flags, lambda i: self._place(column, i))
        remarks += said
        is_per_cent = np.array([isinstance(cell, str) and cell.endswith("%") for cell in cells], dtype=bool)
        unit = meaning.unit or ("" if choices.process else split_unit(column.header)[1])
        if meaning.is_sigma:
            return self._sigmas(column, values, is_per_cent, remarks)
        if "%" not in for_pint(unit):
            target = self._headers.model_unit(meaning.name)
            for i in np.flatnonzero(is_per_cent)[:1] if target and not are_alike("%", unit or target) else ():
                raise InputError(
                    f"{self._place(column, i)}: {cells[i]!r} is a share, but the model's unit is {target}."
                )
            values[is_per_cent] *= 1.0 if not unit and "%" in for_pint(target) else 0.01
        self._written[meaning.label] = column, values
        return self._conversion(column, meaning.unit, remarks)(values, difference=bool(meaning.event))

    def _sigmas(self, column: Column, values: Floats, is_per_cent: np.ndarray, remarks: list[str]) -> Floats:
        """Without a unit, they have their column's. Per cent of a quantity with a dimension is a share of its value."""
        own, target = column.meaning.unit, self._headers.model_unit(column.meaning.name)
        subject, written = self._written.get(replace(column.meaning, is_sigma=False).label, (None, values))
        unit = subject.meaning.unit if subject else ""
        is_per_cent = is_per_cent | (for_pint(own) == "%")
        if not is_per_cent.any():
            return self._conversion(column, own or unit, remarks)(values, difference=True)
        plain = self._conversion(column, unit if for_pint(own) == "%" else own or unit, [])(values, difference=True)
        if not (unit or target) or are_alike("%", unit or target):
            remarks.append("took per cent as points, and not as a share of each value")
            return np.where(is_per_cent, conversion("%", target or "-", self._what(column))(values), plain)
        if subject is None or subject.places != column.places:
            raise InputError(f"{self._what(column)} is in per cent, but has no values beside it. Give it in {target}.")
        remarks.append("took per cent as a share of each value")
        shares = self._conversion(column, unit, [])(0.01 * values * np.abs(written), difference=True)
        return np.where(is_per_cent, shares, plain)

    def _conversion(self, column: Column, unit: str, remarks: list[str]) -> Conversion:
        choices, meaning, quantity = self._choices, column.meaning, self._headers.quantity(column.meaning.name)
        target = "-" if meaning.event == "multiply" else quantity.unit if quantity else ""
        if unit not in ("", "-") and choices.process and not target and meaning.name != choices.time:
            remarks.append(f"the model states no unit, so {unit!r} is not converted")
        if not (unit and target and quantity) or unit == target:
            return Conversion()
        try:
            convert = conversion(unit, target, self._what(column), quantity.doc)
        except InputError as error:
            cure = f" To state its true unit, write {{{column.header!r}: '{meaning.label} [UNIT]'}} in `columns`."
            raise InputError(f"{error}{'' if basis_of_unit(unit) else cure}") from None
        if (basis := basis_of_unit(unit)) and not basis_of(target, quantity.doc):
            remarks.append(f"{unit} is a share by {basis}; check that the model's {meaning.name} is one too")
        if not meaning.event:
            choices.converted[meaning.name, unit] = convert.factor
        return convert
