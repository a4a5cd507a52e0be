"""`po.Report`: collect results, and write them to a folder."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from polyopt import __version__
from polyopt.analysis.result import Analysis
from polyopt.errors import InputError
from polyopt.estimation.result import Fit
from polyopt.files import require_writable, write_texts
from polyopt.optimization.result import Recipe
from polyopt.report import page, record
from polyopt.tracking.track import Track

FILES = ("result.json", "report.html")


class Report:
    """Fits, recipes, tracks, analyses, tables, figures and text, written as `result.json` and `report.html`.

    Make it before a long computation: it checks at once that no earlier result would be lost.

    Args:
        folder: Where to write; it is made if need be.
        title: Of the page.
        overwrite: Replace the two files if they exist.
    """

    def __init__(
        self, folder: str | os.PathLike[str], title: str = "polyopt report", *, overwrite: bool = False
    ) -> None:
        self._folder = Path(folder)
        self._title = title
        self._overwrite = overwrite
        self._sections: list[page.Section] = []
        self._records: list[dict[str, Any]] = []
        require_writable([self._folder / name for name in FILES], overwrite)

    def add(self, title: str, *items: Fit | Recipe | Track | Analysis | pd.DataFrame | Figure | str) -> None:
        """Add a section. Figures go to the page only."""
        parts, records = [], []
        for item in items:
            if isinstance(item, Fit):
                parts.append(page.fit_part(item))
                records.append({"kind": "fit", **record.fit_record(item)})
            elif isinstance(item, Recipe):
                parts.append(page.recipe_part(item))
                records.append({"kind": "recipe", **record.recipe_record(item)})
            elif isinstance(item, Track):
                parts.append(page.track_part(item, plotted=not any(isinstance(other, Figure) for other in items)))
                records.append({"kind": "track", **record.track_record(item)})
            elif isinstance(item, Analysis):
                parts.append(page.analysis_part(item))
                records.append({"kind": "analysis", **record.analysis_record(item)})
            elif isinstance(item, pd.DataFrame):
                parts.append(page.Part(tables=[page.shown_table(item)]))
                records.append({"kind": "table", **record.table_record(item)})
            elif isinstance(item, str):
                parts.append(page.Part(paragraphs=[text for text in item.split("\n\n") if text.strip()]))
                records.append({"kind": "text", "text": item})
            elif isinstance(item, Figure):
                parts.append(page.Part(figures=[("", page.image(item))]))
            else:
                raise InputError(
                    "A report takes fits, recipes, tracks, analyses, DataFrames, Matplotlib figures and text, but got "
                    f"{type(item).__name__}."
                )
        self._sections.append(page.Section(str(title), parts))
        self._records.append({"title": str(title), "items": records})

    def write(self) -> Path:
        """Write both files, each whole or not at all, and return the page's path."""
        result = {"format": record.FORMAT, "polyopt": __version__, "title": self._title, "sections": self._records}
        texts = (json.dumps(result, allow_nan=False) + "\n", page.render(self._title, self._sections))
        write_texts({self._folder / name: text for name, text in zip(FILES, texts, strict=True)}, self._overwrite)
        return self._folder / FILES[1]
