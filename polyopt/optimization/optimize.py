"""`po.optimize` and `po.trade_off`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from polyopt.arrays import optional, whole_number
from polyopt.collocation.mesh import Mesh
from polyopt.errors import InputError
from polyopt.estimation.solve.dispatch import team_of
from polyopt.estimation.solve.global_search import Multistart
from polyopt.optimization.goals import Limit, as_terms, read_term
from polyopt.optimization.inputs import Bounds, Control, Objective
from polyopt.optimization.local import LocalSolver, tolerance_of
from polyopt.optimization.multistart import Job, Survey, search_from
from polyopt.optimization.problem import RecipeProblem, read_settings
from polyopt.optimization.result import Recipe
from polyopt.optimization.search import PolicySearch
from polyopt.optimization.starts import Start, further_starts
from polyopt.process.events import Event
from polyopt.process.graph import Quantity
from polyopt.process.process import Process
from polyopt.process.profile import Setting
from polyopt.process.scenario import Conditions
from polyopt.runtime.deadline import read_time_limit
from polyopt.runtime.progress import Progress
from polyopt.runtime.threads import one_blas_thread
from polyopt.solvers.ipopt import Ipopt


def optimize(
    process: Process,
    controls: Mapping[str, Control],
    *,
    minimize: Objective | None = None,
    maximize: Objective | None = None,
    constraints: Mapping[str, Bounds] | None = None,
    path_constraints: Mapping[str, Bounds] | None = None,
    duration: float | Control | None = None,
    stage_length: tuple[float | None, float | None] | None = None,
    conditions: Conditions | None = None,
    estimates: Any = None,
    scenarios: pd.DataFrame | None = None,
    mesh: Mesh | None = None,
    solver: Ipopt | None = None,
    progress: bool | None = None,
    events: Sequence[Event] | None = None,
    search: Multistart | None = None,
    workers: Any = None,
    time_limit: float | None = None,
) -> Recipe:
    """Find the best controls, and confirm them on the adaptive integrator.

    Args:
        process: The model.
        controls: What may be chosen, by name: inputs, constants, or states (for their initial value).
        minimize: A name, a `Term`, or a list of them to add up.
        maximize: Likewise. Given both, the objective is `minimize` minus `maximize`. Given neither, it is the model's
            own Objective.
        constraints: By name, a value or (lower, upper) for the end of the run; None leaves a side open.
        path_constraints: By name, (lower, upper) for the whole run, between mesh points too. The model's own
            bounds, inequalities and conditions at the last point hold as well.
        duration: The length of the run, or a `Control` to leave it free. The default is the set's length.
        stage_length: (shortest, longest): free the length of each stage. With this or a free duration, no other
            input or target can change at fixed times.
        conditions: Constants, initial values and other inputs, by name.
        estimates: A fit, whose shared estimates are used wherever `conditions` are silent.
        scenarios: A row of constants for each, as `fit.sample` gives. The constraints then hold in all
            of them too; the objective is the nominal one.
        mesh: How to discretise. Its tolerance is the relative violation allowed on replay, 1e-4 by default.
        solver: The IPOPT back end and its options.
        progress: Whether to report on standard error. By default a long solve does, on a terminal.
        events: Doses and withdrawals. A time or an amount that is a constant's name may be a control.
        search: Solve from many starts, and keep the best. By default the search is local.
        workers: Share the starts out with Dask: a number of local workers, a Client, or a scheduler's address.
        time_limit: In seconds. Once it has passed, the best optimum of a `search` is returned with a warning; without
            one the call fails.

    Returns:
        A local optimum, or the best that `search` found, in the model's units.

    Raises:
        InputError: If an argument is wrong.
        ModelError: If the model's equations do not determine its variables.
        InfeasibleError: If the constraints cannot be met; it says which conflict, and how near one can get.
        SolveError: If no optimum was found.

    Examples:
        >>> model = po.models.transfer_function(1, lag=1)  # after a unit step, x[1] = 1 - (1 + t) exp(-t)
        >>> goal = {"minimize": "t", "duration": po.Control(3), "constraints": {"x[1]": 0.5}}
        >>> round(po.optimize(model, {"u": po.Control(0.5, lower=0, upper=1)}, **goal).duration, 3)
        1.678
    """
    seconds, reporter = read_time_limit(time_limit), Progress(progress, "objective")
    settings = read_settings(process, conditions, estimates, controls, events)
    goal: dict[str, Any] = {
        "minimize": minimize,
        "maximize": maximize,
        "constraints": constraints,
        "path_constraints": path_constraints,
    }
    pose = partial(RecipeProblem, process, settings=settings, stage_length=stage_length, events=events, **goal)
    problem = pose(controls=controls, duration=duration)
    if search is None:
        if workers is not None:
            raise InputError("`workers` share out the starts of a search. Add a Multistart as `search`, or omit them.")
        return _solve(problem, scenarios, mesh, solver, reporter, seconds)
    starts = [Start(dict(controls), duration), *further_starts(problem, duration, search)]
    job = Job(pose, _changes(problem, scenarios), optional(mesh, Mesh, "mesh"), optional(solver, Ipopt, "solver"))
    with reporter.interruptible(), team_of(workers, [process]) as team, reporter.time_limited(seconds):
        found, survey = search_from(job, problem, starts, team, reporter)
    return Recipe(found, tolerance_of(job.mesh), reporter.elapsed, survey)


def _changes(problem: RecipeProblem, scenarios: pd.DataFrame | None) -> list[dict[Quantity, Setting]]:
    changes = problem.read_scenarios(scenarios)
    for limit in problem.limits if changes else ():
        if limit.lower == limit.upper:
            raise InputError(
                f"constraints[{limit.name!r}]: one policy cannot hit one value in every scenario. Give a range."
            )
    return changes


def _solve(
    problem: RecipeProblem,
    scenarios: pd.DataFrame | None,
    mesh: Mesh | None,
    solver: Ipopt | None,
    reporter: Progress,
    seconds: float = math.inf,
) -> Recipe:
    changes = _changes(problem, scenarios)
    local = LocalSolver(optional(mesh, Mesh, "mesh"), optional(solver, Ipopt, "solver"), reporter)
    with one_blas_thread(), reporter.interruptible(), reporter.time_limited(seconds):
        found = PolicySearch(problem, changes, local).run()
    return Recipe(found, local.tolerance, reporter.elapsed, Survey())


def trade_off(
    process: Process,
    controls: Mapping[str, Control],
    *,
    minimize: Objective | None = None,
    maximize: Objective | None = None,
    points: int = 7,
    constraints: Mapping[str, Bounds] | None = None,
    path_constraints: Mapping[str, Bounds] | None = None,
    duration: float | Control | None = None,
    stage_length: tuple[float | None, float | None] | None = None,
    conditions: Conditions | None = None,
    estimates: Any = None,
    scenarios: pd.DataFrame | None = None,
    mesh: Mesh | None = None,
    solver: Ipopt | None = None,
    progress: bool | None = None,
    events: Sequence[Event] | None = None,
) -> pd.DataFrame:
    """The best compromises between two objectives.

    `minimize` and `maximize` hold two names or terms in all. Each is optimised alone; then the first is
    optimised with the second bounded at even steps between those two ends. The rest is as in `optimize`.

    Args:
        points: How many compromises to find, at least 2.

    Returns:
        A row for each of `points`, with the value of each objective and the `recipe`.

    Raises:
        InputError: If there are not two objectives, or another argument is wrong.
        InfeasibleError: If the constraints cannot be met.
        SolveError: If no optimum was found for a point.

    Examples:
        >>> model, rest = po.models.transfer_function(1), {"u": 1, "x[1]": 1}  # at rest, y = gain
        >>> aims = [po.Term("y", target=1), po.Term("y", target=3)]
        >>> curve = po.trade_off(model, {"gain": po.Control(2)}, minimize=aims, points=3, conditions=rest)
        >>> [round(recipe.conditions()["gain"], 1) for recipe in curve["recipe"]]
        [1.0, 1.6, 3.0]
    """
    terms = [(term, 1.0) for term in as_terms(minimize, "minimize")] + [
        (term, -1.0) for term in as_terms(maximize, "maximize")
    ]
    if len(terms) != 2:
        raise InputError(
            f"A trade-off needs two objectives in `minimize` and `maximize` together, but got {len(terms)}."
        )
    count = whole_number(points, "points", least=2, most=10_000)
    settings = read_settings(process, conditions, estimates, controls, events)
    summands = [read_term(process, term, "trade_off") for term, _ in terms]

    def solve(goal: int, cap: float | None = None, near: Recipe | None = None) -> Recipe:
        term, sign = terms[goal]
        starts, length = (controls, duration) if near is None else _restarted(near, duration)
        least, most = (term, None) if sign > 0 else (None, term)
        problem = RecipeProblem(
            process, starts, least, most, constraints, path_constraints, settings, length, stage_length, events
        )
        if cap is not None:
            other, side = terms[1 - goal]
            bounds = (-math.inf, cap) if side > 0 else (cap, math.inf)
            problem.limits.append(Limit(other.name, summands[1 - goal], *bounds))
        return _solve(problem, scenarios, mesh, solver, Progress(progress, "objective"))

    def values(recipe: Recipe) -> list[float]:
        return [recipe._found.replays[0].total(own) for own in summands]

    first, second = solve(0), solve(1)
    # An objective's own optimum need not be unique, so each end gives up a trace of it for the other's sake.
    (best, _), (worst, end) = values(first), values(second)
    recipes = [solve(1, best + 1e-4 * (worst - best), first)]
    start = values(recipes[0])[1]
    for cap in np.linspace(start, end + 1e-4 * (start - end), count)[1:]:
        recipes.append(solve(0, float(cap), recipes[-1]))
    names = [term.name for term, _ in terms]
    names = names if names[0] != names[1] else [f"{name} ({i})" for i, name in enumerate(names, 1)]
    return pd.DataFrame([values(recipe) for recipe in recipes], columns=names).assign(
        recipe=pd.Series(recipes, dtype=object)
    )


def _restarted(recipe: Recipe, duration: float | Control | None) -> tuple[dict[str, Control], float | Control | None]:
    """Controls that start from a recipe."""
    block, controls = recipe._block, {}
    for knob in block.problem.knobs:
        values = block.w[block.transcription.decisions[knob.quantity][0]].clip(knob.lower, knob.upper)
        if knob.axis is None or knob.quantity is not knob.axis.position:
            controls[knob.quantity.name] = replace(knob.control, start=values.tolist())
        elif isinstance(duration, Control):
            length = np.clip(values[-1] - values[0], duration.lower or 0.0, duration.upper or math.inf)
            duration = replace(duration, start=float(length))
    return controls, duration
