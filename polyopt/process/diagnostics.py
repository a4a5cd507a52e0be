"""Explain a structurally singular system through IDAES, in the user's names."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo

from polyopt.errors import ModelError, listing
from polyopt.process.graph import Axis, Ref, Role, Where
from polyopt.process.structure import Incidence


def explain_singular(
    equations: Sequence[str], unknowns: Sequence[Ref], incidence: Incidence, axis: Axis | None = None
) -> ModelError:
    """Describe the equations along `axis` or, without one, the scalar equations and boundary conditions."""
    loose, few, crowded, surplus = _partition(incidence, len(unknowns))
    scope = f"The equations along {axis.name}" if axis else "The model's scalar equations and boundary conditions"
    lines = [f"{scope} are structurally singular: {len(equations)} for {len(unknowns)} unknowns."]
    if loose:
        held = f"only {listing(equations[i] for i in few)}" if few else "no equation"
        lines.append(f"Under-specified: {listing(str(unknowns[i]) for i in loose)}, with {held} to determine them.")
    if surplus:
        free = f"only {listing(str(unknowns[i]) for i in crowded)}" if crowded else "no unknown"
        lines.append(f"Over-specified: {listing(equations[i] for i in surplus)}, with {free} to solve for.")
    if axis and loose and surplus and any(ref.quantity.role is Role.DERIVATIVE for ref in unknowns):
        lines.append(
            "This is a high-index DAE (index 2 or more): an algebraic equation restricts the states. "
            "Replace it by its derivative, or use it to eliminate a state."
        )
    elif surplus:
        lines.append("Remove an equation, unfix a variable, or drop a condition on a value that the model determines.")
    elif any(unknowns[i].where is Where.START for i in loose):
        lines.append("Give each state an initial value: fix it at the first point, or name it in `conditions`.")
    else:
        lines.append("Add an equation, fix a variable, or give its value in `conditions`.")
    return ModelError("\n".join(lines))


def _partition(incidence: Incidence, unknowns: int) -> list[list[int]]:
    """Under-constrained variables and equations, then over-constrained ones (Dulmage-Mendelsohn)."""
    # IDAES takes over a second to import, so only a faulty model pays for it.
    from idaes.core.util import DiagnosticsToolbox

    # The diagnostics are structural, so a sum of its unknowns stands for each equation.
    model = pyo.ConcreteModel()
    model.unknown = pyo.Var(range(unknowns), initialize=1.0)
    used = [row for row, held in enumerate(incidence) if held]
    model.equation = pyo.Constraint(used, rule=lambda m, row: sum(m.unknown[j] for j in incidence[row]) == 0)
    groups: Any = DiagnosticsToolbox(model).get_dulmage_mendelsohn_partition() if used else [[]] * 4
    parts = [[member.index() for block in group for member in block] for group in groups]
    parts[0] += set(range(unknowns)).difference(*incidence)
    parts[3] += [row for row, held in enumerate(incidence) if not held]
    return [sorted(part) for part in parts]
