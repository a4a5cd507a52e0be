"""A run's collocation equations, with its residuals and its constrained values as variables."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np

from polyopt.arrays import Floats, Indices
from polyopt.collocation.radau import Grid
from polyopt.collocation.transcription import Transcription
from polyopt.estimation.problem.unknowns import Constraint, Decisions
from polyopt.measurements.column import Readings
from polyopt.measurements.readings import Run
from polyopt.process.graph import Axis, Ref


class Residuals(NamedTuple):
    """The weighted residuals r are variables, tied to the model by predicted - measured = L r.

    That keeps the objective a plain sum of squares, and the Hessian as sparse as the model.
    """

    transcription: Transcription
    residuals: Indices
    standardised: Indices  # the misfits over their sigmas; the residuals themselves, unless they are correlated in time
    rows: Indices  # of the readings
    limited: Indices  # the constrained values
    limited_rows: Indices


def transcribed(run: Run, decisions: Decisions, grids: Mapping[Axis, Grid], corrections: Floats | float) -> Residuals:
    transcription = Transcription(run.scenarios, grids, decisions.logs)
    builder, residuals = transcription.builder, transcription.add_variables(run.joined("copies"), 1)[:, 0]
    rows = np.concatenate([_add_readings(transcription, run, readings) for readings in run.readings])
    standardised = residuals
    if run.series:
        standardised, separation = (
            transcription.add_variables(run.joined("copies"), 1)[:, 0],
            run.separation.tocoo(),
        )
        links = builder.add_rows(len(residuals), 1, lambda *_: "the correlation in time")[:, 0]
        builder.add_linear(links[separation.row], standardised[separation.col], separation.data)
        builder.add_linear(links, residuals, -1.0)
    whitening = run.whitening.tocoo()
    builder.add_linear(rows[whitening.row], standardised[whitening.col], -whitening.data)
    builder.constants.append((rows, corrections - run.joined("targets")))
    limited = [_add_limited(transcription, constraint) for constraint in decisions.constraints]
    limited_variables, limited_rows = np.array(limited, dtype=np.intp).reshape(-1, 2).T
    return Residuals(transcription, residuals, standardised, rows, limited_variables, limited_rows)


def _add_readings(transcription: Transcription, run: Run, readings: Readings) -> Indices:
    def label(point: int, _: int) -> str:
        row = readings.rows[point]
        return f"the prediction of {readings.name}" + (f" in row {run.table.labels[row]}" if row >= 0 else "")

    rows = transcription.builder.add_rows(len(readings), 1, label)[:, 0]
    outer = ca.log if readings.log else None
    transcription.add_output(readings.ref, readings.axis, readings.positions, readings.copies, rows, outer)
    return rows


def _add_limited(transcription: Transcription, constraint: Constraint) -> tuple[int, int]:
    """A variable that equals the constrained value, and its row."""
    quantity, copies, builder = constraint.quantity, np.array([constraint.copy]), transcription.builder
    variable, row = transcription.add_variables(copies, 1)[0], builder.add_rows(1, 1, lambda *_: quantity.name)[0]
    builder.add_linear(row, variable, -1.0)
    end = transcription.grids[quantity.axis].edges[-1:] if quantity.axis else np.empty(0)
    transcription.add_output(Ref(quantity), quantity.axis, end, copies, row)
    return int(variable[0]), int(row[0])
