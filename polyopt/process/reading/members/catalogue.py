"""Give each family of Var, Param or Expression members its Quantity."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.dae import DerivativeVar

from polyopt.process.graph import Axis, Description, Node, Op, Quantity, Ref, Role, Where, combination
from polyopt.process.reading.members.families import RUNNING, Families, Family, described, name_of, with_point
from polyopt.process.reading.members.sets import is_discretised
from polyopt.process.reading.members.template import call
from polyopt.process.reading.members.translate import Translator, Unsupported
from polyopt.process.reading.pyomo_internals import rule_of


class Entry(NamedTuple):
    """What a Var says at one point."""

    fixed: bool
    value: float | None
    lower: float
    upper: float


class Catalogue:
    """
    Attributes:
        entries: Of each Var, by point.
        translate: For expressions in which a point means just that point.
    """

    def __init__(self, families: Families, description: Description) -> None:
        self.families, self.description = families, description
        self.sources: dict[Quantity, Family] = {}
        self.entries: dict[Quantity, dict[Any, Entry]] = {}
        self.translate = Translator(self.ref)
        self._quantities: dict[Family, Quantity] = {}
        self._located: dict[int, tuple[Any, Quantity, Any]] = {}  # holding an item keeps its id taken
        self._samples: dict[tuple[Quantity, float], Quantity] = {}

    def locate(self, item: Any) -> tuple[Quantity, Any]:
        if id(item) not in self._located:
            family, point = self.families.locate(item)
            self._located[id(item)] = item, self.quantity(family), point
        return self._located[id(item)][1:]

    def ref(self, item: Any) -> Ref:
        return self.at(*self.locate(item))

    def at(self, quantity: Quantity, point: Any) -> Ref:
        axis = quantity.axis
        if axis is None or point == RUNNING:
            return Ref(quantity)
        if point in (axis.first, axis.last):
            return Ref(quantity, Where.START if point == axis.first else Where.END)
        if (quantity, point) not in self._samples:
            name = f"{quantity.name} at {axis.local_name} = {point:g}"
            self._samples[quantity, point] = sample = Quantity(name, Role.SAMPLE, sample=(quantity, float(point)))
            self.description.unlisted.append(sample)
        return Ref(self._samples[quantity, point])

    def translate_at(self, axis: Axis, here: float) -> Translator:
        """For a member at the point `here`, which stands for every point."""

        def ref(item: Any) -> Ref:
            quantity, point = self.locate(item)
            return self.at(quantity, RUNNING if quantity.axis is axis and point == here else point)

        return Translator(ref)

    def hidden(self, name: str, role: Role, axis: Axis | None, **more: Any) -> Quantity:
        self.description.quantities.append(
            quantity := Quantity(name, role, axis, path=((name, ()),), is_hidden=True, **more)
        )
        return quantity

    def constant(self, quantity: Quantity, point: Any, value: float | None) -> Quantity:
        """For one member of a family, under that member's name."""
        family = self.sources[quantity]
        *above, (name, index) = family.path
        if family.slot is not None:
            name = name_of((*above, (name, with_point(index, family.slot, point))))
        else:
            name = self.families.name_of_member(family.members[point])
        constant = Quantity(name, Role.FIXED, value=value, unit=quantity.unit, scale=quantity.scale)
        self.description.quantities.append(constant)
        return constant

    def quantity(self, family: Family) -> Quantity:
        if family not in self._quantities:
            component = family.component
            if not isinstance(component, pyo.Var | pyo.Param | pyo.Expression | pyo.Objective):
                raise Unsupported(f"it refers to {family.name}, which is no Var, Param or Expression")
            quantity = described(family, Role.FIXED if isinstance(component, pyo.Param) else Role.EXPRESSION)
            self._quantities[family], self.sources[quantity] = quantity, family
            self.description.quantities.append(quantity)
            quantity.abscissa = _from_suffix("abscissa", list(family.members.values()))
            if isinstance(component, pyo.Var):
                self._read_variable(quantity, family)
        return self._quantities[family]

    def _read_variable(self, quantity: Quantity, family: Family) -> None:
        component, members = family.component, (family.models[0] if family.models else family).members
        entries = self._like_its_models(quantity, family) if family.models else _entries(family)
        self.entries[quantity], values = entries, list(entries.values())
        is_dense = family.axis and is_discretised(self.families.sets[family.axis])
        inner = values[1:-1] if is_dense and len(values) > 2 else values
        quantity.lower, quantity.upper = min(e.lower for e in inner), max(e.upper for e in inner)
        if (
            family.coordinates
            and quantity.lower == 0
            and _is_field(component)
            and not isinstance(component, DerivativeVar)
        ):  # a polynomial may dip below
            entries |= {point: entry._replace(lower=-math.inf) for point, entry in entries.items() if not entry.lower}
            quantity.lower = -math.inf
        factor = _from_suffix("scaling_factor", list(members.values()))
        quantity.scale = 1 / abs(factor) if factor else None
        quantity.role = Role.FIXED if all(entry.fixed for entry in values) else Role.FREE
        quantity.value = next((entry.value for entry in values if entry.value is not None), None)
        if quantity.role is Role.FREE and not all(member.is_continuous() for member in members.values()):
            quantity.refusal = f"{quantity.name} is a free integer variable. Fix it, or make it real."
        if quantity.axis:
            ends = {Where.START: entries.get(quantity.axis.first), Where.END: entries.get(quantity.axis.last)}
            quantity.pinned = {w: e.value for w, e in ends.items() if e and e.fixed and e.value is not None}
            quantity.pinned = {} if quantity.role is Role.FIXED and len(entries) > 2 else quantity.pinned
        if isinstance(component, DerivativeVar):
            self._read_derivative(quantity, family)
        if not family.is_on_mesh and quantity.role in (Role.FREE, Role.DERIVATIVE):
            lines = next(i for i in family.coordinates if i not in i.lines.nodes)
            self._interpolate(quantity, family, lines, 0)
        elif not family.is_on_mesh and quantity.role is Role.FIXED and _is_field(component):
            quantity.role, quantity.refusal = Role.FREE, f"{quantity.name} is fixed at an inner point. Unfix it."

    def _interpolate(self, quantity: Quantity, field: Family, coordinate: Any, order: int) -> None:
        nodes: list[Node] = [Ref(self.quantity(own)) for own in self.families.along(field, coordinate.lines)]
        quantity.role, quantity.state = Role.EXPRESSION, None
        quantity.body = combination(coordinate.lines.weights(coordinate, order), nodes)

    def _read_derivative(self, quantity: Quantity, family: Family) -> None:
        component, families = family.component, self.families
        sets = component.get_continuousset_list()
        if len(set(map(id, sets))) > 1:
            quantity.refusal = f"{quantity.family} is a mixed derivative. Give its inner derivative a Var of its own."
        if id(sets[0]) in families.meshes and id(sets[0]) not in families.lines:
            return  # the model's own discretisation gives its equations
        field = self.differentiated(family)
        if id(sets[0]) in families.lines:
            self._interpolate(quantity, field, next(i for i in family.coordinates if i.lines.set is sets[0]), len(sets))
            quantity.is_hidden = True
            return
        quantity.role, quantity.state = Role.DERIVATIVE, self.quantity(field)

    def differentiated(self, derivative: Family) -> Family:
        """The family of which this is the derivative."""
        model = derivative.models[0] if derivative.models else derivative
        member = next(iter(model.members.values()))
        variable = member.parent_component().get_state_var()
        field, _ = self.families.locate(variable[member.index()])
        for coordinate in derivative.coordinates:
            field = self.families.moved(field, coordinate)
        return field

    def _like_its_models(self, quantity: Quantity, family: Family) -> dict[Any, Entry]:
        """Where a field is fixed for all time it has a boundary condition, which says nothing of the rest."""
        tables = {model: _entries(model) for model in family.models}
        if _is_field(family.component) and not any(i.is_end for i in family.coordinates):
            free = {model: own for model, own in tables.items() if not all(e.fixed for e in own.values())}
            tables = free or {m: {p: e._replace(fixed=False) for p, e in own.items()} for m, own in tables.items()}
        merged = {}
        for point in next(iter(tables.values())):
            entries = [own[point] for own in tables.values()]
            value, fixed = entries[0].value, all(entry.fixed for entry in entries)
            if fixed and (len({entry.value for entry in entries}) > 1 or _has_rule(family)):
                value = _from_rule(family, point, {model: own[point].value for model, own in tables.items()})
                if value is None:
                    quantity.refusal = (
                        f"{quantity.family} is fixed at values that differ along "
                        f"{family.coordinates[0].lines.set.name}, and nothing gives those between. State them by a "
                        "Constraint, or discretise that set first."
                    )
            merged[point] = Entry(fixed, value, min(e.lower for e in entries), max(e.upper for e in entries))
        return merged


def _entries(family: Family) -> dict[Any, Entry]:
    entries = {}
    for point, member in family.members.items():
        lower, upper = member.bounds
        value = None if member.value is None else float(member.value)
        entries[point] = Entry(
            member.fixed,
            value,
            -math.inf if lower is None else float(lower),
            math.inf if upper is None else float(upper),
        )
    return dict(sorted(entries.items())) if family.axis else entries


def _is_field(variable: Any) -> bool:
    return isinstance(variable, DerivativeVar) or any(
        derivative.get_state_var() is variable
        for derivative in variable.parent_block().component_objects(descend_into=False)
        if isinstance(derivative, DerivativeVar)
    )


def _has_rule(family: Family) -> bool:
    return (rule := rule_of(family.component)) is not None and not rule.constant()


def _from_rule(family: Family, point: Any, known: dict[Family, float | None]) -> float | None:
    """What its Var's `initialize` gives, if that explains the `known` values; else the one value that they share."""

    def given(own: Family) -> float | None:
        rule = own.at(rule_of(own.component))
        try:
            return None if rule is None else float(pyo.value(call(rule, point)))
        except Exception:
            return None

    if all(value is not None and given(model) == value for model, value in known.items()):
        return given(family)
    return next(iter(known.values())) if len(set(known.values())) == 1 else None


def _from_suffix(name: str, members: list[Any]) -> float | None:
    for member in members[:-3:-1] + members[:1]:
        block = member.parent_block() if hasattr(member, "parent_block") else None
        while block is not None:
            suffix = block.component(name)
            value = (
                suffix.get(member, suffix.get(member.parent_component())) if isinstance(suffix, pyo.Suffix) else None
            )
            if value is not None:
                return float(value)
            block = block.parent_block()
    return None


def difference(left: Node, right: Node) -> Node:
    return Op("minus", (left, right))
