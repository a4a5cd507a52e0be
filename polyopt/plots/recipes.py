"""The standard figure of a recipe."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from polyopt.arrays import Floats
from polyopt.optimization.block import targets_at
from polyopt.optimization.goals import Summand
from polyopt.optimization.result import Recipe
from polyopt.plots.chart import FEWEST_BINS, Chart, curve_axis, curve_panel
from polyopt.plots.marks import BLACK, RED, Panel, Scale, colour
from polyopt.process.profile import Profile
from polyopt.result import with_unit


def recipe_chart(recipe: Recipe) -> Chart | None:
    """None if nothing in the problem changes along an axis."""
    problem = recipe._problem
    groups: dict[str, list[Summand]] = defaultdict(list)
    for knob in problem.knobs:
        if isinstance(knob.start, Profile) and knob.quantity in problem.process._description.quantities:
            groups[knob.quantity.name].append(Summand(knob.quantity, knob.axis))
    for summand in problem.summands:
        if summand.quantity.axis and summand.quantity is not summand.quantity.axis.position:
            members = summand.quantity.family != summand.quantity.name and len(problem.process._axes) == 1
            groups[summand.quantity.family if members else problem.process._label(summand.quantity)].append(summand)
    panels = (_panel(recipe, name, summands) for name, summands in groups.items())
    return Chart.of(panels, 3 if len(groups) > 4 or len(groups) == 3 else 2, 2.8) if groups else None


def _panel(recipe: Recipe, name: str, summands: list[Summand]) -> Panel:
    problem, replay, axis = recipe._problem, recipe._found.replays[0], summands[0].axis
    distinct = list({summand.quantity: summand for summand in summands}.values())
    is_one_zone = len(problem.process._axes) == 1
    if len(distinct) >= FEWEST_BINS and is_one_zone:
        return _distribution(recipe, name, distinct)
    assert axis
    x, y = Scale(with_unit(axis.local_name, axis.position.unit)), Scale(with_unit(name, summands[0].quantity.unit))
    panel = Panel(x, y, own_legend=is_one_zone and len(distinct) > 1)
    for number, summand in enumerate(distinct):
        positions, values = replay.along(summand)
        own = colour(number if is_one_zone else 0)
        panel.add("line", positions, values, colour=own, label=summand.quantity.name if panel.own_legend else "")
        if summand.target is not None:
            shown = positions if summand.integral else positions[-1:]
            targets = np.broadcast_to(np.ravel(targets_at(summand, shown)), shown.shape)
            panel.add("line" if summand.integral else "points", shown, targets, colour=own, dash=":", marker="x",
                      label="target")  # fmt: skip
    for limit in (limit for limit in problem.limits if limit.summands[0] in summands):
        for _, value, sign in limit.sides:
            if limit.path:
                panel.add("level", value, colour=RED, dash="--", label="limit along the run")
            else:
                marker, side = ("v", "upper") if sign > 0 else ("^", "lower")
                panel.add("points", positions[-1], value, marker=marker, colour=RED, label=f"{side} limit at the end")
    return panel


def _distribution(recipe: Recipe, name: str, summands: list[Summand]) -> Panel:
    ends = [recipe._found.replays[0].along(summand) for summand in summands]
    if summands[0].quantity.abscissa is not None:
        return _curve(name, summands, ends)
    members = [summand.quantity.name[len(name) + 1 : -1] for summand in summands]
    panel = Panel(
        Scale(f"index of {name}", names=members), Scale(with_unit(f"final {name}", summands[0].quantity.unit))
    )
    panel.bars([values[-1] for _, values in ends])
    for place, (summand, (positions, _)) in enumerate(zip(summands, ends, strict=True)):
        if summand.target is not None:
            target = np.ravel(targets_at(summand, positions[-1:]))
            panel.add("points", place, target, marker="x", colour=BLACK, label="target")
    return panel


def _curve(name: str, summands: list[Summand], ends: list[tuple[Floats, Floats]]) -> Panel:
    members = [summand.quantity for summand in summands]
    panel = curve_panel(members, [values[-1] for _, values in ends], with_unit(f"final {name}", members[0].unit))
    targets = [
        np.nan if summand.target is None else np.ravel(targets_at(summand, positions[-1:]))[0]
        for summand, (positions, _) in zip(summands, ends, strict=True)
    ]
    if np.isfinite(targets).any():
        panel.add("points", curve_axis(members)[1], targets, marker="x", colour=BLACK, label="target")
    return panel
