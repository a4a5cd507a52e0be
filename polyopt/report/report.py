"""`po.Report`: collect results, and write them to a folder."""

from __future__ import annotations

import json
import os
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import pandas as pd

from polyopt.errors import InputError
from polyopt.report import drawing, page, parts, record, spreadsheets
from polyopt.report.parts import Part
from polyopt.report.tables import shown
from polyopt.result import Result
from polyopt.runtime.files import require_writable, write_texts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from polyopt.control.closed_loop import ClosedLoop

FILES = ("result.json", "report.html")


class Report:
    """Results, tables, figures and text, written as `result.json` and `report.html`.

    Make it before a long computation: it checks at once that no earlier result would be lost.

    Args:
        folder: Where to write; it is made if need be.
        title: Of the page.
        overwrite: Replace the files if they exist.
        tables: Also write every table: "xlsx" to `tables.xlsx`, or "csv" to the folder `tables`.

    Raises:
        InputError: If a file exists and `overwrite` is not set, or the folder cannot be written to.

    Examples:
        >>> report = po.Report("feeds", "Planned feeds", tables="csv")
        >>> report.add("Feeds", "Two are enough.", pd.DataFrame({"f1": [0.2, 0.8]}))
        >>> sorted(path.name for path in report.write().parent.iterdir())
        ['report.html', 'result.json', 'tables']
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        title: str = "polyopt report",
        *,
        overwrite: bool = False,
        tables: str | None = None,
    ) -> None:
        self._folder = Path(folder)
        self._title = title
        self._overwrite = overwrite
        self._sections: list[page.Section] = []
        self._records: list[dict[str, Any]] = []
        self._fits: WeakKeyDictionary[Result, dict[str, int]] = WeakKeyDictionary()  # where each is, for its analyses
        self._failures: list[str] = []
        self._tables = tables
        self._origin: dict[str, Any] = {"inputs": [], "study": None}
        if tables not in (None, "csv", "xlsx"):
            raise InputError(f"tables must be 'csv' or 'xlsx', but is {tables!r}.")
        paths = [self._folder / name for name in FILES]
        if tables == "xlsx":
            paths.append(self._folder / "tables.xlsx")
        elif tables == "csv":
            paths += [self._folder / "tables" / "parameters.csv", *self._folder.glob("tables/*.csv")]
        require_writable(paths, overwrite)

    def add(self, title: str, *items: Result | ClosedLoop | pd.DataFrame | Figure | str) -> None:
        """Add a section. Figures go to the page only.

        Args:
            title: Of the section; `po.load` finds a result by it.
            *items: Fits, recipes, tracks, closed loops, analyses, DataFrames, Matplotlib figures and text, in the order
                to show them. A figure takes the place of a track's or a closed loop's own.

        Raises:
            InputError: For any other kind of item.
        """
        section, records, fits = page.Section(str(title), []), [], self._fits.copy()
        plotted = not any(map(_is_figure, items))
        for item in items:
            stored, make = _read(item, plotted)
            records += [stored] if stored else []
            if stored.get("kind") == "fit":
                fits[item] = {"section": len(self._records), "item": len(records) - 1}  # type: ignore[index]
            elif stored.get("kind") == "analysis" and (fit := getattr(item, "_fit", None)) is not None:
                stored["fit"] = fits.get(fit) or _record(fit, record.fit_record)
            try:
                section.parts.append(make())
            except Exception as error:  # whatever it is, it must not cost the numbers
                what = "could not be shown. Its numbers are in result.json" if stored else "could not be drawn"
                failure = f"{'An item' if stored else 'A figure'} of {section.title!r} {what}. {page.reason(error)}"
                section.parts.append(Part(warnings=[failure]))
                self._failures.append(failure)
        self._fits = fits
        self._sections.append(section)
        self._records.append({"title": section.title, "items": records})

    def write(self) -> Path:
        """Write the files, each whole or not at all, and return the page's path.

        The numbers are written before any result's figure is drawn. A figure that fails is named on the page, and in a
        Python warning.

        Raises:
            InputError: If a file cannot be written, or exists and `overwrite` is not set.
        """
        path = self._write()
        for failure in self._failures:
            warnings.warn(failure, stacklevel=2)
        return path

    def _write(self) -> Path:
        numbers, path = (self._folder / name for name in FILES)
        result = json.dumps(record.document(self._title, self._records) | self._origin, allow_nan=False) + "\n"
        # A page without figures goes with them, so that an earlier page never stands beside newer numbers.
        write_texts({numbers: result, path: page.render(self._title, self._sections)}, self._overwrite)
        if self._tables:
            self._write_tables()
        if any(part.pictures for section in self._sections for part in section.parts):
            self._failures += [failure for section in self._sections for failure in section.draw()]
            write_texts({path: page.render(self._title, self._sections)}, overwrite=True)
        return path

    def _write_tables(self) -> None:
        named = spreadsheets.named_tables(self._records)
        if self._tables == "xlsx":
            files = {"tables.xlsx": spreadsheets.as_workbook(named)}
        else:
            files = {f"tables/{name}.csv": spreadsheets.as_csv(table) for name, table in named.items()}
        write_texts({self._folder / name: content for name, content in files.items()}, self._overwrite)


def _read(item: Any, plotted: bool) -> tuple[dict[str, Any], Callable[[], Part]]:
    """What result.json holds of an item, and what makes its part of the page."""
    kind = item.kind if isinstance(item, Result) else None
    table = vars(item)["table"] if kind == "table" else item
    if kind == "fit":
        return _record(item, record.fit_record), partial(parts.fit_part, item)
    if kind == "recipe":
        return _record(item, record.recipe_record), partial(parts.recipe_part, item)
    if kind == "track":
        return _record(item, record.track_record), partial(parts.track_part, item, plotted)
    if kind == "analysis":
        return _record(item, record.analysis_record), partial(parts.analysis_part, item)
    if _is(item, "polyopt.control.closed_loop", "ClosedLoop"):
        return {"kind": "table", **record.loop_record(item)}, partial(parts.loop_part, item, plotted)
    if isinstance(item, parts.Simulation):
        return {"kind": "table", **record.table_record(item.table)}, partial(parts.simulation_part, item)
    if isinstance(table, pd.DataFrame):
        return {"kind": "table", **record.table_record(table)}, lambda: Part(tables=[shown(table, most=60)])
    if isinstance(item, str):
        paragraphs = [text for text in item.split("\n\n") if text.strip()]
        return {"kind": "text", "text": item}, lambda: Part(paragraphs=paragraphs)
    if _is_figure(item):
        return {}, partial(_figure_part, item)
    raise InputError(
        "A report takes fits, recipes, tracks, closed loops, analyses, DataFrames, Matplotlib figures and text, but "
        f"got {type(item).__name__}."
    )


def _figure_part(figure: Any) -> Part:
    """As it is now, since its owner may go on to change it."""
    made = getattr(figure, "unchanged_chart", None) or drawing.image(figure)
    return Part(pictures=lambda: [("", lambda: made)])


def _is_figure(item: object) -> bool:
    return _is(item, "matplotlib.figure", "Figure")


def _is(item: object, module: str, name: str) -> bool:
    """Without importing the class, which takes time. If nobody has, there is no such item."""
    return module in sys.modules and isinstance(item, getattr(sys.modules[module], name))


def _record(result: Result, make: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
    """A loaded result is stored again as it was read."""
    return {"kind": result.kind, **(result._source.item if result._source else make(result))}
