"""`po.fit`: estimate parameters from many experiments at once."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from polyopt.arrays import optional
from polyopt.collocation.mesh import Mesh
from polyopt.estimation.problem.problem import FitProblem
from polyopt.estimation.problem.unknowns import Parameter
from polyopt.estimation.results.result import Fit
from polyopt.estimation.solve.checkpoint import Checkpoint
from polyopt.estimation.solve.dispatch import team_of
from polyopt.estimation.solve.global_search import Multistart, Population, search_globally
from polyopt.estimation.solve.local_search import LocalSearch, UnsolvedError
from polyopt.measurements.experiment import Experiment, NamedExperiments, named_experiments
from polyopt.process.process import Process
from polyopt.process.scenario import Conditions
from polyopt.runtime.deadline import read_time_limit
from polyopt.runtime.progress import Progress
from polyopt.solvers.ipopt import Ipopt


def fit(
    process: Process,
    experiments: Experiment | Sequence[Experiment],
    estimate: Mapping[str, Parameter | float],
    sigma: Mapping[str, Any] | None = None,
    *,
    error_covariance: pd.DataFrame | str | None = None,
    conditions: Conditions | None = None,
    prior: Any = None,
    loss: str = "squares",
    search: Multistart | Population | None = None,
    mesh: Mesh | None = None,
    solver: Ipopt | None = None,
    workers: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    skip_failed: bool = False,
    progress: bool | None = None,
    constraints: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
) -> Fit:
    """Fit a model to experiments by weighted least squares, with errors in the inputs if they have a sigma.

    Args:
        process: The model; an experiment may bring its own.
        experiments: The data.
        estimate: The unknowns by name: constants, inputs, or states (for their initial value). The name of
            an indexed component stands for all its members.
        sigma: Standard deviations by name: a number, a `Sigma`, an `UnknownSigma`, the name of a column, or
            a value for each row. On an input or condition, it makes the true value an unknown too. With no
            sigma at all, one common variance is estimated.
        error_covariance: The covariance of the errors within each row, with names on both axes. With
            "unknown" it is estimated for the outputs that have no sigma: the determinant criterion.
        conditions: Conditions common to all experiments; an experiment's own override them.
        prior: What is known already: (mean, standard deviation) by name, an earlier fit, or a list of those.
        loss: "squares"; or "huber" or "redescending", which resist gross errors.
        search: How to look for the best of several optima. By default the search is local.
        mesh: How to discretise; automatic by default.
        solver: Take every step with this IPOPT. By default it takes over only where Newton steps by experiment fail.
        workers: Share the work out with Dask: a number of local workers, a Client, or a scheduler's address.
        checkpoint: A file in which to keep the fit's progress. If it exists, the fit resumes from it.
        skip_failed: Leave out any experiment that cannot be solved, with a warning, in place of failing.
        progress: Whether to report on standard error. By default a long fit does, on a terminal.
        constraints: By name, a value or (lower, upper) for a quantity that follows from the unknowns; None leaves a
            side open. It holds in every experiment, at its end. The intervals take an active one as exact.
        time_limit: In seconds. Once it has passed, the best confirmed optimum is returned with a warning; without
            one the fit fails. It is looked at between steps, and does not cover the intervals.

    Returns:
        The optimum, confirmed on the integrator, with its intervals and warnings. Values are in the model's units.

    Raises:
        InputError: If an argument or a table is wrong.
        ModelError: If the model's equations do not determine its variables.
        SolveError: If no optimum was found. It carries the last iterate.

    Examples:
        >>> feeds = {"f1_0": [0.2, 0.5, 0.8], "conversion": 0.1}
        >>> run = po.Experiment(feeds | {"F1_cum": [0.2, 0.42, 0.62]})
        >>> fit = po.fit(po.models.mayo_lewis(), run, {"r1": 0.5, "r2": 0.5}, sigma={"F1_cum": 0.01})
        >>> fit.parameters[["estimate", "std_error"]].round(2).loc["r1"].tolist()
        [0.22, 0.02]
    """
    mesh, solver = optional(mesh, Mesh, "mesh"), None if solver is None else optional(solver, Ipopt, "solver")
    reporter, kept = Progress(progress, "sum of squares"), named_experiments(experiments)

    seconds = read_time_limit(time_limit)

    def posed() -> FitProblem:
        return FitProblem(
            process,
            kept,
            estimate,
            sigma,
            error_covariance,
            conditions,
            prior=prior,
            loss=loss,
            constraints=constraints,
        )

    problem, skipped = posed(), list[str]()
    stored = None if checkpoint is None else Checkpoint(checkpoint, problem)
    with reporter.interruptible(), team_of(workers, problem.processes) as team:
        while True:
            if stored and stored.unknowns:
                problem = problem.started_at(stored.start(problem))
            local = LocalSearch(problem, mesh, solver, reporter, team, stored)
            try:
                with reporter.time_limited(seconds):
                    optima = search_globally(local, search)
                return Fit(optima, local, skipped, seconds)
            except UnsolvedError as error:
                if not skip_failed:
                    raise
                skipped += error.experiments
                kept = NamedExperiments({name: experiment for name, experiment in kept.items() if name not in skipped})
                estimate = {name: parameter._without(skipped) for name, parameter in problem.estimate.items()}
                problem = posed()
            finally:
                if stored:
                    stored.save()
