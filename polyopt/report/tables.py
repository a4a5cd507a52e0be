"""Tables as text, for the page and the terminal."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from polyopt.process.graph import Quantity, Role
from polyopt.process.process import Process, is_public
from polyopt.process.profile import Profile, levels_of
from polyopt.process.scenario import Scenario, known_for
from polyopt.report.values import has_labels
from polyopt.rounding import MOST_DIGITS, number, to_uncertainty

LONG_TABLE = 30  # rows, beyond which a table starts folded
MOST_ROWS = 2_000
MOST_CELLS = 40_000
_ROUGH = {"residual", "score", "p_value", "offset", "shift", "error_alone", "error_in_subset", "error_with_all"}
Meanings = Mapping[str, Sequence[str]]  # unit and meaning by name


@dataclass
class Shown:
    """
    Attributes:
        rows: The first of `length`.
        is_main: Whether the terminal shows it too.
    """

    caption: str
    columns: list[str]
    is_text: list[bool]
    rows: list[list[str]]
    length: int
    folded: bool
    is_main: bool


def shown(
    table: pd.DataFrame, caption: str = "", *, most: int = LONG_TABLE, digits: int = 5, is_main: bool = False
) -> Shown:
    """It starts folded if it has more than `most` rows."""
    head = table.iloc[: min(MOST_ROWS, max(MOST_CELLS // max(table.shape[1], 1), 100))]
    labels = head.iloc[:, :0].reset_index(allow_duplicates=True) if has_labels(table) else head.iloc[:, :0]
    names = [*(name or "" for name in head.index.names[: labels.shape[1]]), *head.columns]
    cells = [_apart(values) for _, values in labels.items()]
    cells += [
        [_cell(value, 3 if name in _ROUGH else digits) for value in values]
        for name, values in to_uncertainty(head).items()
    ]
    is_text = [
        any(isinstance(value, str) for value in values) and name != "value"
        for name, values in (*labels.items(), *head.items())
    ]
    kept = [i for i, name in enumerate(names) if name not in ("note", "unit", "meaning") or any(cells[i])]
    return Shown(
        caption or ("Table" if len(table) > most else ""),
        [" ".join(map(str, names[i])) if isinstance(names[i], tuple) else str(names[i]) for i in kept],
        [is_text[i] for i in kept],
        [list(row) for row in zip(*(cells[i] for i in kept), strict=True)],
        len(table),
        len(table) > most,
        is_main,
    )


def _apart(labels: pd.Series) -> list[str]:
    """Such as times, with the digits that it takes to tell them apart."""
    for digits in (6, 8, 10, 15):
        if len(set(cells := [_cell(value, digits) for value in labels])) >= labels.nunique():
            break
    return cells


def _cell(value: object, digits: int) -> str:
    if isinstance(value, float):
        return number(value, digits)
    return "" if value is None or value is pd.NA else str(value)


def explained(table: pd.DataFrame, meanings: Meanings, names: Iterable[str] | None = None) -> pd.DataFrame:
    """With the unit and meaning of each row's name, before any note. The names are the index unless given."""
    found = [meanings.get(name, ("", "")) for name in (table.index if names is None else names)]
    table = table.assign(unit=["" if unit == "-" else unit for unit, _ in found], meaning=[text for _, text in found])
    last = {"shadow_price": 1, "note": 2, "meaning": 3}  # the unit is not that of a price
    return table[sorted(table.columns, key=lambda column: last.get(column, 0))]


def held_fixed(runs: Iterable[tuple[Process, Sequence[Scenario], Collection[Quantity]]]) -> list[Shown]:
    """The constants, inputs and initial values that were taken as exact. Each run names those that were free in it."""
    values: dict[Quantity, set[float]] = defaultdict(set)
    given, profiles = set[Quantity](), set[Quantity]()
    defaults: dict[Process, set[Quantity]] = {}
    for process, scenarios, free in runs:
        if process not in defaults:
            used = [q for q in process._description.quantities if q in process._used and is_public(q)]
            defaults[process] = {known_for(q) for q in used if q.role is Role.FIXED or q.initial}
            values |= {known_for(q): values[known_for(q)] for q in used}  # in the model's order
        for scenario in scenarios:
            for quantity, setting in scenario.settings.items():
                if quantity not in free and quantity.role is not Role.POSITION and is_public(quantity):
                    values[quantity].update(levels_of(setting).tolist())
                    given.update([quantity] if setting is not quantity.profile else ())
                    profiles.update([quantity] if isinstance(setting, Profile) else ())
            for quantity in defaults[process].difference(scenario.settings, free):
                values[quantity].update(() if quantity.value is None else [quantity.value])
    rows = {}
    for quantity, own in values.items():
        if own := {value for value in own if math.isfinite(value)}:
            ends = dict.fromkeys(number(end, MOST_DIGITS - 2) for end in (min(own), max(own)))
            how = "" if len(ends) == 1 else ", as a profile" if quantity in profiles else ", by experiment or row"
            name = f"initial {quantity.name}" if quantity.role is Role.INITIAL else quantity.name
            source = ("given" if quantity in given else "the model") + how
            rows[name, *ends] = (
                name,
                " to ".join(ends),
                "" if quantity.unit == "-" else quantity.unit,
                source,
                quantity.doc,
            )
    table = pd.DataFrame(
        sorted(rows.values(), key=lambda row: row[3].startswith("the")),
        columns=["name", "value", "unit", "from", "meaning"],
    )
    return [shown(table, "Held fixed, and taken as exact", most=12)] if rows else []
