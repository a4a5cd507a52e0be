"""Figures for the page: a chart as the data that `charts.js` draws, and any other Matplotlib figure as an image."""

from __future__ import annotations

import base64
import io
import math
import warnings
from typing import Any

import numpy as np
import pandas as pd

from polyopt.arrays import Floats, Indices
from polyopt.plots.chart import MOST_PANELS, Chart
from polyopt.plots.marks import Mark
from polyopt.rounding import number

MOST_POINTS = 24_000  # in a series, shared among a chart's panels


def chart_data(chart: Chart) -> dict[str, Any]:
    remarks = [f"Only the first {len(chart.panels)} panels are drawn."] if chart.is_cut else []
    most, panels = MOST_POINTS // min(max(len(chart.panels), 2), MOST_PANELS), []
    for panel in chart.panels:
        marks = []
        for mark in panel.marks:
            kept = _visible(mark, most)
            if kept is not None:
                remarks.append("Long series are thinned, keeping their extremes.")
            rows = slice(None) if kept is None else kept
            own = vars(mark) | {"data": [_short(values[rows]) for values in mark.data]}
            notes = () if mark.notes is None else mark.notes.iloc[rows].items()
            marks.append(own | {"notes": [_note(name, values) for name, values in notes]})
        x, y = (vars(scale) | {"names": list(map(str, scale.names))} for scale in (panel.x, panel.y))
        panels.append(vars(panel) | {"x": x, "y": y, "marks": marks})
    return vars(chart) | {"panels": panels, "remark": " ".join(dict.fromkeys(remarks))}


def _visible(mark: Mark, most: int) -> Indices | None:
    """Of a long series, the points that make its picture; None for all."""
    count = len(mark.data[0]) if mark.data else 0
    if count <= most or mark.kind not in ("points", "line", "steps", "band"):
        return None
    if mark.kind == "points":  # one in each cell of a grid, so that every outlier stays
        finite = np.flatnonzero(np.isfinite(mark.data).all(axis=0))
        x, y = (
            (own - own.min(initial=np.inf)) / (np.ptp(own) or 1) if len(own) else own
            for own in (v[finite] for v in mark.data)
        )
        cells = 2048
        while (
            len(first := np.unique(np.floor(x * cells) * 2 * cells + np.floor(y * cells / 2), return_index=True)[1])
            > most
        ):
            cells = cells * 2 // 3
        return finite[np.sort(first)]
    kept = [0, count - 1]
    for stretch in np.array_split(np.arange(count), most // (2 * len(mark.data[1:]))):
        for values in mark.data[1:]:  # the lowest, the highest, and any gap
            own = values[stretch]
            gaps = np.isnan(own)
            kept += [stretch[np.where(gaps, np.inf, own).argmin()], stretch[np.where(gaps, -np.inf, own).argmax()]]
            kept += stretch[gaps][:1].tolist()
    return np.unique(kept)


def _short(values: Floats) -> list[float | None]:
    """Six digits, and more for values that lie close together far from zero."""
    finite = values[np.isfinite(values)]
    size, spread = (np.abs(finite).max(), np.ptp(finite)) if len(finite) else (0.0, 0.0)
    digits = min(6 + math.ceil(math.log10(max(size / spread / 2, 1))), 15) if spread else 8
    return [float(f"{value:.{digits}g}") if math.isfinite(value) else None for value in values.tolist()]


def _note(name: object, values: pd.Series) -> dict[str, Any]:
    """Each text is stored once."""
    codes, distinct = pd.factorize(values)
    texts = [number(value, 7) if isinstance(value, float) else str(value) for value in distinct]
    return {"name": name, "texts": texts, "codes": codes.tolist() if codes.any() else None}


def image(figure: Any) -> str:
    """As a URI. Where Matplotlib's font lacks a character, the browser draws the texts with its own."""
    import matplotlib
    from matplotlib.text import Text

    from polyopt.plots.figures import lacking

    is_foreign = lacking("".join(text.get_text() for text in figure.findobj(Text)))
    with matplotlib.rc_context({"svg.fonttype": "none"} if is_foreign else {}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer := io.BytesIO(), format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
