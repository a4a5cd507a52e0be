"""Explain a structurally singular system in the user's names."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from polyopt.errors import ModelError, counted, listing
from polyopt.process.graph import Axis, Description, Op, Quantity, Ref, Role, Where, references_of_each
from polyopt.process.structure import Incidence, partition


def explain_singular(
    equations: Sequence[str],
    unknowns: Sequence[Ref],
    incidence: Incidence,
    axis: Axis | None = None,
    description: Description | None = None,
) -> ModelError:
    """Describe the equations along `axis` or, without one, the scalar equations and boundary conditions."""
    loose, few, crowded, surplus = partition(incidence, len(unknowns))
    likely = open_inputs(description, ()) if description else set()
    loose.sort(key=lambda i: unknowns[i].quantity not in likely)
    scope = f"The equations along {axis.name}" if axis else "The model's scalar equations and boundary conditions"
    lines = [f"{scope} are structurally singular: {len(equations)} for {counted(len(unknowns), 'unknown')}."]
    if loose:
        held = f"only {listing(equations[i] for i in few)}" if few else "no equation"
        lines.append(f"Under-specified: {listing(str(unknowns[i]) for i in loose)}, with {held} to determine them.")
    if surplus:
        free = f"only {listing(str(unknowns[i]) for i in crowded)}" if crowded else "no unknown"
        lines.append(f"Over-specified: {listing(equations[i] for i in surplus)}, with {free} to solve for.")
    if axis and loose and surplus and any(ref.quantity.role is Role.DERIVATIVE for ref in unknowns):
        lines.append(
            "This is a high-index DAE that polyopt cannot reduce: an algebraic equation restricts the states. "
            "Replace it by its derivative, or use it to eliminate a state."
        )
    elif surplus:
        lines.append("Remove an equation, unfix a variable, or drop a condition on a value that the model determines.")
    elif any(unknowns[i].where is Where.START for i in loose):
        lines.append("Give each state an initial value: fix it at the first point, or name it in `conditions`.")
    else:
        lines.append("Add an equation, fix a variable, or give its value in `conditions`.")
    if ends := [q.name for i in loose if len((q := unknowns[i].quantity).pinned) == 2 and q in likely]:
        lines.append(
            f"{listing(ends)} is fixed only at the ends of the set. Fix an input after discretising, not before."
        )
    if description and description.meshes:
        lines.append(
            f"Differences along {listing(description.meshes)} may give a derivative at an end no equation. To let "
            "polyopt choose that mesh, give po.Process `points`."
        )
    return ModelError("\n".join(lines))


def open_inputs(description: Description, given: Collection[Quantity]) -> set[Quantity]:
    equations = [equation for equation in description.equations if equation.axis and equation.default_of not in given]
    numbers: dict[Quantity, int] = {}
    incidence = [
        [
            numbers.setdefault(q, len(numbers))
            for q, where in held
            if q.axis
            and where is Where.HERE
            and q.role in (Role.FREE, Role.DERIVATIVE)
            and not q.derivative
            and q not in given
        ]
        for held in references_of_each(equation.residual for equation in equations)
    ]
    quantities = list(numbers)
    sides = [e.residual.args for e in equations if isinstance(e.residual, Op) and e.residual.name == "minus"]
    defined = {left.quantity for left, _ in sides if isinstance(left, Ref)}
    loose = {quantities[j] for j in partition(incidence, len(numbers))[0]} if numbers else set()
    return {quantity for quantity in loose - defined if quantity.role is Role.FREE}
