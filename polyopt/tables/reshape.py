"""Bring other layouts into the usual one: a column for each name, and a row for each time or position."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from polyopt.tables.headers import Meaning


def widened(keys: pd.DataFrame, values: np.ndarray, names: np.ndarray) -> pd.DataFrame:
    """From one value in each row. Rows with equal keys are joined, but replicates keep rows of their own."""
    group = keys.groupby(list(keys), dropna=False, sort=False).ngroup().to_numpy()
    long = pd.DataFrame({"group": group, "name": names, "value": values, "place": np.arange(len(keys))})
    long["replicate"] = long.groupby(["group", "name"]).cumcount()
    long["place"] = long.groupby(["group", "replicate"])["place"].transform("first")
    wide = long.pivot(index="place", columns="name", values="value")[long["name"].unique()]
    return keys.iloc[wide.index].assign(**{name: wide[name].to_numpy() for name in wide})


def along_axis(table: pd.DataFrame, sensors: Mapping[str, Meaning], axis: str, keys: list[str]) -> pd.DataFrame:
    """Give each of the `sensors`, a column that is measured at one position, rows of its own."""
    parts = []
    for position in sorted({meaning.position or 0.0 for meaning in sensors.values()}):
        here = {label: label.rpartition("@")[0] for label, meaning in sensors.items() if meaning.position == position}
        part = table[[*keys, *here]].dropna(how="all", subset=list(here)).rename(columns=here)
        parts.append(part.assign(**{axis: position}))
    rest = table.drop(columns=list(sensors))
    if len(rest.columns) > len(keys):
        parts.append(rest)
    return pd.concat(parts).sort_index(kind="stable")
