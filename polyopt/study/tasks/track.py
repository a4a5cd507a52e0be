"""[track]: replay a record through an on-line estimator."""

from __future__ import annotations

from typing import Any

import polyopt as po
from polyopt.errors import InputError, counted, suggest
from polyopt.runtime.options import build
from polyopt.study.inputs import Setup
from polyopt.study.schema import BeliefKeys, RangeKeys, Section, Several, Value
from polyopt.study.tasks.task import Job, Task
from polyopt.tracking.interfaces import Method


class TrackKeys(Section):
    method: str
    options: dict[str, Any] = {}
    prior: dict[str, BeliefKeys]
    process_noise: dict[str, float] = {}
    bounds: dict[str, RangeKeys] = {}
    outputs: Several[str] = []
    transition: dict[str, str] | None = None
    delays: dict[str, Value] = {}
    time: str | None = None
    seed: int = 0
    ensemble_at: Several[Value] | None = None


def prepare(setup: Setup, spec: TrackKeys) -> Job:
    process, values = setup.process, setup.values
    method = build(_method(spec.method), spec.options, "track.options")
    (record,) = setup.experiments(spec.time)
    if record.sigma:
        raise InputError(f"data: tracking takes no column of sigmas. Ignore {next(iter(record.sigma.values()))!r}.")
    if record.ramp:
        raise InputError("data.ramp: a tracker cannot know the next value of an input, and so holds each. Remove it.")
    prior = values.each(spec.prior, values.belief, "track.prior")
    tuning: dict[str, Any] = {
        "prior": prior,
        "sigma": setup.sigma,
        "events": record.events,
        "process_noise": values.each(spec.process_noise, values.number, "track.process_noise"),
        "conditions": setup.with_estimates(but=[*prior, *filter(process._matches, record.table)])
        | dict(record.conditions or {}),
        "bounds": values.each(spec.bounds, values.bounds, "track.bounds"),
        **spec.model_dump(include={"outputs", "transition", "seed"}),
    }
    delays = values.each(spec.delays, lambda delay, _, path: values.time(delay, path), "track.delays")
    kept = spec.ensemble_at and [values.time(time, "track.ensemble_at") for time in spec.ensemble_at]
    po.Tracker(process, method, steady=bool(values.axis) and spec.time not in (None, values.axis), **tuning)

    def run(report: po.Report, _: dict[str, Any]) -> None:
        path = po.track(process, record.table, method, delays=delays, time=spec.time, ensemble_at=kept, **tuning)
        report.add("On-line estimates", path)
        setup.said += path.warnings

    return Job([f"Tracking by {spec.method} over {counted(len(record.table), 'row')}."], run)


def _method(name: str) -> type:
    if not _is_method(name):
        raise InputError(f"track.method: there is no method {name!r}. {suggest(name, filter(_is_method, dir(po)))}")
    return getattr(po, name)


def _is_method(name: str) -> bool:
    found = getattr(po, name, None)
    return isinstance(found, type) and Method in found.__mro__


TASK = Task("track", TrackKeys, prepare, uses=("data", "sigma"))
