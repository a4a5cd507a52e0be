"""Units as engineers write them, in the words that pint knows."""

from __future__ import annotations

import re
import unicodedata

_DEGREE = r"(?:°|o|ø|\ufffd| ?\u030a|deg(?:rees?)?\.?)"
_TEMPERATURE = re.compile(rf"{_DEGREE}? ?(?:([CF])(?:elsius|ahrenheit)?)", re.IGNORECASE)
_BASES = {
    "mass": r"wt|weight|mass|gew|w/w|m/m|w|(?:[mk]?g)/(?:k?g)",
    "mole": r"mole?|molar|(?:[mk]?mol)/(?:k?mol)|n/n",
    "volume": r"vol(?:ume)?|v/v|v|m?L/m?L|m3/m3",
}
_SHARE = r"%|pct|per ?cent|ppm|ppb|frac(?:tion|\.)?"
_ANY_BASIS = "|".join(_BASES.values())
_WITH_BASIS = re.compile(
    rf"(?:{_ANY_BASIS})\.?[ _-]?({_SHARE})|({_SHARE}) ?(?:by )?[(-]?(?:{_ANY_BASIS})\.?\)?|w/w|m/m|v/v|n/n", re.I
)
_REWRITTEN = [
    (r"\b(k?)[Dd]a(?:ltons?)?\b", r"(\1g/mol)"),
    (r"\bKDa\b", "(kg/mol)"),
    (r"\bKP[Aa]", "kPa"),
    (r"\bMPA", "MPa"),
    (r"\b(m?Pa)s\b", r"\1 s"),
    (r"(?i)^cps?$", "cP"),
    (r"(?i)\ba?cfm\b", "(ft**3/min)"),
    (r"\bkt(?=/(a|y|yr|d|h)\b)", "kilotonne"),
    (r"(?i)\bMMBtu\b", "megaBtu"),
    (r"^(m?W|k?J)(mg|k?g|mol)\^?-1$", r"\1/\2"),
    (r"\b(?:MT|mt|[Tt]e)\b", "tonne"),
    (r"(?i)\b(?:nm3|nm\^3|m3 ?\(?n\)?)(?!\w)", "normal_cubic_metre"),
    (r"\b(?:N[Ll]|[Ll]n)\b", "normal_litre"),
    (r"\b(?:Nm[Ll]|m[Ll]n)\b", "millinormal_litre"),
    (r"(?i)\b(bar|psi|kPa|MPa) ?\(?(?:g|gauge|ü)\)?$", r"\1_gauge"),
    (r"(?i)\b(bar|psi|kPa|MPa) ?\(?(?:a|abs)\)?$", r"\1"),
    (r"(?i)^kgf?/cm\^?2 ?\(?g\)?$", "at_gauge"),
    (r"\bkg-?mol(e?)\b", "kmol"),
    (r"\blb-?mol(e?)\b", "lbmol"),
    (r"(?i)\blpm\b", "(L/min)"),
    (r"(?i)\bgpm\b", "(gallon/min)"),
    (r"(?i)\bpct\b|\bper cent\b", "%"),
    (r" per ", "/"),
    (rf"(?<![^\W\d_]){_DEGREE}([CF])\b", r"deg\1"),
    (r"(?<=[^\W\d_])\.(?=[^\W\d_])|(?<=\d)\.(?=[^\W\d_])|(?<=[^\W\d_])-(?=[^\W\d_])", " "),
    (r"(?<=[^\W\d_])(-?\d)\b", r"**\1"),
    (r"\^", "**"),
]
# What a number in these means depends on the plant, or on the country.
_AMBIGUOUS = [
    (r"(?i)\b(?:tons?|tp[hdya])\b", "a ton may be metric, short or long. Write 't' or 'short_ton'"),
    (
        r"(?i)\b(?:sm\^?3|m{0,2}scf[mhd]?|sccm|sl[p]?m)\b",
        "standard conditions differ from plant to plant. Give moles, or 'Nm3' for 0 degC and 1 atm",
    ),
    (r"\bMM?(?:lbs?|gal|bbl|cf)\b|\bMB(?:tu|TU)\b", "M may be a thousand or a million. Write it with k, as in 'klb'"),
    (r"\bM[Ll]\b", "it may be a millilitre or a megalitre. Write 'mL' or 'm3'"),
]
DEFINITIONS = (
    # Gauge pressures count from one standard atmosphere.
    "bar_gauge = bar; offset: 1.01325",
    "psi_gauge = psi; offset: 14.695948775513",
    "kPa_gauge = kPa; offset: 101.325",
    "MPa_gauge = MPa; offset: 0.101325",
    "at_gauge = technical_atmosphere; offset: 1.0332274528",
    # So much of an ideal gas fills that volume at 0 degC and 1 atm.
    "normal_cubic_metre = 44.615033406 mol",
    "normal_litre = 0.044615033406 mol",
    "lbmol = 453.59237 mol",
    "ppb = 1e-9",
    "turns_per_minute = 1 / minute",
    "oil_barrels = 42 gallon",
)
# Enough to tell a unit from any other word. pint knows so many that most short words are one.
_USUAL = re.compile(
    r"(?:[kmcdμunMG]?(?:m|g|s|l|L|mol|mole|Pa|bar|J|W|cal|V|N|M|Da|Hz|P|St)|%|K|deg[CF]|°[CF]|[CF]|h|hrs?|d|t|MT|lbs?|"
    r"(?i:min|sec|hour|day|minute|second|tonne|ton|dalton|lit(?:re|er)|percent)s?|(?i:kg|kelvin|celsius|pct|rpm|ppm|atm|"
    r"psi[ag]?|bar[ag]|torr|mmhg|gpm|lpm|scf[mh]?|sccm|slp?m|btu|gal|ft|per|kgmol|lbmol)|(?i:[km]pag?)|N[lL]|[NS]m|cc)"
)


def _normal(text: str) -> str:
    return unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("·", " ").replace("⋅", " ").strip()


def without_number(text: str) -> tuple[float, str]:
    """As in `10^4 g/mol` and `g/10 min`: the factor, and the rest."""
    text, factor = _normal(text), 1.0
    if match := re.match(r"(?:10(?:\^|\*\*)|1[eE])([-+]?\d\d?)[ *]+(?=\D)|(10{1,9}) ?(?=[^\W\d])", text):
        text, factor = text[match.end() :], float(match[2] or f"1e{match[1]}")
    if match := re.fullmatch(r"(.+)/\(?(10{1,3}) ?([^\W\d]+)\)?", text):
        text, factor = f"{match[1]}/{match[3]}", factor / float(match[2])
    return factor, text


def is_difference(description: str) -> bool:
    """Such a quantity has no zero point to convert."""
    return bool(re.search(r"(?i)\b(difference|differential|rise|drop|delta|increase|offset|superheat)\b", description))


def for_pint(text: str) -> str:
    text = without_number(text)[1]
    if share := _WITH_BASIS.fullmatch(text):
        text = (share[1] or share[2] or "-").lower()
    if text in ("-", "1", "\u2013", "/") or text.startswith("frac"):
        return ""
    if temperature := _TEMPERATURE.fullmatch(text):
        return f"deg{temperature[1].upper()}"
    for pattern, replacement in _REWRITTEN:
        text = re.sub(pattern, replacement, text)
    text = re.sub(r"(?i)^(?:rpm|rev/min|r/min|u/min)$", "turns_per_minute", re.sub(r"\bbbl\b", "oil_barrels", text))
    return f"1{text}" if text.startswith("/") else text


def other_readings(text: str) -> list[str]:
    """What the same letters may mean, if their dimension does not fit as they stand."""
    text = _normal(text)
    top, slash, bottom = text.partition("/")
    return [
        text.lower(),
        text.upper(),
        f"{top}/({bottom})" if slash else text,  # L/mol s
        re.sub(r"^(k?g)mol(?:\^?-1)?$", r"\1/mol", text),
        re.sub(r"(?i)\bkg(?=/cm\^?2)", "kgf", text),
    ]


def ambiguity(text: str) -> str | None:
    return next((reason for pattern, reason in _AMBIGUOUS if re.search(pattern, _normal(text))), None)


def basis_of_unit(text: str) -> str | None:
    """Whether a share is by mass, mole or volume, if its unit says so."""
    text = without_number(text)[1]
    rest = re.sub(rf"(?i){_SHARE}|\bby\b|[(). _-]", "", text) if _WITH_BASIS.fullmatch(text) else text
    is_ratio = "/" in rest or rest != text
    return next((basis for basis, words in _BASES.items() if is_ratio and re.fullmatch(words, rest, re.I)), None)


def basis_of_meaning(description: str) -> str | None:
    """The first that a quantity's description names."""
    found = re.search(
        r"(?i)\b(?:(mass|weight)(?![- ]average)|(mol(?:e|es|ar)?)(?! mass)|(volum(?:e|etric)))\b", description
    )
    return found and list(_BASES)[(found.lastindex or 1) - 1]


def is_usual(text: str) -> bool:
    """Whether it is made of units that reactors are measured in, so that it is hardly anything else."""
    text = _normal(text)
    if _WITH_BASIS.fullmatch(text) or _TEMPERATURE.fullmatch(text):
        return True
    words = re.findall(r"[^-\d\s/*^().]+", re.sub(r"^(k?g)mol", r"\1 mol", text))
    return bool(words) and all(map(_USUAL.fullmatch, words)) and not re.search(r"(?<!\d)0|\d\d|^[2-9]| \d", text)
