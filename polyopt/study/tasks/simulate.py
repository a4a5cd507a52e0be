"""[simulate]: one run of the model."""

from __future__ import annotations

from typing import Any

import numpy as np
from pydantic import Field

import polyopt as po
from polyopt.errors import InputError, counted
from polyopt.report.parts import Simulation
from polyopt.simulation.simulate import Request
from polyopt.study.inputs import Setup
from polyopt.study.schema import Section, Several, Value
from polyopt.study.tasks.task import Job, Task

MOST_TIMES = 1_000_000


class TimesKeys(Section):
    short = "at"
    at: Several[Value] | None = None
    first: Value = None
    last: Value = None
    count: int = Field(101, ge=2, le=MOST_TIMES)


class SimulateKeys(Section):
    times: TimesKeys | None = None
    outputs: Several[str] | None = None
    until: dict[str, Value] | None = None


def prepare(setup: Setup, spec: SimulateKeys) -> Job:
    process, values, times = setup.process, setup.values, None
    if spec.times is not None and spec.times.at is not None:
        times = [values.time(time, "simulate.times") for time in spec.times.at]
    elif spec.times is not None:
        if spec.times.last is None or not process._axes:
            raise InputError("simulate.times must be a list, or a table with `last`; an algebraic model takes none.")
        first = values.time(spec.times.first, "simulate.times.first")
        last = values.time(spec.times.last, "simulate.times.last")
        times = np.linspace(process._axes[0].first if first is None else first, last, spec.times.count).tolist()
    for name in spec.outputs or ():
        values.unit(name, "simulate.outputs")
    conditions = setup.with_estimates()
    request = Request.read(process, times, conditions, spec.outputs, setup.events)
    until = spec.until and values.each(spec.until, values.number, "simulate.until")

    def run(report: po.Report, _: dict[str, Any]) -> None:
        table = po.simulate(process, times, conditions, outputs=spec.outputs, events=setup.events, until=until)
        report.add("Simulation", Simulation(process, request.scenario, table))

    return Job(
        [f"A simulation of {counted(len(request.columns), 'output')} at {counted(len(request.index), 'point')}."], run
    )


TASK = Task("simulate", SimulateKeys, prepare)
