"""Numbers as an engineer writes them: no more digits than their uncertainty supports."""

from __future__ import annotations

import math
from collections.abc import Iterable
from decimal import Decimal

import pandas as pd

MOST_DIGITS = 10
# A column of values, that of their standard errors, and others on the same scale.
_UNCERTAIN = (
    ("estimate", "std_error", ("lower", "upper", "bias")),
    ("reconciled", "std_error", ()),
    ("predicted", "std_error", ("lower", "upper", "prediction_lower", "prediction_upper")),
    ("sigma", "std_error", ()),
    ("value", "std_error", ("prior_std_error",)),
    ("mean", "std", ()),
    ("power", "power_std_error", ()),
    ("correlation_time", "correlation_time_std_error", ()),
    ("correlation_length", "correlation_length_std_error", ()),
    ("first", "first_error", ()),
    ("total", "total_error", ()),
)


def number(value: float, digits: int = 5) -> str:
    """One whose uncertainty is not known. NaN is blank."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(float(value))
    digits += digits == 5 and 1e5 <= abs(value) < 1e6  # or 101325 would read as 101320
    short = Decimal(f"{value + 0.0:.{digits}g}").normalize()
    return _written(short, _power(short))


def rounded(value: float, error: float, others: Iterable[float] = ()) -> list[str]:
    """The value, its error with two digits, and the others: all to the same decimal place and power of ten.

    Each keeps at least two digits, so that the low end of a wide interval never reads as zero.
    """
    numbers = [value, error, *others]
    if not (0 < error < math.inf and math.isfinite(value)):
        return [number(own, 6) for own in numbers]
    place = Decimal(f"{error:.1e}").adjusted() - 1
    common = _power(_to_place(max(abs(value), error), place))

    def text(own: float) -> str:
        if not math.isfinite(own) or own == 0:
            return number(own)
        short = _to_place(own, place)
        return _written(short, common if -6 < short.adjusted() - common < 6 else _power(short))

    return [text(own) for own in numbers]


def _to_place(value: float, place: int) -> Decimal:
    first = Decimal(f"{value:.1e}").adjusted()
    return Decimal(float(value)).quantize(Decimal(1).scaleb(max(min(place, first - 1), first + 1 - MOST_DIGITS)))


def _power(value: Decimal) -> int:
    return 0 if not value or -3 <= value.adjusted() < 6 else value.adjusted()


def _written(value: Decimal, power: int) -> str:
    return f"{value.scaleb(-power):f}" + (f"e{power}" if power else "")


def to_uncertainty(table: pd.DataFrame) -> pd.DataFrame:
    """A table with its estimates, their errors and their intervals as rounded text. Other columns stay as they are."""
    floats = set(table.select_dtypes("float").columns) if table.columns.is_unique else set()
    if floats >= set(names := ["estimate", "lower", "upper"]) and "std_error" not in floats:
        floats -= {*names}
        rows = [
            rounded(mid, _nearer(mid - low, high - mid) / 2, (low, high)) for mid, low, high in _floats(table, names)
        ]
        table = table.assign(**{name: [row[i] for row in rows] for i, name in zip((0, 2, 3), names, strict=True)})
    for value, error, others in _UNCERTAIN:
        if {value, error} <= floats:
            names = [value, error, *(name for name in others if name in floats)]
            rows = [rounded(row[0], row[1], row[2:]) for row in _floats(table, names)]
            table, floats = (
                table.assign(**{name: [row[i] for row in rows] for i, name in enumerate(names)}),
                floats - {*names},
            )
    return table


def _nearer(*reaches: float) -> float:
    """An interval's end lies about two errors away, unless it is a bound that the estimate sits on."""
    return min((reach for reach in reaches if reach > 0), default=0.0)


def _floats(table: pd.DataFrame, names: list[str]) -> list[list[float]]:
    return table[names].to_numpy(dtype=float, na_value=math.nan).tolist()
