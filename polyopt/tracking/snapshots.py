"""Track the constants of a steady reactor through a series of snapshots, each a whole experiment."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from polyopt.arrays import Floats
from polyopt.collocation.mesh import Mesh
from polyopt.errors import InputError, SolveError
from polyopt.estimation.problem.block import RunBlock
from polyopt.estimation.problem.problem import FitProblem
from polyopt.estimation.problem.unknowns import Parameter
from polyopt.estimation.solve import starts
from polyopt.measurements.experiment import Experiment
from polyopt.process.graph import Quantity
from polyopt.process.process import Process
from polyopt.simulation.zone.path import bounds_of
from polyopt.tracking.interfaces import Leg, Sample


class Snapshots:
    """The tracked constants stand still between snapshots, and each snapshot solves the whole reactor."""

    def __init__(
        self, process: Process, tracked: Sequence[Quantity], sigma: Mapping[str, Any], conditions: Mapping[str, Any]
    ) -> None:
        self.names = [quantity.name for quantity in tracked]
        self.is_constant = np.ones(len(tracked), dtype=bool)
        self.lower, self.upper = bounds_of(tracked)
        self._process, self._sigma = process, sigma
        self._conditions = {name: value for name, value in conditions.items() if name not in self.names}

    def problem(self, snapshot: str, x: Floats) -> FitProblem:
        """A snapshot is kept as JSON text, so that a checkpoint can hold it."""
        time, columns = json.loads(snapshot)
        estimate = {name: Parameter(value, -np.inf, np.inf) for name, value in zip(self.names, x.tolist(), strict=True)}
        run = Experiment(pd.DataFrame(columns), name=f"the snapshot at {time:g}")
        problem = FitProblem(self._process, run, estimate, self._sigma, None, self._conditions, may_lack_data=True)
        if len(problem.runs) != 1 or len(problem.unknowns) != len(x):
            raise InputError(
                f"The snapshot at {time:g} must be one experiment, set no tracked constant, and have exact inputs."
            )
        (own,) = problem.runs
        if own.sides.any() or any(not (s.is_curve and s.is_estimated) for s in own.series) or own.table.events:
            raise InputError(
                f"The snapshot at {time:g} has a censored value, an event or a correlation_time, which only a "
                "fit takes."
            )
        return problem

    def sample(self, time: float, columns: Mapping[str, list[Any]], x: Floats) -> tuple[Sample, list[str]]:
        """The sample, and the column of each of its values."""
        snapshot = json.dumps([time, columns])
        (run,) = self.problem(snapshot, x).runs
        values = np.concatenate([readings.values for readings in run.readings])
        names = [readings.name for readings in run.readings for _ in range(len(readings))]
        return Sample(time, np.empty(0), np.arange(len(values)), values, run.joined("sigma"), snapshot), names

    def advance(self, members: Floats, leg: Leg) -> Floats:
        return members.copy()

    def advance_linear(self, x: Floats, leg: Leg) -> tuple[Floats, Floats]:
        return x.copy(), np.eye(len(x))

    def solved(self, x: Floats, sample: Sample, mesh: Mesh) -> RunBlock | None:
        try:
            (block,) = starts.simulated(self.problem(sample.snapshot, x), mesh, along_measurements=False)
        except SolveError:
            return None
        return block.solved(x)

    def observe(self, members: Floats, sample: Sample) -> Floats:
        blocks = [self.solved(x, sample, Mesh()) for x in members]
        return np.array([sample.values + sample.sigma * (block.weighted if block else np.nan) for block in blocks])

    def observe_linear(self, x: Floats, sample: Sample) -> tuple[Floats, Floats]:
        return self.predictions(self.solved(x, sample, Mesh()), sample)

    def predictions(self, block: RunBlock | None, sample: Sample) -> tuple[Floats, Floats]:
        """Of a solved block, and their derivatives in the constants."""
        if block is None:
            return np.full(len(sample), np.nan), np.full((len(sample), len(self.names)), np.nan)
        slopes = block.sensitivities(len(self.names)).toarray()
        return sample.values + sample.sigma * block.weighted, sample.sigma[:, None] * slopes
