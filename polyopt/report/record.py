"""Results as plain JSON data; docs/reference/results.md describes the format."""

from __future__ import annotations

import hashlib
import platform
from collections.abc import Collection, Mapping
from importlib import metadata
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from polyopt import __version__
from polyopt.process.profile import as_setting
from polyopt.report.poses import fit_pose, recipe_pose
from polyopt.report.values import plain, table_record, those_encoded

if TYPE_CHECKING:
    from polyopt.analysis.result import Analysis
    from polyopt.control.closed_loop import ClosedLoop
    from polyopt.estimation.results.result import Fit
    from polyopt.optimization.result import Recipe
    from polyopt.tracking.track import Track

FORMAT = 1
MOST_COVARIED = 1_000  # parameters; beyond that only the shared ones' covariance is stored
MOST_COVARIANCES = 5_000_000  # numbers in a track's covariance or its ensemble, beyond which it is not stored


def document(title: str, sections: list[dict[str, Any]]) -> dict[str, Any]:
    libraries = ("casadi", "numpy", "pandas", "pyomo", "scipy")
    versions = {"python": platform.python_version(), **{name: metadata.version(name) for name in libraries}}
    return {"format": FORMAT, "polyopt": __version__, "versions": versions, "title": title, "sections": sections}


def conditions_record(conditions: Mapping[str, Any]) -> dict[str, Any]:
    return {name: plain(as_setting(value, name)) for name, value in conditions.items()}


def fit_record(fit: Fit) -> dict[str, Any]:
    problem, spread = fit._problem, fit._spread
    slopes = np.where(spread.logs, spread.values, 1.0)
    among_shared = fit._precision.covariance(np.flatnonzero(problem.is_common)) * np.outer(slopes, slopes)
    few = len(fit.parameters) <= MOST_COVARIED
    settings = {name: getattr(problem, name) for name in ("estimate", "sigma", "error_covariance")}
    settings |= {
        "loss": problem.loss.name,
        "has_prior": bool(len(problem.prior)),
        "constraints": problem.constraints,
        "mesh": fit._refit.mesh,
        "solver": fit._refit.solver,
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
    record = {
        "converged": fit.converged,
        "is_minimum": fit.is_minimum,
        "sum_of_squares": fit.sum_of_squares,
        "dof": fit.dof,
        "lack_of_fit": None if fit.lack_of_fit is None else plain(fit.lack_of_fit._asdict()),
        "warnings": fit.warnings,
        "statistics": plain(fit.statistics),
        "parameters": table_record(fit.parameters),
        "covariance": plain(fit.covariance.to_numpy() if few else among_shared),
        "covariance_names": list(fit.parameters.index) if few else spread.names,
        "conditions": conditions_record(fit.conditions()),
        "experiments": experiments,
        "skipped": fit.skipped,
        "local": problem.local_names,
        "shared": plain(
            shared | {"root": fit._knowledge.root, "bent": fit._knowledge.bent, "draws": spread.covariance}
        ),
        "roots": plain(fit._roots),
        "settings": plain(settings),
        "residuals": table_record(fit.residuals),
        "reconciled": table_record(fit.reconciled),
        "log_likelihood": plain(fit.log_likelihood),
        **{name: table_record(getattr(fit, name)) for name in ("noise", "suspects", "faulty_sensors", "optima")},
        **those_encoded({"pose": fit_pose(fit)}),
    }
    return _completed(fit, record, without=("covariance", "correlation"))


def recipe_record(recipe: Recipe) -> dict[str, Any]:
    record = {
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
        **{name: table_record(getattr(recipe, name)) for name in ("optima", "starts")},
        **those_encoded({"pose": recipe_pose(recipe)}),
    }
    return _completed(recipe, record)


def analysis_record(analysis: Analysis) -> dict[str, Any]:
    tables = {caption: table_record(table) for caption, table in analysis._tables.items()}
    record = {"text": " ".join(analysis._headlines), "warnings": analysis.warnings, "tables": tables}
    # Its plot may need these.
    private = {
        name: v for name, v in vars(analysis).items() if name[0] == "_" and name not in ("_headlines", "_tables")
    }
    return _completed(analysis, record | {"analysis": type(analysis).__name__}, private)


def track_record(track: Track) -> dict[str, Any]:
    tables = {name: table_record(getattr(track, name)) for name in ("mean", "std", "innovations", "steps")}
    record = tables | {"warnings": track.warnings, "tracked": list(track.mean.columns[: track.covariance.shape[-1]])}
    return _completed(track, record, without=too_large(track))


def loop_record(run: ClosedLoop) -> dict[str, Any]:
    """One table, by time."""
    others = {"input": run.inputs, "known": run.known, "set point": run.setpoints, "step": run.steps}
    table = pd.concat([run.plant, *(own.add_prefix(f"{kind} ") for kind, own in others.items())], axis=1)
    return table_record(table.rename_axis(run.plant.index.name)) | {"warnings": run.warnings}


def too_large(track: Track) -> list[str]:
    """The attributes that are not stored."""
    return [name for name in ("covariance", "ensemble") if np.size(getattr(track, name)) > MOST_COVARIANCES]


def _completed(
    result: Any, record: dict[str, Any], more: Mapping[str, Any] | None = None, without: Collection[str] = ()
) -> dict[str, Any]:
    """Add every public value that the record lacks, or that `plain` has changed, so that none can be forgotten."""
    public = [name for name in dir(result) if not name.startswith("_") and name not in (*without, "kind", "document")]
    values = {name: getattr(result, name) for name in public}
    wanted = {name: v for name, v in values.items() if not (isinstance(v, pd.DataFrame) and name in record)}
    members = those_encoded({**wanted, **(more or {})})
    members = {name: value for name, value in members.items() if name not in record or value != record[name]}
    if result.kind != "track":
        record = record | {"headlines": result._headlines}
    if result.kind != "analysis":
        record = record | {"meanings": plain(result._meanings)}
    return record | {"members": members}
