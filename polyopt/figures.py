"""What all figures share."""

from __future__ import annotations

import math
from typing import Any

WIDTH = 10.0  # inches
MOST_PANELS = 24


def panels(count: int, across: int, height: float) -> tuple[Any, list[Any]]:
    """A Matplotlib figure, and axes for as many of `count` plots as a page can show."""
    from matplotlib.figure import Figure  # slow to import

    count = min(count, MOST_PANELS)
    across = min(count, across)
    down = math.ceil(count / across)
    figure = Figure(figsize=(WIDTH, down * height + 0.5), layout="constrained")
    return figure, [figure.add_subplot(down, across, i + 1) for i in range(count)]


def with_unit(name: str, unit: str) -> str:
    return name if unit in ("", "-") else f"{name} [{unit}]"
