"""Nonlinear model-predictive control: one program, built once and solved again at every sample."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from polyopt.arrays import Floats, optional, positive_number
from polyopt.collocation.mesh import Mesh
from polyopt.collocation.radau import Grid
from polyopt.errors import InputError, SolveError, listing
from polyopt.optimization.block import Block, sample_points, targets_at
from polyopt.optimization.inputs import Bounds, Control, Objective
from polyopt.optimization.local import first_block, objective_scale
from polyopt.optimization.pid import Law
from polyopt.optimization.problem import Knob, Problem, read_settings
from polyopt.optimization.program import Assembly
from polyopt.process.graph import Quantity, Role
from polyopt.process.process import Process, require_process
from polyopt.process.profile import Profile
from polyopt.process.scenario import Conditions, Scenario
from polyopt.simulation.boundary import Solution
from polyopt.simulation.stepper import Stepper
from polyopt.solvers import ipopt
from polyopt.solvers.program import Outcome

# A plant that differs from the model may make the constraints impossible, so they are soft: missing one
# by a thousandth of its bound costs as much as the objective's whole scale.
SOFTNESS = 1e6
MESH_TOLERANCE = 1e-3
MOST_ELEMENTS_PER_STAGE = 32

_COLD = {"tol": 1e-7, "mu_init": 1e-3, "constr_mult_init_max": 1e3, "max_iter": 300}
_WARM = _COLD | {"mu_init": 1e-6, "max_iter": 100, "warm_start_init_point": "yes"}
_WARM |= dict.fromkeys(["warm_start_bound_push", "warm_start_bound_frac", "warm_start_mult_bound_push"], 1e-6)


@dataclass(frozen=True)
class NMPC:
    """At each sample, optimise from the present state, and apply the first stage.

    The arguments are those of `optimize`. It reads every state by name from what is known of the plant,
    and any constant that an estimator provides. The controls are steps, and share their stages.

    Attributes:
        horizon: How far to look ahead; it recedes with time.
        end: Instead, the fixed time up to which to look; the horizon then shrinks, and stages drop out.
    """

    process: Process
    controls: Mapping[str, Control]
    _: KW_ONLY
    minimize: Objective | None = None
    maximize: Objective | None = None
    constraints: Mapping[str, Bounds] | None = None
    path_constraints: Mapping[str, Bounds] | None = None
    horizon: float | None = None
    end: float | None = None
    conditions: Conditions | None = None
    estimates: object = None
    mesh: Mesh | None = None
    solver: ipopt.Ipopt | None = None

    def begin(self) -> Law:
        """A control law with a fresh memory. If a solve fails it raises a SolveError, and can be called again."""
        return _Planner(self)


class _Planner:
    def __init__(self, spec: NMPC) -> None:
        process = require_process(spec.process)
        if (spec.horizon is None) == (spec.end is None) or len(process._axes) != 1:
            raise InputError("NMPC needs a model with one ContinuousSet, and either `horizon` or `end`.")
        self._spec, self._axis = spec, process._axes[0]
        self._mesh, self._solver = optional(spec.mesh, Mesh, "mesh"), optional(spec.solver, ipopt.Ipopt, "solver")
        self._settings = read_settings(process, spec.conditions, spec.estimates, spec.controls)
        length = positive_number(spec.horizon if spec.end is None else spec.end - self._axis.first, "NMPC: the horizon")
        self._problem = problem = Problem(
            process,
            spec.controls,
            spec.minimize,
            spec.maximize,
            spec.constraints,
            spec.path_constraints,
            self._settings,
            length,
        )
        counts = {knob.control.stages for knob in problem.knobs}
        if len(counts) != 1 or any(knob.control.ramp or knob.axis is None for knob in problem.knobs):
            raise InputError(
                "NMPC moves inputs in steps. Give all controls the same `stages`, and no ramp or initial value."
            )
        if problem.scenario.system.zones[0].switches.size:
            raise InputError("NMPC cannot use a model whose rules switch at fixed times. Use an input with a profile.")
        self._edges = np.linspace(self._axis.first, self._axis.first + length, counts.pop() + 1)
        self._applied: dict[Knob, float] = {}
        for knob in problem.knobs:  # each move is measured from the value that was applied last
            first = float(problem.scenario.values(knob.quantity, self._edges[:1])[0])
            self._applied[knob] = first if knob.control.previous is None else knob.control.previous
            knob.control = replace(knob.control, previous=self._applied[knob])
        self._origin = Stepper(problem.scenario).origin
        self._zone = problem.scenario.system.zones[0]
        self._block: Block | None = None
        self._earlier: Outcome | None = None

    def _estimated(self, known: Mapping[str, float]) -> dict[Quantity, float]:
        chosen = {knob.quantity for knob in self._problem.knobs}
        matches = {q: value for name, value in known.items() for q in self._spec.process._matches(name)}
        return {q: value for q, value in matches.items() if q.role is Role.FIXED and q.axis is None and q not in chosen}

    def _build(self, known: Mapping[str, float], parts: int) -> None:
        """Time, the state, forecasts and estimates are all parameters, so nothing is built again."""
        problem, axis, edges = self._problem, self._axis, self._edges
        self._forecasts = {q: s for q, s in self._settings.items() if isinstance(s, Profile)}
        self._constants = [quantity for quantity in self._estimated(known) if quantity not in self._forecasts]
        grid = Grid(edges, self._mesh.points).split(parts)
        changes = {axis.position: Profile(edges, edges, ramp=True)}
        changes |= {
            q: Profile(grid.edges[:-1], profile(grid.edges[:-1] + grid.widths / 2))
            for q, profile in self._forecasts.items()
        }
        start = first_block(problem, self._mesh).solution
        solution = Solution(
            Scenario(start.scenario.system, start.scenario.settings | changes, start.scenario.spans),
            start.scalars,
            start.paths,
        )
        self._block = block = Block(
            problem, solution, {axis: grid}, True, {}, None, [*changes, *self._constants], self._origin
        )
        self._scale = objective_scale(block)
        self._assembly = Assembly([block], 1 / self._scale, SOFTNESS)
        self._solvers = [ipopt.prepare(self._assembly.program, self._solver, options) for options in (_WARM, _COLD)]
        self._earlier = None

    def _aim(self, time: float, known: Mapping[str, float]) -> int:
        """Set the parameters for this sample, and return the present stage."""
        block, assembly, axis = self._block, self._assembly, self._axis
        assert block is not None
        transcription, w, columns = block.transcription, assembly.parts[0].start, assembly.parts[0].columns
        grid = transcription.grids[axis]
        clock = self._edges - self._edges[0] + time if self._spec.end is None else np.maximum(self._edges, time)
        stage = min(int(np.sum(clock[1:] <= time + 1e-9 * np.ptp(self._edges))), len(clock) - 2)

        def true(positions: Floats) -> Floats:
            return np.interp(positions, self._edges, clock)

        w[transcription.decisions[axis.position][0]] = clock
        # An Integral's hidden state is not known, and counts from now.
        w[transcription.first_states(axis)] = [known.get(state.name, 0.0) for state in self._zone.states]
        for quantity, value in self._estimated(known).items():
            if quantity in self._constants:
                w[transcription.decisions[quantity][0]] = value
        for quantity, profile in self._forecasts.items():
            w[transcription.decisions[quantity][0]] = profile(true(grid.edges[:-1] + grid.widths / 2))
        for summand, variables in block.targets.items():
            w[variables] = targets_at(
                summand, true(sample_points(summand, transcription.grids)[0]) - 1e-9 * np.ptp(clock)
            )
        lower, upper = assembly.lower.copy(), assembly.upper.copy()
        for knob, applied in self._applied.items():
            w[block.previous[knob]] = applied
            past = transcription.decisions[knob.quantity][0][:stage]
            w[past] = lower[columns[past]] = upper[columns[past]] = applied
        for bounded in block.bounded:  # what has passed can no longer be held to a limit
            if bounded.kind == "path" and bounded.limit:
                past = columns[bounded.variables[block.path_points[bounded.limit.summands[0]] < self._edges[stage]]]
                lower[past], upper[past] = -math.inf, math.inf
        assembly.program.restart(lower, upper)
        return stage

    def _plan(self) -> Block:
        assembly = self._assembly
        outcome = self._solvers[0](self._earlier) if self._earlier else None
        if outcome is None or not outcome.succeeded:
            outcome = self._solvers[1](None)
        if not outcome.succeeded:
            raise SolveError(f"NMPC found no plan: IPOPT ended with {outcome.status}.")
        self._earlier = outcome
        assembly.parts[0].start[:] = assembly.program.split(outcome.x)[0]
        return assembly.blocks_at(outcome)[0]

    def __call__(self, time: float, known: Mapping[str, float]) -> dict[str, float]:
        missing = [
            state.name
            for state in self._zone.states
            if state.name not in known and not state.name.startswith("_running_")
        ]
        if missing:
            raise InputError(
                f"NMPC needs the states {listing(missing)}. Measure them, or add an estimator that provides them."
            )
        if self._spec.end is not None and time >= self._spec.end:
            return {knob.quantity.name: value for knob, value in self._applied.items()}
        stages = len(self._edges) - 1
        is_first, parts = self._block is None, math.ceil((self._mesh.elements or 2 * stages) / stages)
        while True:
            if is_first:
                self._build(known, parts)
            stage = self._aim(time, known)
            plan = self._plan()
            # The first plan decides the mesh: equal elements, as the horizon will move over them.
            settled = (
                not (is_first and self._mesh.refine and time == self._edges[0]) or 2 * parts > MOST_ELEMENTS_PER_STAGE
            )
            if settled or plan.mesh_error(self._scale).largest <= (self._mesh.tolerance or MESH_TOLERANCE):
                break
            parts *= 2
        self._applied = {
            knob: float(plan.w[plan.transcription.decisions[knob.quantity][0][stage]]) for knob in self._applied
        }
        return {knob.quantity.name: value for knob, value in self._applied.items()}
