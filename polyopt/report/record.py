"""Results as plain JSON data; docs/results.md describes the format."""

from __future__ import annotations

import dataclasses
import hashlib
import math
import platform
from collections.abc import Mapping
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from polyopt import __version__
from polyopt.analysis.result import Analysis
from polyopt.estimation.result import Fit
from polyopt.optimization.result import Recipe
from polyopt.process.profile import Profile, as_setting
from polyopt.tracking.track import Track

FORMAT = 1
MOST_COVARIED = 1_000  # parameters; beyond that only the shared ones' covariance is stored


def document(title: str, sections: list[dict[str, Any]]) -> dict[str, Any]:
    libraries = ("casadi", "numpy", "pandas", "pyomo", "scipy")
    versions = {"python": platform.python_version(), **{name: metadata.version(name) for name in libraries}}
    return {"format": FORMAT, "polyopt": __version__, "versions": versions, "title": title, "sections": sections}


def plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, Profile):
        return {"times": value.times.tolist(), "values": value.values.tolist(), "ramp": value.ramp}
    if isinstance(value, pd.DataFrame):
        return table_record(value)
    if isinstance(value, np.ndarray | pd.Series):
        return plain(value.tolist())
    if dataclasses.is_dataclass(value):
        return plain({field.name: getattr(value, field.name) for field in dataclasses.fields(value)})
    if isinstance(value, Mapping):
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
    levels = len(flat.columns) - len(table.columns)
    return {"columns": plain(list(flat.columns)), "index": levels, "rows": plain(flat.to_numpy(dtype=object).tolist())}


def conditions_record(conditions: Mapping[str, Any]) -> dict[str, Any]:
    return {name: plain(as_setting(value, name)) for name, value in conditions.items()}


def fit_record(fit: Fit) -> dict[str, Any]:
    problem, spread = fit._problem, fit._spread(False)
    slopes = np.where(spread.logs, spread.values, 1.0)
    few = len(fit.parameters) <= MOST_COVARIED
    settings = {name: getattr(problem, name) for name in ("estimate", "sigma", "error_covariance")}
    settings |= {
        "loss": problem.loss.name,
        "has_prior": bool(len(problem.prior)),
        "mesh": fit._mesh,
        "solver": fit._solver,
    }
    shared = {name: getattr(spread, name) for name in ("names", "values", "logs", "lower", "upper")}
    experiments = {
        name: {
            "conditions": conditions_record(fit.conditions(name)),
            "sigma": plain(experiment.sigma),
            "sha256": hashlib.sha256(experiment.table.to_csv(index=False, lineterminator="\n").encode()).hexdigest(),
        }
        for name, experiment in problem.experiments.items()
    }
    return {
        "converged": fit.converged,
        "is_minimum": fit.is_minimum,
        "sum_of_squares": fit.sum_of_squares,
        "dof": fit.dof,
        "lack_of_fit": None if fit.lack_of_fit is None else plain(fit.lack_of_fit._asdict()),
        "warnings": fit.warnings,
        "statistics": plain(fit.statistics),
        "parameters": table_record(fit.parameters),
        "covariance": plain(fit.covariance.to_numpy() if few else spread.covariance * np.outer(slopes, slopes)),
        "covariance_names": list(fit.parameters.index) if few else spread.names,
        "conditions": conditions_record(fit.conditions()),
        "experiments": experiments,
        "skipped": fit.skipped,
        "local": problem.local_names,
        "shared": plain(shared | {"root": fit._knowledge.root if spread.names else []}),
        "settings": plain(settings),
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
        "conditions": conditions_record(recipe.conditions()),
        "policy": table_record(recipe.policy),
        "constraints": table_record(recipe.constraints),
        "trajectory": table_record(recipe.trajectory),
    }


def analysis_record(analysis: Analysis) -> dict[str, Any]:
    tables = {caption: table_record(table) for caption, table in analysis._tables().items()}
    return {"text": " ".join(analysis._headlines()), "warnings": analysis.warnings, "tables": tables}


def track_record(track: Track) -> dict[str, Any]:
    return {name: table_record(getattr(track, name)) for name in ("mean", "std", "innovations", "steps")}
