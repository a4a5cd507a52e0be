"""Read an experiment's table: which columns are positions, settings and measurements."""

from __future__ import annotations

import numbers
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from polyopt.arrays import Floats, Indices, is_huge, split_limit
from polyopt.errors import InputError, listing
from polyopt.process.events import EVENT_COLUMN, REPEATED_EVENT, Event
from polyopt.process.graph import Axis, Quantity, Role
from polyopt.process.process import Process


@dataclass(eq=False)
class Column:
    name: str
    members: list[Quantity]  # one, or the same variable in several zones
    values: Floats  # NaN where blank
    sides: Floats  # -1 where the value lies below the one given, 1 where above, and else 0


@dataclass
class Table:
    context: str  # how messages name it
    labels: pd.Index  # of the rows
    frame: pd.DataFrame
    from_index: list[str]  # columns that the user's table has as its index
    positions: dict[Axis, Floats] = field(default_factory=dict)
    settings: list[Column] = field(default_factory=list)
    measured: list[Column] = field(default_factory=list)
    events: tuple[Event, ...] = ()
    ramp: list[str] | None = None  # the input columns that lines join; None if the user has not said

    def cell(self, row: int, column: str) -> str:
        return f"{self.context}, column {column!r}, row {self.labels[row]}"

    def numbers(self, name: str) -> Floats:
        values, sides = self.limits(name)
        for row in np.flatnonzero(sides)[:1]:
            raise InputError(
                f"{self.cell(row, name)}: {self.frame[name].iloc[row]!r} is a limit, which only an output of a fit may "
                "be. Give a number, or leave the cell blank."
            )
        return values

    def limits(self, name: str) -> tuple[Floats, Floats]:
        """As `Column.values` and `Column.sides`."""
        column, sides = self.frame[name], np.zeros(len(self.frame))
        if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
            values = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            cells, signs = zip(*map(split_limit, column), strict=True)
            values = np.array([self._number(cell, row, name) for row, cell in enumerate(cells)], dtype=float)
            sides = np.where(np.isnan(values), 0.0, signs)
        for row in np.flatnonzero(np.isinf(values))[:1]:
            raise InputError(f"{self.cell(row, name)}: the value is infinite. Correct it, or leave the cell blank.")
        return values, sides

    def _number(self, cell: object, row: int, name: str) -> float:
        if cell is None or cell is pd.NA or (isinstance(cell, str) and not cell.strip()):
            return np.nan
        if is_huge(cell):
            return np.inf
        try:
            if isinstance(cell, str | numbers.Real) and "_" not in str(cell):
                return float(cell)
        except ValueError:
            pass
        raise InputError(f"{self.cell(row, name)}: {cell!r} is not a number. Correct it, or leave the cell blank.")

    def events_in(self, name: str, kind: str, state: str) -> list[tuple[int, Event]]:
        """Those of a column such as `add(I)`, with their rows. A cell may hold a constant's name."""
        if not self.positions:
            raise InputError(f"{self.context}: the column {name!r} needs a column of times. Add one, or give `events`.")
        events: dict[float, tuple[int, Event]] = {}
        times = next(iter(self.positions.values()))
        for row in np.flatnonzero(self.frame[name].notna()).tolist():
            cell = self.frame[name].iloc[row]
            amount = cell if isinstance(cell, str) and cell[:1].isalpha() else self._number(cell, row, name)
            if amount == amount and amount != (0.0 if kind == "add" else 1.0):
                if np.isnan(times[row]):
                    raise InputError(f"{self.cell(row, name)}: the row has no time. Fill it in.")
                if times[row] in events:
                    raise InputError(f"{self.cell(row, name)}: {REPEATED_EVENT}")
                events[times[row]] = row, Event(float(times[row]), **{kind: {state: amount}})
        return list(events.values())

    def locate(self, process: Process, column: Column, rows: Indices) -> list[tuple[Quantity, Indices]]:
        """Share a column's rows among the zones that hold their positions."""
        axes = [q.axis for q in column.members if q.axis]
        if not axes:
            return [(column.members[0], rows)]
        if axes[0] not in self.positions:
            raise InputError(
                f"{self.context}: {column.name!r} varies along {axes[0].local_name}, but the table has no column "
                f"or index named {axes[0].local_name!r}. Add one."
            )
        positions = self.positions[axes[0]]
        for row in rows[np.isnan(positions[rows])][:1]:
            raise InputError(f"{self.cell(row, column.name)}: the row has no {axes[0].local_name}. Fill it in.")
        if len(axes) == 1:
            return [(column.members[0], rows)]
        holders = [process._axis_at(position, axes) for position in positions[rows]]
        if None in holders:
            row = rows[holders.index(None)]
            raise InputError(
                f"{self.cell(row, column.name)}: no zone has it at {axes[0].local_name} = {positions[row]:g}."
            )
        shared = [(q, rows[[holder is q.axis for holder in holders]]) for q in column.members]
        return [(quantity, own) for quantity, own in shared if len(own)]


def sort_columns(
    process: Process,
    frame: pd.DataFrame,
    context: str,
    ignored: Collection[str] = (),
    inputs: Collection[Quantity] = (),
) -> Table:
    """`ignored` are columns that hold something else, such as standard deviations. `inputs` are free Vars to set."""
    names = {name for axis in process._axes for name in (axis.name, axis.local_name)}
    labels = frame.index
    from_index = [
        n for n in labels.names if n is not None and n not in frame.columns and (n in names or process._matches(n))
    ]
    frame = frame.assign(**{name: labels.get_level_values(name) for name in from_index})
    frame = frame.rename(columns=lambda name: str(name).strip())
    for name in frame.columns[frame.columns.duplicated()][:1]:
        raise InputError(f"{context} has two columns named {name!r}. Put replicates in rows of their own.")
    if frame.empty:
        raise InputError(f"{context} is empty. It needs at least one measured value.")
    table = Table(context, labels if labels.is_unique else pd.RangeIndex(len(frame)), frame, from_index)
    for axis in process._axes:
        for name in [name for name in (axis.name, axis.local_name) if name in frame.columns][:1]:
            table.positions[axis] = table.numbers(name)
    events = []
    for name in frame.columns:
        if match := EVENT_COLUMN.fullmatch(name):
            process._find(match[2], f"{context}, column {name!r}")
            events += table.events_in(name, match[1].lower(), match[2])
        elif name not in names and name not in ignored:
            members = process._find(name, f"{context}, column {name!r}")
            members = [q.setter if q.setter and q.setter.role is Role.FIXED else q for q in members]
            if len(members) > 1 and not (process._is_chain and len({q.axis for q in members}) == len(members)):
                raise InputError(
                    f"{context}: the column {name!r} could mean {listing(q.name for q in members)}. Name one of them."
                )
            is_input = members[0].role is Role.FIXED or members[0].has_default or members[0] in inputs
            group = table.settings if is_input else table.measured
            values, sides = table.limits(name)
            group.append(Column(name, members, table.numbers(name) if group is table.settings else values, sides))
    table.events = tuple(event for _, event in sorted(events, key=lambda pair: (pair[0], bool(pair[1].add))))
    return table
