"""The figure of a simulation."""

from __future__ import annotations

import pandas as pd

from polyopt.plots.chart import FEWEST_BINS, Chart, curve_panel, family_of
from polyopt.plots.marks import Panel, Scale, colour
from polyopt.process.process import Process
from polyopt.result import with_unit


def simulation_chart(process: Process, table: pd.DataFrame) -> Chart | None:
    """What changes along the run, and any distribution at its end; None if there is neither."""
    families: dict[str, list[str]] = {}
    for name in table.columns:
        families.setdefault(family_of(name), []).append(name)
    moving = [(family, table[names]) for family, names in families.items() if (table[names].nunique() > 1).any()]
    return Chart.of((_panel(process, family, own.sort_index()) for family, own in moving), 3, 2.6) if moving else None


def _panel(process: Process, family: str, table: pd.DataFrame) -> Panel:
    axis, unit = process._axes[0], process._matches(table.columns[0])[0].unit
    quantities = [process._matches(name)[0] for name in table]
    if quantities[0].abscissa is not None:
        return curve_panel(quantities, table.iloc[-1], with_unit(f"final {family}", unit))
    if len(table.columns) >= FEWEST_BINS:
        members = [name[len(family) + 1 : -1] for name in table]
        panel = Panel(Scale(f"index of {family}", names=members), Scale(with_unit(f"final {family}", unit)))
        panel.bars(table.iloc[-1])
        return panel
    several = len(table.columns) > 1
    label = with_unit(family if several else table.columns[0], unit)
    panel = Panel(Scale(with_unit(axis.local_name, axis.position.unit)), Scale(label), own_legend=several)
    for number, name in enumerate(table):
        panel.series("line", table[name], colour=colour(number), label=name if several else "")
    return panel
