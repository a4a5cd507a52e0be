"""A figure, described once for Matplotlib and for the report."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polyopt.arrays import Floats
from polyopt.plots.marks import Panel, Scale, colour
from polyopt.process.graph import Quantity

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


def curve_axis(members: Sequence[Quantity]) -> tuple[Scale, Floats]:
    """For the members of an output that lie along an abscissa: its axis, and their places on that."""
    places = np.array([member.abscissa for member in members], dtype=float)
    if "dlog10(M)" in members[0].doc:
        return Scale("molar mass [g/mol]", log=True), 10**places
    return Scale(f"abscissa of {members[0].family}"), places


def curve_panel(members: Sequence[Quantity], values: ArrayLike, label: str) -> Panel:
    """A line for each curve, such as each tank's."""
    (x, places), curves = curve_axis(members), np.array([member.name.rpartition(",")[0] for member in members])
    panel = Panel(x, Scale(label), own_legend=len(set(curves)) > 1)
    for number, curve in enumerate(dict.fromkeys(curves.tolist())):
        style = {"colour": colour(number), "label": f"{curve}]" if panel.own_legend else ""}
        panel.add("line", places[curves == curve], np.asarray(values)[curves == curve], **style)
    return panel
