"""Bring other layouts into the usual one: a column for each name, and a row for each time or position."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from polyopt.tables.headers import Meaning


def widened(keys: pd.DataFrame, values: pd.Series, names: pd.Series) -> pd.DataFrame:
    """From one value in each row. Rows with equal keys are joined, but replicates keep rows of their own."""
    group = (
        keys.groupby(list(keys), dropna=False, sort=False).ngroup() if len(keys.columns) else pd.Series(0, keys.index)
    )
    replicate = values.groupby([group, names]).cumcount()
    row = keys.index.to_series().groupby([group, replicate]).transform("first")
    wide = pd.DataFrame({"row": row.to_numpy(), "name": names.to_numpy(), "value": values.to_numpy()})
    wide = wide.pivot(index="row", columns="name", values="value")[names.unique()]
    return keys.loc[wide.index].join(wide).rename_axis(columns=None)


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
