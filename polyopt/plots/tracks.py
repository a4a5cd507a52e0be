"""The figures of a track."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from polyopt.errors import InputError, suggest
from polyopt.plots.chart import MOST_PANELS, Chart
from polyopt.plots.marks import BLACK, GREY, Panel, Scale
from polyopt.result import with_unit
from polyopt.tracking.ensembles import ENSEMBLE_METHODS, times_among
from polyopt.tracking.track import Track

MOST_TIMES = 6  # side by side


def _by_time(truth: Any, time: Any) -> pd.DataFrame:
    """The times may be the index or a column, as in a table to be tracked."""
    if truth is None:
        return pd.DataFrame()
    if not isinstance(truth, pd.DataFrame):
        raise InputError(f"`truth` must be a DataFrame of true values by {time}, but is a {type(truth).__name__}.")
    return truth.set_index(time) if time in truth else truth


def _scale(track: Track, name: Any) -> Scale:
    return Scale(with_unit(str(name or ""), track.units.get(name) or track._meanings.get(name, ("",))[0]))


def track_chart(track: Track, names: Sequence[str] | None = None, truth: pd.DataFrame | None = None) -> Chart:
    names = list(track.mean.columns if names is None else [names] if isinstance(names, str) else names)
    for name in [name for name in names if name not in track.mean][:1]:
        raise InputError(f"There is no estimate of {name!r}. {suggest(name, track.mean.columns)}")
    true = _by_time(truth, track.mean.index.name)

    def panel(name: str) -> Panel:
        mean, reach = track.mean[name], 2 * track.std[name]
        own = Panel(_scale(track, track.mean.index.name), _scale(track, name))
        if reach.notna().any():
            own.add("band", mean.index, mean - reach, mean + reach, label="2 standard deviations")
        own.series("line", mean, label="estimate")
        if name in track.measured:
            own.series("points", track.measured[name].dropna(), marker=".", colour="C1", label="measured")
        if name in true:
            own.series("line", true[name], colour=BLACK, dash="--", label="true")
        return own

    return Chart.of(map(panel, names), 3, 2.6)


def innovations_chart(track: Track) -> Chart | None:
    def panel(name: str) -> Panel:
        own = Panel(_scale(track, track.mean.index.name), _scale(track, name))
        own.add("level", 0, colour=GREY)
        own.series("points", track.innovations[name].dropna(), colour="C1")
        return own

    return Chart.of(map(panel, track.innovations), 3, 2.2) if len(track.innovations.columns) else None


def ensemble_chart(
    track: Track, names: Sequence[str] | None = None, truth: pd.DataFrame | None = None, times: Any = None
) -> Chart:
    if track.ensemble is None:
        raise InputError(
            f"This track holds no ensemble. Run po.track with {ENSEMBLE_METHODS}, and with `ensemble_at` at the times "
            "that you need."
        )
    ensemble, kept = track.ensemble, track.ensemble.index.unique(0)
    names = list(ensemble.columns if names is None else [names] if isinstance(names, str) else names)
    for name in [name for name in names if name not in ensemble][:1]:
        raise InputError(f"The members are states and tracked constants, but not {name!r}. {suggest(name, ensemble)}")
    times = list(kept) if times is None else times_among(kept, times, "times", "ensemble")
    if not names or not times:
        raise InputError("`names` and `times` must not be empty. Leave one out to draw all.")
    times = [times[i] for i in np.linspace(0, len(times) - 1, min(len(times), MOST_TIMES)).round().astype(int)]
    true = _by_time(truth, kept.name)

    def panel(name: str, time: float) -> Panel:
        own = Panel(_scale(track, name), Scale(), f"{kept.name} = {time:g}")
        members = ensemble.loc[time][name]
        own.histogram(members, 1 / len(members), label="share of the members")
        own.add("upright", track.mean.loc[[time], name].iloc[-1], colour="C1", label="estimate")
        if name in true and len(known := true[name].dropna().sort_index()):
            nearest = np.clip(time, known.index[0], known.index[-1])
            value = np.interp(time, known.index, known) if np.isclose(time, nearest, 1e-12, 0) else np.nan
            own.add("upright", value, colour=BLACK, dash="--", label="true")
        return own

    rows = names[: MOST_PANELS // len(times)]
    panels = [panel(name, time) for name, time in itertools.product(rows, times)]
    return Chart(panels, len(times) if len(times) > 1 else min(3, len(rows)), 2.1, is_cut=len(rows) < len(names))
