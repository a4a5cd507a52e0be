"""The figure of a closed loop."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from polyopt.errors import InputError, suggest
from polyopt.plots.chart import Chart
from polyopt.plots.marks import BLACK, Panel, Scale
from polyopt.result import with_unit

if TYPE_CHECKING:
    from polyopt.control.closed_loop import ClosedLoop


def loop_chart(run: ClosedLoop, names: Sequence[str] | None = None) -> Chart:
    available = list(dict.fromkeys([*run.plant, *run.known, *run.inputs]))
    usual = list(dict.fromkeys([*run._measured.values(), *run.inputs])) or available
    names = list(usual if names is None else [names] if isinstance(names, str) else names)
    if not names:
        raise InputError("`names` is empty. Name a variable to draw, or leave it out.")
    for name in [name for name in names if name not in available][:1]:
        raise InputError(f"The closed loop has no {name!r}. {suggest(name, available)}")
    return Chart.of((_panel(run, name) for name in names), 2 if len(names) == 4 else 3, 2.6)


def _panel(run: ClosedLoop, name: str) -> Panel:
    times = run.plant.index
    x, y = (Scale(with_unit(own, run._meanings.get(own, ("",))[0])) for own in (str(times.name), name))
    panel = Panel(x, y)
    if name in run.inputs:
        panel.add("steps", times, [*run.inputs[name], run.inputs[name].iloc[-1]], colour="C2", label="input")
    elif name in run.plant:
        panel.series("line", run.plant[name], label="plant")
    if name in run.known and not (name in run.plant and run.known[name].equals(run.plant[name])):
        panel.series("points", run.known[name], marker=".", colour="C1", label="measured or estimated")
    for aim in (run.setpoints[column] for column, measured in run._measured.items() if measured == name):
        panel.add("steps", times, [*aim, aim.iloc[-1]], colour=BLACK, dash="--", label="set point")
    return panel
