"""Predict the measured columns of an experiment with the adaptive integrator."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from polyopt.errors import SolveError
from polyopt.estimation.noise import Noise
from polyopt.estimation.run import make_runs
from polyopt.estimation.starts import measured_scalars
from polyopt.estimation.table import Table
from polyopt.process.graph import Quantity, Ref
from polyopt.process.process import Process
from polyopt.process.profile import Setting
from polyopt.simulation.boundary import solve_scenario
from polyopt.simulation.simulate import TOLERANCE


def predict(name: str, process: Process, table: Table, settings: Mapping[Quantity, Setting]) -> pd.DataFrame:
    """The table with each measured value replaced by the model's. A wholly blank column is filled in."""
    blank = [column for column in table.measured if np.isnan(column.values).all()]
    for column in blank:
        axis = column.members[0].axis
        located = np.isfinite(table.positions[axis]) if axis in table.positions else True
        column.values = np.where(located, 0.0, column.values)
    unmeasured = {Ref(quantity) for column in blank for quantity in column.members}
    filled = [column.members[0] for column in table.settings + table.measured if column not in blank]
    runs = make_runs(name, process, table, Noise(process, table, [], None), settings, (), filled)
    predicted = {column.name: np.full(len(table.labels), np.nan) for column in table.measured}
    for run in runs:
        wanted = {axis: np.unique(positions) for axis, positions in run.samples.items()}
        for copy, (scenario, hints) in enumerate(zip(run.scenarios, measured_scalars(run), strict=True)):
            try:
                solution = solve_scenario(
                    scenario, TOLERANCE, wanted, {r: v for r, v in hints.items() if r not in unmeasured}
                )
            except SolveError as error:
                raise SolveError(f"{table.context} cannot be predicted. {error}", error.last_iterate) from error
            for readings in run.readings:
                own = readings.copies == copy
                if own.any():
                    values = solution.evaluate(readings.formula(run.system), readings.axis, readings.positions[own])
                    predicted[readings.name][readings.rows[own]] = values[:, 0]
    return table.frame.assign(**predicted).drop(columns=table.from_index)
