"""How the user wants files read."""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from polyopt.errors import InputError
from polyopt.process.process import Process
from polyopt.tables.header_units import split_unit, tidy
from polyopt.tables.headers import Headers


def listed(given: object) -> list:
    return list(given) if isinstance(given, list | tuple | set) else [given]


@dataclass
class Choices:
    """The arguments of `po.read_table`, and an account of what was read."""

    process: Process | None
    columns: Mapping[str, str]
    ignore: Sequence[str]
    missing: Sequence[str | float]
    sheet: str | None
    decimal: str | None
    encoding: str | None
    day_first: bool | None
    start: str | Mapping[str, str] | None
    time: str | None
    names: Sequence[str] = ()
    notes: list[str] = field(default_factory=list)
    converted: dict[tuple[str, str], float] = field(default_factory=dict)  # the factor, by name and the file's unit
    stated: dict[str, tuple[str, str]] = field(default_factory=dict)  # the latest unit, and where, by label
    paths: list[Path] = field(default_factory=list)
    admit: Callable[[int], None] | None = None  # may refuse a sheet by its count of numbers, before they are converted

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', but is {self.decimal!r}.")
        if not isinstance(self.columns, Mapping):
            raise InputError("`columns` must be a dict of names by header, such as {'TI-101': 'T'}.")
        self.headers = Headers(self.process, self.columns, self.time, [tidy(name) for name in listed(self.names)])
        self._ignored = [tidy(text).casefold() for text in listed(self.ignore)]
        self.flags = {tidy(flag).casefold() if isinstance(flag, str) else float(flag) for flag in listed(self.missing)}
        self.flags |= {float(flag) for flag in self.flags if re.fullmatch(r"-?\d+\.?\d*", str(flag))}

    def is_ignored(self, header: str, known: bool) -> bool:
        spellings = {header.casefold(), split_unit(header)[0].casefold()}
        return any(p in spellings or (not known and fnmatch.fnmatchcase(header.casefold(), p)) for p in self._ignored)
