"""One scenario of an optimisation on one mesh: its equations, its objective and its constraints."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from polyopt.arrays import Floats, Indices
from polyopt.collocation.equations import Argument, Linear
from polyopt.collocation.error import MeshError, halved, mesh_error
from polyopt.collocation.radau import Grid, Polynomials
from polyopt.collocation.transcription import Transcription
from polyopt.optimization.goals import Limit, Summand
from polyopt.optimization.problem import Knob, RecipeProblem
from polyopt.process.graph import Axis, Quantity, Ref
from polyopt.process.profile import Profile
from polyopt.simulation.boundary import Solution

Watchpoints = Mapping[Summand, Floats]  # where a path constraint is held, beside the Radau points


@dataclass
class Bounded:
    """Variables that each equal something of interest, and carry its bounds."""

    name: str
    kind: str  # "end", "path", "rate", "stage" or "move"
    variables: Indices
    rows: Indices
    lower: float
    upper: float
    scale: float
    limit: Limit | None = None
    excess: Indices | None = None  # by how much a limit is missed; zero unless the limits are softened
    penalty: float = 0.0


def _weighted(value: Any, width: Any, weight: Any) -> Any:
    return weight * width * value


def _deviation(value: Any, width: Any, weight: Any, target: Any) -> Any:
    return weight * width * (value - target) ** 2


def _relative_deviation(value: Any, width: Any, weight: Any, target: Any) -> Any:
    return weight * width * (value / target - 1) ** 2


def outer_of(summand: Summand) -> Any:
    """What a summand makes of its quantity; it serves CasADi, NumPy and Pyomo alike."""
    return _weighted if summand.target is None else _relative_deviation if summand.relative else _deviation


def sample_points(summand: Summand, grids: Mapping[Axis, Grid]) -> tuple[Floats, Floats]:
    """Where a summand is read, and its weight there for each unit of an element's width."""
    if summand.axis is None:
        return np.zeros(1), np.array([summand.weight])
    grid = grids[summand.axis]
    return (
        (grid.positions, summand.weight * grid.weights)
        if summand.integral
        else (grid.positions[-1:], np.array([summand.weight]))
    )


def targets_at(summand: Summand, positions: Floats) -> Floats:
    return summand.target(positions) if isinstance(summand.target, Profile) else np.full(len(positions), summand.target)


def _after_doses(grid: Grid) -> Floats:
    return grid.edges[grid.dosed] + 1e-5 * grid.widths[grid.dosed]


class ScenarioBlock:
    """The equations of one scenario, with a variable for its objective and for each constrained value.

    Args:
        leading: Whether this scenario carries the objective, and the limits on the controls' moves.
        path_points: Where to hold each path constraint; by default at the Radau points and `watchpoints`.
        held: Known quantities that stay variables, so that their values can change without a rebuild.
        origin: As in `Transcription`.
    """

    def __init__(
        self,
        problem: RecipeProblem,
        solution: Solution,
        grids: Mapping[Axis, Grid],
        leading: bool,
        watchpoints: Watchpoints,
        path_points: Watchpoints | None = None,
        held: Sequence[Quantity] = (),
        origin: Mapping[Ref, float] | None = None,
    ) -> None:
        self.problem = problem
        self.leading = leading
        self.watchpoints = watchpoints
        self._held, self._origin = held, origin
        self._arguments = (problem, solution, grids, leading, watchpoints, path_points, held, origin)
        free = dict.fromkeys([*(knob.quantity for knob in problem.knobs), *held], False)
        knots = [s.target.times for s in problem.objective if isinstance(s.target, Profile) and origin is None]
        grids = {
            axis: grid.anchored(np.concatenate([[], *knots]).clip(*grid.edges[[0, -1]])) for axis, grid in grids.items()
        }
        self.transcription = transcription = Transcription([solution.scenario], grids, free, origin)
        self.slots: Indices = np.concatenate([transcription.decisions[knob.quantity][0] for knob in problem.knobs])
        self.targets: dict[Summand, Indices] = {}
        self.previous: dict[Knob, Indices] = {}
        self.path_points = path_points or {
            summand: np.concatenate(
                [grids[summand.axis].positions, _after_doses(grids[summand.axis]), watchpoints.get(summand, [])]
            )
            for limit in problem.limits
            for summand in limit.summands
            if limit.path and summand.axis
        }
        self.bounded = [self._add_limit(limit) for limit in problem.limits]
        self.cost = self._add_bounded("the objective", "objective", 1 if leading else 0, -math.inf, math.inf, 1.0)
        if leading:
            self._add_sum(problem.objective, self.cost.rows)
            for knob in problem.knobs:
                self._add_moves(knob)
        for turns in transcription.turns.values():
            turns.add_gap_fences(solution, [knob.quantity for knob in problem.knobs])
        self.equations = transcription.equations
        self.w = transcription.pack([solution])
        for summand, variables in self.targets.items():
            self.w[variables] = targets_at(summand, sample_points(summand, grids)[0])
        for knob, variable in self.previous.items():
            self.w[variable] = knob.control.previous
        self.update_values()

    def __getstate__(self) -> tuple[Any, ...]:
        """Compiled equations do not pickle, so they are built again on arrival."""
        return self._arguments, self.w

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        ScenarioBlock.__init__(self, *state[0])
        self.w = state[1]

    def _add_bounded(self, name: str, kind: str, count: int, lower: float, upper: float, scale: float) -> Bounded:
        builder = self.transcription.builder
        variables, rows = builder.add_variables(count), builder.add_rows(count, 1, lambda *_: name)[:, 0]
        builder.add_linear(rows, variables, -1.0)
        return Bounded(name, kind, variables, rows, lower, upper, scale)

    def _add_limit(self, limit: Limit) -> Bounded:
        transcription = self.transcription
        counts = [len(self.path_points[summand]) for summand in limit.summands] if limit.path else [1]
        kind = "path" if limit.path else "end"
        bounded = self._add_bounded(limit.name, kind, sum(counts), limit.lower, limit.upper, limit.scale)
        bounded.limit, bounded.excess = limit, transcription.add_parameters(sum(counts))
        transcription.builder.add_linear(bounded.rows, bounded.excess, -1.0)
        if limit.path:
            for summand, rows in zip(limit.summands, np.split(bounded.rows, np.cumsum(counts)[:-1]), strict=True):
                positions = self.path_points[summand]
                transcription.add_output(Ref(summand.quantity), summand.axis, positions, np.zeros_like(rows), rows)
        else:
            self._add_sum(limit.summands, bounded.rows)
        return bounded

    def _add_sum(self, summands: Sequence[Summand], row: Indices) -> None:
        transcription = self.transcription
        for summand in summands:
            positions, weights = sample_points(summand, transcription.grids)
            widths = transcription.point_widths(summand.axis) if summand.integral and summand.axis else np.ones(1)
            more: list[Argument] = [widths, weights]
            turns = transcription.turns.get(summand.axis) if summand.axis and self._origin is None else None
            if turns and turns.timeline and isinstance(summand.target, Profile) and summand.target.ramp:
                more.append(turns.timeline.along(turns.timeline.add_ramp(summand.target), positions))
            elif summand.target is not None:
                self.targets[summand] = transcription.add_parameters(len(positions))
                more.append(Linear.of(self.targets[summand]))
            rows = np.repeat(row, len(positions))
            transcription.add_output(
                Ref(summand.quantity), summand.axis, positions, np.zeros_like(rows), rows, outer_of(summand), more
            )

    def _add_moves(self, knob: Knob) -> None:
        transcription, control, name = self.transcription, knob.control, knob.quantity.name
        builder, levels = transcription.builder, transcription.decisions[knob.quantity][0]

        def differences(kind: str, lower: float, upper: float, scale: float) -> Bounded:
            bounded = self._add_bounded(name, kind, len(levels) - 1, lower, upper, scale)
            builder.add_linear(bounded.rows[:, None], np.column_stack([levels[:-1], levels[1:]]), [-1.0, 1.0])
            self.bounded.append(bounded)
            return bounded

        if knob.axis and knob.quantity is knob.axis.position:
            if self.problem.stage_length:
                differences("stage", *self.problem.stage_length, knob.scale / (len(levels) - 1))
            return
        if control.previous is not None:
            self.previous[knob] = transcription.add_parameters(1)
            levels = np.append(self.previous[knob], levels)
        if control.move_penalty:
            differences("move", -math.inf, math.inf, knob.scale).penalty = control.move_penalty
        if control.rate_limit is not None and knob.axis and len(levels) > 1:
            allowed = self._move_times(knob, knob.axis)
            for sign, lower, upper in ((1.0, 0.0, math.inf), (-1.0, -math.inf, 0.0)):  # falling, then rising
                bounded = differences("rate", lower, upper, knob.scale)
                if isinstance(allowed, Linear):
                    builder.add_linear(
                        bounded.rows[:, None], allowed.variables, sign * control.rate_limit * allowed.weights
                    )
                else:
                    builder.constants.append((bounded.rows, sign * control.rate_limit * allowed))

    def move_spans(self, knob: Knob, axis: Axis) -> tuple[Floats, Floats]:
        """The stage over which each move counts. A first step has the first stage, and a ramp starts where it was."""
        scenario = self.transcription.scenarios[0]
        setting, (first, last) = scenario.setting(knob.quantity), scenario.spans[axis]
        times = setting.times if isinstance(setting, Profile) else np.array([first])
        starts, ends = times[:-1], times[1:]
        if knob.control.previous is None:
            return starts, ends
        return np.append(first, starts), np.append(first if knob.control.ramp else np.append(ends, last)[0], ends)

    def _move_times(self, knob: Knob, axis: Axis) -> Argument:
        return self.transcription.elapsed(axis, *self.move_spans(knob, axis))

    def update_values(self) -> None:
        """Make every bounded variable equal what it stands for."""
        everything = [self.cost, *self.bounded]
        for bounded in everything:
            self.w[bounded.variables] = 0.0
            if bounded.excess is not None:
                self.w[bounded.excess] = 0.0
        values = self.equations.values(self.w)
        for bounded in everything:
            self.w[bounded.variables] = values[bounded.rows]

    def at(self, w: Floats) -> ScenarioBlock:
        block = ScenarioBlock.__new__(ScenarioBlock)
        vars(block).update(vars(self))
        block.w = w.copy()
        block.__dict__.pop("solution", None)
        block.update_values()
        return block

    @property
    def controls(self) -> Floats:
        return self.w[self.slots]

    def with_controls(self, controls: Floats) -> ScenarioBlock:
        """The other variables stay as they are."""
        w = self.w.copy()
        w[self.slots] = controls
        return self.at(w)

    @cached_property
    def solution(self) -> Solution:
        """In true time."""
        return self.transcription.unpack(self.w)[0]

    @property
    def grids(self) -> dict[Axis, Grid]:
        """In true time."""
        return {axis: path.grid for axis, path in self.solution.paths.items() if isinstance(path, Polynomials)}

    @property
    def has_course(self) -> bool:
        return any(grid.course for grid in self.transcription.grids.values())

    @property
    def is_pressed(self) -> bool:
        """Against a fence of its sequence."""
        return any(len(fence.pressed(self.w)) for fence in self.transcription.fences)

    @property
    def objective(self) -> float:
        """As it is minimised, with the penalties on moves."""
        return float(self.w[self.cost.variables].sum()) + self.penalties

    @property
    def penalties(self) -> float:
        return float(sum(b.penalty * np.sum(self.w[b.variables] ** 2) for b in self.bounded if b.penalty))

    def in_true_time(self, points: Watchpoints) -> dict[Summand, Floats]:
        moved = {}
        for summand, positions in points.items():
            assert summand.axis
            before, after = self.transcription.grids[summand.axis].edges, self.grids[summand.axis].edges
            # A point just before an edge must stay before it, on its own side of any step.
            element = self.transcription.grids[summand.axis].element_of(positions)
            moved[summand] = np.minimum(np.interp(positions, before, after), np.nextafter(after[element + 1], -np.inf))
        return moved

    def on(self, grids: Mapping[Axis, Grid], more: Watchpoints | None = None) -> ScenarioBlock:
        """The same solution on other grids, which are in true time as `more` watchpoints are."""
        watchpoints = self.in_true_time(self.watchpoints)
        for summand, positions in (more or {}).items():
            watchpoints[summand] = np.append(watchpoints.get(summand, []), positions)
        return ScenarioBlock(
            self.problem, self.solution, grids, self.leading, watchpoints, None, self._held, self._origin
        )

    def scales(self) -> Floats:
        scales = self.transcription.scales(self.w)
        for bounded in self.bounded:
            scales[bounded.variables] = bounded.scale
            if bounded.excess is not None:
                scales[bounded.excess] = bounded.scale
        return scales

    def mesh_error(self, objective_scale: float) -> MeshError:
        """In the objective and in every constrained value, relative to their scales."""
        grids = self.grids
        if not grids:
            return MeshError(grids, 0.0, {})
        points = self.in_true_time(self.path_points)
        fine = ScenarioBlock(
            self.problem, self.solution, halved(grids), self.leading, {}, points, self._held, self._origin
        )
        watched = []
        for mine, theirs in zip([self.cost, *self.bounded], [fine.cost, *fine.bounded], strict=True):
            if mine is self.cost or mine.limit:
                fine.w[theirs.variables] = self.w[mine.variables]
                watched.append(theirs.variables)
        scales = fine.scales()
        scales[fine.cost.variables] = objective_scale
        with np.errstate(all="ignore"):
            return mesh_error(grids, fine.transcription, fine.w, scales, np.concatenate(watched))
