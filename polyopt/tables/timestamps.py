"""Turn timestamps and clock times into the seconds since each experiment's start."""

from __future__ import annotations

import calendar
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from polyopt.arrays import Floats
from polyopt.errors import InputError
from polyopt.runtime.host import ignored_warnings
from polyopt.tables.cells import Cell
from polyopt.tables.numerals import Place, is_flag

DAY = 86_400.0
YEARS = 20  # times as long as by another order of the dates
_NEXT_DAY = " (+1 day)"
_ZONES = {"GMT": 0, "WET": 0, "BST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3, "JST": 9}
_ZONES |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_ORDERS = ("dmy", "mdy", "ymd")
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?: ?([AaPp])\.?[Mm]\.?)?|(\d+):([0-5]\d[.,]\d+)")
_EITHER_ORDER = re.compile(r"(\d{1,2})[./-](\d{1,2})[./-](\d{4}|\d{2})\b(.*)")
_DATE = re.compile(r"\d{4}[./-]\d{1,2}[./-]\d{1,2}|\d{1,2}[ -][^\W\d]{3,}\.?[ -]\d{2,4}|[^\W\d]{3,}\.? \d{1,2},? \d{4}")
_ZONE = re.compile(r":\d\d(\.\d+)? ?(Z|UTC|[-+]\d\d:?(\d\d)?)$")


def is_timestamp(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_CLOCK.fullmatch(cell) or _EITHER_ORDER.match(cell) or _DATE.match(cell))


def joined(dates: Sequence[Cell], clocks: Sequence[Cell]) -> list[Cell] | None:
    """Dates and clock times as one column; None if they are no such pair. A blank date follows the one above."""
    days = [re.sub(r"[T ]00:00(:00)?$", "", str(cell)) for cell in dates]
    is_pair = all(not day or (is_timestamp(day) and ":" not in day) for day in days) and all(
        not cell or _CLOCK.fullmatch(str(cell)) for cell in clocks
    )
    if not (is_pair and days[0]):
        return None
    filled = pd.Series([day or None for day in days], dtype=object).ffill()
    seconds = pd.Series(_clock_seconds(clocks, in_minutes=False)).ffill()
    is_written = np.array([bool(day) for day in days])
    passed = ((seconds.diff() < -DAY / 2) & ~is_written).groupby(is_written.cumsum()).cumsum()
    return [
        f"{day} {clock}{_NEXT_DAY * n}" if clock else "" for day, clock, n in zip(filled, clocks, passed, strict=True)
    ]


def is_clock_format(unit: str) -> bool:
    return bool(re.fullmatch(r"(?i)(h+|hr|m+|min)(:(m+|min|s+|sec))+(\.\w+)?|[dmy]{1,4}([-./][dmy]{1,4}){2}.*", unit))


def elapsed_seconds(
    cells: Sequence[Cell],
    experiments: Sequence[str],
    starts: Mapping[str, str],
    day_first: bool | None,
    unit: str,
    place: Place,
) -> tuple[Floats, list[str]]:
    """Also remarks on how they were read. An experiment that is not in `starts` begins at its first timestamp.

    Args:
        unit: From the header. It may tell the format, as `mm:ss` and `yy-mm-dd` do.
    """
    texts = ["" if isinstance(cell, str) and is_flag(cell) else cell for cell in cells] + list(starts.values())
    texts = [_with_offset(text) if isinstance(text, str) and text[-1:].isupper() else text for text in texts]

    def named(i: int) -> str:
        return place(i) if i < len(cells) else "start"

    filled = [i for i, text in enumerate(texts) if text != ""]
    is_clock = bool(_CLOCK.fullmatch(str(texts[filled[0]])))
    has_zone = bool(_ZONE.search(str(texts[filled[0]])))
    for i in filled:
        text = str(texts[i])
        is_alike = bool(_CLOCK.fullmatch(text)) == is_clock and bool(_ZONE.search(text)) == has_zone
        if not is_timestamp(texts[i]) or not is_alike:
            raise InputError(
                f"{named(i)}: {texts[i]!r} is not a time like {texts[filled[0]]!r}. Write all alike, with or without "
                "a date and a time zone."
            )
    groups, remarks = pd.Series(experiments), list[str]()

    def elapsed(seconds: Floats) -> Floats:
        own = pd.Series(seconds[: len(cells)])
        origins = groups.map(dict(zip(starts, seconds[len(cells) :], strict=True))).astype(float)
        if is_clock:
            own = _past_midnight(own, origins, groups, place, remarks)
        return (own - origins.fillna(0.0 if is_clock else own.groupby(groups).transform("min"))).to_numpy()

    in_minutes = bool(re.fullmatch(r"(?i)(m+|min)(:(s+|sec)(\.\w+)?|s|utes?|\.)?|s|sec", unit)) and unit != "mm"
    if is_clock:
        result: Floats | None = elapsed(_clock_seconds(texts, in_minutes))
    else:
        orders = _possible_orders(list(map(str, texts)), day_first, unit.lower(), named)
        result = _settled({order: elapsed(_date_seconds(texts, order, named)) for order in orders}, remarks)
    if result is None:
        first = f"{named(filled[0])}: in {texts[filled[0]]!r}"
        if "ymd" in orders:
            raise InputError(f"{first} the year may come first or last. Write it in full, or say day_first.")
        raise InputError(f"{first} the day may come before the month or after it. Say which, with day_first.")
    if not set(experiments) <= set(starts):
        parts = "minutes:seconds" if in_minutes and str(texts[filled[0]]).count(":") == 1 else "hours:minutes"
        origin = f"0:00, as {parts}" if is_clock else "each experiment's first timestamp"
        remarks.insert(0, f"counted time from {origin}; `start` sets another origin")
    return result, remarks


def _with_offset(text: str) -> str:
    rest, _, zone = text.rpartition(" ")
    return f"{rest}{_ZONES[zone]:+03d}:00" if zone in _ZONES else text


def _past_midnight(
    seconds: pd.Series, origins: pd.Series, groups: pd.Series, place: Place, remarks: list[str]
) -> pd.Series:
    """A clock that falls back has passed midnight, if few hours are missing for that; or half a day, after a start."""
    before = seconds.groupby(groups).ffill().groupby(groups).shift().fillna(origins)
    is_next_day = (before - seconds > DAY * np.where(origins.isna(), 0.75, 0.5)) & (before < DAY)
    for i in np.flatnonzero(is_next_day)[:1]:
        remarks.append(f"took the clock to pass midnight before {place(int(i)).rpartition(', ')[2]}")
    for i in np.flatnonzero((seconds < before) & ~is_next_day)[:1]:
        remarks.append(
            f"the clock goes back in {place(int(i)).rpartition(', ')[2]}; if a day has passed, add the dates"
        )
    return seconds + DAY * is_next_day.groupby(groups).cumsum()


def _possible_orders(texts: Sequence[str], day_first: bool | None, unit: str, place: Place) -> list[str]:
    """Of day, month and year."""
    dates = {i: match for i, text in enumerate(texts) if (match := _EITHER_ORDER.match(text))}
    stated = "".join(dict.fromkeys(re.findall("[dmy]", unit.partition(" ")[0]))) if is_clock_format(unit) else ""
    orders = [stated] if stated in _ORDERS else list(_ORDERS)
    if day_first is not None:
        orders = ["dmy" if day_first else "mdy"]
    for i, match in dates.items():
        orders = [order for order in orders if _is_date(match, order)]
        if not orders:
            raise InputError(
                f"{place(i)}: {texts[i]!r} is no date, or has its day and month in another order than the rest, or "
                "day_first."
            )
    if len(orders) > 1 and orders[-1] == "ymd" and not any(match[0][2] == "-" for match in dates.values()):
        return [*orders[:-1], "ymd?"]
    return orders if dates else orders[:1]


def _is_date(match: re.Match[str], order: str) -> bool:
    day, month, year = (match[1 + order.index(part)] for part in "dmy")
    if len(year) < 2 or len(day) > 2 or not 1 <= int(month) <= 12:
        return False
    return 1 <= int(day) <= calendar.monthrange(2000 + int(year) % 400, int(month))[1]


def _settled(readings: dict[str, Floats], remarks: list[str]) -> Floats | None:
    """The elapsed times, if the orders agree on them. An order in which a run takes years, for days, is none."""
    first, unlikely = readings.get("ymd", readings.get("ymd?")), readings.pop("ymd?", None)
    others = [own for order, own in readings.items() if order != "ymd"]
    if first is not None and others:
        span, spans = np.nanmax(np.abs(first)), [np.nanmax(np.abs(own)) for own in others]
        if min(spans) > max(YEARS * span, 300 * DAY):
            remarks.append("took the year to come first")
            return first
        if unlikely is not None or span > max(YEARS * max(spans), 300 * DAY):
            readings.pop("ymd", None)
    one, *rest = readings.values()
    return one if all(np.array_equal(one, other, equal_nan=True) for other in rest) else None


def _clock_seconds(texts: Sequence[Cell], in_minutes: bool) -> Floats:
    """`in_minutes` says that two parts are minutes and seconds."""

    def seconds(text: Cell) -> float:
        if not (match := _CLOCK.fullmatch(str(text).replace(",", "."))):
            return np.nan
        if match[5] or (in_minutes and not match[3] and not match[4]):
            return 60 * float(match[5] or match[1]) + float(match[6] or match[2])
        hours = int(match[1]) % 12 + 12 * (match[4].lower() == "p") if match[4] else float(match[1])
        return 3600 * hours + 60 * float(match[2]) + float(match[3] or 0)

    return np.array([seconds(text) for text in texts])


def _date_seconds(texts: Sequence[Cell], order: str, place: Place) -> Floats:
    def in_iso_order(text: str) -> str:
        match = _EITHER_ORDER.match(text)
        if not match:
            return text
        day, month, year = (match[1 + order.index(part)] for part in "dmy")
        return f"{year if len(year) == 4 else '20' + year}-{month:0>2}-{day:0>2}{match[4]}"

    texts = [re.sub(r"(?<=[ T])24:00(:00)?(.*)", rf"00:00\2{_NEXT_DAY}", str(text)) for text in texts]
    days = np.array([str(text).count(_NEXT_DAY) for text in texts])
    texts = [str(text).replace(_NEXT_DAY, "") for text in texts]
    with ignored_warnings():
        stamps = pd.to_datetime([in_iso_order(str(text)) for text in texts], format="mixed", errors="coerce", utc=True)
    for i in np.flatnonzero(stamps.isna() & np.array([text != "" for text in texts]))[:1]:
        raise InputError(f"{place(int(i))}: {texts[i]!r} is not a valid date. Write it like 2026-03-31 14:05.")
    return np.asarray((stamps - stamps.min()).total_seconds(), dtype=float) + DAY * days
