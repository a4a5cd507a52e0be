"""What the commands `check` and `run` do with a study."""

from __future__ import annotations

import itertools
import json
import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from polyopt import models
from polyopt.errors import InputError, ModelError, PolyoptError, counted
from polyopt.report import record
from polyopt.report.report import Report
from polyopt.report.screen import screen
from polyopt.report.values import plain
from polyopt.runtime.files import result_folder, write_texts
from polyopt.runtime.interrupts import interruptible
from polyopt.solvers.ipopt import Ipopt
from polyopt.study.inputs import Setup
from polyopt.study.reading import read_study, task_of
from polyopt.study.tasks.task import Job, Task

MOST_LISTED = 20  # experiments


@contextmanager
def _about(path: Path, notes: list[str]) -> Iterator[None]:
    """Name the study in its errors, and keep warnings as notes."""
    with warnings.catch_warnings(record=True) as caught:
        try:
            yield
        except (InputError, ModelError) as error:
            raise type(error)(f"{path}: {error}") from error
    notes[:] = dict.fromkeys(notes + [str(warning.message) for warning in caught if warning.category is UserWarning])


def _prepared(path: Path, by_ipopt: bool = False) -> tuple[Setup, Task, Job, dict[str, Any]]:
    path = path / "study.toml" if os.path.isdir(path) else path
    warned: list[str] = []
    study, content = read_study(path, warned)
    with _about(path, warned):
        task = task_of(study)
        setup = Setup(path, study, task.name)
        if by_ipopt and "solver" not in task.uses:
            raise InputError(f"--solver is for fits and recipes, but this study has [{task.name}]. Leave it out.")
        if by_ipopt and setup.settings["solver"] is None:
            setup.settings["solver"], content["solver"] = Ipopt(), "ipopt"
        job = task.prepare(setup, getattr(study, task.name))
    setup.notes += warned
    return setup, task, job, content | {"model": study.model.model_dump(exclude_defaults=True)}


def check(path: Path, equations: bool) -> str:
    setup, _, job, _ = _prepared(path)
    lines = [*setup.account, *setup.previews[:MOST_LISTED], setup.process.summary()]
    lines += [*(f"Note: {note}" for note in setup.notes), *job.findings]
    if equations:
        scheme = getattr(setup.process.model, "scheme", None)
        if not isinstance(scheme, models.Scheme):
            raise InputError(f"--equations is for reaction schemes, but the model of {path} has none. Leave it out.")
        lines.append(scheme.equations())
    return "\n".join([*lines, "The model's equations determine its variables. The study is ready to run."])


def run(
    path: Path, out: Path | None, overwrite: bool, tables: str | None, how: dict[str, Any], by_ipopt: bool = False
) -> str:
    setup, task, job, content = _prepared(path, by_ipopt)
    for option in ("workers", "checkpoint"):
        if how[option] is not None and option not in task.options:
            raise InputError(f"--{option} is not for [{task.name}], which {path} has. Leave it out.")
    usual = path / "result" if path.is_dir() else path.with_name(f"{path.stem}-result".removeprefix("study-"))
    with result_folder(out, usual, overwrite) as folder:
        report = Report(folder, setup.study.title or path.stem, overwrite=overwrite, tables=tables)
        report._origin = {"inputs": setup.inputs, "study": plain(content)}
        try:
            with _about(path, setup.notes), interruptible():
                job.run(report, how)
        except (PolyoptError, KeyboardInterrupt) as error:
            for note in setup.notes:  # one may tell why
                print(f"Note: {note}", flush=True)
            _keep(getattr(error, "last_iterate", {}), folder, report._origin)
            raise
        notes, found = [note for note in setup.notes if note not in setup.said], list(report._sections)
        report.add("What was read", "\n\n".join([*notes, *_abridged(setup.account), *job.findings]))
        page = report._write()
    return screen(found, [*report._failures, *notes], page)


def _abridged(account: list[str]) -> list[str]:
    """Of many experiments, the first. Every conversion of a unit stays."""
    runs = [line for line in account if line.startswith(("'", '"'))]
    others = [line for line in account if not line.startswith(("'", '"'))]
    rest = [f"And {counted(len(runs) - MOST_LISTED, 'more experiment')}."] if len(runs) > MOST_LISTED else []
    return [*others, *runs[:MOST_LISTED], *rest]


def _keep(iterate: Mapping[str, float], out: Path, origin: Mapping[str, Any]) -> None:
    """Beside any earlier one, which it never replaces."""
    finite = {name: value for name, value in plain(iterate).items() if value is not None}
    if finite:
        endings = itertools.chain([""], (f"_{number}" for number in itertools.count(2)))
        names = (out / f"last_iterate{ending}.json" for ending in endings)
        path = next(name for name in names if not name.exists())
        sections = [{"title": "Where the solver stopped", "items": [{"kind": "iterate", "conditions": finite}]}]
        write_texts({path: json.dumps({**record.document("Not a result", sections), **origin}) + "\n"}, False)
        print(f"The last iterate, which is not a result, is in {path}.", file=sys.stderr)
