"""Weigh the readings anew by what a fit's residuals and fitted values show."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from polyopt.arrays import Floats
from polyopt.estimation.problem.block import MANY_BLOCKS, RunBlock
from polyopt.estimation.problem.iterate import Iterate
from polyopt.measurements.memory import MOST_ENTRIES, Evidence, Series, estimate_time
from polyopt.measurements.noise import Estimated
from polyopt.measurements.readings import Run
from polyopt.measurements.variance import Variances
from polyopt.solvers.information import Information


def reweighted(iterate: Iterate, settled: float) -> Iterate | None:
    """The same point with new weights; None if none changes by more than the share `settled`."""
    problem, blocks = iterate.problem, iterate.blocks
    if not problem.adapts_weights or (assessment := iterate.assessment) is None:
        return None
    runs, estimate, sizes, times = problem.runs, problem.noise_estimate, None, problem.correlation_times
    if problem.weighs_fitted or problem.follows_predictions:
        sizes = [_sizes(block, problem.weighs_fitted) for block in blocks]
        runs = [run.sized_by(own) for run, own in zip(runs, sizes, strict=True)]
    residuals, shares = iterate.telling
    if times:
        times = {name: estimate_time(evidence_on(iterate, name)) for name in times}
        runs = [
            run.correlated(run.correlation_times | {name: time for name, (time, _) in times.items()}) for run in runs
        ]
    if problem.learns_noise:
        # Each experiment's own unknowns absorb a share of the noise that more experiments do not shrink.
        absorbing = ~problem.is_shared & ~assessment.on_bound
        if absorbing.any():
            shares = shares * (1 - Information(assessment.units, absorbing).gauss_newton().of(iterate.jacobian)).clip(
                min=0
            )
        parts = np.split(residuals, np.cumsum([len(block.weighted) for block in blocks])[:-1])
        misfits = [
            block.run.whitening @ (run.separated(block.run.remembered(own)))
            for block, run, own in zip(blocks, runs, parts, strict=True)
        ]
        runs, estimate = Variances(runs, sizes).estimate(np.concatenate(misfits), shares, problem.loss.is_robust)
    if max(map(_change, runs, problem.runs)) < settled:
        return None
    old, blocks = blocks, []
    for block, run in zip(old, runs, strict=True):
        blocks.append(block.for_run(run))
        if len(old) > MANY_BLOCKS:
            block.release(wholly=True)
    return Iterate(problem.varied(runs=runs, noise_estimate=estimate, correlation_times=times), blocks)


def _change(new: Run, old: Run) -> float:
    weights = abs(sparse.diags(1 / new.whitening.diagonal()) @ (new.whitening - old.whitening)).max()
    return max(
        [weights, *(0.1 * abs(new.correlation_times[name] / time - 1) for name, time in old.correlation_times.items())]
    )


def _sizes(block: RunBlock, everywhere: bool) -> Floats:
    """What relative sigmas are shares of. A prediction of next to nothing must not give an endless weight."""
    run, sizes = block.run, []
    for readings, fitted in zip(
        run.readings, run.split(run.values_of(run.joined("targets") + block.misfits)), strict=True
    ):
        measured = np.abs(readings.values)
        if readings.follows_prediction:
            sizes.append(np.maximum(np.abs(fitted), np.maximum(measured / 3, 1e-9 * measured.max())))
        else:
            sizes.append(np.maximum(np.abs(fitted), measured / 3) if everywhere else measured)
    return np.concatenate(sizes)


def evidence_on(iterate: Iterate, name: str) -> Evidence:
    """The errors of one column, from all runs."""
    blocks, jacobian = iterate.blocks, iterate.jacobian
    edges = np.cumsum([0] + [len(block.weighted) for block in blocks])
    parts = [
        (first, own)
        for block, first in zip(blocks, edges, strict=False)
        for own in block.run.series
        if own.name == name
    ]
    series = Series(
        name,
        np.concatenate([first + own.members for first, own in parts]),
        np.concatenate([own.gaps for _, own in parts]),
    )
    felt = np.unique(jacobian[series.members].indices)
    dense = jacobian[
        :, felt if len(felt) * jacobian.shape[0] <= MOST_ENTRIES and len(felt) <= 200 else felt[:0]
    ].toarray()
    rest = np.delete(dense, series.members, axis=0)
    errors, slopes = (
        np.concatenate(
            [
                block.run.remembered(own[first:last])
                for block, first, last in zip(blocks, edges, edges[1:], strict=False)
            ]
        )
        for own in (iterate.weighted, dense)
    )
    is_scaled = any(
        name in (r.name, r.quantity.family) and isinstance(r.spec, Estimated)
        for block in blocks
        for r in block.run.readings
    )
    return Evidence.of(series, errors, slopes, rest.T @ rest, is_scaled)
