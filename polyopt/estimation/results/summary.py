"""A fit in plain words."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping

import numpy as np
import pandas as pd

from polyopt.errors import counted, listing
from polyopt.estimation.problem.iterate import Iterate
from polyopt.estimation.problem.problem import FitProblem
from polyopt.estimation.problem.sizes import far_columns
from polyopt.estimation.results.diagnostics import understatement
from polyopt.estimation.results.ends import Ends
from polyopt.estimation.results.goodness import LackOfFit
from polyopt.estimation.solve.global_search import Optima
from polyopt.estimation.solve.local_search import LARGEST_BIAS
from polyopt.measurements.variance import Law
from polyopt.result import about_starts
from polyopt.rounding import to_uncertainty
from polyopt.simulation.checks import about_unmet

WIDTH = 100
RIVAL = 3.84  # in chi-square: the data reject a worse optimum at 95 %
MOST_SUSPECT = 0.1


def warnings_of(optima: Optima, parameters: pd.DataFrame, test: LackOfFit | None) -> list[str]:
    optimum = optima.found[0]
    iterate, notes = optimum.iterate, parameters["note"]
    warnings = []
    if test and test.significant and test.test == "F":
        warnings.append(
            f"Lack of fit: the residuals exceed the scatter of the replicates (p = {test.p_value:.2g}). The model "
            "misses something."
        )
    elif test and test.significant:
        factor = np.sqrt(test.statistic / iterate.problem.dof)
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
    if optimum.determinacy.is_saddle:
        warnings.append(
            "The second-order check failed: this point is stationary, but no minimum. Fit again from another start."
        )
    if optimum.mesh_error > optimum.mesh_tolerance:
        warnings.append(
            f"The discretisation error reaches {optimum.mesh_error:.2g} standard deviations, above the tolerance of "
            f"{optimum.mesh_tolerance:g}. Allow refinement, or use more points or elements."
        )
    agreement = optimum.agreement
    if agreement.failure:
        warnings.append(
            f"Not confirmed: the integrator cannot simulate the model at the estimates. {agreement.failure}"
        )
    elif agreement.is_refuted:
        warnings.append(
            f"The integrator differs from the collocation by {agreement.gap:.2g} standard deviations, so the mesh "
            "misses something. Allow refinement."
        )
    if optimum.determinacy.weighting_bias > LARGEST_BIAS:
        warnings.append(
            "Sigmas that are shares of the measured values bias an estimate by "
            f"{optimum.determinacy.weighting_bias:.2g} standard errors. Use a logarithmic sigma."
        )
    outside = iterate.outside_bounds
    if outside:
        warnings.append(f"The fitted solution leaves the bounds that the model sets on {listing(outside)}.")
    missed, coarse = zip(*(block.doubts() for block in iterate.blocks), strict=True)
    warnings += about_unmet([name for own in missed for name in own], "The fitted solution") + max(coarse, key=len)
    table = optima.table().iloc[1:] if len(optima.found) > 1 else None
    rivals = 0 if table is None else int((table["is_minimum"] & (table["worse_by"] < RIVAL)).sum())
    if rivals:
        warnings.append(
            f"The data fit about as well at {counted(rivals, 'other minimum', 'other minima')}, which the intervals "
            "ignore: see `optima`."
        )
    collapsed = [name for name, law in iterate.problem.noise_estimate.laws.items() if law.collapsed]
    if collapsed:
        warnings.append(
            f"The estimated sigma of {listing(collapsed)} is zero: the model passes through every value. Unless the "
            "data are free of noise, give that sigma as a number; the intervals are too narrow."
        )
    return warnings


def unit_warnings(iterate: Iterate, at_start: Mapping[str, float]) -> list[str]:
    at_end = far_columns(iterate, is_start=False)
    far, when = (at_end, "even as fitted") if at_end else (at_start, "at the start values")
    ratios = listing(f"{name} ({ratio:.2g} times)" for name, ratio in far.items())
    return [f"The data lie orders of magnitude from the model {when}: {ratios}. Check their units."] if far else []


def interval_warnings(problem: FitProblem, ends: Mapping[int, Ends], correlations: Mapping[str, float]) -> list[str]:
    named, warnings = {problem.unknowns[number].name: own for number, own in ends.items()}, []
    if better := [f"{name} = {own.better:.6g}" for name, own in named.items() if own.better is not None]:
        warnings.append(f"This is not the best optimum: the fit is better at {better[0]}. Fit again from there.")
    if opened := [f"{name} ({own.note})" for name, own in named.items() if own.note.startswith("open")]:
        warnings.append(
            f"The data set no limit on one side or both of {listing(opened, 25)}. Standard errors and bands, which are "
            "linearised, do not show that."
        )
    if short := [name for name, own in named.items() if not own.is_trusted]:
        warnings.append(
            f"The model is far from linear over the interval of {listing(short, 25)}, which may be too narrow: see "
            "po.profile_likelihood."
        )
    if problem.prior.bent:
        warnings.append(
            f"The earlier fit's likelihood of {listing(dict.fromkeys(problem.prior.bent), 25)} is far from "
            "Gaussian, but a prior is Gaussian, so these intervals may be wrong. Fit the old and new data together."
        )
    if correlations:
        kinds = listing(f"{name} ({correlation:.2f})" for name, correlation in correlations.items())
        warnings.append(
            f"Neighbouring residuals are correlated in {kinds}, so the intervals may be up to "
            f"{understatement(max(correlations.values())):.2g} times too narrow. The model misses something, or the "
            "errors drift: then give the sigma a correlation_time."
        )
    return warnings


def data_warnings(problem: FitProblem, suspects: pd.DataFrame, sensors: pd.DataFrame) -> list[str]:
    def place(row: pd.Series) -> str:
        position = f" at {row['position']:g}" if pd.notna(row["position"]) else ""
        if not position and pd.notna(row.get("row")):
            position = f" in row {row['row']}"
        named = len(problem.experiments) > 1 and pd.notna(row["experiment"])
        return f"{row['name']}{position}" + (f" of {row['experiment']!r}" if named else "")

    warnings: list[str] = []
    # Where much of the data is far off, the model or the sigmas are to blame.
    if not problem.loss.is_robust and len(suspects) > max(1, MOST_SUSPECT * problem.measurements):
        return warnings
    if len(sensors):
        offsets = (f"{place(row)} ({row['offset']:+.3g})" for _, row in sensors.iterrows())
        warnings.append(f"Steadily off, as from a faulty sensor or a flaw of the model: {listing(offsets)}.")
    if len(suspects):
        cure = (
            "The loss limits their pull." if problem.loss.is_robust else "Check the data, or fit with a robust `loss`."
        )
        places = listing(place(row) for _, row in suspects.iterrows())
        warnings.append(f"Far from the fit, {counted(len(suspects), 'suspect value')}: {places}. {cure}")
    return warnings


def headlines(optima: Optima, test: LackOfFit | None, statistics: Mapping[str, float]) -> list[str]:
    optimum = optima.found[0]
    iterate, problem = optimum.iterate, optimum.iterate.problem
    method = "Errors-in-variables" if statistics["reconciled_inputs"] else "Least-squares"
    if problem.loss.is_robust or problem.learns_noise:
        kind = f"Robust ({problem.loss.name})" if problem.loss.is_robust else "Maximum-likelihood"
        method = f"{kind} errors-in-variables" if statistics["reconciled_inputs"] else kind
    reconciled = statistics["reconciled_inputs"]
    inputs = f" and {counted(reconciled, 'reconciled input')}" if reconciled else ""
    lines = [
        f"{method} fit of {counted(statistics['parameters'], 'parameter')}{inputs} to "
        f"{counted(problem.measurements, 'measured value')} from {counted(statistics['experiments'], 'experiment')}.",
        f"Converged in {counted(statistics['iterations'], 'iteration')} on {counted(iterate.variables, 'variable')}"
        f"{_solvers(statistics)}.",
        f"Sum of squares {iterate.sum_of_squares:.6g} with {counted(problem.dof, 'degree')} of freedom.",
    ]
    if len(problem.prior):
        share = iterate.sum_of_squares - iterate.data_cost
        lines.append(
            f"The prior counts as {counted(len(problem.prior), 'further value')}, and adds {share:.3g} to that sum."
        )
    if problem.censored:
        lines.append(f"{counted(problem.censored, 'value')} censored: each adds -2 log of its chance to that sum.")
    if constraints := optimum.determinacy.constraints:
        lines.append(f"Active, and taken as exact by the intervals: the constraint {listing(constraints, 25)}.")
    elif problem.constraints:
        lines.append("No constraint is active.")
    if optimum.determinacy.is_at_kink:
        lines.append("The optimum lies where a switch or an event passes a sample. The standard errors are one side's.")
    for name, (time, error) in problem.correlation_times.items():
        extent = "length" if name in problem.curves else "time"
        lines.append(
            f"The errors of {name} have a correlation {extent} of {time:.3g}, with a standard error of {error:.2g}."
        )
    if sum(optima.counts) + optima.failures > 1:
        lines.append(about_starts(optima.counts, optima.failures))
    if test:
        lines.append(
            f"{'Lack' if test.significant else 'No lack'} of fit by the {test.test} test (p = {test.p_value:.2g})."
        )
    if optimum.determinacy.is_minimum:
        lines.append("The second-order check confirms a local minimum.")
    if statistics["elements"]:
        lines.append(
            f"Discretisation error: at most {optimum.mesh_error:.1g} standard deviations, on "
            f"{counted(statistics['elements'], 'element')}."
        )
    if statistics["elements"] and not optimum.agreement.failure:
        lines.append(
            f"Replayed on the integrator, no fitted value differs by more than {optimum.agreement.gap:.1g} standard "
            "deviations."
        )
    if problem.weighs_fitted:
        lines.append("Relative sigmas are shares of the fitted values, since those of the measured ones would bias it.")
    noise = (
        "the sigmas as given"
        if problem.sigma_known
        else f"an estimated sigma of {np.sqrt(iterate.sum_of_squares / problem.dof):.4g}"
    )
    if problem.learns_noise:
        laws = problem.noise_estimate.laws.items()
        noise = "estimated sigmas: " + listing(f"{name} {_law(law)}" for name, law in laws)
    source = "Huber's sandwich covariance" if problem.loss.is_robust else "the Gauss-Newton reduced Hessian"
    lines.append(f"95 % intervals from {source}, with {noise}.")
    return lines


def verdict(parameters: pd.DataFrame, test: LackOfFit | None, warnings: list[str]) -> str:
    """For a reader who will skip the statistics."""
    if test is None:
        agreement = "The fit converged. Nothing independent of it tells whether its errors are mere noise."
    elif test.significant:
        agreement = "The fit converged, but the model does not explain the data within their errors."
    else:
        agreement = "The model explains the data within their errors."
    known = parameters["std_error"].notna() & ~parameters["note"].str.startswith(("poorly", "open"))
    share = "every parameter" if known.all() else f"{known.sum()} of {counted(len(known), 'parameter')}"
    sentences = [agreement]
    if len(known):
        sentences.append(f"The data determine {share}.")
    if warnings:
        sentences.append(f"Read the {'warnings' if len(warnings) > 1 else 'warning'} before you use the estimates.")
    return " ".join(sentences)


def summarise(
    headlines: list[str], warnings: list[str], parameters: pd.DataFrame, meanings: Mapping[str, tuple[str, str]]
) -> str:
    lines = [textwrap.fill(line, WIDTH) if number == 0 else line for number, line in enumerate(headlines)]
    for warning in warnings:
        lines += ["", textwrap.fill(f"Warning: {warning}", WIDTH)]
    if len(parameters):
        shown = to_uncertainty(parameters.drop(columns="note")).replace("", "-")
        units = [meanings.get(name, ("",))[0] for name in parameters.index]
        texts = {"unit": ["" if unit == "-" else unit for unit in units], "note": parameters["note"]}
        lines += ["", shown.assign(**{k: own for k, own in texts.items() if any(own)}).rename_axis(None).to_string()]
    return "\n".join(lines)


def _solvers(statistics: Mapping[str, float]) -> str:
    by_ipopt = int(statistics["ipopt_iterations"])
    by_newton = int(statistics["iterations"]) - by_ipopt
    both = f": {by_newton} by Newton's method and {by_ipopt} by IPOPT"
    text = both if by_newton and by_ipopt else ", by IPOPT" if by_ipopt else ", by Newton's method" if by_newton else ""
    return f"{text}, after SciPy's trust-region steps" if statistics["descents"] else text


def _law(law: Law) -> str:
    forms = {"relative": " of the value", "log": " in the logarithm", "power": f" |value|^{law.power / 2:.3g}"}
    return f"{law.sigma:.3g}{forms.get(law.form, '')}"
