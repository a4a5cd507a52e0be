"""[optimize]: find an optimal recipe."""

from __future__ import annotations

from functools import partial
from typing import Any

from pydantic import Field

import polyopt as po
from polyopt.errors import InputError, counted
from polyopt.optimization.problem import RecipeProblem, read_settings
from polyopt.optimization.starts import further_starts
from polyopt.runtime.options import build
from polyopt.study.inputs import Setup
from polyopt.study.schema import RangeKeys, Section, SettingKeys, Several, Value
from polyopt.study.tasks.fit import SearchKeys
from polyopt.study.tasks.task import Job, Task
from polyopt.study.values import Values


class ControlKeys(Section):
    short = "start"
    start: Several[Value] | None = None
    lower: Value = None
    upper: Value = None
    stages: int = Field(1, ge=1, le=10_000)
    ramp: bool = False
    rate_limit: float | None = None
    move_penalty: float = 0.0
    previous: Value = None


class TermKeys(Section):
    short = "name"
    name: str
    weight: float = 1.0
    target: SettingKeys | None = None
    relative: bool = False
    integral: bool = False


class OptimizeKeys(Section):
    controls: dict[str, ControlKeys]
    minimize: Several[TermKeys] = []
    maximize: Several[TermKeys] = []
    constraints: dict[str, RangeKeys] = {}
    path_constraints: dict[str, RangeKeys] = {}
    duration: ControlKeys | None = None
    stage_length: RangeKeys | None = None
    scenarios: int = Field(0, ge=0, le=100_000)
    search: SearchKeys | None = None
    time_limit: Value = None


def prepare(setup: Setup, spec: OptimizeKeys) -> Job:
    process, values = setup.process, setup.values
    controls = values.each(spec.controls, partial(_control, values), "optimize.controls")
    goal: dict[str, Any] = {
        key: [_term(values, term, f"optimize.{key}[{i}]") for i, term in enumerate(getattr(spec, key), 1)] or None
        for key in ("minimize", "maximize")
    }
    for key in ("constraints", "path_constraints"):
        goal[key] = values.each(getattr(spec, key), values.bounds, f"optimize.{key}")
    duration = spec.duration and _control(values, spec.duration, values.axis, "optimize.duration")
    goal["duration"] = duration.start if duration and duration.lower is None and duration.upper is None else duration
    goal["stage_length"] = spec.stage_length and values.bounds(spec.stage_length, values.axis, "optimize.stage_length")
    goal["events"] = setup.events
    if spec.scenarios and setup.earlier is None:
        raise InputError("optimize.scenarios are drawn from a fit. Name its result in `estimates`.")
    scenarios = setup.earlier.sample(spec.scenarios) if spec.scenarios and setup.earlier else None
    conditions = setup.with_estimates(but=controls)
    problem = RecipeProblem(
        process, controls, settings=read_settings(process, conditions, None, controls, setup.events), **goal
    )
    decisions = sum(int((knob.lower < knob.upper).sum()) for knob in problem.knobs)
    findings = [
        f"An optimisation with {counted(decisions, 'degree')} of freedom and {counted(len(problem.limits), 'limit')}."
    ]
    search: Any = spec.search and build(getattr(po, spec.search.method), spec.search.options, "optimize.search.options")
    if search:
        findings.append(
            f"A search from {counted(1 + len(further_starts(problem, goal['duration'], search)), 'start')}."
        )

    seconds = values.seconds(spec.time_limit, "optimize.time_limit")

    def run(report: po.Report, how: dict[str, Any]) -> None:
        choices = goal | setup.settings | {"search": search, "workers": how["workers"], "progress": how["progress"]}
        recipe = po.optimize(
            process, controls, conditions=conditions, scenarios=scenarios, time_limit=seconds, **choices
        )
        report.add("Optimal recipe", recipe)

    return Job(findings, run)


def _control(values: Values, control: ControlKeys, name: str | None, path: str) -> po.Control:
    starts = [values.number(value, name, f"{path}.start") for value in control.start or ()]
    lower, upper = values.ends(control, name, path)
    return po.Control(
        starts[0] if len(starts) == 1 else starts or None,
        lower,
        upper,
        previous=values.number(control.previous, name, f"{path}.previous"),
        **control.model_dump(include={"stages", "ramp", "rate_limit", "move_penalty"}),
    )


def _term(values: Values, term: TermKeys, path: str) -> po.Term:
    values.unit(term.name, path)
    target = term.target and values.levels(term.target, term.name, f"{path}.target")
    return po.Term(term.name, term.weight, target=target, relative=term.relative, integral=term.integral)


TASK = Task("optimize", OptimizeKeys, prepare, uses=("mesh", "solver"), options=("workers",))
