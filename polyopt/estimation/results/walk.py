"""Move one unknown of a fit, refitting the rest, until the sum of squares has risen by a given amount."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from polyopt.arrays import Floats
from polyopt.errors import SolveError
from polyopt.estimation.results.refit import Refit, moved
from polyopt.estimation.solve.optimum import Optimum
from polyopt.solvers.information import column_norms

FAR = 1e4  # times the unknown's size: an interval that reaches this far counts as open
BETTER = 0.05  # a fall in chi-square that no tolerance explains
WIDEST_FIRST = 2.0  # step, in the logarithm of any parameter that follows
MOST_STEPS = 60
MOST_FAILURES = 8
CLOSE, ROUGHLY = 1e-3, 1e-2  # of the height wanted; a last secant step then gives about its square


@dataclass
class Walk:
    points: list[Optimum]  # from the start outwards
    end: float  # as the solver's variable
    how: Literal["crossed", "bound", "open", "failed"]


def walk(refit: Refit, start: Optimum, number: int, side: int, rise: float, strides: int = 1) -> Walk:
    """Search in the root of the rise, which is linear in the unknown for a linear model.

    Args:
        side: 1 or -1.
        strides: The fewest steps to take on the way.
    """
    first, problem = start.iterate, start.iterate.problem.with_weights_held()
    origin, goal, is_log = first.unknowns[number], math.sqrt(rise), problem.unknowns[number].log
    bound = problem.encoded("upper" if side > 0 else "lower")[number]
    slope, direction = _first_slope(start, number)
    far = math.log(FAR) if is_log else FAR * max(first.scales[number], min(goal / slope, 10 * first.scales[number]))
    far = max(far, 0.0 if start.determinacy.loose[number] else 10 * goal / slope)
    # The model may not be defined on the bound itself.
    room = side * (bound - origin) * (1 - 1e-9)
    if room <= 1e-6 * min(goal / slope, first.scales[number]):
        return Walk([start], bound, "bound")
    limit = room if math.isfinite(room) else far
    points, distances, heights = [start], [0.0], [0.0]
    step, failures, beyond = min(goal / strides / slope, 2.0 if is_log else first.scales[number]), 0, None
    step = min(step, WIDEST_FIRST / np.abs(direction[problem.logs]).max(initial=1e-300))
    for _ in range(MOST_STEPS):
        distance, near = min(distances[-1] + step, limit), points[-1].iterate
        guess = near.unknowns + side * (distance - distances[-1]) * direction
        guess = guess.clip(problem.encoded("lower"), problem.encoded("upper"))
        try:
            point = refit(problem.pinned_at(guess, np.arange(len(guess)) == number), moved(near.blocks, guess))
        except SolveError:
            step, failures = (distance - distances[-1]) / 3, failures + 1
            if failures > MOST_FAILURES:
                break
            continue
        height = math.sqrt(max(point.iterate.sum_of_squares - first.sum_of_squares, 0.0))
        taken, gain = distance - distances[-1], height - heights[-1]
        if abs(height - goal) <= (ROUGHLY if refit.budget else CLOSE) * goal or (
            height > goal and taken <= 1e-6 * distance
        ):
            end = distance + (goal - height) * taken / gain if gain > 0 else distance
            return Walk([*points, point], origin + side * min(end, limit), "crossed")
        if height > goal:
            beyond = (distance, taken)
        else:
            beyond = None if beyond and distance >= beyond[0] * (1 - 1e-12) else beyond
            direction = (point.iterate.unknowns - near.unknowns) / (side * taken)
            points, distances, heights = [*points, point], [*distances, distance], [*heights, height]
            if distance >= limit:
                return Walk(points, bound, "bound" if math.isfinite(room) else "open")
        wanted = min(goal - heights[-1], 1.3 * goal / strides)
        step = wanted * taken / gain if gain > 0 else math.inf
        if beyond is None:
            step = min(step, 3 * taken, 2.0 if is_log else math.inf)
        else:
            gap = beyond[0] - distances[-1]
            if step >= gap:  # a point that was reached from afar may be a poorer optimum, so it is tried again
                step = gap if gap < beyond[1] / 3 else gap / 2
            elif height > 1.5 * goal:  # after a steep overshoot the secant would creep
                step = max(step, 0.1 * gap)
    return Walk(points, math.nan, "failed")


def _first_slope(start: Optimum, number: int) -> tuple[float, Floats]:
    """By the linearised model: the slope of the root of the rise, and how all unknowns follow this one."""
    iterate, known = start.iterate, start.determinacy
    if known.on_bound[number] or known.undetermined[number]:
        assert iterate.assessment is not None
        alone = column_norms(iterate.assessment.units, len(iterate.unknowns))[number]
        return max(alone, 1e-150), np.eye(1, len(iterate.unknowns), number)[0]
    column = known.gauss_newton.column(number)
    direction = np.where(known.undetermined, 0.0, column / column[number])
    return 1 / math.sqrt(column[number]), direction
