"""The standard figures of a fit."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
import pandas as pd

from polyopt.arrays import Floats
from polyopt.errors import SolveError
from polyopt.estimation.results.result import Fit
from polyopt.plots.chart import FEWEST_BINS, MOST_PANELS, Chart, curve_axis, family_of
from polyopt.plots.marks import GREY, PALE, RED, Panel, Scale, colour
from polyopt.process.graph import Quantity
from polyopt.result import with_unit

MOST_EXPERIMENTS = 10  # that colours tell apart
MOST_CORRELATED = 30
MOST_ELLIPSES = 6
MOST_BARS = 40


class FitPlots:
    """`available` holds a caption and a maker for each kind of figure that suits the fit."""

    def __init__(self, fit: Fit) -> None:
        self._fit, problem, residuals = fit, fit._problem, fit.residuals
        self._quantities = {r.name: r.quantity for run in problem.runs for r in run.readings}
        self._logs = {r.name for run in problem.runs for r in run.readings if r.log}
        self._colours = {name: colour(i) for i, name in enumerate(list(problem.experiments)[:MOST_EXPERIMENTS])}
        places = residuals["name"].map({name: own.abscissa for name, own in self._quantities.items()})
        curves, others = residuals[places.notna()], residuals[places.isna()]
        runs_along = others["position"].notna()
        families = others["name"].map(family_of)
        is_bin = runs_along & (others.groupby(families)["name"].transform("nunique") >= FEWEST_BINS)
        shown = others["experiment"].isin(self._colours)
        along, bins, scalars = (
            others[runs_along & ~is_bin & shown],
            others[is_bin & shown],
            others[~runs_along],
        )
        known = fit.parameters["std_error"].dropna().index
        shared = [name for name in known if problem.unknowns[fit._estimates.number(name)].experiment is None]
        related = list(known) if len(known) <= MOST_CORRELATED else shared[:MOST_CORRELATED]
        some = f", in the first {MOST_EXPERIMENTS} experiments" if len(problem.experiments) > MOST_EXPERIMENTS else ""
        some += "; triangles are limits" if problem.censored else ""
        weighted = "in standard deviations" if problem.sigma_known else "in the units of each output"
        kinds: list[tuple[str, object, str, Callable[[], Chart]]] = [
            (
                "data",
                len(along),
                f"Measurements, and the model with its 95 % band{some}",
                lambda: self._data(along),
            ),
            ("traces", len(curves), f"Measured traces (points) and fitted ones{some}", lambda: self._traces(curves)),
            ("distributions", len(bins), f"The last measured distributions{some}", lambda: self._distributions(bins)),
            (
                "parity",
                len(scalars),
                "The fitted model against the measurements (bars: two sigmas)",
                lambda: self._parity(scalars),
            ),
            ("residuals", True, f"Residuals, measured minus fitted, {weighted}", lambda: self._strips(residuals)),
            (
                "inputs",
                len(fit.reconciled),
                "Inputs, measured minus reconciled, in standard deviations",
                lambda: self._strips(fit.reconciled),
            ),
            ("correlations", len(related) > 1, "Correlations of the estimates", lambda: self._correlations(related)),
            (
                "ellipses",
                len(related) > 1,
                "Joint 95 % regions of the most correlated pairs, linearised",
                lambda: self._ellipses(shared[:MOST_CORRELATED] if len(shared) > 1 else related),
            ),
        ]
        self.available = {kind: (caption, make) for kind, suits, caption, make in kinds if suits}

    def _label(self, name: str, quantity: Quantity | None = None) -> str:
        return with_unit(name, (quantity or self._quantities[name]).unit)

    def _scatter(self, panel: Panel, rows: pd.DataFrame, x: str, y: str) -> None:
        is_named, several = rows["experiment"].isin(self._colours), len(self._colours) > 1
        groups = [("the others", GREY, rows[~is_named])]
        groups += [(name, self._colours[name], own) for name, own in rows[is_named].groupby("experiment", sort=False)]
        where = "position" if rows["position"].notna().any() else "row"
        noted = [key for key in ("experiment", "name", where, "measured") if key in rows and key not in (x, y)]
        for label, shade, own in groups:
            sides = own["censored"].fillna("") if "censored" in own else pd.Series("", own.index)
            for side, marker in (("", "o"), ("<", "v"), (">", "^")):
                if len(points := own[sides == side]):
                    style = {"colour": shade, "marker": marker, "label": label if several else ""}
                    panel.add("points", points[x], points[y], notes=points[noted], **style)

    def _data(self, rows: pd.DataFrame) -> Chart:
        panels = {}
        for name in rows["name"].unique():
            axis = self._quantities[name].axis or self._fit._problem.process._axes[0]
            panels[name] = Panel(Scale(self._label(axis.local_name, axis.position)), Scale(self._label(name)))
        rows = rows[rows["name"].isin(list(panels)[:MOST_PANELS])]
        for experiment, own in rows.groupby("experiment", sort=False):
            names = own["name"].unique().tolist()
            style = {"colour": self._colours[experiment], "label": experiment if len(self._colours) > 1 else ""}
            try:
                bands = self._fit.bands(experiment, names)
            except SolveError:  # the fitted values are still worth showing
                for name, points in own.sort_values("position").groupby("name"):
                    panels[name].add("line", points["position"], points["predicted"], **style)
                    panels[name].title = "with no band where the integrator failed"
                continue
            for name in names:
                panels[name].add("band", bands.index, bands[name]["lower"], bands[name]["upper"], **style)
                panels[name].series("line", bands[name]["predicted"], **style)
        for name, own in rows.groupby("name", sort=False):
            self._scatter(panels[name], own, "position", "measured")
        return Chart.of(panels.values(), 2, 4.0 if len(panels) == 1 else 3.0)

    def _distributions(self, rows: pd.DataFrame) -> Chart:
        def panel(family: str, own: pd.DataFrame) -> Panel:
            own = own[own["position"] == own.groupby("experiment")["position"].transform("max")]
            places, members = pd.factorize(own["name"].str[len(family) + 1 : -1])
            own, label = own.assign(place=places), self._label(family, self._quantities[own["name"].iloc[0]])
            shown = Panel(Scale(f"index of {family}", names=list(members)), Scale(label))
            for experiment, points in own.groupby("experiment", sort=False):
                shown.add("line", points["place"], points["predicted"], colour=self._colours[experiment])
            self._scatter(shown, own, "place", "measured")
            return shown

        return Chart.of(itertools.starmap(panel, rows.groupby(rows["name"].map(family_of), sort=False)), 2, 3.4)

    def _traces(self, rows: pd.DataFrame) -> Chart:
        """A panel for each experiment, and a colour for each sample."""
        panels, rows = [], rows[rows["experiment"].isin(self._colours)]
        rows = rows.assign(curve=rows["name"].str.replace(r"[\[,][^\[,]*\]$", "", regex=True))
        for (experiment, curve), own in rows.groupby(["experiment", "curve"], sort=False):
            members = [self._quantities[name] for name in own["name"]]
            first, (x, places) = members[0], curve_axis(members)
            panel = Panel(x, Scale(with_unit(f"{curve}]" if "[" in curve else curve, first.unit)), own_legend=True)
            panel.title = experiment if len(self._colours) > 1 else ""
            samples = own.assign(x=places).sort_values(["position", "x"]).groupby("position", dropna=False)
            for number, (position, points) in enumerate(samples):
                label = f"{first.axis.local_name} = {position:g}" if first.axis else ""
                panel.add("line", points["x"], points["predicted"], colour=colour(number), label=label)
                panel.add("points", points["x"], points["measured"], colour=colour(number), marker=".", label=label)
            panels.append(panel)
        return Chart.of(panels, 2, 4.0 if len(panels) == 1 else 3.2)

    def _parity(self, rows: pd.DataFrame) -> Chart:
        def panel(family: str, own: pd.DataFrame) -> Panel:
            label = self._label(family, self._quantities[own["name"].iloc[0]])
            shown = Panel(Scale(f"measured {label}"), Scale(f"fitted {label}"))
            if len(own) <= MOST_BARS:
                reach = 2 * own["sigma"] * own["measured"].where(own["name"].isin(self._logs), 1.0)
                shown.error_bars(own["measured"], own["predicted"], reach)
            self._scatter(shown, own, "measured", "predicted")
            shown.add("diagonal", colour=GREY)
            return shown

        return _narrowed(
            Chart.of(itertools.starmap(panel, rows.groupby(rows["name"].map(family_of), sort=False)), 3, 3)
        )

    def _strips(self, rows: pd.DataFrame) -> Chart:
        """A strip for each kind of measurement, with its values side by side in table order."""
        strip, names = pd.factorize(rows["name"].map(family_of))
        groups = rows.groupby(strip)["name"]
        place = strip + 0.8 * ((groups.cumcount() + 0.5) / groups.transform("size") - 0.5)
        weighted = rows["sigma"].notna().all()
        units = [self._label(name, self._quantities[first]) for name, first in zip(names, groups.first(), strict=True)]
        y = Scale("deviation / sigma" if weighted else "deviation")
        panel = Panel(Scale(names=list(names) if weighted else units), y)
        if weighted:
            panel.add("stripe", [-2, 2], colour=PALE)
        panel.add("level", 0, colour=GREY)
        self._scatter(panel, rows.assign(place=place), "place", "residual")
        return Chart([panel], 1, 2.8)

    def _correlation(self, names: list[str]) -> Floats:
        numbers = np.array([self._fit._estimates.number(name) for name in names])
        covariance = self._fit._precision.covariance(numbers)
        errors = np.sqrt(np.diag(covariance)).clip(min=1e-150)
        return covariance / np.outer(errors, errors)

    def _correlations(self, names: list[str]) -> Chart:
        panel, side = Panel(Scale(names=names), Scale(names=names)), min(1.2 + 0.42 * len(names), 8.0)
        panel.add("matrix", *self._correlation(names))
        return Chart([panel], 1, side, side + 1.2)

    def _ellipses(self, names: list[str]) -> Chart:
        matrix = np.abs(self._correlation(names))
        pairs = sorted(itertools.combinations(range(len(names)), 2), key=lambda pair: -matrix[pair])[:MOST_ELLIPSES]
        return _narrowed(Chart.of((self._ellipse([names[i], names[j]]) for i, j in pairs), 3, 2.8))

    def _ellipse(self, pair: list[str]) -> Panel:
        """A log parameter has a log axis, on which the region is an ellipse. It ends at the bounds."""
        fit = self._fit
        unknowns = [fit._problem.unknowns[fit._estimates.number(name)] for name in pair]
        x, y = (Scale(self._label(own.name, own.quantity), log=own.log) for own in unknowns)
        panel, logs = Panel(x, y), [own.log for own in unknowns]
        with np.errstate(over="ignore"):
            outline = fit.ellipse(pair[0], pair[1]).to_numpy(copy=True)
        outline[:, logs] = np.log(outline[:, logs].clip(1e-100, 1e100))
        for column, unknown in enumerate(unknowns):
            for bound, sign in ((unknown.lower, 1), (unknown.upper, -1)):
                if ((room := sign * (outline[:, column] - unknown.encode(bound))) < 0).any():
                    outline = _cut(outline, room)
                    panel.add("level" if column else "upright", bound, colour=RED, dash="--", label="bound")
        outline[:, logs] = np.exp(outline[:, logs])
        panel.add("area", *outline.T)
        panel.add("points", *fit.parameters.loc[pair, "estimate"], marker="+")
        return panel


def _cut(outline: Floats, room: Floats) -> Floats:
    """The part of a polygon where `room`, which is linear and given at its corners, is not negative."""
    kept = []
    for i, j in zip(range(len(outline)), np.roll(range(len(outline)), -1), strict=True):
        if room[i] >= 0:
            kept.append(outline[i])
        if (room[i] < 0) != (room[j] < 0):
            kept.append(outline[i] + (outline[j] - outline[i]) * room[i] / (room[i] - room[j]))
    return np.array(kept)


def _narrowed(chart: Chart) -> Chart:
    """One or two panels stay about square."""
    chart.width *= min(len(chart.panels) + 0.3, 3) / 3
    return chart
