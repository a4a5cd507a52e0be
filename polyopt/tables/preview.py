"""Show a table's first rows as they were understood."""

from __future__ import annotations

import re

import pandas as pd

from polyopt.errors import counted
from polyopt.tables.headers import Headers

ROWS, COLUMNS = 4, 10


def preview(table: pd.DataFrame, headers: Headers, what: str) -> str:
    def shown(cell: object) -> str:
        return cell if isinstance(cell, str) else "" if pd.isna(cell) else f"{cell:.6g}"

    def labelled(column: str) -> str:
        inner = re.fullmatch(r"(?:sigma|add)\((.+)\)", column)
        unit = headers.model_unit(inner[1] if inner else column)
        return f"{column} [{unit}]" if unit else column

    head = table.iloc[:ROWS, :COLUMNS].map(shown).rename(columns=labelled).reset_index()
    more = f", and {counted(len(table.columns) - COLUMNS, 'more column')}" if len(table.columns) > COLUMNS else ""
    lines = [f"  {line}".rstrip() for line in head.to_string(index=False).splitlines()]
    return "\n".join([f"{what} as it was understood, in the model's units{more}:", *lines])
