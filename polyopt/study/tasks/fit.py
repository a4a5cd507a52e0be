"""[fit]: estimate parameters from the data, and analyse the fit."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from pydantic import Field

import polyopt as po
from polyopt.errors import counted
from polyopt.estimation.problem.problem import FitProblem
from polyopt.measurements.readings import applicable
from polyopt.runtime.cluster import connected
from polyopt.runtime.options import build
from polyopt.study.inputs import Setup
from polyopt.study.schema import BeliefKeys, RangeKeys, Section, Several, Value
from polyopt.study.tasks.task import Job, Task
from polyopt.study.values import Values


class UnknownKeys(Section):
    short = "start"
    start: Value = None
    lower: Value = None
    upper: Value = None
    local: bool | dict[str, str] = False
    log: bool = False


class SearchKeys(Section):
    short = "method"
    method: Literal["Multistart", "Population"]
    options: dict[str, Any] = {}


class FitKeys(Section):
    estimate: dict[str, UnknownKeys]
    prior: dict[str, BeliefKeys] = {}
    constraints: dict[str, RangeKeys] = {}
    prior_fit: Several[str] = []
    loss: str = "squares"
    error_covariance: Literal["unknown"] | None = None
    search: SearchKeys | None = None
    skip_failed: bool = False
    time_limit: Value = None
    identifiability: bool = False
    profile_likelihood: bool = False
    bootstrap: int = Field(0, ge=0, le=100_000)
    cross_validate: bool = False


def prepare(setup: Setup, spec: FitKeys) -> Job:
    process, values = setup.process, setup.values
    experiments = setup.experiments()
    estimate = values.each(spec.estimate, partial(_parameter, values), "fit.estimate")
    if setup.earlier is not None:
        estimate = _started(setup, estimate, [str(run.name) for run in experiments])
    prior: list[Any] = [setup.result(path, "fit.prior_fit") for path in spec.prior_fit]
    if spec.prior:
        prior.append(values.each(spec.prior, values.belief, "fit.prior"))
    search = spec.search and build(getattr(po, spec.search.method), spec.search.options, "fit.search.options")
    conditions = setup.with_estimates(but=estimate)
    seconds = values.seconds(spec.time_limit, "fit.time_limit")
    choices: dict[str, Any] = {"prior": prior or None, "loss": spec.loss}
    choices["constraints"] = values.each(spec.constraints, values.bounds, "fit.constraints")
    problem = FitProblem(process, experiments, estimate, setup.sigma, spec.error_covariance, conditions, **choices)
    parameters, shared = int(problem.is_parameter.sum()), int(problem.is_common.sum())
    findings = [
        f"A fit of {shared} shared and {counted(parameters - shared, 'local parameter')}, and "
        f"{counted(len(problem.unknowns) - parameters, 'reconciled input')}, to "
        f"{counted(problem.measurements, 'measured value')}: {counted(problem.dof, 'degree')} of freedom."
    ]
    measured = {readings.quantity for run in problem.runs for readings in run.readings}
    idle = [
        name
        for name in setup.sigma
        if all(measured.isdisjoint(own._matches(name)) for own in {process, *problem.processes})
    ]
    setup.notes += [
        f"sigma.{name} is not used, since the data hold no value of it that could have an error." for name in idle
    ]
    choices |= {"error_covariance": spec.error_covariance, "conditions": conditions, "search": search, **setup.settings}

    def run(report: po.Report, how: dict[str, Any]) -> None:
        with contextlib.nullcontext() if how["workers"] is None else connected(how["workers"]) as client:
            fit_and_analyse(report, how["checkpoint"], {"workers": client, "progress": how["progress"]})

    def fit_and_analyse(report: po.Report, checkpoint: Any, how: dict[str, Any]) -> None:
        choices.update(checkpoint=checkpoint, skip_failed=spec.skip_failed, time_limit=seconds)
        result = po.fit(process, experiments, estimate, setup.sigma, **choices, **how)
        report.add("Fit", result)
        analyses: dict[str, tuple[object, Callable[[], Any]]] = {
            "What the data determine": (spec.identifiability, lambda: po.identifiability(result)),
            "Likelihood profiles": (spec.profile_likelihood, lambda: po.profile_likelihood(result, **how)),
            "Bootstrap": (spec.bootstrap, lambda: po.bootstrap(result, spec.bootstrap, **how)),
            "Each experiment, predicted from the others": (
                spec.cross_validate,
                lambda: po.cross_validate(result, **how),
            ),
        }
        for title, (wanted, analyse) in analyses.items():
            if wanted:
                try:
                    found = analyse()
                except po.PolyoptError as error:  # the fit itself still stands
                    found = f"This analysis failed. {error}"
                report.add(title, found)

    return Job(findings, run)


def _parameter(values: Values, unknown: UnknownKeys, name: str, path: str) -> po.Parameter:
    start = values.number(unknown.start, name, f"{path}.start")
    return po.Parameter(start, *values.ends(unknown, name, path), local=unknown.local, log=unknown.log)


def _started(setup: Setup, estimate: dict[str, po.Parameter], experiments: list[str]) -> dict[str, po.Parameter]:
    """Start each parameter that the earlier result has from there."""
    assert setup.earlier is not None
    earlier = setup.earlier
    known = earlier.conditions() | (earlier.parameters["estimate"].to_dict() if isinstance(earlier, po.Fit) else {})
    started, members = {}, dict[Any, po.Parameter]()
    for process in setup.processes:
        members |= process._expand(applicable(process, estimate), "fit.estimate", sets=True)
    for quantity, parameter in members.items():
        start: Any = known.get(quantity.name, parameter.start)
        groups = list(parameter.local.values()) if isinstance(parameter.local, dict) else experiments
        if parameter.local and any(f"{quantity.name}[{name}]" in known for name in groups):
            start = {name: known.get(f"{quantity.name}[{name}]", start) for name in groups}
        started[quantity.name] = parameter if isinstance(start, po.Profile) else replace(parameter, start=start)
    return started


TASK = Task("fit", FitKeys, prepare, uses=("data", "sigma", "mesh", "solver"), options=("workers", "checkpoint"))
