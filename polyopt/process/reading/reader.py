"""Read a Pyomo block into a Description. Each active component is either used, or refused by name."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.network import Arc, Port

from polyopt.errors import ModelError, listing
from polyopt.process.diagnostics import open_inputs
from polyopt.process.graph import Description, Ref, Role, Where, references
from polyopt.process.reading.aliases import read_aliases
from polyopt.process.reading.constraints import Constraints
from polyopt.process.reading.expressions import Expressions
from polyopt.process.reading.fields import add_resolutions, drop_balances_at_boundaries, has_idle_conditions
from polyopt.process.reading.index_reduction import reduce_index
from polyopt.process.reading.inputs import Inputs
from polyopt.process.reading.limits import read_bounds, settle_samples
from polyopt.process.reading.members.along import Follower
from polyopt.process.reading.members.catalogue import Catalogue, difference
from polyopt.process.reading.members.families import Families, Family, name_of
from polyopt.process.reading.members.sets import POINTS, choose_meshes, is_discretised
from polyopt.process.reading.members.witness import Witness
from polyopt.process.reading.pyomo_internals import BlockData
from polyopt.process.reading.requirements import requirement
from polyopt.process.reading.states import States
from polyopt.runtime.host import shared

_VALUES = (pyo.Var, DerivativeVar, pyo.Param, pyo.Expression, Integral)
_READ_LATER = (pyo.Constraint, pyo.Objective, pyo.Suffix, Port)
_WITHOUT_EQUATIONS = (
    pyo.Block,
    pyo.Set,
    pyo.RangeSet,
    pyo.SetOf,
    pyo.BuildAction,
    pyo.BuildCheck,
    pyo.ExternalFunction,
)
_CURES = {
    Arc: "Expand it by pyo.TransformationFactory('network.expand_arcs').apply_to(model).",
    None: "Expand it into Constraints, or remove it. For a switch, use Expr_if.",
}


def read(block: Any, along: Sequence[str] | None = None, points: int | None = None) -> Description:
    if not isinstance(block, BlockData):
        raise ModelError(f"Process needs a Pyomo model or a single block, but got {type(block).__name__}.")
    if not block.is_constructed():
        raise ModelError("The model is abstract. Pass model.create_instance(...) instead.")
    with quiet_pyomo():
        reader = BlockReader(block, along, points)
        description = reader.read()
        if description.meshes and along != [] and has_idle_conditions(reader.catalogue):
            with suppress(ModelError):  # it may have no rules
                return BlockReader(block, along, POINTS).read()
        return description


@shared
@contextmanager
def quiet_pyomo() -> Iterator[None]:
    """Pyomo logs what it is about to raise; polyopt's own message says it better."""
    logger = logging.getLogger("pyomo")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


class BlockReader:
    def __init__(self, block: Any, along: Sequence[str] | None, points: int | None) -> None:
        self._everything = list(block.component_objects(descend_into=True))
        self._components = [component for component in self._everything if not component.is_reference()]
        self._description = description = Description()
        self._families = Families(block, description, *choose_meshes(self._components, along, points))
        self.catalogue = catalogue = Catalogue(self._families, description)
        self._witness = witness = Witness(catalogue)
        self._follower = follower = Follower(catalogue, witness)
        self._constraints = Constraints(catalogue, follower, witness)
        self._inputs, self._expressions = Inputs(catalogue, follower), Expressions(catalogue, follower, witness)
        self._defined = 0  # of the quantities

    def read(self) -> Description:
        description, catalogue, constraints = self._description, self.catalogue, self._constraints
        for family in [family for component in self._components for family in self._register(component)]:
            catalogue.quantity(family)
        for family in self._families_of(pyo.Constraint):
            constraints.read(family)
        constraints.settle()
        for family in self._families_of(pyo.Objective):
            self._read_objective(family)
        self._define()
        for suffix in self._of_type(pyo.Suffix):
            if suffix.local_name == "var_input":
                self._inputs.read_suffix(suffix)
        description.equations += self._inputs.defaults + self._expressions.integrals
        if self._families.meshes:
            drop_balances_at_boundaries(catalogue, constraints.families)
        states = States(catalogue, self._inputs)
        states.find()
        states.read_fixed_points(constraints.ties)
        self._reduce()
        states.read_starts([equation for equation in constraints.from_start if equation in description.equations])
        read_bounds(catalogue, self._follower, self._witness)
        add_resolutions(catalogue)
        read_aliases(catalogue, self._everything, states.constants)
        self._define()
        settle_samples(description, self._inputs)
        states.use_first_values()
        self._finish(states.spent)
        return description

    def _of_type(self, kind: Any) -> list[Any]:
        return [component for component in self._components if component.ctype is kind]

    def _families_of(self, kind: Any) -> list[Family]:
        """All are registered first, since a family may have its members in many Blocks."""
        return [family for component in self._of_type(kind) for family in self._families.register(component)]

    def _register(self, component: Any) -> list[Family]:
        """The families of values that it begins."""
        families, kind = self._families, component.ctype
        if kind is ContinuousSet:
            if id(component) not in families.meshes:
                families.axis(component)
        elif kind is pyo.Param and not component.mutable and not families.slots(component):
            self._description.immutable.add(name_of(families.place(component, ())[0]))
        elif kind in _VALUES:
            return families.register(component)
        elif kind not in (*_READ_LATER, *_WITHOUT_EQUATIONS) and component.active and component.parent_block().active:
            raise ModelError(
                f"{component.name} is a {kind.__name__}, which polyopt cannot solve. {_CURES.get(kind, _CURES[None])}"
            )
        return []

    def _read_objective(self, family: Family) -> None:
        members = list(family.members.values())
        if members and members[0].active and members[0].parent_block().active:
            quantity = self.catalogue.quantity(family)
            quantity.is_hidden, self._description.objectives[quantity] = True, float(members[0].sense)

    def _define(self) -> None:
        quantities = self._description.quantities
        while self._defined < len(quantities):  # the list grows as rules reach outside the block
            quantity, self._defined = quantities[self._defined], self._defined + 1
            if quantity in self.catalogue.sources and quantity.role is Role.FIXED:
                self._inputs.read(quantity)
            elif quantity in self.catalogue.sources and quantity.role is Role.EXPRESSION and quantity.body is None:
                self._expressions.read(quantity)

    def _reduce(self) -> None:
        description = self._description
        for state in reduce_index(description):
            description.is_reduced = True
            description.notes.append(f"The equations restrict {state.name}, so it is solved for and not integrated.")
            if Where.START in state.pinned:
                gap = difference(Ref(state, Where.START), state.pinned[Where.START])
                description.requirements.append(
                    requirement(description, f"the initial value of {state.name}", gap, None, True)
                )

    def _finish(self, spent: set[Ref]) -> None:
        description = self._description
        held = [ref.quantity for ref in references(equation.residual for equation in description.equations)]
        for quantity in held:
            if quantity.refusal:
                raise ModelError(quantity.refusal)
        # At the first point, a value for what no equation holds there only fills a gap.
        alive = {ref.quantity for ref in references(equation.residual for equation in self._constraints.from_start)}
        alive -= {quantity for quantity, family in self.catalogue.sources.items() if family.coordinates}
        alive |= open_inputs(description, ())
        for equation in (own for own in description.equations if own.axis is None and not own.is_last_resort):
            free = [ref for ref in references([equation.residual]) if ref.quantity.role in (Role.FREE, Role.DERIVATIVE)]
            is_filler = (
                len(free) == 1 and free[0].where is Where.START and (free[0].quantity not in alive or free[0] in spent)
            )
            if not is_filler:
                equation.check = requirement(description, equation.name, equation.residual, None, True)
        times = [own for own in self._of_type(pyo.Set) if own.local_name.strip("_") == "time"]
        description.is_steady_flowsheet = any(list(own) == [0] for own in times)
        description.meshes = [own.name for key, own in self._families.meshes.items() if key not in self._families.lines]
        description.notes[:0] = self._notes()
        for lines in self._families.lines.values():
            if borders := sorted(lines.borders - {lines.first, lines.last}):
                warnings.warn(
                    f"A rule changes at {lines.set.name} = {listing(f'{x:g}' for x in borders)}, which one polynomial "
                    "over the set may miss or blur unnoticed. Discretise that set first, with points there.",
                    stacklevel=5,
                )
        used = {quantity.name for quantity in held} | {equation.name for equation in description.equations}
        if thin := [name for name in self._follower.thin if name in used]:
            warnings.warn(
                f"No rule gives {listing(thin, 3)} between the points of the set, so polyopt takes what it is at those "
                "points to hold all along. If it changes with time in between, discretise the model first.",
                stacklevel=5,
            )

    def _notes(self) -> Iterator[str]:
        families, constraints = self._families, self._constraints
        for key, mesh in families.meshes.items():
            own = f"its own {len(mesh)} points"
            points = (
                f"{len(families.lines[key].nodes)} points of orthogonal collocation" if key in families.lines else own
            )
            instead = ", in place of its own" if key in families.lines and is_discretised(mesh) else ""
            yield f"{mesh.name} is a mesh, with {points}{instead}."
        if replaced := [axis.name for axis, own in families.sets.items() if is_discretised(own)]:
            yield f"The model's discretisation of {listing(replaced)} gives way to polyopt's."
        if self._follower.from_members:
            yield f"Read from their members, as no rule gives them: {listing(self._follower.from_members)}."
        for quantity in constraints.ties:
            if quantity.role is Role.FREE:
                yield f"The Constraints that tie the points of {quantity.name} give way to the stages of its Control."
        if others := [
            s.name
            for s in self._of_type(pyo.Suffix)
            if s.local_name not in ("var_input", "scaling_factor", "abscissa") and s
        ]:
            yield f"These Suffixes change no equation: {listing(others)}."
