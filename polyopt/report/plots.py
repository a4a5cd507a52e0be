"""The standard figures of a fit and of a recipe."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from polyopt.estimation.result import Fit
from polyopt.figures import panels, with_unit
from polyopt.optimization.block import targets_at
from polyopt.optimization.goals import Summand
from polyopt.optimization.result import Recipe
from polyopt.process.graph import Quantity, Ref
from polyopt.process.profile import Profile

MOST_LEGEND_ENTRIES = 10
MOST_CORRELATED = 30


def fit_figures(fit: Fit) -> Iterator[tuple[str, Figure]]:
    """Captions and figures."""
    quantities = {r.name: r.quantity for run in fit._problem.runs for r in run.readings}
    colours = {name: f"C{i % 10}" for i, name in enumerate(fit._problem.experiments)}
    along = fit.residuals[[quantities[name].axis is not None for name in fit.residuals["name"]]]
    scalars = fit.residuals.drop(along.index)
    if len(along):
        yield "Measurements (points) and the fitted model (lines)", _profiles(fit, along, quantities, colours)
    if len(scalars):
        yield "The fitted model against the measurements", _parity(scalars, quantities, colours)
    weighted = "in standard deviations" if fit._problem.sigma_known else "in the units of each output"
    yield f"Residuals, measured minus fitted, {weighted}", _deviations(fit.residuals, quantities, colours)
    if len(fit.reconciled):
        yield (
            "Inputs, measured minus reconciled, in standard deviations",
            _deviations(fit.reconciled, quantities, colours),
        )
    shared = [name for name in fit.conditions() if name in fit.parameters.index]
    known = fit.parameters["std_error"].dropna().index
    shown = known if len(known) <= MOST_CORRELATED else known.intersection(shared)
    if 2 <= len(shown) <= MOST_CORRELATED:
        yield "Correlations of the estimates", _correlations(fit.correlation.loc[shown, shown])


def recipe_figures(recipe: Recipe) -> Iterator[tuple[str, Figure]]:
    problem, replay = recipe._problem, recipe._found.replays[0]
    groups: dict[str, list[Summand]] = defaultdict(list)
    for knob in problem.knobs:
        if isinstance(knob.start, Profile) and knob.quantity in problem.process._description.quantities:
            groups[knob.quantity.name].append(Summand(knob.quantity, knob.axis))
    for summand in problem.summands:
        if summand.quantity.axis and summand.quantity is not summand.quantity.axis.position:
            members = summand.quantity.family != summand.quantity.name and len(problem.process._axes) == 1
            groups[summand.quantity.family if members else problem.process._label(summand.quantity)].append(summand)
    if not groups:
        return
    figure, all_axes = panels(len(groups), 3 if len(groups) > 4 else 2, 2.8)
    for axes, (name, summands) in zip(all_axes, groups.items(), strict=False):
        for summand in {summand.quantity: summand for summand in summands}.values():
            positions, values = replay.along(summand)
            (line,) = axes.plot(
                positions, values, linewidth=1.3, color=None if len(problem.process._axes) == 1 else "C0"
            )
            if summand.target is not None:
                shown = positions if summand.integral else positions[-1:]
                axes.plot(shown, targets_at(summand, shown), ":" if summand.integral else "x", color=line.get_color())
        for limit in (limit for limit in problem.limits if limit.summands[0] in summands):
            for _, value, sign in limit.sides:
                if limit.path:
                    axes.axhline(value, color="C3", linestyle="--", linewidth=0.9)
                else:
                    axes.plot(positions[-1], value, "v" if sign > 0 else "^", color="C3")
        axis = summands[0].axis
        assert axis
        axes.set(xlabel=_label(axis.local_name, axis.position), ylabel=_label(name, summands[0].quantity))
    yield "The policy on replay, with its limits (red) and targets (crosses, or dotted)", figure


def _label(name: str, quantity: Quantity) -> str:
    return with_unit(name, quantity.unit)


def _family(name: str, quantity: Quantity) -> str:
    return name if quantity.axis or not quantity.family else quantity.family


def _scatter(axes: Any, rows: pd.DataFrame, x: str, y: str, colours: dict[str, str]) -> None:
    for name, own in rows.groupby("experiment", sort=False):
        axes.plot(
            own[x], own[y], "o", markersize=3.5, alpha=0.8, color=colours[name], label=name, rasterized=len(rows) > 2000
        )


def _finish(figure: Figure) -> Figure:
    entries = {str(line.get_label()): line for axes in figure.axes for line in axes.lines if line.get_marker() == "o"}
    if 1 < len(entries) <= MOST_LEGEND_ENTRIES:
        figure.legend(entries.values(), entries, loc="outside upper center", ncols=min(len(entries), 6), frameon=False)
    return figure


def _profiles(fit: Fit, rows: pd.DataFrame, quantities: dict[str, Quantity], colours: dict[str, str]) -> Figure:
    curves = defaultdict(list)
    for block in fit._iterate.blocks:
        for name, quantity in dict.fromkeys((r.name, r.quantity) for r in block.run.readings if r.levels is None):
            if quantity.axis:
                grid = block.transcription.grids[quantity.axis]
                positions = np.append(grid.edges[0], grid.positions)
                values = block.solutions[0].evaluate(block.run.system.output([Ref(quantity)]), quantity.axis, positions)
                curves[name].append((positions, values[:, 0], colours[block.run.experiment]))
    groups = rows.groupby("name", sort=False)
    figure, all_axes = panels(len(groups), 2, 4.0 if len(groups) == 1 else 3.0)
    for axes, (name, own) in zip(all_axes, groups, strict=False):
        for positions, values, colour in curves[name]:
            axes.plot(positions, values, color=colour, linewidth=1)
        _scatter(axes, own, "position", "measured", colours)
        axis = quantities[name].axis
        assert axis
        axes.set(xlabel=_label(axis.local_name, axis.position), ylabel=_label(name, quantities[name]))
    return _finish(figure)


def _parity(rows: pd.DataFrame, quantities: dict[str, Quantity], colours: dict[str, str]) -> Figure:
    groups = rows.groupby(rows["name"].map(lambda name: _family(name, quantities[name])), sort=False)
    figure, all_axes = panels(len(groups), 3, 3.0)
    for axes, (family, own) in zip(all_axes, groups, strict=False):
        _scatter(axes, own, "measured", "predicted", colours)
        axes.axline((own["measured"].iloc[0],) * 2, slope=1, color="0.6", linewidth=0.8, zorder=0)
        axes.set(title=_label(family, quantities[own["name"].iloc[0]]), xlabel="measured", ylabel="fitted")
        axes.locator_params(nbins=4)
    return _finish(figure)


def _deviations(rows: pd.DataFrame, quantities: dict[str, Quantity], colours: dict[str, str]) -> Figure:
    """One strip for each kind of reading, with its values side by side in table order."""
    families = rows["name"].map(lambda name: _family(name, quantities[name]))
    strip, names = pd.factorize(families)
    groups = rows.groupby(strip)["name"]
    place = strip + 0.8 * ((groups.cumcount() + 0.5) / groups.transform("size") - 0.5)
    figure, (axes,) = panels(1, 1, 2.8)
    axes.axhline(0, color="0.6", linewidth=0.8)
    if rows["sigma"].notna().all():
        axes.axhspan(-2, 2, color="0.93", zorder=0)
    _scatter(axes, rows.assign(place=place), "place", "residual", colours)
    axes.set_xticks(range(len(names)), names, rotation=45 if len(names) > 10 else 0)
    axes.set_ylabel("deviation / sigma" if rows["sigma"].notna().all() else "deviation")
    return _finish(figure)


def _correlations(matrix: pd.DataFrame) -> Figure:
    count = len(matrix)
    side = min(2.0 + 0.42 * count, 8.0)
    figure = Figure(figsize=(side + 1.2, side), layout="constrained")
    axes = figure.add_subplot()
    figure.colorbar(axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1), shrink=0.7)
    axes.set_xticks(range(count), matrix.columns, rotation=90)
    axes.set_yticks(range(count), matrix.index)
    for (i, j), value in np.ndenumerate(matrix.to_numpy()) if count <= 12 else ():
        axes.text(
            j, i, f"{value:.2f}", ha="center", va="center", fontsize=8, color="white" if abs(value) > 0.6 else "black"
        )
    return figure
