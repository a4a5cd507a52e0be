"""Export a fit to Pyomo."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import pyomo.environ as pyo

from polyopt.arrays import Floats
from polyopt.collocation.export import export_run, read_between
from polyopt.collocation.scaling import add_scaling, variable_sizes
from polyopt.errors import InputError
from polyopt.estimation.problem.block import RunBlock
from polyopt.estimation.problem.iterate import Iterate
from polyopt.measurements.column import Readings
from polyopt.process.export import PyomoRun
from polyopt.process.graph import Quantity, Ref, Where


def export_fit(iterate: Iterate) -> Any:
    """`unknown[name]` holds the parameters and reconciled inputs, and `experiment[name]` each run."""
    problem = iterate.problem
    if problem.censored:
        raise InputError("Pyomo has no function for the chance of a censored value, so this fit cannot be exported.")
    model = pyo.ConcreteModel("fit")
    model.limits, seen = pyo.ConstraintList(), set()
    names = [unknown.name for unknown in problem.unknowns]
    model.unknown = pyo.Var(
        names,
        initialize=iterate.named(),
        bounds={unknown.name: (unknown.lower, unknown.upper) for unknown in problem.unknowns},
    )
    unknown_sizes = _unknown_sizes(iterate)
    sizes = list(zip(model.unknown.values(), unknown_sizes.tolist(), strict=True))
    runs = [(block, copy) for block in iterate.blocks for copy in range(len(block.run.scenarios))]
    counts = Counter(block.run.experiment for block, _ in runs)
    labels = [_label(block, copy, counts[block.run.experiment] > 1) for block, copy in runs]
    model.experiment = pyo.Block(labels)
    for label, (block, copy) in zip(labels, runs, strict=True):
        target = model.experiment[label]
        run = export_run(target, block.solutions[copy], block.grids, block.decisions.numbers)
        target.unknown_links = pyo.ConstraintList()
        for quantity, numbers in block.decisions.numbers.items():
            for level, number in enumerate(numbers[copy]):
                variable = run.levels[quantity][level] if quantity in run.levels else run.member(quantity)
                if number < 0:
                    variable.fix()
                else:
                    target.unknown_links.add(variable == model.unknown[names[number]])
        sizes += variable_sizes(run, _decided_sizes(block, copy, unknown_sizes))
        _add_residuals(run, block, copy)
        for limit in block.decisions.constraints:
            if limit.copy == copy and limit.key not in seen:
                seen.add(limit.key)
                value = run.at_node(Ref(limit.quantity).at(Where.END), None, 0)
                for bound, sign, relation in limit.sides:
                    model.limits.add(value == bound if relation == "=" else sign * value >= sign * bound)
    model.sum_of_squares = pyo.Objective(
        expr=pyo.quicksum(r**2 for target in model.experiment.values() for r in target.weighted_residual.values())
    )
    add_scaling(model, sizes, iterate.noise**2)
    return model


def _unknown_sizes(iterate: Iterate) -> Floats:
    """An unknown at or near zero has the size of a plausible move, unless it is fitted by its logarithm."""
    values = np.abs(iterate.problem.decode(iterate.unknowns))
    sizes = np.where(iterate.problem.logs, values, np.maximum(values, iterate.scales))
    return np.where(sizes > 0, sizes, 1.0)


def _decided_sizes(block: RunBlock, copy: int, unknown_sizes: Floats) -> dict[Quantity, float]:
    """A quantity is as large as the largest unknown that it is linked to."""
    return {
        quantity: max((float(unknown_sizes[number]) for number in numbers[copy] if number >= 0), default=1.0)
        for quantity, numbers in block.decisions.numbers.items()
    }


def _label(block: RunBlock, copy: int, by_row: bool) -> str:
    run = block.run
    return f"{run.experiment}, row {run.row_label(copy)}" if by_row else run.experiment


def _add_residuals(run: PyomoRun, block: RunBlock, copy: int) -> None:
    own = np.flatnonzero(block.run.joined("copies") == copy)
    misfits = [
        (pyo.log(predicted) if readings.log else predicted) - float(readings.targets[i])
        for readings in block.run.readings
        for i in np.flatnonzero(readings.copies == copy)
        for predicted in [_predicted(run, block, readings, float(readings.positions[i]))]
    ]
    whitening = block.run.whitening[own][:, own].tocsr()
    residuals: list[Any] = []
    for i, misfit in enumerate(misfits):  # forward substitution with the lower-triangular factor
        row = whitening[i]
        factor = dict(zip(row.indices.tolist(), row.data.tolist(), strict=True))
        residuals.append((misfit - sum(value * residuals[j] for j, value in factor.items() if j < i)) / factor[i])
    if block.run.series:
        links = block.run.separation
        residuals = [
            sum(value * residuals[j] for j, value in zip(row.indices, row.data.tolist(), strict=True)) for row in links
        ]
    run.block.weighted_residual = pyo.Expression(range(len(residuals)), rule=lambda _, i: residuals[i])


def _predicted(run: PyomoRun, block: RunBlock, readings: Readings, position: float) -> Any:
    ref = Ref(readings.quantity, Where.START if readings.at_start else Where.HERE)
    if readings.axis is None:
        return run.at_node(ref, None, 0)
    return read_between(run, ref, readings.axis, block.grids[readings.axis], position)
