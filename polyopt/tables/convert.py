"""Turn the tables in one sheet into one of numbers, under the model's names."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from polyopt.errors import InputError, counted, listing
from polyopt.tables.cells import Cell, Sheet
from polyopt.tables.choices import Choices
from polyopt.tables.columns import Column, ColumnReader
from polyopt.tables.header_rows import RawColumn, is_value
from polyopt.tables.header_units import is_scaled, tidy
from polyopt.tables.headers import EXPERIMENT, NAME, UNIT, VALUE, Meaning
from polyopt.tables.layout import Table, find_tables
from polyopt.tables.numerals import count_numbers, decimal_mark
from polyopt.tables.reshape import along_axis, widened
from polyopt.tables.screening import with_units_applied, without_bad_values, without_summaries
from polyopt.tables.timestamps import is_timestamp, joined
from polyopt.tables.units import differ


def read_sheet(reader: Choices, sheet: Sheet) -> pd.DataFrame:
    frames, stamped = [], set[str]()
    for table in find_tables(sheet, reader.headers, reader.notes):
        table = without_bad_values(without_summaries(table, reader, sheet.place), reader, sheet.place)
        frames.append(_TableReader(reader, sheet, with_units_applied(table, reader, sheet.place)).table())
        if reader.start is None and any(is_timestamp(column.cells[0]) for column in table.columns):
            for name in stamped.intersection(frames[-1][EXPERIMENT]):
                raise InputError(
                    f"{sheet.place}: {name!r} has timestamps in several tables. Say its `start`, or join them."
                )
            stamped.update(frames[-1][EXPERIMENT])
    return pd.concat(frames)


class _TableReader:
    def __init__(self, reader: Choices, sheet: Sheet, table: Table) -> None:
        self._reader, self._sheet, self._headers = reader, sheet, reader.headers
        self._rows, self._columns, self._blocks = table.rows, table.columns, table.labels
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
        experiments = self._labels(layout.get(EXPERIMENT))
        mark = marks.pop() if len(marks) == 1 else None
        self._values = ColumnReader(self._reader, self._sheet, self._rows, experiments, mark)
        everywhere = list(range(len(self._rows)))
        read = self._values.read(
            [Column(meaning, column.header, column.cells, everywhere) for meaning, column in found]
        )
        table = pd.DataFrame(
            {EXPERIMENT: experiments} | {own.meaning.label: values for own, values in read}, self._rows
        )
        if NAME in layout:
            table = self._from_long(table, layout)
        if self._left_out:
            self._reader.notes.append(f"{self._sheet.place}: left out {listing(map(repr, self._left_out))}.")
        table = table[table.drop(columns=EXPERIMENT).notna().any(axis=1)]
        if table.empty:
            raise InputError(f"{self._sheet.place} has no column of numbers that can be used. Check its headers.")
        sensors = {label: meaning for label, meaning in self._values.meanings.items() if meaning.position is not None}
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
        meanings = [self._headers.meaning(column.header) for column in self._columns]
        plain = {meaning.label for meaning in meanings if meaning and not meaning.is_loose}
        for column, first in zip(self._columns, meanings, strict=True):
            is_twin = first and first.is_loose and first.label in plain  # as t_h is beside t
            if is_twin and self._reader.is_ignored(column.header, known=False):
                self._left_out[column.header] = None
            elif meaning := self._meaning(column.header, column.unit, column.cells):
                meaning = meaning if meaning.unit else self._with_unit_from_elsewhere(meaning, column)
                pair = (meaning, column)
                found[meaning.label] = self._only(found[meaning.label], *pair) if meaning.label in found else pair
        for meaning, _ in found.values():
            if meaning.unit:
                self._reader.stated[meaning.label] = meaning.unit, self._sheet.place
        return list(found.values())

    def _with_unit_from_elsewhere(self, meaning: Meaning, column: RawColumn) -> Meaning:
        """From a title above it, or from the block before."""
        unit, place = self._reader.stated.get(meaning.label, ("", ""))
        if column.hint:
            return replace(meaning, unit=column.hint, remark=f"took the unit {column.hint} from the title above")
        if place == self._sheet.place:
            return replace(meaning, unit=unit, remark=f"took the unit {unit} from the block before")
        if differ(unit, target := self._headers.model_unit(meaning.name)) and unit and target:
            return replace(meaning, remark=f"it states no unit, so it is taken in {target}, though {place} has {unit}")
        return meaning

    def _only(
        self, earlier: tuple[Meaning, RawColumn], meaning: Meaning, column: RawColumn
    ) -> tuple[Meaning, RawColumn]:
        """Two columns have one meaning only as a date and its time of day, or as a date beside the time elapsed."""
        for (own, first), second in ((earlier, column), ((meaning, column), earlier[1])):
            if meaning.name == self._headers.time and (stamps := joined(first.cells, second.cells)):
                return own, replace(first, cells=stamps)
            is_elapsed = own.unit and not any(map(is_timestamp, first.cells)) and is_timestamp(second.cells[0])
            if meaning.name == self._headers.time and is_elapsed:
                self._left_out[second.header] = None
                return own, first
        raise InputError(
            f"{self._sheet.place}: the columns {earlier[1].header!r} and {column.header!r} both mean "
            f"{meaning.label!r}. Rename or ignore one. Put replicates below each other, or give runs side by side a "
            "title each."
        )

    def _meaning(self, header: str, unit: str, cells: Sequence[Cell]) -> Meaning | None:
        """None for what is left out."""
        meaning = self._headers.meaning(header)
        has_values = any(map(is_value, cells))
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
        if is_scaled(header) and not meaning.is_overridden:
            raise InputError(
                f"{self._sheet.place}: the power of ten in {header!r} may multiply or divide its values. State their "
                "unit in `columns`, as in 'Mn [kg/mol]'."
            )
        if unit and meaning.unit and differ(unit, meaning.unit):
            raise InputError(f"{self._sheet.place}: {header!r} has two units, {meaning.unit!r} and {unit!r}. Keep one.")
        return meaning if meaning.unit or not unit else replace(meaning, unit=unit, remark="")

    def _labels(self, column: RawColumn | None) -> list[str]:
        if column is None:
            return self._blocks
        labels = pd.Series([tidy(cell) or None for cell in column.cells], self._rows, dtype=object)
        place = f"{self._sheet.place}, column {column.header!r}"
        if labels.iloc[0] is None:
            raise InputError(f"{place}, row {self._rows[0]}: the row has no experiment. Fill it in.")
        if labels.isna().any():
            self._reader.notes.append(
                f"{place}: took {counted(labels.isna().sum(), 'blank cell')} to repeat the name above."
            )
        labels = labels.ffill()
        spelled = labels.groupby(labels.str.casefold()).transform("first")
        if (spelled != labels).any():
            self._reader.notes.append(f"{place}: took names that differ only in letter case for the same.")
        return spelled.tolist()

    def _from_long(self, keys: pd.DataFrame, layout: dict[str, RawColumn]) -> pd.DataFrame:
        tags = [tidy(cell) for cell in layout[NAME].cells]
        units = [tidy(cell) for cell in layout[UNIT].cells] if UNIT in layout else [""] * len(tags)
        stated = self._headers.meaning(layout[VALUE].header)
        common = (stated and stated.unit) or layout[VALUE].unit
        columns = []
        for (tag, unit), own in keys.groupby([pd.Index(tags), pd.Index(units)], sort=False).indices.items():
            cells = [layout[VALUE].cells[i] for i in own]
            if not tag and any(cell != "" for cell in cells):
                raise InputError(f"{self._sheet.place}, row {self._rows[own[0]]}: the value has no name. Fill it in.")
            if meaning := self._meaning(tag, unit or common, cells):
                if meaning.label in keys:
                    raise InputError(f"{self._sheet.place}: {tag!r} is both a column and a name in the rows. Keep one.")
                columns.append(Column(meaning, tag, cells, own.tolist()))
        if not (read := self._values.read(columns)):
            return keys
        places = np.concatenate([column.places for column, _ in read])
        order = np.argsort(places, kind="stable")
        names = np.repeat([column.meaning.label for column, _ in read], [len(own) for _, own in read])
        values = np.concatenate([own.astype(object) for _, own in read])
        return widened(keys.iloc[places[order]], values[order], names[order]).infer_objects()
