"""Residuals, and whether they are larger than the noise explains."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from polyopt.estimation.iterate import Iterate

SIGNIFICANCE = 0.01


class LackOfFit(NamedTuple):
    """A test of the model against the noise.

    Attributes:
        test: "chi-square" against the given sigmas, or "F" against the scatter of replicates.
        statistic: The sum of squares, or the ratio of mean squares.
        p_value: The chance of so large a statistic if the model and the noise are as stated.
        significant: Whether that chance is below 1 %.
    """

    test: str
    statistic: float
    p_value: float
    significant: bool


def lack_of_fit(iterate: Iterate) -> LackOfFit | None:
    """None if there is nothing to test against."""
    problem, total = iterate.problem, iterate.sum_of_squares
    if problem.sigma_known:
        if not problem.dof:
            return None
        chance = float(special.chdtrc(problem.dof, total))
        return LackOfFit("chi-square", total, chance, chance < SIGNIFICANCE)
    replicates = defaultdict(list)
    for run in problem.runs:
        settings = [tuple(scenario.settings.values()) for scenario in run.scenarios]
        for readings in run.readings:
            for copy, position, value in zip(
                readings.copies, np.nan_to_num(readings.positions), readings.values, strict=True
            ):
                replicates[run.experiment, readings.quantity, position, settings[copy]].append(value)
    pure = float(sum(len(values) * np.var(values) for values in replicates.values() if len(values) > 1))
    pure_dof = problem.measurements - len(replicates)
    if pure <= 0 or pure_dof >= problem.dof:
        return None
    ratio = max(total - pure, 0.0) / (problem.dof - pure_dof) / (pure / pure_dof)
    chance = float(special.fdtrc(problem.dof - pure_dof, pure_dof, ratio))
    return LackOfFit("F", ratio, chance, chance < SIGNIFICANCE)


def readings_table(iterate: Iterate) -> pd.DataFrame:
    """Every reading beside its fitted value. `unknown` is a reconciled input's number, and -1 for an output."""
    columns: dict[str, list] = defaultdict(list)
    for block in iterate.blocks:
        run = block.run
        misfits = np.split(run.whitening @ block.weighted, np.cumsum([len(r) for r in run.readings])[:-1])
        for readings, misfit in zip(run.readings, misfits, strict=True):
            count, sigma = len(readings), np.nan_to_num(readings.sigma, nan=1.0)
            fitted = readings.targets + misfit
            numbers = np.full(count, -1)
            if readings.levels is not None:
                numbers = block.decisions.numbers[readings.quantity][readings.copies, readings.levels]
            for name, values in {
                "experiment": [run.experiment] * count,
                "name": [readings.name] * count,
                "row": [run.table.labels[row] if row >= 0 else None for row in readings.rows],
                "position": readings.positions,
                "measured": readings.values,
                "predicted": np.exp(fitted) if readings.log else fitted,
                "sigma": readings.sigma,
                "residual": -misfit / sigma,
                "unknown": numbers,
            }.items():
                columns[name].extend(values)
    return pd.DataFrame(columns | {"row": pd.Series(columns["row"], dtype=object)})
