"""Take a header apart into its name and its unit, wherever people have put that."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass

from polyopt.tables.spelling import is_usual
from polyopt.tables.timestamps import is_clock_format
from polyopt.tables.units import are_alike

_BRACKETS = r"\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)"
_BRACKETED = re.compile(rf"(.+?)( ?)(?:{_BRACKETS})")
_SEPARATOR = re.compile(r" ?[/,;] ?|[ _]in[ _]|[ _]|(?<=\w)(?=[%°])")
_LEADING_SHARE = re.compile(r"((?:wt|mol|vol)?\.? ?%)[ _]?(.+)", re.IGNORECASE)
_SCALED = re.compile(r"(?:(?<![^\W\d])x|[\u00d7*·]) ?(?:10\^?[-\u2212]?\d\b|1000+\b|1e-?\d)|/ ?1000+\b|(?<!\w)10\^")
_WORDS = re.compile(r"(?<![\w°/])°?[^\W\d_]+(?:/[^\W\d_]+)*(?![^\W_])|(?<=_)[^\W\d_]+(?![^\W_])")
_CAPITALISED = re.compile(r"(?<=[a-z]{3})[A-Z][A-Za-z]+$")
LONGEST = 120  # characters of a header that may hold a unit


@dataclass(frozen=True)
class Split:
    name: str
    unit: str
    is_marked: bool = True  # as a unit, by brackets, a slash or a comma


def tidy(text: object) -> str:
    """Without stray or invisible spaces. A spreadsheet's 1.0 is the label 1."""
    text = f"{text:.15g}" if isinstance(text, float) else re.sub("10(?=[⁻⁰¹²³⁴-⁹])", "10^", str(text))
    text = unicodedata.normalize("NFKC", text)
    return " ".join(re.sub("[\u200b\ufeff]", "", text).split())


def split_unit(header: str) -> tuple[str, str]:
    """`T [degC]`, `P (bar)` and `t / min` have units, but `w[2]` has an index."""
    match = _BRACKETED.fullmatch(header)
    if match and (match[2] or not re.fullmatch(r"[\d, ]*", match[3] or match[4] or "")):
        return match[1].rstrip("/,_ "), (match[3] or match[4] or "").strip()
    name, _, unit = header.partition(" / ")
    return name, unit


def bare_unit(text: str) -> str:
    """Of a cell that holds nothing else."""
    return split_unit(f"_ {text}")[1] if text.startswith(("[", "(")) else re.sub(r"^(?:/(?=\D)|in )", "", text).strip()


def looser_splits(header: str) -> Iterator[Split]:
    """Each way in which a header without closing brackets may hold a unit, the longest unit first."""
    if len(header) > LONGEST:
        return
    for match in re.finditer(_BRACKETS, header):
        if is_usual(unit := match[1] or match[2] or ""):
            yield Split(tidy(f"{header[: match.start()]} {header[match.end() :]}"), unit)
    for match in _SEPARATOR.finditer(header):
        name, tail, is_marked = header[: match.start()], header[match.end() :], match[0].strip(" _") != ""
        top, *bottom = words = tail.split("_")
        is_quotient = bottom and not re.search(r"-\d|\bper\b", " ".join(words))
        if name and tail:
            yield Split(name, f"{top}/({' '.join(bottom)})" if is_quotient else " ".join(words), is_marked)
            if is_quotient:
                yield Split(name, " ".join(words), is_marked)
    if share := _LEADING_SHARE.fullmatch(header):
        yield Split(share[2], share[1])


def fits(split: Split, target: str) -> bool:
    """Whether its unit is one, and has the target's dimension."""
    if is_clock_format(split.unit):
        return are_alike("s", target or "s")
    is_plausible = is_usual(split.unit) or (split.is_marked and target not in ("", "-") and len(split.unit) > 1)
    return bool(target) and is_plausible and are_alike(split.unit, target)


def unit_in(header: str, target: str) -> tuple[str, str]:
    """The unit of a header that stands for a quantity in the `target` unit, and a remark if that is in doubt."""
    unit, remark = _unit_in(header, target)
    is_gauge = re.search(r"(?i)\b(gauge|gage)\b", header) and re.fullmatch("(?i)bar|psi|[km]pa", unit)
    return f"{unit}(g)" if is_gauge else unit, remark


def _unit_in(header: str, target: str) -> tuple[str, str]:
    name, closing = split_unit(header)
    is_aside = header.endswith(")") and re.fullmatch(r"[^\W\d_]{3,}( [^\W\d_]+)*", closing) and not is_usual(closing)
    if closing and not (is_aside and not are_alike(closing, target)):
        return closing, ""
    if closing:  # such as (GPC), or (inlet)
        unit, remark = _unit_in(name, target)
        return unit, remark if unit else f"took {closing!r} for no unit, so the values are taken to be in the model's"
    splits = list(looser_splits(header))
    fitting = [split for split in splits if fits(split, target)]
    if not fitting and len(header) <= LONGEST:
        for word in _WORDS.findall(header) + _CAPITALISED.findall(header):
            if (len(word) > 1 or header.endswith(f".{word}.")) and fits(Split("", word, False), target):
                return word, f"took {word!r} for its unit; a unit in `columns` overrides that"
    # One with the wrong dimension is to be refused; but a single letter may be a subscript.
    usual = [s for s in splits if is_usual(s.unit) and (s.is_marked or len(s.unit) > 1 or not target)]
    if found := fitting or usual:
        return found[0].unit, remark_on(found[0])
    doubtful = next((s for s in splits if is_usual(s.unit) or (s.is_marked and target not in ("", "-"))), None)
    return "", f"took {doubtful.unit!r} for no unit, so the values are taken to be in {target}" if doubtful else ""


def remark_on(split: Split) -> str:
    is_letter = len(split.unit) == 1 and split.unit.isalpha() and not split.is_marked
    return f"took {split.unit!r} for its unit; a unit in `columns` overrides that" if is_letter else ""


def is_scaled(header: str) -> bool:
    """As in `Mn x 10^-3`, which some authors mean to be multiplied and others divided."""
    name, unit = split_unit(header)
    return bool(_SCALED.search(name if unit[:1] == "1" else header))
