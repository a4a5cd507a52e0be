"""One HTML page that needs nothing outside itself."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from importlib import resources

import jinja2
from markupsafe import Markup, escape

from polyopt import __version__
from polyopt.errors import PolyoptError
from polyopt.report.advice import next_steps
from polyopt.report.drawing import chart_data
from polyopt.report.parts import Part


@dataclass
class Drawn:
    """A figure: a chart's JSON, an image's URI, or why there is neither."""

    caption: str
    chart: str = ""
    remark: str = ""
    image: str = ""
    failure: str = ""


@dataclass
class Section:
    """`figures` are by the part's number, once they have been drawn."""

    title: str
    parts: list[Part]
    figures: dict[int, list[Drawn]] = field(default_factory=dict)

    def draw(self) -> Iterator[str]:
        """Yields a sentence for each figure that fails."""
        for number, part in enumerate(self.parts):
            if part.pictures:
                figures: list[Drawn] = []
                with self._guarded(figures, ""):
                    for caption, make in part.pictures():
                        with self._guarded(figures, caption):
                            if isinstance(made := make(), str):
                                figures.append(Drawn(caption, image=made))
                            elif made:
                                data = chart_data(made)
                                remark = data.pop("remark")
                                figures.append(Drawn(caption, _embedded(data), remark))
                self.figures[number], part.pictures = figures, None  # which lets go of the result
                yield from (figure.failure for figure in figures if figure.failure)

    @contextlib.contextmanager
    def _guarded(self, figures: list[Drawn], caption: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # whatever it is, it must not cost the rest of the page
            subject = f"The figure {caption!r}" if caption else f"A figure of {self.title!r}"
            figures.append(Drawn("", failure=f"{subject} could not be drawn. The numbers stand. {reason(error)}"))


def reason(error: Exception) -> str:
    text = " ".join(str(error).split())[:300]
    return text if isinstance(error, PolyoptError) else f"{type(error).__name__}: {text}"


def _embedded(data: object) -> Markup:
    """JSON that no text within it can lead out of its script element."""
    return Markup(json.dumps(data, separators=(",", ":"), allow_nan=False, default=str).replace("<", "\\u003c"))


def _with_code(text: str) -> Markup:
    """For polyopt's own advice, whose backticks come in pairs."""
    pieces = text.split("`")
    return Markup().join(
        Markup("<code>{}</code>").format(own) if i % 2 else escape(own) for i, own in enumerate(pieces)
    )


def _source(name: str) -> str:
    return resources.files("polyopt.report").joinpath(name).read_text(encoding="utf-8")


@cache
def _template() -> jinja2.Template:
    return jinja2.Environment(autoescape=True, trim_blocks=True).from_string(_source("page.html"))


def render(title: str, sections: list[Section]) -> str:
    warned = [(section.title, [text for part in section.parts for text in part.warnings]) for section in sections]
    advice = [(name, list(map(_with_code, steps))) for name, own in warned if (steps := next_steps(own))]
    has_charts = any(figure.chart for section in sections for own in section.figures.values() for figure in own)
    script, style = Markup(_source("charts.js") if has_charts else ""), Markup(_source("page.css"))
    values = {"title": title, "sections": sections, "advice": advice, "version": __version__}
    return _template().render(values, script=script, style=style).lstrip()
