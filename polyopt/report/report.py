"""`po.Report`: collect results, and write them to a folder."""

from __future__ import annotations

import json
import os
import uuid
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from polyopt import __version__
from polyopt.errors import InputError
from polyopt.estimation.result import Fit
from polyopt.report import page, record

FILES = ("result.json", "report.html")


class Report:
    """Fits, tables, figures and text, written as `result.json` and `report.html`.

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
        self._check_folder()

    def _check_folder(self) -> None:
        nearest = next(path for path in (self._folder, *self._folder.absolute().parents) if path.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise InputError(f"Cannot write to {self._folder}: {nearest} is not a writable folder. Choose another.")
        for path in (self._folder / name for name in FILES):
            if path.exists() and not self._overwrite:
                raise InputError(
                    f"{path} exists. Choose another folder, or ask to replace it (--overwrite, or overwrite=True)."
                )

    def add(self, title: str, *items: Fit | pd.DataFrame | Figure | str) -> None:
        """Add a section. Figures go to the page only."""
        parts, records = [], []
        for item in items:
            if isinstance(item, Fit):
                parts.append(page.fit_part(item))
                records.append({"kind": "fit", **record.fit_record(item)})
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
                    f"A report takes fits, DataFrames, Matplotlib figures and text, but got {type(item).__name__}."
                )
        self._sections.append(page.Section(str(title), parts))
        self._records.append({"title": str(title), "items": records})

    def write(self) -> Path:
        """Write both files, each whole or not at all, and return the page's path."""
        self._check_folder()
        result = {"format": record.FORMAT, "polyopt": __version__, "title": self._title, "sections": self._records}
        texts = (json.dumps(result, allow_nan=False) + "\n", page.render(self._title, self._sections))
        drafts = [self._folder / f".{name}.{uuid.uuid4().hex}" for name in FILES]
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            for draft, text in zip(drafts, texts, strict=True):
                draft.write_text(text, encoding="utf-8")
            for draft, name in zip(drafts, FILES, strict=True):
                draft.replace(self._folder / name)
        except OSError as error:
            raise InputError(f"Cannot write to {self._folder}: {error.strerror}. Choose another folder.") from error
        finally:
            for draft in drafts:
                draft.unlink(missing_ok=True)
        return self._folder / FILES[1]
