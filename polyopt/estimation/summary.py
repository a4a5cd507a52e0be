"""A fit in plain words."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping

import numpy as np
import pandas as pd

from polyopt.errors import listing
from polyopt.estimation.goodness import LackOfFit
from polyopt.estimation.search import Optimum

WIDTH = 100


def warnings_of(optimum: Optimum, parameters: pd.DataFrame, test: LackOfFit | None) -> list[str]:
    iterate, notes = optimum.iterate, parameters["note"]
    warnings = []
    if test and test.significant and test.test == "F":
        warnings.append(
            f"Lack of fit: the residuals exceed the scatter of the replicates (p = {test.p_value:.2g}). The model "
            "misses something."
        )
    elif test and test.significant:
        factor = np.sqrt(iterate.sum_of_squares / iterate.problem.dof)
        warnings.append(
            f"Lack of fit: the residuals are {factor:.3g} times as large as the sigmas explain. The model is wrong, "
            "the sigmas are too small, or this is a local minimum. The intervals are too narrow: see "
            "intervals(scaled=True)."
        )
    loose = notes.index[notes.str.startswith("not determined")]
    if len(loose):
        warnings.append(
            f"Not identifiable: the data do not determine {listing(loose, 25)}. Their values are arbitrary and they "
            "have no intervals. Fix some of them, or add other kinds of data."
        )
    bound = notes.index[notes.str.startswith("on its")]
    if len(bound):
        warnings.append(
            f"On a bound, so without an interval: {listing(bound, 25)}. The other intervals take these as fixed."
        )
    if optimum.precision.is_saddle:
        warnings.append(
            "The second-order check failed: this point is stationary, but no minimum. Fit again from another start."
        )
    if optimum.mesh_error > optimum.mesh_tolerance:
        warnings.append(
            f"The discretisation error reaches {optimum.mesh_error:.2g} standard deviations, above the tolerance of "
            f"{optimum.mesh_tolerance:g}. Allow refinement, or use more points or elements."
        )
    outside = iterate.outside_bounds
    if outside:
        warnings.append(f"The fitted solution leaves the bounds that the model sets on {listing(outside)}.")
    return warnings


def headlines(optimum: Optimum, test: LackOfFit | None, statistics: Mapping[str, float]) -> list[str]:
    iterate, problem = optimum.iterate, optimum.iterate.problem
    method = "Errors-in-variables" if statistics["reconciled_inputs"] else "Least-squares"
    reconciled = statistics["reconciled_inputs"]
    inputs = f" and {_count(reconciled, 'reconciled input')}" if reconciled else ""
    lines = [
        f"{method} fit of {_count(statistics['parameters'], 'parameter')}{inputs} to "
        f"{_count(problem.measurements, 'measured value')} from {_count(statistics['experiments'], 'experiment')}.",
        f"Converged in {_count(statistics['iterations'], 'iteration')} on {iterate.variables:,} variables.",
        f"Sum of squares {iterate.sum_of_squares:.6g} with {problem.dof} degrees of freedom.",
    ]
    if test:
        lines.append(
            f"{'Lack' if test.significant else 'No lack'} of fit by the {test.test} test (p = {test.p_value:.2g})."
        )
    if optimum.precision.is_minimum:
        lines.append("The second-order check confirms a local minimum.")
    if statistics["elements"]:
        lines.append(
            f"Discretisation error: at most {optimum.mesh_error:.1g} standard deviations, on "
            f"{statistics['elements']:,} elements."
        )
    noise = (
        "the sigmas as given"
        if problem.sigma_known
        else f"an estimated sigma of {np.sqrt(optimum.precision.variance(False)):.4g}"
    )
    lines.append(f"95 % intervals from the Gauss-Newton reduced Hessian, with {noise}.")
    return lines


def summarise(headlines: list[str], warnings: list[str], parameters: pd.DataFrame) -> str:
    lines = list(headlines)
    for warning in warnings:
        lines += ["", textwrap.fill(f"Warning: {warning}", WIDTH)]
    if len(parameters):
        shown = parameters if parameters["note"].any() else parameters.drop(columns="note")
        formats = {
            "estimate": "{:.6g}".format,
            "std_error": "{:.4g}".format,
            "lower": "{:.6g}".format,
            "upper": "{:.6g}".format,
        }
        lines += ["", shown.rename_axis(None).to_string(formatters=formats, na_rep="-")]
    return "\n".join(lines)


def _count(number: float, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
