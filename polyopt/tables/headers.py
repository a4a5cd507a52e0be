"""What a column's header means: a name of the model with its unit, or a part of the table's layout."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from polyopt.errors import InputError, suggest
from polyopt.process.events import EVENT_COLUMN
from polyopt.process.graph import Quantity
from polyopt.process.process import Process, is_public
from polyopt.tables.header_units import fits, looser_splits, remark_on, split_unit, tidy, unit_in
from polyopt.tables.spelling import is_usual
from polyopt.tables.units import are_alike, differ

EXPERIMENT, NAME, VALUE, UNIT = LAYOUT = ("experiment", "name", "value", "unit")
_LAYOUT_WORDS = {word: word for word in LAYOUT} | {
    "run": EXPERIMENT,
    "batch": EXPERIMENT,
    "variable": NAME,
    "tag": NAME,
}
_LAYOUT_WORDS |= dict.fromkeys(("units", "uom", "engunits", "eng units", "unit of measure", "einheit"), UNIT)
_TIME_WORDS = ("time", "timestamp", "date", "datetime", "date time", "date/time")
_SIGMA = re.compile(r"sigma ?\((.+)\)|sigma[ _](.+)|(.+)[ _]sigma", re.IGNORECASE)
_AT = re.compile(r"(.+?) ?@ ?(-?\d+\.?\d*)")


@dataclass(frozen=True)
class Meaning:
    name: str
    unit: str = ""  # as the file states it
    is_layout: bool = False
    is_sigma: bool = False
    event: str = ""  # "add" or "multiply"
    position: float | None = None  # of a sensor that has a column to itself
    remark: str = ""  # on its unit
    is_loose: bool = False  # whether its unit had to be told from its name without brackets
    is_overridden: bool = False  # whether `columns` has given its unit

    @property
    def is_label(self) -> bool:
        return self.is_layout and self.name != VALUE

    @property
    def label(self) -> str:
        kind = "sigma" if self.is_sigma else self.event
        label = f"{kind}({self.name})" if kind else self.name
        return label if self.position is None else f"{label}@{self.position!r}"


class Headers:
    """Without a process, any header means itself.

    Args:
        renamed: By header, what it stands for.
        time: The column of times, if that is not the model's continuous set.
        given: The headers of a file that has none.
    """

    def __init__(
        self, process: Process | None, renamed: Mapping[str, str], time: str | None, given: Sequence[str]
    ) -> None:
        self._process, self.has_model, self.given = process, process is not None, given
        self._meanings: dict[str, Meaning | None] = {}
        self.axis = process._axes[0].local_name if process and process._axes else None
        self.time = time or self.axis
        quantities = filter(is_public, process._description.quantities) if process else ()
        self._names = [name for name in (self.axis, time) if name]
        self._names += dict.fromkeys(label for q in quantities for label in (q.name, q.short_name))
        self._folded = defaultdict(set)
        for name in self._names:
            self._folded[name.casefold()].add(name)
        self._renamed: dict[str, Meaning] = {}
        for header, target in renamed.items():
            meaning = self._stated(tidy(target))
            if meaning is None and process:
                raise InputError(f"columns[{header!r}]: the model has nothing named {target!r}. {self.hint(target)}")
            self._renamed[tidy(header).casefold()] = meaning or Meaning(tidy(target))
        self._spelling = {tidy(header).casefold(): header for header in renamed}
        self._seen: dict[str, None] = {}
        self.spelled: dict[str, str] = {}  # the file's own header, by the name that `renamed` gives it

    def hint(self, header: str) -> str:
        return suggest(split_unit(header)[0], self._names)

    def quantity(self, name: str) -> Quantity | None:
        process = self._process
        return process._outputs(name, "")[0] if process and (name == self.axis or process._matches(name)) else None

    def model_unit(self, name: str) -> str:
        return quantity.unit if (quantity := self.quantity(name)) else ""

    def meaning(self, header: str) -> Meaning | None:
        if header not in self._meanings:
            self._meanings[header] = self._mapped(header) or self._stated(header) or self._loosely_stated(header)
        return self._meanings[header]

    def is_mapped(self, header: str) -> bool:
        return self._mapped(header) is not None

    def _mapped(self, header: str) -> Meaning | None:
        names = [
            header,
            split_unit(header)[0],
            *(split.name for split in looser_splits(header) if is_usual(split.unit)),
        ]
        self._seen |= dict.fromkeys(name.casefold() for name in names)
        name = next((name for name in names if name.casefold() in self._renamed), None)
        if name is None or (name not in names[:2] and self._stated(header)):
            return None
        meaning = self._renamed[name.casefold()]
        self.spelled[meaning.name] = header
        unit, remark = unit_in(header, self.model_unit(meaning.name)) if not meaning.is_label else ("", "")
        if meaning.unit:
            is_other = unit and not remark and differ(unit, meaning.unit)
            remark = f"took it to be in {meaning.unit}, as `columns` says, and not in {unit}" if is_other else ""
            return replace(meaning, remark=remark, is_overridden=True)
        if not self.has_model and is_usual(unit):
            remark = f"its unit is {unit}, which only a model would convert"
        return replace(meaning, unit=unit, remark=remark, is_loose=name not in names[:2])

    def _loosely_stated(self, header: str) -> Meaning | None:
        for split in looser_splits(header) if self.has_model else ():
            meaning = self._stated(f"{split.name} [{split.unit}]")
            if meaning and not meaning.is_label:
                target = self.model_unit(meaning.name)
                if fits(split, target) or (is_usual(split.unit) and (split.is_marked or len(split.unit) > 1)):
                    return replace(meaning, unit=split.unit, remark=remark_on(split), is_loose=True)
        return None

    def require_renamed_seen(self, files: str) -> None:
        for key in self._renamed.keys() - self._seen.keys():
            raise InputError(f"columns: there is no {self._spelling[key]!r} in {files}. {suggest(key, self._seen)}")

    def _stated(self, header: str) -> Meaning | None:
        name, unit = split_unit(header)
        if whole := self._bare(header):
            return whole
        meaning = self._bare(name) if unit else None
        twins = self._folded.get(name.casefold(), set())
        if unit and len(twins) > 1:  # the unit may tell t from T
            fitting = [twin for twin in twins if are_alike(unit, self.model_unit(twin))]
            meaning = Meaning(fitting[0]) if len(fitting) == 1 else meaning
        return meaning and replace(meaning, unit=unit)

    def _bare(self, text: str) -> Meaning | None:
        if name := self._in_model(text):
            return Meaning(name)
        if text.casefold() in _LAYOUT_WORDS:
            return Meaning(_LAYOUT_WORDS[text.casefold()], is_layout=True)
        if text.casefold() in _TIME_WORDS and self.time:
            return Meaning(self.time)
        if (match := _SIGMA.fullmatch(text)) and (inner := self._bare(next(filter(None, match.groups())))):
            return replace(inner, is_sigma=True)
        if (match := EVENT_COLUMN.fullmatch(text)) and (name := self._in_model(match[2])):
            return Meaning(name, event=match[1].lower())
        if self.axis and (match := _AT.fullmatch(text)) and (name := self._in_model(match[1])):
            return Meaning(name, position=float(match[2]))
        return None

    def _in_model(self, text: str) -> str | None:
        """Letter case counts only where the model has names that differ by it alone."""
        compact = text.replace(" ", "")
        alike = self._folded.get(text.casefold()) or self._folded.get(compact.casefold()) or set()
        if len(alike) == 1:
            return next(iter(alike))
        return compact if compact in alike or (self._process and self._process._matches(text)) else None
