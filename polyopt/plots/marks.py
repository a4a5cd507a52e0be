"""What a panel shows, as plain data. `figures.py` draws it with Matplotlib, and `report/charts.js` in a browser."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from polyopt.arrays import Floats

BLACK, GREY, PALE, RED = "#000000", "#999999", "#eeeeee", "C3"
Kind = Literal["line", "steps", "points", "band", "area", "boxes", "upright", "level", "stripe", "diagonal", "matrix"]


@dataclass
class Mark:
    """One series. NaN leaves a gap.

    Attributes:
        data: By kind. A line, steps, points or an area: x, y. A band: x, lower, upper. Boxes: left, right, bottom,
            top. An upright: x. A level: y. A stripe: its two y. A diagonal, y = x: nothing. A matrix: its rows.
        colour: "C0" to "C9", or as "#rrggbb".
        label: Its entry in the legend.
        dash: Of a line: "-", "--" or ":".
        marker: Of points: "o", "x", "+", "|", the hollow "v" and "^", or "." for dots beneath any lines.
        notes: A row for each point, to show under the pointer.
    """

    kind: Kind
    data: list[Floats]
    _: KW_ONLY
    colour: str = "C0"
    label: str = ""
    dash: str = "-"
    marker: str = "o"
    notes: pd.DataFrame | None = None


@dataclass
class Scale:
    """An axis. With `names`, these stand at 0, 1, 2 and so on; up the side, they run downwards."""

    label: str = ""
    log: bool = False
    names: Sequence[str] = ()


@dataclass
class Panel:
    """With `own_legend`, its labels stand in it, and not above all panels."""

    x: Scale
    y: Scale
    title: str = ""
    own_legend: bool = False
    marks: list[Mark] = field(default_factory=list)

    def add(self, kind: Kind, *data: ArrayLike, **style: Any) -> None:
        self.marks.append(Mark(kind, [np.array(values, dtype=float, ndmin=1) for values in data], **style))

    def series(self, kind: Kind, values: pd.Series, **style: Any) -> None:
        self.add(kind, values.index, values, **style)

    def bars(self, heights: ArrayLike) -> None:
        places = np.arange(np.size(heights))
        self.add("boxes", places - 0.4, places + 0.4, 0 * places, heights)

    def histogram(self, values: ArrayLike, weight: float = 1.0, most: int = 50, label: str = "") -> None:
        """Values that have collapsed to one get a narrow bar."""
        own = np.asarray(values, dtype=float)
        own = own[np.isfinite(own)]
        middle, reach = (own.max() + own.min()) / 2, np.ptp(own) / 2
        if reach <= 1e-9 * abs(middle):
            edges = middle + 1e-4 * (abs(middle) or 1.0) * np.array([-20.0, -1.0, 1.0, 20.0])
        else:
            edges = np.linspace(own.min(), own.max(), int(np.clip(2 * len(own) ** 0.5, 10, most)) + 1)
        heights = weight * np.histogram(own, edges)[0]
        self.add("boxes", edges[:-1], edges[1:], 0 * heights, heights, label=label)

    def error_bars(self, x: ArrayLike, y: ArrayLike, reach: ArrayLike) -> None:
        """Along x."""
        ends = np.asarray(x, dtype=float)[:, None] + np.outer(np.asarray(reach), [-1, 1, np.nan])
        self.add("line", ends.ravel(), np.repeat(y, 3), colour=GREY)


def colour(number: int) -> str:
    return f"C{number % 10}"
