"""Notice columns whose values lie so far from the model's own that their unit is in doubt."""

from __future__ import annotations

import numpy as np
import pandas as pd

from polyopt.process.graph import Quantity, Role
from polyopt.tables.headers import Headers
from polyopt.tables.spelling import basis_of_meaning

FAR = 300.0  # times; well beyond a change of recipe, and short of a prefix
COLD = 200.0  # K


def about_sizes(table: pd.DataFrame, headers: Headers, place: str) -> list[str]:
    notes = []
    for name in table if headers.has_model else ():
        quantity = headers.quantity(name)
        values = pd.to_numeric(table[name], errors="coerce").dropna().to_numpy(float)
        if quantity and values.any() and (doubt := _doubt(quantity, values)):
            notes.append(f"{place}: {name} {doubt}. Check its unit, and state that in the header or in `columns`.")
    return notes


def _doubt(quantity: Quantity, values: np.ndarray) -> str:
    largest, unit = float(np.abs(values).max()), "" if quantity.unit in ("", "-") else f" {quantity.unit}"
    reaches = f"reaches {largest:.3g}{unit}"
    if quantity.role is Role.POSITION:  # a set's length is often arbitrary, unless its author chose it, and a unit
        length = quantity.axis.last - quantity.axis.first if quantity.axis and unit else 1.0
        if length == 1:
            return ""
        return f"{reaches}, but the model runs for {length:g}" if not 1 / FAR < largest / length < FAR / 10 else ""
    own = quantity.initial.value if quantity.initial else quantity.value if quantity.role is Role.FIXED else None
    if quantity.unit == "K" and largest < COLD < (own or quantity.value or 0.0):
        return f"{reaches} only, like a temperature in degC"
    is_share = "conversion" in quantity.doc.lower() or ("fraction" in quantity.doc and basis_of_meaning(quantity.doc))
    if quantity.unit in ("", "-") and (is_share or quantity.upper == 1) and np.median(values) > 1.5:
        return f"{reaches}, but is a fraction in the model"
    # A state may well grow from next to nothing, and be measured only after it has decayed.
    size = abs(quantity.scale or (own if quantity.role is Role.FIXED else 0.0) or 0.0)
    if size and (largest > FAR * size or (quantity.role is Role.FIXED and largest < size / FAR)):
        return f"{reaches}, where the model has {size:.3g}"
    return ""
