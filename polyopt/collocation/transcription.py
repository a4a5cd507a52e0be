"""The collocation equations of one run.

Variables are the states at the nodes, the implicit algebraic variables at the Radau points, the
scalar unknowns, and the decisions: known quantities that an optimiser may change. With the
decisions fixed, the equations are square.

If an axis's position is a decision, its setting is a clock: a ramp from the grid's coordinate to true
time. Elements, and the profiles on them, then stretch with the clock's values. A crossing or a dose is an edge
whose time may be an unknown too; see `turns.py`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import casadi as ca
import numpy as np

from polyopt.arrays import Floats, Indices
from polyopt.collocation.equations import Argument, Builder, Equations, Linear, filled
from polyopt.collocation.logs import averaged, logs_in, scattered
from polyopt.collocation.radau import Grid, Polynomials, differentiation
from polyopt.collocation.turns import Fence, Reads, Turns, same_side
from polyopt.process.events import Amount
from polyopt.process.graph import Axis, Quantity, Ref, Role, Where
from polyopt.process.profile import Profile, Setting, levels_of
from polyopt.process.scenario import Scenario, scalar_place
from polyopt.process.symbols import Formula, wrapped
from polyopt.process.system import Zone
from polyopt.simulation.boundary import Solution


@dataclass
class _Points:
    """Where a formula is evaluated: in which copies and, along a zone, at which positions."""

    copies: Indices
    axis: Axis | None = None
    positions: Floats | None = None
    variables: Mapping[Quantity, Linear] | None = None  # the zone's variables there
    is_radau: bool = False  # all of the grid's own points


class Transcription:
    """
    Args:
        scenarios: One; or, for an algebraic model, any number of independent copies.
        free: The decisions, and for each whether its variable is its logarithm.
        origin: To resume a run in its course, the scalars from its true start. They replace the boundary
            equations, and the states at the first node become parameters.
    """

    def __init__(
        self,
        scenarios: Sequence[Scenario],
        grids: Mapping[Axis, Grid],
        free: Mapping[Quantity, bool],
        origin: Mapping[Ref, float] | None = None,
    ) -> None:
        self.scenarios = scenarios
        self.system = system = scenarios[0].system
        self.grids = grids
        self.free = free
        self._origin = origin
        self._parameters: list[Indices] = []
        self.builder = builder = Builder()
        copies = len(scenarios)
        self._owners: list[tuple[Indices, Indices]] = []
        self.decisions = {
            q: self.add_variables(np.arange(copies), len(levels_of(scenarios[0].setting(q)))) for q in free
        }
        self._states: dict[Axis, Indices] = {}
        self._algebraics: dict[Axis, Indices] = {}
        self._stations: list[tuple[Zone, Floats, Indices]] = []  # algebraic variables off the Radau points
        self._interpolated: dict[tuple[Zone, bytes], dict[Quantity, Linear]] = {}
        self._scalars: dict[Ref, Indices] = {}
        self._samples: dict[Quantity, Indices] = {}
        self._totals: dict[tuple[Quantity, bytes], tuple[Indices, Formula, list[Argument]]] = {}  # inner ones first
        self.turns: dict[Axis, Turns] = {}  # of the zones that have a course
        self.zone_rows: dict[Axis, Indices] = {}  # elements by rows
        for zone in system.zones:
            count = grids[zone.axis].elements * grids[zone.axis].points
            self._states[zone.axis] = states = builder.add_variables(
                count + 1 + len(grids[zone.axis].dosed), len(zone.states)
            )
            self._algebraics[zone.axis] = builder.add_variables(count, len(zone.algebraics))
            for i, state in enumerate(zone.states):
                self._scalars[Ref(state, Where.START)] = states[:1, i]
                self._scalars[Ref(state, Where.END)] = states[count : count + 1, i]
        self._own_scalars = [ref for ref in system.unknowns if ref not in self._scalars and origin is None]
        self._scalars.update(
            zip(self._own_scalars, self.add_variables(np.arange(copies), len(self._own_scalars)).T, strict=True)
        )
        for zone in system.zones:
            if grids[zone.axis].course:
                reads = Reads(self._given, self._amount, partial(self._gap_arguments, zone))
                self.turns[zone.axis] = turns = Turns(builder, zone, grids[zone.axis], scenarios[0], free, reads)
                turns.add_equations(self._states[zone.axis], sees_beyond=origin is None)
            self._collocate(zone)
        if origin is None:
            rows = builder.add_rows(copies, system.boundary.size, lambda _, entry: system.boundary_names[entry])
            builder.add_formula(system.boundary, self._arguments(system.boundary, _Points(np.arange(copies))), rows)
        else:
            self._parameters += [self.first_states(axis) for axis in grids]

    def first_states(self, axis: Axis) -> Indices:
        return self._states[axis][0]

    def add_parameters(self, count: int) -> Indices:
        """Variables that, like the decisions, no equation determines."""
        self._parameters.append(self.builder.add_variables(count))
        return self._parameters[-1]

    def elapsed(self, axis: Axis, starts: Floats, ends: Floats) -> Argument:
        """The true time between pairs of positions."""
        early, late = self._time(axis, starts), self._time(axis, ends)
        if not isinstance(early, Linear) or not isinstance(late, Linear):
            return ends - starts
        return Linear(np.hstack([early.variables, late.variables]), np.hstack([-early.weights, late.weights]))

    def point_widths(self, axis: Axis) -> Argument:
        """The true width of each Radau point's element."""
        grid = self.grids[axis]
        return self.elapsed(axis, np.repeat(grid.edges[:-1], grid.points), np.repeat(grid.edges[1:], grid.points))

    def _time(self, axis: Axis, positions: Floats) -> Argument:
        return self.turns[axis].time(positions) if axis in self.turns else self._given(axis.position, positions)

    def _given(self, quantity: Quantity, positions: Floats) -> Argument:
        """A profile, or the clock, in the grid's coordinate."""
        if quantity in self.decisions:
            return self._decided(quantity, positions)
        return self.scenarios[0].values(quantity, positions)

    def _decided(self, quantity: Quantity, positions: Floats) -> Linear:
        profile = self.scenarios[0].setting(quantity)
        assert isinstance(profile, Profile)
        levels, weights = profile._weights(positions)
        return Linear(self.decisions[quantity][0][levels], weights)

    def add_variables(self, copies: Indices, size: int) -> Indices:
        """A row of variables for each of `copies`."""
        variables = self.builder.add_variables(len(copies), size)
        self._owners.append((variables, copies))
        return variables

    def add_output(
        self,
        output: Ref,
        axis: Axis | None,
        positions: Floats,
        copies: Indices,
        rows: Indices,
        outer: Callable[..., Any] | None = None,
        more: Sequence[Argument] = (),
    ) -> None:
        """Add an output, read from the element polynomials, to `rows`; or else `outer(output, *more)`."""
        formula = self.system.in_totals(output) if axis else self.system.output([output])
        self._add_formula(formula, axis, positions, copies, rows, outer, more)

    def _add_formula(
        self,
        formula: Formula,
        axis: Axis | None,
        positions: Floats,
        copies: Indices,
        rows: Indices,
        outer: Callable[..., Any] | None = None,
        more: Sequence[Argument] = (),
    ) -> tuple[Formula, list[Argument]]:
        """Returns it with its arguments, as it was added but for `outer`."""
        self._add_samples([ref.quantity for ref in formula.args if ref.quantity.sample])
        points = _Points(copies)
        if axis is not None:
            zone = self.system.zone_of[axis]
            points = self._between(zone, positions, any(Ref(q) in formula.args for q in zone.algebraics))
        arguments = self._arguments(formula, points, scalar_place(formula))
        if axis and (modes := self._modes(zone, positions)) and (held := zone.held(formula)):
            formula, arguments = held, arguments + modes
        whole = wrapped(formula, outer, len(more)) if outer else formula
        self.builder.add_formula(whole, [*arguments, *more], rows[:, None])
        return formula, arguments

    def _total(self, quantity: Quantity, positions: Floats) -> Linear:
        """Variables for its values, which all outputs at these positions share."""
        key = quantity, positions.tobytes()
        if key not in self._totals:
            variables = self.builder.add_variables(len(positions))
            rows = self.builder.add_rows(len(positions), 1, lambda *_: quantity.name)[:, 0]
            self.builder.add_linear(rows, variables, -1.0)
            formula = self.system.in_totals(Ref(quantity), is_opened=True)
            self._totals[key] = variables, *self._add_formula(formula, quantity.axis, positions, 0 * rows, rows)
        return Linear.of(self._totals[key][0])

    def _add_samples(self, samples: Sequence[Quantity]) -> None:
        """A variable for each value at an inner point."""
        by_source: dict[Quantity, list[Quantity]] = {}
        for sample in samples:
            if sample.sample and sample not in self._samples:
                by_source.setdefault(sample.sample[0], []).append(sample)
        for source, own in by_source.items():
            variables = self.builder.add_variables(len(own))
            rows = self.builder.add_rows(len(own), 1, lambda i, _, own=own: own[i].name)[:, 0]  # type: ignore[misc]
            self.builder.add_linear(rows, variables, -1.0)
            positions = np.array([self.scenarios[0].sample_position(sample) for sample in own])
            self.add_output(Ref(source), source.axis, positions, np.zeros_like(rows), rows)
            self._samples.update(zip(own, variables[:, None], strict=True))

    @cached_property
    def equations(self) -> Equations:
        """Ask for these only when all outputs have been added."""
        equations, self.builder = Equations(self.builder), Builder()  # the old one is as large as they are
        return equations

    @cached_property
    def owners(self) -> Indices:
        """The copy that each variable belongs to."""
        owners = np.zeros(self.equations.variables, dtype=np.intp)
        for variables, copies in self._owners:
            owners[variables] = copies[:, None]
        return owners

    @cached_property
    def dependents(self) -> Indices:
        """The variables that the equations determine."""
        decided = np.zeros(self.equations.variables, dtype=bool)
        for variables in [*self.decisions.values(), *self._parameters]:
            decided[variables] = True
        return np.flatnonzero(~decided)

    @property
    def state_variables(self) -> Indices:
        return np.concatenate([states.ravel() for states in self._states.values()])

    def _collocate(self, zone: Zone) -> None:
        grid, states = self.grids[zone.axis], self._states[zone.axis]
        positions, count = grid.positions, len(zone.states)
        rows = self._rows_along(zone, positions, zone.equations)
        self.zone_rows[zone.axis] = rows.reshape(grid.elements, -1)
        points = replace(self._radau_points(zone, np.arange(len(positions))), is_radau=True)
        factors, modes, widths = np.ones(rows.shape), self._modes(zone, positions), self.point_widths(zone.axis)
        formula = zone.switches.rates if modes and zone.switches else zone.rates
        arguments = self._arguments(zone.rates, points) + modes
        if isinstance(widths, Linear):
            formula, arguments = wrapped(formula, _stretching(count), 1), [*arguments, widths]
        else:
            factors[:, :count] = -widths[:, None]
        # An averaged log scatters about its polynomial, and a nonlinear rate feels that.
        logs = logs_in(self.scenarios[0], zone.axis, self.decisions) if len(grid.rows) else {}
        places = [i for i, ref in enumerate(zone.rates.args) if ref.quantity in logs and ref.where is Where.HERE]
        for place in places:
            for values, shares in scattered(logs[zone.rates.args[place].quantity], grid, np.asarray(arguments[place])):
                varied = [values if i == place else own for i, own in enumerate(arguments)]
                self.builder.add_formula(formula, varied, rows, shares[:, None] * factors)
        if len(places) != 1:
            self.builder.add_formula(formula, arguments, rows, (1 - len(places)) * factors)
        element, point = np.divmod(np.arange(len(positions)), grid.points)
        element_nodes = element[:, None] * grid.points + np.arange(grid.points + 1)
        element_nodes[:, 0], slopes = grid.first_nodes[element], differentiation(grid.points)[point]
        self.builder.add_linear(rows[:, None, :count], states[element_nodes], slopes[:, :, None])

    def _radau_points(self, zone: Zone, numbers: Indices) -> _Points:
        at_points = np.hstack([self._states[zone.axis][1 + numbers], self._algebraics[zone.axis][numbers]])
        variables = {quantity: Linear.of(at_points[:, i]) for i, quantity in enumerate(zone.variables)}
        return _Points(np.zeros_like(numbers), zone.axis, self.grids[zone.axis].positions[numbers], variables)

    def _modes(self, zone: Zone, positions: Floats) -> list[Argument]:
        """What the zone's held formulas take after their own arguments; nothing if no condition is held."""
        course = self.grids[zone.axis].course
        if not (course and course.modes and zone.switches):
            return []
        return list(zone.switches.arguments(course.modes_at(positions), np.array(course.floors)).T)

    def _amount(self, amount: Amount) -> Argument:
        if isinstance(amount, Quantity):
            return self._argument(Ref(amount), _Points(np.zeros(1, dtype=np.intp)), Where.START)
        return np.array([amount])

    def _gap_arguments(self, zone: Zone, numbers: Indices) -> list[Argument]:
        points = self._radau_points(zone, numbers)
        return self._arguments(zone.rates, points) + self._modes(zone, self.grids[zone.axis].positions[numbers])

    @property
    def fences(self) -> list[Fence]:
        return [fence for turns in self.turns.values() for fence in turns.fences]

    def _rows_along(self, zone: Zone, positions: Floats, names: list[str]) -> Indices:
        return self.builder.add_rows(
            len(positions),
            len(names),
            lambda point, entry: f"{names[entry]} at {zone.axis.name} = {positions[point]:.5g}",
        )

    def _between(self, zone: Zone, positions: Floats, algebraics: bool) -> _Points:
        """The zone's variables at any positions. Algebraic ones solve their equations there, for full accuracy."""
        if (key := (zone, positions.tobytes())) not in self._interpolated:
            used, weights = self.grids[zone.axis].interpolation(positions)
            states = self._states[zone.axis]
            self._interpolated[key] = {q: Linear(states[used, i], weights) for i, q in enumerate(zone.states)}
        variables = dict(self._interpolated[key])
        points = _Points(np.zeros(len(positions), dtype=np.intp), zone.axis, positions, variables)
        if algebraics:
            station = self.builder.add_variables(len(positions), len(zone.algebraics))
            self._stations.append((zone, positions, station))
            variables.update({q: Linear.of(station[:, i]) for i, q in enumerate(zone.algebraics)})
            rows = self._rows_along(zone, positions, zone.equations[len(zone.states) :])
            modes = self._modes(zone, positions)
            balances = zone.switches.balances if modes and zone.switches else zone.balances
            self.builder.add_formula(balances, self._arguments(zone.balances, points) + modes, rows)
        return points

    def _arguments(self, formula: Formula, points: _Points, default: Where = Where.START) -> list[Argument]:
        return [self._argument(ref, points, default) for ref in formula.args]

    def _argument(self, ref: Ref, points: _Points, default: Where) -> Argument:
        quantity, scenario = ref.quantity, self.scenarios[0]
        if quantity.sample:
            return Linear.of(self._samples[quantity][points.copies])
        if quantity.role is Role.EXPRESSION and points.positions is not None:
            return self._total(quantity, points.positions)
        is_given = scenario.is_given(ref)
        is_scalar_unknown = quantity.axis is None and not is_given
        if self._origin is not None and (ref.where is Where.START or is_scalar_unknown):
            return np.full(len(points.copies), self._origin[ref])
        if not is_given:
            if ref.where is Where.HERE and points.variables and quantity in points.variables:
                return points.variables[quantity]
            if ref not in self._scalars:  # an algebraic variable at an end that only an output needs
                assert quantity.axis
                zone = self.system.zone_of[quantity.axis]
                there = self._between(zone, np.array([scenario.position(ref)]), algebraics=True).variables or {}
                self._scalars.update(
                    {
                        Ref(q, ref.where): there[q].variables[:, 0]
                        for q in zone.algebraics
                        if Ref(q, ref.where) not in self._scalars
                    }
                )
            return Linear.of(self._scalars[ref][points.copies])
        setting = None if quantity.role is Role.POSITION else scenario.setting(quantity)
        if isinstance(setting, float):  # most arguments are such constants
            if quantity in self.decisions:
                return Linear.of(self.decisions[quantity][:, 0][points.copies], self.free[quantity])
            if len(self.scenarios) == 1:
                return filled(len(points.copies), setting)
        running = points.positions is not None and ref.where is Where.HERE
        positions = points.positions if running else np.full(len(points.copies), scenario.position(ref, default))
        assert positions is not None
        if (
            running
            and points.axis
            and (along := self._running(quantity, points.axis, positions, points.is_radau)) is not None
        ):
            return along
        if quantity in self.decisions:
            if isinstance(scenario.setting(quantity), Profile):
                return self._decided(quantity, positions)
            return Linear.of(self.decisions[quantity][points.copies, 0], self.free[quantity])
        if len(self.scenarios) == 1:
            return scenario.values(quantity, positions)
        return np.array([self.scenarios[copy].setting(quantity) for copy in points.copies], dtype=float)

    def _running(self, quantity: Quantity, axis: Axis, positions: Floats, is_radau: bool) -> Argument | None:
        """A given quantity whose value is not simply that at its position on the grid."""
        grid, scenario = self.grids[axis], self.scenarios[0]
        if len(grid.rows) and quantity in (logs := logs_in(scenario, axis, self.decisions)):
            return averaged(logs[quantity], grid) if is_radau else None
        return self.turns[axis].stretched(quantity, positions) if axis in self.turns else None

    def pack(self, solutions: Sequence[Solution]) -> Floats:
        """Variables from one solution for each copy, simulated or collocated on any mesh."""
        w = np.zeros(self.equations.variables)
        for quantity, variables in self.decisions.items():
            values = np.array([levels_of(solution.scenario.setting(quantity)) for solution in solutions])
            w[variables] = np.log(values) if self.free[quantity] else values
        paths = solutions[0].paths
        for zone in self.system.zones:
            grid, count = self.grids[zone.axis], len(zone.states)
            inner, source = grid.positions, paths[zone.axis].course
            if grid.course and source:
                inner = same_side(inner, grid.course.positions, source.positions, 10 * grid.hair)
            values = paths[zone.axis].at(
                np.concatenate([grid.edges[:1], inner, np.nextafter(grid.edges[grid.dosed], np.inf)])
            )
            w[self._states[zone.axis]], w[self._algebraics[zone.axis]] = (
                values[:, :count],
                values[1 : 1 + len(inner), count:],
            )
        for zone, positions, station in self._stations:
            w[station] = paths[zone.axis].at(positions)[:, len(zone.states) :]
        for ref in self._own_scalars:
            w[self._scalars[ref]] = [solution.scalars[ref] for solution in solutions]
        for sample, variable in self._samples.items():
            w[variable] = solutions[0].sampled(sample)
        # Interpolation may overshoot a bound, and Newton's method does not come back from the far side.
        lower, upper = self._bounds
        w = (w + 2 * ((lower - w).clip(min=0.0) - (w - upper).clip(min=0.0))).clip(lower, upper)
        for turns in self.turns.values():
            turns.pack(w, self.equations)
        for variables, formula, arguments in self._totals.values():
            w[variables] = formula.over(np.array([a.at(w) if isinstance(a, Linear) else a for a in arguments]).T)[:, 0]
        return w

    def unpack(self, w: Floats) -> list[Solution]:
        paths = {}
        for zone in self.system.zones:
            grid, algebraics = self.grids[zone.axis], w[self._algebraics[zone.axis]]
            starts = [self._scalars.get(Ref(quantity, Where.START)) for quantity in zone.algebraics]
            first = np.array([np.nan if variable is None else w[variable[0]] for variable in starts])
            solved = {float(grid.edges[0]): first} if zone.algebraics else {}
            for owner, positions, station in self._stations:
                solved.update(zip(positions.tolist(), w[station], strict=True) if owner is zone else ())
            paths[zone.axis] = Polynomials(grid, w[self._states[zone.axis]], algebraics, solved)
        ends = {
            Ref(quantity, where): float(value)
            for zone in self.system.zones
            for where, values in zip(
                (Where.START, Where.END), paths[zone.axis].at(self.grids[zone.axis].edges[[0, -1]]), strict=True
            )
            for quantity, value in zip(zone.variables, values, strict=True)
        }
        solutions = []
        for copy, scenario in enumerate(self.scenarios):
            settings: dict[Quantity, Setting] = {}
            for quantity, variables in self.decisions.items():
                values = np.exp(w[variables[copy]]) if self.free[quantity] else w[variables[copy]]
                old = scenario.setting(quantity)
                settings[quantity] = (
                    Profile(old.times, values, ramp=old.ramp) if isinstance(old, Profile) else float(values[0])
                )
            scalars = ends | {ref: float(w[variables[copy]]) for ref, variables in self._scalars.items()}
            solutions.append(self._in_true_time(Solution(scenario.changed(settings), scalars, paths), w))
        return solutions

    def _in_true_time(self, solution: Solution, w: Floats) -> Solution:
        """Move the grids and the profiles to where the clock and the turns now are. The clock is then the identity."""
        scenario, paths = solution.scenario, dict(solution.paths)
        for axis, path in solution.paths.items():
            assert isinstance(path, Polynomials)
            clock, timeline = (
                scenario.settings.get(axis.position),
                self.turns[axis].timeline if axis in self.turns else None,
            )
            if timeline:
                true = timeline.true_knots(w, partial(scenario.values, axis.position) if clock is None else clock)  # type: ignore[arg-type]
                paths[axis] = path = replace(path, grid=path.grid.warped(timeline.knots, true))
            if isinstance(clock, Profile):
                grid = path.grid if timeline else path.grid.warped(path.grid.edges, clock(path.grid.edges))
                settings = {
                    quantity: Profile(clock(value.times), value.values, ramp=value.ramp)
                    if isinstance(value, Profile)
                    else value
                    for quantity, value in scenario.settings.items()
                }
                scenario = replace(
                    scenario, settings=settings, spans={axis: (float(grid.edges[0]), float(grid.edges[-1]))}
                )
                paths[axis] = replace(path, grid=grid, solved={})
        return Solution(scenario, solution.scalars, paths)

    def is_within_fences(self, w: Floats) -> bool:
        return all((w[fence.variables] >= -1e-9 * fence.scale).all() for fence in self.fences)

    def is_in_sequence(self, w: Floats, solution: Solution) -> bool:
        """Whether the turns are in order, and no held condition is clearly wrong. `solution` is `w`, unpacked."""
        return self.is_within_fences(w) and all(turns.hold_in(solution) for turns in self.turns.values())

    @cached_property
    def _groups(self) -> list[tuple[Quantity, Indices]]:
        """The dependent variables of the model, by quantity."""
        groups = [(ref.quantity, self._scalars[ref]) for ref in self._own_scalars]
        for zone in self.system.zones:
            stations = [station for owner, _, station in self._stations if owner is zone]
            groups += zip(zone.states, self._states[zone.axis].T, strict=True)
            groups += zip(zone.algebraics, np.vstack([self._algebraics[zone.axis], *stations]).T, strict=True)
        families: dict[str, tuple[Quantity, list[Indices]]] = {}  # the members of a curve share their size
        for (quantity, _), (variables, *_) in self._totals.items():
            families.setdefault(quantity.family, (quantity, []))[1].append(variables)
        return groups + [(quantity, np.concatenate(own)) for quantity, own in families.values()]

    def scales(self, w: Floats) -> Floats:
        """A typical size for each of the model's dependent variables, and 1 for the rest."""
        scales = np.ones(len(w))
        for quantity, variables in self._groups:
            scales[variables] = typical_sizes(quantity, w[variables])
        for turns in self.turns.values():
            turns.set_scales(w, scales)
        return scales

    def bounds(self) -> tuple[Floats, Floats]:
        return self._bounds[0].copy(), self._bounds[1].copy()

    @cached_property
    def _bounds(self) -> tuple[Floats, Floats]:
        """Bounds on the variables of implicit equations, where they choose between roots.

        States get none: the equations determine them, and a polynomial may overshoot a bound that
        the true solution only approaches.
        """
        lower, upper = np.full(self.equations.variables, -np.inf), np.full(self.equations.variables, np.inf)
        explicit = {stage.unknowns[0].quantity for stage in self.system.stages if stage.explicit}
        for quantity, variables in self._groups:
            if quantity.role is not Role.DERIVATIVE and not quantity.derivative and quantity not in explicit:
                lower[variables], upper[variables] = quantity.lower, quantity.upper
        return lower, upper


@cache
def _stretching(states: int) -> Callable[[Any, Any], Any]:
    return lambda rates, width: ca.vertcat(
        *(-width * rates[i] if i < states else rates[i] for i in range(rates.numel()))
    )


def typical_sizes(quantity: Quantity, values: Floats) -> Floats:
    """For each value, the model's scale hint or its own size if that is larger. Without a hint, the largest size."""
    sizes = np.abs(values)
    sizes[~np.isfinite(sizes)] = 0.0
    if quantity.scale:
        return np.maximum(sizes, quantity.scale)
    # Below 1e-20, a variable that should be zero holds only rounding error.
    return np.full(len(values), sizes.max() if sizes.max(initial=0.0) > 1e-20 else 1.0)
