"""What a study's task is made of."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from polyopt.report.report import Report
from polyopt.study.inputs import Setup
from polyopt.study.schema import Section


@dataclass
class Job:
    """A task that has been checked, and is ready to run.

    Attributes:
        findings: What `polyopt check` says of it.
        run: Takes the report to fill and the command line's choices. Its first section leads the summary.
    """

    findings: list[str]
    run: Callable[[Report, dict[str, Any]], None]


@dataclass(frozen=True)
class Task:
    """One kind of study.

    Attributes:
        name: Of its table in the study file.
        keys: What that table may hold.
        prepare: Takes the setup and the table, and checks everything that needs no solve.
        uses: Which it reads of the study's `data`, `sigma`, `mesh` and `solver`. The others are refused.
        options: Which it takes of the command line's `workers` and `checkpoint`. The others are refused.
    """

    name: str
    keys: type[Section]
    prepare: Callable[[Setup, Any], Job]
    uses: tuple[str, ...] = ()
    options: tuple[str, ...] = ()
