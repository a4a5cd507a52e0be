"""A model in solvable form, once a task has said which quantities are given.

Each zone becomes a semi-explicit index-1 DAE, x' = f(x, z), 0 = g(x, z). The scalar equations and
boundary conditions determine the states at the start of each zone, and the scalar unknowns.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca

from polyopt.errors import ModelError
from polyopt.process.diagnostics import explain_singular
from polyopt.process.graph import (
    Axis,
    Description,
    Equation,
    Op,
    Quantity,
    Ref,
    Requirement,
    Role,
    Unchanging,
    Where,
    definition,
    references,
    walk,
)
from polyopt.process.structure import matching, partition, triangular_blocks
from polyopt.process.switches import Switches, switches_in
from polyopt.process.symbols import Formula, Symbols, column
from polyopt.process.totals import MANY, Totals
from polyopt.solvers.stagewise import BROAD

LONG_ARRAY = 100
TAIL = 1e-4  # of an array's largest member: no smaller one needs a scale of its own


@dataclass(eq=False)
class Zone:
    """The DAE along one axis. Its formulas take (states, algebraics, position, ...)."""

    axis: Axis
    states: list[Quantity]
    algebraics: list[Quantity]  # only those that no equation gives explicitly
    rates: Formula  # f above g
    balances: Formula  # g alone
    equations: list[str]  # a name for each entry of `rates`
    timed: Formula  # the positions at which an equation changes branch, from constants

    @cached_property
    def switches(self) -> Switches | None:
        return switches_in(self.rates, len(self.states))

    def held(self, formula: Formula) -> Formula | None:
        """A formula of the zone's variables with the zone's conditions held, if it has any of them."""
        own = self.rates.args
        places = tuple(own.index(ref) if ref in own else len(own) + i for i, ref in enumerate(formula.args))
        return self.switches.held(formula, places) if self.switches else None

    def describe(self, condition: int) -> str:
        assert self.switches
        return self.switches.describe(condition, list(map(str, self.rates.args)), self.equations)

    @property
    def variables(self) -> list[Quantity]:
        return self.states + self.algebraics

    @property
    def is_broad(self) -> bool:
        return self.rates.size >= BROAD

    @cached_property
    def arrays(self) -> list[list[int]]:
        """The states of each Var that has a great many, such as one for each chain length."""
        members = defaultdict(list)
        for i, state in enumerate(self.states):
            members[state.family].append(i)
        return [own for own in members.values() if len(own) >= LONG_ARRAY]

    @property
    def parameters(self) -> tuple[Ref, ...]:
        return self.rates.args[len(self.variables) + 1 :]


@dataclass(eq=False)
class Stage:
    """Boundary equations that are solved together."""

    unknowns: list[Ref]
    equations: list[str]
    formula: Formula  # the residuals or, if `explicit`, the unknown itself
    explicit: bool
    zones: list[Zone]  # whose final states the formula needs


@dataclass
class _Boundary:
    names: list[str]
    residuals: list[Any]
    unknowns: list[Ref]
    incidence: list[list[int]]

    @property
    def undetermined(self) -> int:
        return int((matching(self.incidence, len(self.unknowns)) < 0).sum())


class System(Unchanging):
    """The equations of a Description, sorted.

    Args:
        given: Free variables that the task sets, and states whose initial value it sets.
        solved: Constants that the equations shall determine instead.
        maker: Gives the model's System for `given` and `solved`. A pickle holds that call, and nothing compiled.
    """

    def __init__(
        self,
        description: Description,
        symbols: Symbols,
        given: frozenset[Quantity],
        solved: frozenset[Quantity],
        maker: Callable[..., System],
    ) -> None:
        self._maker = maker
        self.description = description
        self._symbols = symbols
        self._given = given
        self._solved = solved
        self._explicit: dict[Ref, Any] = {}
        self._balances: dict[Axis, Any] = {}
        self._outputs: dict[tuple[Ref, ...], Formula] = {}
        self._staged: dict[tuple[Ref, bool], Formula] = {}
        self._lifted: dict[Ref, Ref] = {}
        self.path_equations = [e for e in description.equations if e.axis and e.default_of not in given]
        self._comparisons = {
            axis: _comparisons([e for e in self.path_equations if e.axis is axis]) for axis in description.axes
        }
        self._tested = set(references(node for nodes in self._comparisons.values() for node in nodes))
        sorted_axes = [self._sort_path(axis) for axis in description.axes]
        self.zones = [self._zone(axis, *parts) for axis, parts in zip(description.axes, sorted_axes, strict=True)]
        self.zone_of = {zone.axis: zone for zone in self.zones}
        self.surplus: list[Equation] = []  # that are left nothing to determine, and so are conditions
        self.redundant: list[Requirement] = []  # at the first point, where they can only be checked
        self.boundary_equations, boundary = self._choose_boundary_equations()
        self.stages = self._stages(boundary)
        self.unknowns = dict.fromkeys(boundary.unknowns)  # an ordered set
        self.boundary_names = boundary.names
        self.boundary = symbols.formula(column(boundary.residuals))
        formulas = [self.boundary, *(zone.rates for zone in self.zones)]
        self.knowns = {ref.quantity for formula in formulas for ref in formula.args if self.is_known(ref.quantity)}

    def __reduce__(self) -> tuple[Any, ...]:
        return self._maker, (self._given, self._solved)

    def is_known(self, quantity: Quantity) -> bool:
        """Whether the task supplies the value, rather than the equations."""
        if quantity.role is Role.FREE:
            return quantity in self._given and quantity.derivative is None
        return quantity.role in (Role.FIXED, Role.INITIAL) and quantity not in self._solved

    def needs(self, quantity: Quantity) -> list[Quantity]:
        """The knowns that a variable or Expression holds directly.

        Raises:
            ModelError: If it holds something that nothing determines.
        """
        held = references([Ref(quantity)])
        sources = dict.fromkeys(Ref(ref.quantity.sample[0]) for ref in held if ref.quantity.sample)
        held = [ref for ref in held + references(sources) if ref.quantity.role not in (Role.EXPRESSION, Role.SAMPLE)]
        for ref in held:
            if self._is_unknown(ref.quantity) and not self.is_determined(ref.quantity):
                raise ModelError(
                    ref.quantity.refusal
                    or f"No equation determines {ref.quantity.name}. Add one, or give its value in `conditions`."
                )
        return [ref.quantity for ref in held if self.is_known(ref.quantity)]

    def output(self, refs: Sequence[Ref]) -> Formula:
        """Variables and Expressions as a function of what the solvers carry."""
        key = tuple(refs)
        if key not in self._outputs:
            for ref in key:
                self.needs(ref.quantity)
            self._outputs[key] = self._formula(self._symbols, self._symbols.vector(key))
        return self._outputs[key]

    def in_totals(self, ref: Ref, is_opened: bool = False) -> Formula:
        """As `output`, but `totals` are arguments. One that `is_opened` gives its own definition."""
        if (ref, is_opened) not in self._staged:
            symbols = self._stopping
            expression = symbols.expression(definition(ref)) if is_opened else symbols[ref]
            has_totals = is_opened or any(own.quantity.role is Role.EXPRESSION for own in symbols.refs(expression))
            self._staged[ref, is_opened] = self._formula(symbols, expression) if has_totals else self.output([ref])
        return self._staged[ref, is_opened]

    @cached_property
    def _stopping(self) -> Symbols:
        """A model with few variables has no totals."""
        is_broad = any(len(zone.variables) > MANY for zone in self.zones)
        return self._symbols.stopping_at(Totals().__contains__) if is_broad else self._symbols

    def _formula(self, symbols: Symbols, expression: Any) -> Formula:
        inside = {ref: self._explicit[ref] for ref in symbols.refs(expression) if ref in self._explicit}
        return symbols.formula(self._at_ends(symbols.substitute(expression, inside)))

    def _is_unknown(self, quantity: Quantity) -> bool:
        return quantity.role is not Role.POSITION and not self.is_known(quantity)

    def is_determined(self, quantity: Quantity) -> bool:
        if quantity.axis is None:
            return Ref(quantity) in self.unknowns
        return Ref(quantity) in self._explicit or quantity in self.zone_of[quantity.axis].variables

    def _sort_path(self, axis: Axis) -> tuple[list[Quantity], list[Quantity], list[str]]:
        """Solve for the derivatives and for every algebraic variable that an equation gives explicitly."""
        symbols = self._symbols
        equations = [equation for equation in self.path_equations if equation.axis is axis]
        residuals = [symbols.expression(equation.residual) for equation in equations]
        states = [q for q in self.description.quantities if q.axis is axis and q.derivative]
        derivatives = [Ref(state.derivative) for state in states if state.derivative]
        held = [
            [
                ref
                for ref in symbols.refs(residual)
                if ref.quantity.axis and ref.where is Where.HERE
                if self._is_unknown(ref.quantity) and not ref.quantity.derivative
            ]
            for residual in residuals
        ]
        unknowns = list(dict.fromkeys([*derivatives, *(ref for refs in held for ref in refs)]))
        number = {ref: i for i, ref in enumerate(unknowns)}
        incidence = [[number[ref] for ref in refs] for refs in held]
        blocks = triangular_blocks(incidence, len(unknowns))
        if blocks is None:
            raise explain_singular(
                [equation.name for equation in equations], unknowns, incidence, axis, self.description
            )

        explicit, tested = self._explicit, self._tested
        implicit: dict[Ref, Any] = {}
        source: dict[Ref, str] = {}
        for rows, columns in blocks:
            for row, ref in zip(rows, (unknowns[j] for j in columns), strict=True):
                source[ref] = equations[row].name
                residual = symbols.substitute(residuals[row], {r: explicit[r] for r in held[row] if r in explicit})
                is_alone = len(rows) == 1 and not (ref in tested and _tests(equations[row], ref))
                solution = _solve_linear(residual, symbols[ref]) if is_alone else None
                if solution is None:
                    implicit[ref] = residual
                else:
                    explicit[ref] = solution
        self._balances[axis] = column(list(implicit.values()))
        return states, [ref.quantity for ref in implicit], [source[ref] for ref in (*derivatives, *implicit)]

    def _zone(self, axis: Axis, states: list[Quantity], algebraics: list[Quantity], names: list[str]) -> Zone:
        symbols = self._symbols
        derivatives = [Ref(state.derivative) for state in states if state.derivative]
        slopes = column([self._explicit.get(ref, symbols[ref]) for ref in derivatives])
        rates = self._at_ends(ca.vertcat(slopes, self._balances[axis]))
        # A hidden unknown stands for each final state, so that a zone never needs its own result.
        ends = [ref for ref in symbols.refs(rates) if ref.where is Where.END and ref.quantity.derivative]
        for ref in ends:
            state = ref.quantity
            state.final = state.final or Quantity(str(ref), Role.FREE, value=state.value, scale=state.scale)
            self._lifted[ref] = Ref(state.final)
        rates = symbols.substitute(rates, {ref: symbols[self._lifted[ref]] for ref in ends})
        leading = [Ref(quantity) for quantity in (*states, *algebraics, axis.position)]
        formula = symbols.formula(rates, leading)
        balances = symbols.formula(rates[len(states) :, 0] if algebraics else column([]), formula.args)
        return Zone(axis, states, algebraics, formula, balances, names, self._timed(axis))

    def _timed(self, axis: Axis) -> Formula:
        symbols, here, positions = self._symbols, Ref(axis.position), []
        for node in self._comparisons[axis]:
            gap = symbols.expression(Op("minus", node.args))
            refs = symbols.refs(gap)
            if here in refs and all(
                ref == here or (self.is_known(ref.quantity) and not ref.quantity.axis) for ref in refs
            ):
                positions.append(_solve_linear(gap, symbols[here]))
        return symbols.formula(column([position for position in positions if position is not None]))

    def _at_ends(self, expression: Any) -> Any:
        """Write out the explicit variables that stand at an end of their zone."""
        for _ in range(len(self._explicit) + 1):
            moved = {
                ref: self._moved(self._explicit[Ref(ref.quantity)], ref.where)
                for ref in self._symbols.refs(expression)
                if Ref(ref.quantity) in self._explicit
            }
            if not moved:
                return expression
            expression = self._symbols.substitute(expression, moved)
        raise ModelError(f"{next(iter(moved))} is defined by its own value. Give it a scalar Var of its own.")

    def _moved(self, expression: Any, where: Where) -> Any:
        symbols = self._symbols
        moves = {ref: symbols[ref.at(where)] for ref in symbols.refs(expression) if ref.at(where) != ref}
        return symbols.substitute(expression, moves)

    def _choose_boundary_equations(self) -> tuple[list[Equation], _Boundary]:
        chosen = [
            Equation(f"the initial value of {state}", Op("minus", (Ref(state, Where.START), Ref(state.initial))))
            for zone in self.zones
            for state in zone.states
            if state.initial and (state in self._given or Where.START in state.pinned)
        ]
        optional, targets = list[Equation](), list[Equation]()
        for equation in (equation for equation in self.description.equations if equation.axis is None):
            refs = [ref for ref in references([equation.residual]) if ref.quantity.role is not Role.EXPRESSION]
            free = [ref for ref in refs if ref.quantity.role in (Role.FREE, Role.DERIVATIVE)]
            if not any(self._is_unknown(ref.quantity) for ref in refs):
                self.surplus.append(equation)
            elif len(free) != 1 or free[0].where is not Where.START or self.is_known(free[0].quantity):
                chosen.append(equation)
                is_in_one_zone = len({ref.quantity.axis for ref in free} - {None}) == 1
                targets += [equation] if is_in_one_zone and any(ref.where is Where.END for ref in free) else []
            elif not free[0].quantity.derivative:
                optional.append(equation)
            elif free[0].quantity not in self._given:  # else the task's value replaces this condition
                (optional if equation.is_last_resort else chosen).append(equation)
        boundary = self._assemble(chosen)
        # A state that is fixed at both ends, say. The last point's condition is a target, which a control may reach.
        while targets and (crowded := partition(boundary.incidence, len(boundary.unknowns))[3]):
            if not (yielding := [chosen[row] for row in crowded if row < len(chosen) and chosen[row] in targets]):
                break
            self.surplus.append(yielding[-1])
            chosen.remove(yielding[-1])
            boundary = self._assemble(chosen)
        # Pyomo models often pin an algebraic variable at the first point only as a placeholder.
        # Such an equation counts only where it supplies a missing initial condition.
        for equation in optional:
            if (
                boundary.undetermined
                and (more := self._assemble([*chosen, equation])).undetermined < boundary.undetermined
            ):
                chosen, boundary = [*chosen, equation], more
            elif equation.check and not any(quantity.derivative for quantity in self._given):
                self.redundant.append(equation.check)
        return chosen, boundary

    @cached_property
    def requirements(self) -> list[Requirement]:
        """The model's own, and its surplus equations but for those that only pin an input which the task sets."""
        checks = [e.check for e in self.surplus if e.check and not self.pinned_inputs(e)]
        return self.description.requirements + checks

    def pinned_inputs(self, equation: Equation) -> list[Ref]:
        refs = references([equation.residual])
        return [r for r in refs if r.quantity.axis and r.quantity.role is Role.FREE and self.is_known(r.quantity)]

    def _assemble(self, equations: list[Equation]) -> _Boundary:
        symbols = self._symbols
        names = [equation.name for equation in equations] + [str(ref) for ref in self._lifted]
        residuals = [self._at_ends(symbols.expression(equation.residual)) for equation in equations]
        residuals += [symbols[hidden] - symbols[end] for end, hidden in self._lifted.items()]
        needs = {
            zone.axis: [Ref(state, Where.START) for state in zone.states]
            + [ref for ref in zone.parameters if self._is_unknown(ref.quantity)]
            for zone in self.zones
        }
        number: dict[Ref, int] = {}

        def register(ref: Ref) -> int:
            if ref not in number:
                number[ref] = len(number)
                zone = self.zone_of.get(ref.quantity.axis) if ref.quantity.axis else None
                if zone and ref.quantity in zone.algebraics:  # its zone's algebraic equations hold at that end
                    row = zone.algebraics.index(ref.quantity)
                    names.append(zone.equations[len(zone.states) + row])
                    residuals.append(self._at_ends(self._moved(self._balances[zone.axis][row], ref.where)))
            return number[ref]

        for refs in needs.values():
            for ref in refs:
                register(ref)
        incidence = []
        for residual in residuals:  # the list grows as `register` meets algebraic variables
            held: list[Ref] = []
            for ref in symbols.refs(residual):
                if ref.where is Where.END and ref.quantity.derivative and ref.quantity.axis:
                    held += needs[ref.quantity.axis]
                elif self._is_unknown(ref.quantity):
                    held.append(ref)
            incidence.append([register(ref) for ref in dict.fromkeys(held)])
        return _Boundary(names, residuals, list(number), incidence)

    def _stages(self, boundary: _Boundary) -> list[Stage]:
        symbols = self._symbols
        blocks = triangular_blocks(boundary.incidence, len(boundary.unknowns))
        if blocks is None:
            raise explain_singular(boundary.names, boundary.unknowns, boundary.incidence)
        stages = []
        for rows, columns in blocks:
            unknowns = [boundary.unknowns[j] for j in columns]
            residual = column([boundary.residuals[row] for row in rows])
            ends = {r.quantity.axis for r in symbols.refs(residual) if r.where is Where.END and r.quantity.derivative}
            zones = [zone for zone in self.zones if zone.axis in ends]
            direct = len(rows) == 1 and not any(depends_on(zone, unknowns) for zone in zones)
            solution = _solve_linear(residual, symbols[unknowns[0]]) if direct else None
            formula = symbols.formula(residual if solution is None else solution)
            stages.append(Stage(unknowns, [boundary.names[row] for row in rows], formula, solution is not None, zones))
        return stages


def _comparisons(equations: Sequence[Equation]) -> list[Op]:
    found = walk(equation.residual for equation in equations)
    return [n for n, where in found if isinstance(n, Op) and n.name in ("less", "at_most") and where is Where.HERE]


def _tests(equation: Equation, unknown: Ref) -> bool:
    """Whether the unknown stands in one of the equation's conditions, where no slope shows it."""
    return unknown in references(_comparisons([equation]))


def depends_on(zone: Zone, unknowns: Sequence[Ref]) -> bool:
    """Whether any of the boundary unknowns is a start value or a parameter of the zone."""
    return any(ref in zone.parameters or (ref.where is Where.START and ref.quantity in zone.states) for ref in unknowns)


def _solve_linear(residual: Any, unknown: Any) -> Any | None:
    """The unknown from an equation that is linear in it."""
    slope = ca.jacobian(residual, unknown)
    if slope.is_zero() or unknown.element_hash() in {symbol.element_hash() for symbol in ca.symvar(slope)}:
        return None
    return -ca.substitute(residual, unknown, ca.SX(0)) / slope
