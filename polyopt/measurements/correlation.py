"""Which readings have errors that are correlated with their neighbours': in time, or along a curve."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from numbers import Real

import numpy as np

from polyopt.errors import InputError
from polyopt.measurements.column import Readings
from polyopt.measurements.memory import Series
from polyopt.measurements.noise import Noise
from polyopt.measurements.table import Table

FEWEST_IN_SERIES = 10  # to estimate a correlation


def series_in(table: Table, groups: Sequence[Readings], noise: Noise) -> tuple[list[Series], dict[str, float]]:
    (columns, times), (curves, lengths) = _in_time(table, groups), _along_curves(table, groups, noise)
    return columns + curves, times | lengths


def _in_time(table: Table, groups: Sequence[Readings]) -> tuple[list[Series], dict[str, float]]:
    """The columns whose errors are correlated in time, and those times. An unknown one starts next to nothing."""
    series, times, edges = [], {}, np.cumsum([0, *map(len, groups)])
    for name in dict.fromkeys(r.name for r in groups if r.correlation_time is not None):
        own = [(r, first) for r, first in zip(groups, edges, strict=False) if r.name == name]
        positions, rows = (np.concatenate([getattr(r, part) for r, _ in own]) for part in ("positions", "rows"))
        if np.isnan(positions).any():
            raise InputError(
                f"{table.context}: {name!r} has a correlation_time, but its values have no times. Leave it out."
            )
        order = np.argsort(positions, kind="stable")
        gaps = np.diff(positions[order], prepend=-np.inf)
        for i in order[gaps == 0][:1]:
            raise InputError(
                f"{table.cell(rows[i], name)}: with a correlation_time, two values at one time would have the same "
                "error. Average them, or correct the time."
            )
        given = own[0][0].correlation_time
        series.append(
            Series(
                name, np.concatenate([first + np.arange(len(r)) for r, first in own])[order], gaps, given == "unknown"
            )
        )
        times[name] = (
            float(given) if isinstance(given, Real) else 0.1 * float(np.median(gaps[1:]) if len(gaps) > 1 else 1.0)
        )
    return series, times


def _along_curves(table: Table, groups: Sequence[Readings], noise: Noise) -> tuple[list[Series], dict[str, float]]:
    """A curve is what one row has of an output's members, if they differ in their last index alone."""
    points: dict[str, list[tuple[int, str, float, int]]] = defaultdict(list)
    given: dict[str, float | None] = {}
    for readings, first in zip(groups, np.cumsum([0, *map(len, groups)]).tolist(), strict=False):
        quantity, length = readings.quantity, getattr(readings.spec, "correlation_length", None)
        if length and quantity.abscissa is None:
            raise InputError(f"{table.context}: {readings.name!r} is on no curve, so it takes no correlation_length.")
        is_tied = noise.correlated(quantity) or getattr(readings.spec, "form", "") == "correlated"
        if quantity.abscissa is not None and length != 0 and readings.correlation_time is None and not is_tied:
            curve, given[quantity.family] = quantity.name.rpartition(",")[0], length
            placed = enumerate(zip(readings.rows.tolist(), readings.sides, strict=True), first)
            points[quantity.family] += [(row, curve, quantity.abscissa, i) for i, (row, side) in placed if not side]
    series, lengths = [], {}
    for name, own in points.items():
        if not own:
            continue
        rows, curves, places, members = map(np.array, zip(*sorted(own), strict=True))
        is_next = (rows[1:] == rows[:-1]) & (curves[1:] == curves[:-1]) & (np.diff(places) > 0)
        if is_next.sum() >= (1 if given[name] else FEWEST_IN_SERIES):
            gaps = np.append(np.inf, np.where(is_next, np.diff(places), np.inf))
            series.append(Series(name, members, gaps, given[name] is None, is_curve=True))
            lengths[name] = given[name] or 0.1 * float(np.median(gaps[1:][is_next]))
    return series, lengths
