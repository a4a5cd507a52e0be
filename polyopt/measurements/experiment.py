"""What a user describes a fit with: experiments, parameters and measurement errors."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from polyopt.errors import InputError, counted
from polyopt.process.events import Event, listed_events
from polyopt.process.process import Process, require_process
from polyopt.process.profile import as_setting
from polyopt.process.scenario import Conditions


class Experiment:
    """A table of measurements, and the conditions under which they were made.

    Args:
        table: A column for each measured Var or Expression, and the continuous set's name as a column
            or index. Without that, each row is an experiment of its own. Columns that name constants or
            inputs set them. Blanks, replicates and unsorted rows are ordinary. A measured cell such as "<0.06" or
            ">100" is censored. A column named like `add(I)` or `multiply(V)` holds events at its rows' times.
        conditions: Constants, initial values of states, and inputs (numbers or profiles), by name.
        name: For messages, and to tell local parameters apart. The default is "experiment N".
        sigma: Standard deviations for this experiment, which override those given to `fit`.
        error_covariance: Likewise, a covariance matrix of the errors within each row.
        process: This experiment's own reactor configuration. It shares parameters with the others by name.
        events: Doses and withdrawals.
        ramp: The input columns whose values are joined by straight lines. Any other holds each value until the next.
            Without `ramp`, a fit warns if lines would change its result; `[]` says that all are steps.

    Raises:
        InputError: If `table` is no table. Its columns and values, which are in the model's units, are checked when
            a task reads them.

    Examples:
        >>> po.Experiment({"t": [10, 30, 30], "X": [0.2, 0.5, None]}, conditions={"T": 340.0}, name="run 1")
        Experiment('run 1', 3 rows of t, X)
    """

    def __init__(
        self,
        table: pd.DataFrame | Mapping[str, Any],
        conditions: Conditions | None = None,
        name: str | None = None,
        *,
        sigma: Mapping[str, Any] | None = None,
        error_covariance: pd.DataFrame | str | None = None,
        process: Process | None = None,
        events: Sequence[Event] | None = None,
        ramp: Sequence[str] | None = None,
    ) -> None:
        if not isinstance(table, pd.DataFrame | Mapping):
            raise InputError(f"An Experiment needs a DataFrame or a dict of columns, but got {type(table).__name__}.")
        try:
            self.table = pd.DataFrame(table).copy()
        except ValueError as error:
            raise InputError(f"The columns of an Experiment must be lists of one length: {error}.") from error
        self.conditions = dict(conditions.items()) if isinstance(conditions, Mapping | pd.Series) else conditions
        self.name = None if name is None else str(name)
        # Its own file only: each experiment is copied, sent to workers and stored on its own.
        source = getattr(table, "attrs", {}).get("sources", {}).get(self.name)
        self.table.attrs = {"sources": {self.name: source}} if source else {}
        self.sigma = dict(sigma) if isinstance(sigma, Mapping) else sigma
        self.error_covariance = error_covariance
        self.process = None if process is None else require_process(process)
        self.events = list(listed_events(events))
        if ramp is not None and not isinstance(ramp, str | list | tuple):
            raise InputError(f"An Experiment's `ramp` must be a list of its input columns, but is {ramp!r}.")
        self.ramp = None if ramp is None else [ramp] if isinstance(ramp, str) else list(ramp)

    @classmethod
    def from_table(
        cls,
        table: pd.DataFrame,
        conditions: Conditions | None = None,
        *,
        events: Sequence[Event] | None = None,
        ramp: Sequence[str] | None = None,
    ) -> list[Experiment]:
        """One for each name in the column `experiment` of a table, such as `po.read_table` gives.

        A column named like `sigma(T)` becomes the sigma of T. An experiment drops the columns that only others fill.

        Args:
            table: The rows of all experiments.
            conditions: Each experiment gets them.
            events: Likewise.
            ramp: Likewise, for the columns that it has.
        """
        if not isinstance(table, pd.DataFrame):
            raise InputError(f"from_table needs a DataFrame, but got {type(table).__name__}.")
        names = table.get("experiment", [next(iter(table.attrs.get("sources", ())), "experiment 1")] * len(table))
        experiments, table = [], table.drop(columns="experiment", errors="ignore")
        filled = table.notna().to_numpy()
        planned, (groups, labels) = ~filled.any(axis=0), pd.factorize(np.asarray(names, object), use_na_sentinel=False)
        members = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups)))
        for name, places in zip(labels, members, strict=False):
            rows, kept = table.take(places), filled[places].any(axis=0) | planned
            rows = rows if kept.all() else rows.loc[:, kept]
            sigmas = {column[6:-1]: column for column in map(str, rows) if re.fullmatch(r"sigma\(.+\)", column)}
            own = ramp if ramp is None or isinstance(ramp, str) else [c for c in ramp if c in rows or c not in table]
            experiments.append(cls(rows, conditions, str(name), sigma=sigmas, events=events, ramp=own))
        return experiments

    def _equals(self, other: Experiment) -> bool:
        """A fit that has been pickled or stored holds copies of the user's experiments."""

        def settings(experiment: Experiment) -> str:
            given = experiment.conditions if isinstance(experiment.conditions, Mapping) else {}
            return repr(
                ({name: as_setting(given[name], name) for name in sorted(given)}, experiment.events, experiment.ramp)
            )

        return self.name == other.name and self.table.equals(other.table) and settings(self) == settings(other)

    def __repr__(self) -> str:
        return (
            f"Experiment({self.name!r}, {counted(len(self.table), 'row')} of {', '.join(map(str, self.table.columns))})"
        )


MOST_RUNS = 10_000
MOST_VALUES = 5_000_000


def require_fit_size(runs: int = 0, values: int = 0) -> None:
    if runs > MOST_RUNS:
        raise InputError(f"A fit takes at most {MOST_RUNS:,} experiments, but got {runs:,}. Fit them in groups.")
    if values > MOST_VALUES:
        raise InputError(f"A fit takes at most {MOST_VALUES:,} values. Average the data over longer intervals.")


class NamedExperiments(dict[str, Experiment]):
    """They keep their names when others are left out."""


def named_experiments(experiments: Experiment | Sequence[Experiment] | NamedExperiments) -> NamedExperiments:
    if isinstance(experiments, NamedExperiments):
        return experiments
    single = isinstance(experiments, Experiment | pd.DataFrame | Mapping) or not hasattr(experiments, "__iter__")
    listed: list[Any] = [experiments] if single else list(experiments)  # type: ignore[arg-type]
    if not listed or not all(isinstance(experiment, Experiment) for experiment in listed):
        raise InputError("A fit needs a list of po.Experiment. Wrap each table in one.")
    require_fit_size(runs=len(listed))
    if sum(experiment.table.size for experiment in listed) > MOST_VALUES:  # counting the blanks takes longer
        require_fit_size(values=sum(int(experiment.table.count().sum()) for experiment in listed))
    named = NamedExperiments()
    for number, experiment in enumerate(listed, 1):
        name = f"experiment {number}" if experiment.name is None else experiment.name
        if name in named:
            raise InputError(f"Two experiments are named {name!r}. Give each its own name.")
        named[name] = experiment
    return named
