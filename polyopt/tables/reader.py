"""`po.read_table`: measurements from files, in a model's names and units."""

from __future__ import annotations

import glob
import os
import re
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Self

import pandas as pd

from polyopt.errors import InputError, listing
from polyopt.process.process import Process, require_process
from polyopt.runtime.memory import rare_collections
from polyopt.tables.cells import Sheet
from polyopt.tables.choices import Choices, listed
from polyopt.tables.convert import read_sheet
from polyopt.tables.header_rows import best_header
from polyopt.tables.headers import EXPERIMENT
from polyopt.tables.magnitudes import about_sizes
from polyopt.tables.numerals import is_number
from polyopt.tables.sheets import read_sheets

Files = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def read_table(
    files: Files,
    process: Process | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    ignore: Sequence[str] = (),
    missing: Sequence[str | float] = (),
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    day_first: bool | None = None,
    start: str | Mapping[str, str] | None = None,
    time: str | None = None,
    names: Sequence[str] = (),
) -> pd.DataFrame:
    """Read CSV, text or xlsx files, as instruments, historians and people lay them out, into one table of numbers.

    Whatever was left out or had to be assumed gives a warning, and stands in the table's `attrs["notes"]`.

    Args:
        files: A path, a pattern such as `runs/*.csv`, or a list of those.
        process: The model whose names and units the columns take. Without it, headers and values stay as they are.
        columns: By header or tag, the name it stands for, with a unit if the file has none: {"TI-101": "T [degC]"}.
        ignore: Headers to leave out. A pattern such as `*` leaves out only those that the model does not know.
        missing: Further words and numbers that stand for a missing value, such as -999.
        sheet: The one sheet to read. By default each is an experiment.
        decimal: The decimal mark, "." or ",", where no cell shows what 1,234 means.
        encoding: Of a text file that is neither Unicode nor Windows-1252, such as "cp1250".
        day_first: Whether 03/04/2026 is in April, where the file does not show it.
        start: The timestamp at which time is zero; or one for each experiment, by name.
        time: The column of times, if that is not the model's continuous set. Its timestamps become days.
        names: The headers of a file that has none, such as ["t [s]", "X"].

    Returns:
        A table indexed by the rows' numbers in their files. If it holds several experiments, the column
        `experiment` names them; `po.Experiment.from_table` takes it apart. A limit stays a text, such as "<0.06".

    Raises:
        InputError: If a file cannot be read, is too large or is ambiguous; if a column of numbers is unknown to the
            model; or if a unit has the wrong dimension. The message names the place, and the option that settles it.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("run.csv").write_text("time [h];T [degC];X [%]\\n0,5;70;31")
        >>> po.read_table("run.csv", po.models.mma()).round(2).to_dict("records")
        [{'t': 30.0, 'T': 343.15, 'X': 0.31}]
    """
    process = process and require_process(process)
    reader = TableReader(
        process, columns or {}, ignore, missing, sheet, decimal, encoding, day_first, start, time, names
    )
    table = reader.read(files)
    reader.finish()
    if reader.notes:
        warnings.warn("\n".join(reader.notes), stacklevel=2)
    return table


class _Shared:
    """pandas copies `attrs` in depth for each slice, so taking a table apart would cost its experiments squared."""

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[type, tuple[object]]:
        plain = type(self).__bases__[1]  # so that a pickled table opens without polyopt
        return plain, (plain(self),)


class _Notes(_Shared, list[str]):
    pass


class _Sources(_Shared, dict[str, str]):
    pass


class TableReader(Choices):
    """Reads files with one set of choices."""

    def read(self, files: Files) -> pd.DataFrame:
        paths = [path for pattern in listed(files) for path in _expand(pattern)]
        if not paths:
            raise InputError("There is no file to read. Name at least one.")
        self.paths += paths
        with rare_collections():
            tables = [(sheet, read_sheet(self, sheet)) for path in paths for sheet in self._sheets(path)]
        counts = Counter(name for _, table in tables for name in table[EXPERIMENT].unique())
        sources: dict[str, str] = {}
        for sheet, table in tables:
            prefix = sheet.name if sheet.name not in counts else sheet.place
            names = {name: f"{prefix}: {name}" if counts[name] > 1 else name for name in table[EXPERIMENT].unique()}
            table[EXPERIMENT] = table[EXPERIMENT].map(names)
            for name in filter(sources.__contains__, names.values()):
                raise InputError(f"{sheet.place} and {sources[name]} both hold {name!r}. Read each file once.")
            sources |= dict.fromkeys(names.values(), sheet.place)
        joined = pd.concat([table for _, table in tables]).rename_axis("row")
        joined = joined.drop(columns=EXPERIMENT) if len(sources) == 1 else joined
        self.notes += about_sizes(joined, self.headers, listing(map(str, paths), 3))
        joined.attrs = {"notes": _Notes(self.notes), "sources": _Sources(sources)}
        return joined

    def finish(self) -> None:
        self.headers.require_renamed_seen(listing(map(str, self.paths), 3))

    def _sheets(self, path: Path) -> list[Sheet]:
        sheets = read_sheets(path, self.sheet, self.encoding, lambda rows: best_header(rows, self.headers), self.notes)
        if not sheets:
            raise InputError(f"{path} has no visible sheet of cells. Unhide one, or name it in `sheet`.")
        merits = [best_header(sheet.rows, self.headers) for sheet in sheets]
        has_numbers = [any(is_number(cell) for _, cells in sheet.rows for cell in cells) for sheet in sheets]
        kept = [s for s, m, n in zip(sheets, merits, has_numbers, strict=True) if n and (m[0] or not self.process)]
        kept = kept or sheets[:1]
        self.notes += [
            f"{s.place}: left out, as it has no table for the model." for s in sheets if s.rows and s not in kept
        ]
        return [replace(kept[0], name=path.stem)] if len(kept) == 1 and self.sheet is None else kept


def _expand(pattern: object) -> list[Path]:
    if not isinstance(pattern, str | os.PathLike):
        raise InputError(f"Expected the path of a file, but got {type(pattern).__name__}.")
    path = Path(pattern)
    if os.path.exists(path) or not re.search(r"[*?]", str(path)):
        return [path]
    # Excel keeps a lock file beside each open workbook.
    found = [Path(name) for name in glob.glob(str(path).replace("[", "[[]")) if not Path(name).name.startswith("~$")]
    if not found:
        raise InputError(f"No file matches {path}. Check the folder and the pattern.")
    return sorted(found, key=lambda p: [int(x) if x.isdigit() else x for x in re.split(r"(\d+)", str(p))])
