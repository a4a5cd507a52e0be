"""`po.fit`: estimate parameters from many experiments at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from polyopt.arrays import optional
from polyopt.collocation.mesh import Mesh
from polyopt.estimation.global_search import Multistart, Population, search_globally
from polyopt.estimation.inputs import Experiment, Parameter
from polyopt.estimation.problem import Problem
from polyopt.estimation.result import Fit
from polyopt.estimation.search import Search
from polyopt.process.process import Process
from polyopt.process.scenario import Conditions
from polyopt.solvers.ipopt import Ipopt
from polyopt.solvers.progress import Progress
from polyopt.solvers.threads import one_blas_thread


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
    progress: bool | None = None,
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
        solver: The IPOPT back end and its options.
        progress: Whether to report on standard error. By default a long fit does, on a terminal.

    Raises:
        InputError: If an argument or a table is wrong.
        ModelError: If the model's equations do not determine its variables.
        SolveError: If no optimum was found. It carries the last iterate.
    """
    mesh, solver = optional(mesh, Mesh, "mesh"), optional(solver, Ipopt, "solver")
    reporter = Progress(progress, "sum of squares")
    problem = Problem(process, experiments, estimate, sigma, error_covariance, conditions, prior=prior, loss=loss)
    local = Search(problem, mesh, solver, reporter)
    with one_blas_thread(), reporter.interruptible():
        return Fit(search_globally(local, search), local)
