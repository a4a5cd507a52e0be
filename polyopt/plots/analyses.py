"""The figures of the analyses."""

from __future__ import annotations

import numpy as np
import pandas as pd

from polyopt.analysis.design.design import Design
from polyopt.analysis.identifiability.identifiability import Identifiability
from polyopt.analysis.uncertainty.bootstrap import Bootstrap
from polyopt.analysis.uncertainty.profiles import LikelihoodProfiles, _decoded
from polyopt.analysis.uncertainty.sobol import SobolIndices
from polyopt.plots.chart import Chart
from polyopt.plots.marks import BLACK, GREY, RED, Panel, Scale, colour
from polyopt.process.profile import Profile
from polyopt.result import with_unit


def bootstrap_chart(result: Bootstrap) -> Chart:
    def panel(name: str, row: pd.Series) -> Panel:
        unit = result._fit._problem.unknowns[result._fit._estimates.number(name)].quantity.unit
        own = Panel(Scale(with_unit(name, unit)), Scale("samples"))
        own.histogram(result.samples[name], most=20)
        own.add("upright", row["estimate"], colour=BLACK, label="estimate")
        for end in row[["lower", "upper"]].dropna():
            own.add("upright", end, colour=RED, dash="--", label="interval")
        return own

    return Chart.of((panel(name, row) for name, row in result.intervals.iterrows()), 3, 2.6)


def profiles_chart(profiles: LikelihoodProfiles) -> Chart:
    fit = profiles._fit

    def panel(name: str, curve: pd.DataFrame) -> Panel:
        number = fit._estimates.number(name)
        unknown, deviates = fit._problem.unknowns[number], np.linspace(-1.1, 1.1, 41) * np.sqrt(profiles.threshold)
        margins = fit._precision.margins(np.array([number]))
        unit = margins.radius(profiles._level) * np.sqrt(margins.variance / profiles.threshold)
        parabola = _decoded(fit, number, fit._iterate.unknowns[number] + deviates * unit)
        wide = bool(unknown.log and curve["value"].max() > 20 * curve["value"].min())
        own = Panel(Scale(with_unit(name, unknown.quantity.unit), log=wide), Scale("rise in chi-square"))
        own.add("line", parabola, deviates**2, colour=GREY, label="linearised")
        own.add("line", curve["value"], curve["rise"], label="profile")
        own.add("points", curve["value"], curve["rise"], label="profile")
        own.add("level", profiles.threshold, colour=RED, dash="--", label=f"{100 * profiles._level:g} %")
        return own

    return Chart.of((panel(name, curve) for name, curve in profiles.curves.items()), 3, 2.8)


def sobol_chart(result: SobolIndices) -> Chart:
    def panel(output: str, rows: pd.DataFrame) -> Panel:
        own = Panel(Scale("share of the variance"), Scale(names=list(rows.index.get_level_values("name"))), output)
        for number, kind in enumerate(("first", "total")):
            places = np.arange(len(rows)) + 0.4 * number - 0.2
            own.add("boxes", 0 * places, rows[kind], places - 0.2, places + 0.2, colour=colour(number), label=kind)
            own.error_bars(rows[kind], places, rows[f"{kind}_error"])
        return own

    groups = result.indices.groupby("output", sort=False)
    height = max(2.4, 0.3 * len(result.indices) / len(groups))
    return Chart.of((panel(output, rows) for output, rows in groups), 3, height)


def identifiability_chart(result: Identifiability) -> Chart:
    rows = result.ranking.iloc[:40]
    panel = Panel(Scale("standard error [% of the size, cut at 100,000]", log=True), Scale(names=list(rows.index)))
    for number, (kind, marker) in enumerate((("alone", "|"), ("in_subset", "o"), ("with_all", "x"))):
        errors, label = 100 * rows[f"error_{kind}"].clip(upper=1e3), kind.replace("_", " ")
        panel.add("points", errors, range(len(rows)), marker=marker, colour=colour(number), label=label)
    return Chart([panel], 1, 1.0 + 0.22 * len(rows))


def design_chart(design: Design) -> Chart:
    panels, runs, times = [], list(design._chosen), design._times
    for label, settings in design._controls.items():
        varies = isinstance(settings[runs[0]], Profile)
        panels.append(panel := Panel(Scale(design._time_label) if varies else Scale(names=runs), Scale(label)))
        for number, name in enumerate(runs):
            if isinstance(setting := settings[name], Profile):
                fine = np.linspace(setting.times[0], times[-1], 1001)
                panel.add("line", fine, setting(fine), colour=colour(number), label=name)
            else:
                panel.add("points", number, setting, colour=colour(number), label=name)
    for label, values in design._outputs.items():
        panels.append(panel := Panel(Scale(design._time_label), Scale(label)))
        for number, (name, chosen) in enumerate(design._chosen.items()):
            panel.add("line", times, values[name], colour=colour(number), label=name)
            panel.add("points", times[chosen], np.asarray(values[name])[chosen], colour=colour(number), label=name)
    return Chart.of(panels or [Panel(Scale(), Scale())], 3, 2.7)
