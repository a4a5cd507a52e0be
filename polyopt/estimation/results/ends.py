"""Check linearised intervals against the objective at their ends, and mend those that fall short.

A first look solves the model at each end, and lets the other unknowns adapt to first order. Where the objective has not
risen there as the linearisation promised, the profile likelihood decides.
"""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from polyopt.arrays import Floats, Indices
from polyopt.collocation.square import Singular
from polyopt.estimation.problem.block import RunBlock
from polyopt.estimation.results.refit import Refit
from polyopt.estimation.results.walk import BETTER, walk
from polyopt.estimation.solve.budget import Budget
from polyopt.estimation.solve.optimum import SMALL, Optimum
from polyopt.measurements.censoring import Censored
from polyopt.runtime.deadline import TimeLimitError, time_limited
from polyopt.runtime.threads import in_threads
from polyopt.solvers.information import column_norms

SIDES = (-1, 1)
# An end may fall short of the profile's by this factor; a 95 % interval then still covers over 92 %.
SLACK = 1.25
# A large fit looks only at intervals that reach over this share of their parameter's size, the widest first.
WIDE = 0.25
MOST_LOOKED_AT = 600_000  # variables, over all parameters
MOST_PROFILED = 15_000  # likewise
MOST_WORK = 2_500_000  # of all profiles together, as a `Budget` counts it
MOST_CHORD_STEPS = 6
PINNED = 0.02  # of the least error that the data alone would leave


@dataclass
class Ends:
    """Of one parameter's interval, in the solver's variable.

    Attributes:
        note: Empty if the linearised ends stand.
        is_trusted: False if an end is known to fall short, or could not be checked for want of a solution.
        better: A value of the parameter at which the objective is lower than at the estimate, if one was met.
    """

    lower: float
    upper: float
    note: str = ""
    is_trusted: bool = True
    better: float | None = None


def checked_ends(optimum: Optimum, refit: Refit, numbers: Indices, reaches: Floats, rises: Floats) -> dict[int, Ends]:
    """For the parameters whose linearised intervals do not stand.

    Args:
        reaches: The linearised half-widths.
        rises: Of the objective, at the ends of a linear model's intervals.
    """
    iterate, wanted = optimum.iterate, dict(zip(numbers.tolist(), zip(reaches, rises, strict=True), strict=True))
    chosen = _affordable(optimum, numbers, reaches)
    if optimum.determinacy.constraints:  # one that they all but fix has no room for a profile
        assert iterate.assessment
        norms = column_norms(
            [unit for unit in iterate.assessment.units if unit.rows is not None], len(iterate.unknowns)
        )
        chosen = [number for number in chosen if wanted[number][0] * norms[number] > PINNED * iterate.noise]
    _ = iterate.jacobian  # before the threads ask for it
    looks = in_threads(
        lambda number: _heights(optimum, number, wanted[number][0]),
        chosen,
        iterate.variables > SMALL and not any(b.has_course for b in iterate.blocks),
    )
    heights = dict(zip(chosen, looks, strict=True))
    for block in iterate.blocks:
        block.release(wholly=False)
    doubtful = [number for number, own in heights.items() if not ((own > 1 / SLACK) & (own < SLACK)).all()]
    doubtful.sort(key=lambda number: np.nan_to_num(heights[number], nan=1.0).min())
    found, profiled = {}, MOST_PROFILED // iterate.variables
    budget, began = Budget(limit=MOST_WORK, to_beat=-np.inf), time.monotonic()
    refit = replace(refit, budget=budget)
    for place, number in enumerate(doubtful):
        reach, rise = wanted[number]
        linear = Ends(iterate.unknowns[number] - reach, iterate.unknowns[number] + reach)
        ends = None
        if place < profiled and not budget.is_spent:
            with suppress(TimeLimitError), time_limited(refit.spare_seconds, spent=time.monotonic() - began):
                ends = _profiled(optimum, refit, number, linear, rise)
        ends = ends or _noted(linear, heights[number])
        if ends.note or ends.better is not None:
            found[number] = ends
    return found


def _affordable(optimum: Optimum, numbers: Indices, reaches: Floats) -> list[int]:
    iterate, problem = optimum.iterate, optimum.iterate.problem
    widths = reaches / np.where(problem.logs, 1.0, np.abs(iterate.unknowns).clip(min=1e-300))[numbers]
    is_wanted = np.isfinite(reaches) & (reaches > 0) & ((widths > WIDE) | (iterate.variables <= SMALL))
    widest_first = numbers[is_wanted][np.argsort(-widths[is_wanted], kind="stable")]
    own = iterate.variables / len(problem.experiments)
    costs = np.cumsum(np.where(problem.is_shared[widest_first], iterate.variables, own))
    return widest_first[costs <= max(MOST_LOOKED_AT, costs[0] if len(costs) else 0)].tolist()


def _heights(optimum: Optimum, number: int, reach: float) -> Floats:
    """At both ends, the root of the objective's rise over that of a linear model. 1 at a bound; NaN if unsolvable."""
    iterate, inverse, problem = optimum.iterate, optimum.determinacy.gauss_newton, optimum.iterate.problem
    column, point, prior = inverse.column(number), iterate.unknowns, problem.prior
    goal = reach / np.sqrt(column[number])
    direction = np.where(optimum.determinacy.undetermined, 0.0, column / column[number])
    room = [0.999 * (problem.encoded(bound) - point) for bound in ("lower", "upper")]
    roots, stretch = iterate.loss.roots(iterate.weighted)
    heights = np.ones(2)
    for i, side in enumerate(SIDES):
        if reach >= abs(room[i][number]):
            continue
        step = (side * reach * direction).clip(*room)
        change, prior_change = iterate.jacobian @ step, prior.root @ step[prior.columns]
        first = 0
        for block in iterate.blocks:
            rows, first = slice(first, first + len(block.residuals)), first + len(block.residuals)
            if problem.unknowns[number].experiment in (None, block.run.experiment):
                change[rows] = stretch[rows] * _change(block, step, iterate.noise, 0.2 * goal)
        rise = change @ (2 * roots + change) + prior_change @ (2 * prior.residuals(point) + prior_change)
        if isinstance(loss := iterate.loss, Censored):  # its cost is no parabola
            true = loss.cost(iterate.weighted + change / stretch.clip(min=1e-300)) - loss.cost(iterate.weighted)
            rise += (true - change * (2 * roots + change))[loss.sides != 0].sum()
        slope = iterate.jacobian.T @ change
        slope[prior.columns] += prior_change @ prior.root
        response = inverse.times(slope[:, None])[:, 0]
        regained = slope @ response - response[number] ** 2 / column[number]
        # Others that have to move far may well go round a bend.
        heights[i] = np.sqrt(max(rise - regained, 0.0)) / goal if regained < 4 * goal**2 else np.nan
    return heights


def _change(block: RunBlock, step: Floats, noise: float, accuracy: float) -> Floats:
    """Of the block's weighted residuals, by chord steps. The last is at most `accuracy`, and leaves far less."""
    with np.errstate(all="ignore"):
        try:
            linear = block.linearised(noise)
        except Singular:
            return np.full(len(block.residuals), np.nan)
        w = linear.predicted(step, 1.0)
        for _ in range(MOST_CHORD_STEPS):
            correction = linear.factors.change(block.equations.values(w)[:, None])[:, 0]
            w = linear.moved(w, correction)
            if np.linalg.norm(correction[block.residuals]) <= accuracy:
                if block.has_course and not block.transcription.is_in_sequence(w, block.at(w).solutions[0]):
                    break
                return w[block.residuals] - block.weighted
        solved = block.stepped(step).solved()
    return np.full(len(block.residuals), np.nan) if solved is None else solved.weighted - block.weighted


def _profiled(optimum: Optimum, refit: Refit, number: int, linear: Ends, rise: float) -> Ends:
    iterate = optimum.iterate
    origin, reach = iterate.unknowns[number], linear.upper - iterate.unknowns[number]
    walks = [walk(refit, optimum, number, side, rise) for side in SIDES]
    lowest = min((point.iterate for own in walks for point in own.points), key=lambda point: point.sum_of_squares)
    if lowest.sum_of_squares < iterate.sum_of_squares - BETTER * optimum.determinacy.noise**2:
        linear.better = float(iterate.problem.decode(lowest.unknowns)[number])
    # A walk that failed has got at least as far as its last point.
    ends = [own.points[-1].iterate.unknowns[number] if own.how == "failed" else own.end for own in walks]
    distances = [side * (end - origin) for side, end in zip(SIDES, ends, strict=True)]
    failed = [name for name, own in zip(("below", "above"), walks, strict=True) if own.how == "failed"]
    if failed:
        lower, upper = min(ends[0], linear.lower), max(ends[1], linear.upper)
        return Ends(lower, upper, f"may be wider {' and '.join(failed)}", False, linear.better)
    if max(distances) <= SLACK * reach:
        return linear
    opened = [name for name, own in zip(("below", "above"), walks, strict=True) if own.how == "open"]
    note = f"open {' and '.join(opened)}" if opened else "from the profile likelihood"
    return Ends(ends[0], ends[1], note, True, linear.better)


def _noted(linear: Ends, heights: Floats) -> Ends:
    short = [name for name, height in zip(("below", "above"), heights, strict=True) if not height > 1 / SLACK]
    if short:
        linear.note, linear.is_trusted = f"may be wider {' and '.join(short)}", False
    return linear
