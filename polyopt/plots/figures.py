"""Draw panels with Matplotlib. Every text is drawn as it is written, never as mathematics."""

from __future__ import annotations

import contextlib
import io
import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager, ticker
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font

from polyopt.plots.marks import Mark, Panel, Scale

MOST_NAMES = 40  # along an axis
MOST_WRITTEN = 12  # rows of a matrix whose cells show their numbers


class Displayed(Figure):
    """A notebook shows a plain Figure only once pyplot has been used."""

    _chart: Any = None

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()

    def remember(self, chart: Any) -> None:
        self._chart, self.stale_callback = chart, _forget

    @property
    def unchanged_chart(self) -> Any:
        """What it was drawn from, which a report can zoom; None once anyone has touched the figure."""
        return self._chart if self.stale_callback is _forget else None


def _forget(figure: Any, _: bool) -> None:
    figure._chart = None


def draw(panels: Sequence[Panel], across: int, height: float, width: float) -> Displayed:
    down = math.ceil(len(panels) / across)
    figure = Displayed(figsize=(width, down * height + 0.5), layout="constrained")
    text: dict[str, Any] = {"parse_math": False, "usetex": False, "fontfamily": _fonts("".join(_texts(panels)))}
    shared: dict[str, Any] = {}
    for number, panel in enumerate(panels, 1):
        axes = figure.add_subplot(down, across, number)
        entries = {} if panel.own_legend else shared
        for mark in panel.marks:
            artist = _mark(axes, mark)
            if mark.label:
                entries.setdefault(mark.label, artist)
        _scale(axes, "x", panel.x, text, most=10 if panel.x.label else MOST_NAMES)
        _scale(axes, "y", panel.y, text, most=MOST_NAMES)
        axes.set_title(panel.title, fontsize="medium", **text)
        if panel.own_legend:
            _legend(axes, entries, text)
    _legend(figure, shared, text, loc="outside upper center", ncols=min(max(len(shared), 1), 5))
    return figure


def _mark(axes: Any, mark: Mark) -> Any:
    data, style = mark.data, {"color": mark.colour, "label": mark.label}
    stroke = style | {"linestyle": mark.dash, "linewidth": 1.2 if mark.dash == "-" else 0.9}
    match mark.kind:
        case "line" | "steps":
            return axes.plot(*data, drawstyle="steps-post" if mark.kind == "steps" else "default", **stroke)[0]
        case "points":
            size, fill = 3.5 if mark.marker in "o." else 6, "none" if mark.marker in "v^" else "full"
            more = {"rasterized": len(data[0]) > 2000, "zorder": 1 if mark.marker == "." else 2}
            return axes.plot(*data, mark.marker, markersize=size, fillstyle=fill, **more, **style)[0]
        case "band":
            return axes.fill_between(*data, alpha=0.25, linewidth=0, **style)
        case "area":
            return axes.fill(*data, alpha=0.3, **style)[0]
        case "boxes":
            left, right, bottom, top = data
            return axes.bar(left, top - bottom, right - left, bottom, align="edge", alpha=0.6, **style)
        case "upright":
            return axes.axvline(data[0][0], **stroke)
        case "level":
            return axes.axhline(data[0][0], **stroke)
        case "stripe":
            return axes.axhspan(*data[0], zorder=0, **style)
        case "diagonal":
            return axes.axline((np.mean(axes.get_xlim()),) * 2, slope=1, zorder=0, **stroke)
        case "matrix":
            axes.figure.colorbar(image := axes.imshow(data, cmap="RdBu_r", vmin=-1, vmax=1), shrink=0.7)
            for (i, j), value in np.ndenumerate(data) if len(data) <= MOST_WRITTEN else ():
                shade = "white" if abs(value) > 0.6 else "black"
                axes.text(j, i, f"{value:z.2f}", ha="center", va="center", fontsize=8, color=shade)
            return image


def _scale(axes: Any, side: str, scale: Scale, text: dict[str, Any], most: int) -> None:
    axis = getattr(axes, f"{side}axis")
    axis.set_label_text(scale.label, **text)
    if scale.names:
        count, step = len(scale.names), math.ceil(len(scale.names) / most)
        names = scale.names[::step]
        is_crowded = side == "x" and len(names) * (2 + max(map(len, names))) > 9 * _inches(axes)
        axis.set_ticks(range(0, count, step), names, rotation=90 if is_crowded else 0, **text)
        axes.set(**{f"{side}lim": (-0.5, count - 0.5) if side == "x" else (count - 0.5, -0.5)})
        return
    if scale.log:
        axes.set(**{f"{side}scale": "log"})
        low, high = axis.get_data_interval()
        if high > 10 * low:
            return
        axis.set_major_formatter(ticker.ScalarFormatter())  # within a decade, powers of ten label nothing
        axis.set_minor_locator(ticker.NullLocator())
    axis.set_major_locator(ticker.MaxNLocator(4 if side == "x" and _inches(axes) < 4 else "auto", steps=[1, 2, 5, 10]))


def _inches(axes: Any) -> float:
    return axes.figure.get_figwidth() * axes.get_position().width


def _legend(owner: Any, entries: dict[str, Any], text: dict[str, Any], **place: Any) -> None:
    if entries:
        # The labels are set afterwards, or one that begins with an underscore is dropped.
        legend = owner.legend(entries.values(), ["-"] * len(entries), frameon=False, **place)
        for shown, label in zip(legend.get_texts(), entries, strict=True):
            shown.set(text=label, **text)


def _texts(panels: Sequence[Panel]) -> Iterator[str]:
    for panel in panels:
        yield from (panel.title, panel.x.label, panel.y.label, *panel.x.names, *panel.y.names)
        yield from (mark.label for mark in panel.marks)


def _fonts(text: str) -> list[str]:
    """The usual families, then any of the machine's that have the characters which those lack."""
    families = list(matplotlib.rcParams["font.family"])
    missing = lacking(text)
    for name, path in _installed() if missing else ():
        with contextlib.suppress(OSError, RuntimeError):
            if (rest := _not_in(FT2Font(path), missing)) != missing:
                families.append(name)
                if not (missing := rest):
                    break
    return families


def lacking(text: str) -> set[str]:
    """The characters that Matplotlib's usual font cannot draw."""
    unusual = {character for character in text if not character.isascii()}
    return unusual and _not_in(FT2Font(font_manager.findfont(font_manager.FontProperties())), unusual)


def _not_in(font: FT2Font, characters: set[str]) -> set[str]:
    return {character for character in characters if not font.get_char_index(ord(character))}


@cache
def _installed() -> list[tuple[str, str]]:
    """Name and file of each font, the plain ones first. Matplotlib's own list lacks those newer than its cache."""
    manager = font_manager.fontManager
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            manager.addfont(path)
    fonts = sorted(manager.ttflist, key=lambda font: (font.style != "normal", font.weight != 400, font.name))
    return [(font.name, font.fname) for font in fonts if "lastresort" not in font.name.replace(" ", "").lower()]
