"""A figure, described once for Matplotlib and for the report."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from polyopt.plots.marks import Panel

MOST_PANELS = 24
FEWEST_BINS = 5  # an indexed output with as many members is drawn as a distribution


@dataclass
class Chart:
    """
    Attributes:
        height: Of a row of panels, in inches. A page is ten wide.
        width: In inches.
        is_cut: Whether there were more panels than a page can show.
    """

    panels: list[Panel]
    across: int
    height: float
    width: float = 10.0
    is_cut: bool = False

    @classmethod
    def of(cls, panels: Iterable[Panel], across: int, height: float) -> Chart:
        found = list(itertools.islice(panels, MOST_PANELS + 1))
        across = max(min(across, len(found)), 1)
        return cls(found[:MOST_PANELS], across, height, is_cut=len(found) > MOST_PANELS)

    def figure(self) -> Any:
        from polyopt.plots.figures import draw  # Matplotlib is slow to import, and a report does without it

        figure = draw(self.panels, self.across, self.height, self.width)
        figure.remember(self)
        return figure


def family_of(name: str) -> str:
    return name.rpartition("[")[0] if name.endswith("]") else name
