"""Turn the table in one sheet into numbers, in the model's names and units."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from polyopt.arrays import Floats, split_limit
from polyopt.errors import InputError, counted, listing
from polyopt.tables.choices import Choices
from polyopt.tables.headers import EXPERIMENT, NAME, UNIT, VALUE, Meaning, split_unit, tidy
from polyopt.tables.layout import RawColumn, find_table
from polyopt.tables.numerals import count_numbers, decimal_mark, is_number, read_numbers
from polyopt.tables.reshape import along_axis, widened
from polyopt.tables.sheets import Cell, Sheet
from polyopt.tables.timestamps import elapsed_seconds, is_timestamp
from polyopt.tables.units import conversion

_SUMMARIES = ("total", "totals", "sum", "mean", "average")


class SheetReader:
    def __init__(self, reader: Choices, sheet: Sheet) -> None:
        self._reader, self._sheet, self._headers = reader, sheet, reader.headers
        self._rows, self._columns = find_table(sheet, reader.headers, reader.notes)
        self._meanings: dict[str, Meaning] = {}
        self._left_out: dict[str, None] = {}

    def table(self) -> pd.DataFrame:
        found = self._known_columns()
        layout = {meaning.name: column for meaning, column in found if meaning.is_layout}
        found = [(meaning, column) for meaning, column in found if not meaning.is_layout]
        if NAME not in layout or VALUE not in layout:
            self._left_out |= dict.fromkeys(layout.pop(part).header for part in (NAME, VALUE, UNIT) if part in layout)
        numeric = [column for _, column in found] + [layout[part] for part in [VALUE] if part in layout]
        if self._reader.admit and NAME not in layout:
            self._reader.admit(sum(count_numbers(column.cells, self._reader.flags) for column in numeric))
        marks = {decimal_mark(column.cells) for column in numeric} - {None}
        self._mark = marks.pop() if len(marks) == 1 else None
        self._experiments = self._labels(layout.get(EXPERIMENT))
        table = pd.DataFrame({EXPERIMENT: self._experiments}, self._rows)
        everywhere = list(range(len(table)))
        table = table.assign(
            **{m.label: self._values(m, column.header, column.cells, everywhere) for m, column in found}
        )
        if NAME in layout:
            table = self._from_long(table, layout)
        if self._left_out:
            self._reader.notes.append(f"{self._sheet.place}: left out {listing(map(repr, self._left_out))}.")
        table = table[table.drop(columns=EXPERIMENT).notna().any(axis=1)]
        if table.empty:
            raise InputError(f"{self._sheet.place} has no column of numbers that can be used. Check its headers.")
        sensors = {label: meaning for label, meaning in self._meanings.items() if meaning.position is not None}
        if sensors:
            axis, time = self._headers.axis or "", self._reader.time
            if axis in table:
                raise InputError(f"{self._sheet.place} has both {axis!r} and {next(iter(sensors))!r}. Keep one kind.")
            if EXPERIMENT not in layout and time not in table and len(table) > 1:
                table[EXPERIMENT] = [f"{self._sheet.name}, row {row}" for row in table.index]
            table = along_axis(table, sensors, axis, [key for key in (EXPERIMENT, time) if key and key in table])
        return table

    def _known_columns(self) -> list[tuple[Meaning, RawColumn]]:
        found: dict[str, tuple[Meaning, RawColumn]] = {}
        for column in self._columns:
            if meaning := self._meaning(column.header, column.unit, column.cells):
                if meaning.label in found:
                    raise InputError(
                        f"{self._sheet.place}: the columns {found[meaning.label][1].header!r} and {column.header!r} "
                        f"both mean {meaning.label!r}. Rename or ignore one; put replicates in rows of their own."
                    )
                found[meaning.label] = meaning, column
        return list(found.values())

    def _meaning(self, header: str, unit: str, cells: Sequence[Cell]) -> Meaning | None:
        """None for what is left out."""
        meaning = self._headers.meaning(header)
        has_values = any(is_number(cell) or is_timestamp(cell) for cell in cells)
        counts_rows = not header and [tidy(cell) for cell in cells] in (
            list(map(str, range(first, first + len(cells)))) for first in (0, 1)
        )
        if self._reader.is_ignored(header, meaning is not None) or (
            meaning is None and (counts_rows or not has_values)
        ):
            self._left_out[header or "a column without a name"] = None
            return None
        if meaning is None and not header:
            raise InputError(f"{self._sheet.place} has a column of numbers without a name. Name it, or ignore '*'.")
        if meaning is None and self._reader.process:
            raise InputError(
                f"{self._sheet.place}: the model has nothing named {header!r}. {self._headers.hint(header)} "
                "Say in `columns` what it stands for, or list it in `ignore`."
            )
        if meaning is None:
            return Meaning(f"{header} [{unit}]" if unit else header)
        if unit and meaning.unit and conversion(unit, meaning.unit, f"{self._sheet.place}, {header!r}")(1.0) != 1.0:
            raise InputError(f"{self._sheet.place}: {header!r} has two units, {meaning.unit!r} and {unit!r}. Keep one.")
        return replace(meaning, unit=meaning.unit or unit)

    def _labels(self, column: RawColumn | None) -> list[str]:
        if column is None:
            return [self._sheet.name] * len(self._rows)
        labels = pd.Series([tidy(cell) or None for cell in column.cells], self._rows, dtype=object)
        place = f"{self._sheet.place}, column {column.header!r}"
        if labels.iloc[0] is None:
            raise InputError(f"{place}, row {self._rows[0]}: the row has no experiment. Fill it in.")
        if labels.isna().any():
            self._reader.notes.append(
                f"{place}: took {counted(labels.isna().sum(), 'blank cell')} to repeat the name above."
            )
        labels = labels.ffill()
        for row in labels.index[labels.str.casefold().isin(_SUMMARIES)][:1]:
            raise InputError(f"{place}, row {row}: {labels[row]!r} looks like a summary, not an experiment. Remove it.")
        spelled = labels.groupby(labels.str.casefold()).transform("first")
        if (spelled != labels).any():
            self._reader.notes.append(f"{place}: took names that differ only in letter case for the same.")
        return spelled.tolist()

    def _from_long(self, keys: pd.DataFrame, layout: dict[str, RawColumn]) -> pd.DataFrame:
        tags = [tidy(cell) for cell in layout[NAME].cells]
        units = [tidy(cell) for cell in layout[UNIT].cells] if UNIT in layout else [""] * len(tags)
        common = split_unit(layout[VALUE].header)[1] or layout[VALUE].unit
        values, names = pd.Series(np.nan, keys.index, dtype=object), pd.Series(None, keys.index, dtype=object)
        for (tag, unit), own in keys.groupby([pd.Index(tags), pd.Index(units)], sort=False).indices.items():
            cells = [layout[VALUE].cells[i] for i in own]
            if not tag and any(cell != "" for cell in cells):
                raise InputError(f"{self._sheet.place}, row {self._rows[own[0]]}: the value has no name. Fill it in.")
            if meaning := self._meaning(tag, unit or common, cells):
                if meaning.label in keys:
                    raise InputError(f"{self._sheet.place}: {tag!r} is both a column and a name in the rows. Keep one.")
                values.iloc[own], names.iloc[own] = self._values(meaning, tag, cells, own.tolist()), meaning.label
        used = names.notna()
        return widened(keys[used], values[used], names[used]).infer_objects() if used.any() else keys

    def _values(self, meaning: Meaning, header: str, cells: Sequence[Cell], places: list[int]) -> np.ndarray:
        """Numbers; but a limit stays a text such as "<0.06", and so does a constant's name in a column of events."""
        reader, bare = self._reader, list(cells)
        signs: dict[int, str] = {}
        names: dict[int, str] = {}
        for i, cell in enumerate(cells):
            if isinstance(cell, str) and not cell[:1].isdigit() and cell.casefold() not in reader.flags:
                number, side = split_limit(cell)
                if side and is_number(str(number).removesuffix(meaning.unit).strip()):
                    bare[i], signs[i] = str(number), "<" if side < 0 else ">"
                elif meaning.event and cell and reader.process and reader.process._matches(cell):
                    bare[i], names[i] = "", cell
        values = self._numbers(meaning, header, bare, places)
        texts = names | {i: f"{sign}{values[i]:.15g}" for i, sign in signs.items() if np.isfinite(values[i])}
        return (
            np.array([texts.get(i, value) for i, value in enumerate(values.tolist())], dtype=object)
            if texts
            else values
        )

    def _numbers(self, meaning: Meaning, header: str, cells: Sequence[Cell], places: list[int]) -> Floats:
        reader, what = self._reader, f"{self._sheet.place}, column {header!r}"
        self._meanings[meaning.label] = meaning
        target = "-" if meaning.event == "multiply" else self._headers.model_unit(meaning.name)

        def place(i: int) -> str:
            return f"{what}, row {self._rows[places[i]]}"

        is_time = meaning.name == self._headers.time or not reader.process
        if is_time and any(map(is_timestamp, cells[:20])):
            experiments = [self._experiments[i] for i in places]
            given = reader.start if isinstance(reader.start, Mapping) else dict.fromkeys(experiments, reader.start)
            starts = {str(name): str(stamp) for name, stamp in given.items() if stamp is not None}
            seconds, remark = elapsed_seconds(cells, experiments, starts, reader.day_first, place)
            if meaning.name == self._headers.axis and not target:
                raise InputError(
                    f"{what} holds timestamps, but the model's time has no unit. State it in the set's doc."
                )
            target = target or meaning.unit or split_unit(header)[1] or "day"
            if remark:
                reader.notes.append(f"{what}: in {target}, {remark}.")
            return conversion("s", target, f"{what} holds timestamps")(seconds)
        if is_time and not meaning.unit and re.match("date|timestamp", header, re.IGNORECASE):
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
        mark = reader.decimal or decimal_mark(cells) or self._mark
        if mark is None and self._sheet.delimiter != ";" and not any("," in str(cell) for cell in cells):
            mark = "."
        in_per_cent = "%" in (meaning.unit or split_unit(header)[1])
        values, remarks = read_numbers(cells, mark, reader.flags, 1.0 if in_per_cent else 0.01, place)
        if meaning.unit not in ("", "-") and reader.process and not target and meaning.name != reader.time:
            remarks.append(f"the model states no unit, so {meaning.unit!r} is not converted")
        if remarks:
            reader.notes.append(f"{what}: {'; '.join(remarks)}.")
        if not meaning.unit or not target or meaning.unit == target:
            return values
        convert = conversion(meaning.unit, target, what)
        if not meaning.event:
            reader.converted[meaning.name, meaning.unit] = convert.factor
        return convert(values, difference=meaning.is_sigma or bool(meaning.event))
