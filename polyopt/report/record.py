"""Results as plain JSON data; docs/results.md describes the format."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from polyopt.analysis.result import Analysis
from polyopt.estimation.result import Fit
from polyopt.optimization.result import Recipe
from polyopt.tracking.track import Track

FORMAT = 1


def plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        return plain(value.item())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or value is pd.NA:
        return None
    return value if isinstance(value, str | int) else str(value)


def has_labels(table: pd.DataFrame) -> bool:
    return not (isinstance(table.index, pd.RangeIndex) and table.index.name is None)


def table_record(table: pd.DataFrame) -> dict[str, Any]:
    flat = table.reset_index(allow_duplicates=True) if has_labels(table) else table
    return {"columns": plain(list(flat.columns)), "rows": plain(flat.to_numpy(dtype=object).tolist())}


def fit_record(fit: Fit) -> dict[str, Any]:
    return {
        "converged": fit.converged,
        "is_minimum": fit.is_minimum,
        "sum_of_squares": fit.sum_of_squares,
        "dof": fit.dof,
        "lack_of_fit": None if fit.lack_of_fit is None else plain(fit.lack_of_fit._asdict()),
        "warnings": fit.warnings,
        "statistics": plain(fit.statistics),
        "parameters": table_record(fit.parameters),
        "covariance": plain(fit.covariance.to_numpy().tolist()),
        "residuals": table_record(fit.residuals),
        "reconciled": table_record(fit.reconciled),
        "log_likelihood": plain(fit.log_likelihood),
        **{name: table_record(getattr(fit, name)) for name in ("noise", "suspects", "faulty_sensors", "optima")},
    }


def recipe_record(recipe: Recipe) -> dict[str, Any]:
    return {
        "objective": recipe.objective,
        "gap": plain(recipe.gap),
        "duration": recipe.duration,
        "ramps": [knob.quantity.name for knob in recipe._problem.knobs if knob.control.ramp],
        "warnings": recipe.warnings,
        "statistics": plain(recipe.statistics),
        "policy": table_record(recipe.policy),
        "constraints": table_record(recipe.constraints),
        "trajectory": table_record(recipe.trajectory),
    }


def analysis_record(analysis: Analysis) -> dict[str, Any]:
    tables = {caption: table_record(table) for caption, table in analysis._tables().items()}
    return {"text": " ".join(analysis._headlines()), "warnings": analysis.warnings, "tables": tables}


def track_record(track: Track) -> dict[str, Any]:
    return {name: table_record(getattr(track, name)) for name in ("mean", "std", "innovations", "steps")}
