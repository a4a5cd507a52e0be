"""Say how a model was read."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable

from polyopt.errors import ModelError, counted, listing
from polyopt.process.graph import Description, Quantity, Role, references
from polyopt.process.system import System


def kind_of(quantity: Quantity) -> str:
    if quantity.role is Role.FIXED:
        return "input" if quantity.axis else "constant"
    if quantity.role is Role.FREE:
        return "state" if quantity.derivative else "input" if quantity.has_default else "algebraic"
    return quantity.role.value


def census(kinds: Iterable[str]) -> str:
    """As in "25 constants, 1 state"."""
    nouns = Counter("algebraic variable" if kind == "algebraic" else kind for kind in kinds if kind != "derivative")
    return ", ".join(counted(count, noun) for noun, count in nouns.most_common())


def summarise(name: str, description: Description, system: Callable[[], System]) -> str:
    name = "The model" if name == "unknown" else name
    runs = [f"{axis.name} from {axis.first:g} to {axis.last:g}" for axis in description.axes]
    along = sum(equation.axis is not None for equation in description.equations)
    lines = [f"{name} runs along {listing(runs)}." if runs else f"{name} is algebraic."]
    lines.append(
        f"Equations: {f'{along} along the run, and ' if runs else ''}{len(description.equations) - along} single."
    )
    held = {ref.quantity for ref in references(equation.residual for equation in description.equations)}
    held |= {quantity.state for quantity in held if quantity.state}
    public = [q for q in description.quantities if not q.is_hidden and not q.name.startswith("_")]
    groups: dict[str, list[str]] = defaultdict(list)
    for quantity in public:
        is_idle = quantity.role in (Role.FREE, Role.DERIVATIVE) and quantity not in held and not quantity.has_default
        groups["idle" if is_idle else "refused" if quantity.refusal else kind_of(quantity)].append(quantity.name)
    groups["profile"] = [quantity.name for quantity in public if quantity.profile or quantity.has_default]
    groups["objective"] = [f"{'minimise' if s > 0 else 'maximise'} {q.name}" for q, s in description.objectives.items()]
    groups["requirement"] = [requirement.name for requirement in description.requirements]
    problem = []
    try:
        sorted_system = system()
        groups["requirement"] = [requirement.name for requirement in sorted_system.requirements]
        used = {*sorted_system.boundary_equations, *sorted_system.surplus}
        groups["unneeded"] = [e.name for e in description.equations if not (e.axis or e in used or e.is_last_resort)]
        groups["assigned"] = [e.name for e in sorted_system.boundary_equations if e.is_last_resort]
    except ModelError as error:
        problem = ["As it stands it needs `conditions` or `controls`.", str(error)]
    for group, title in _TITLES.items():
        if groups[group]:
            lines.append(f"{title} ({len(groups[group])}): {listing(dict.fromkeys(groups[group]))}.")
    doubts = [
        quantity.refusal or quantity.doubt for quantity in description.quantities if quantity.refusal or quantity.doubt
    ]
    return "\n".join([*lines, *description.notes, *doubts[:8], *problem])


_TITLES = {
    "state": "States",
    "algebraic": "Algebraic variables",
    "input": "Inputs",
    "profile": "Inputs that the model varies",
    "constant": "Constants",
    "expression": "Expressions",
    "idle": "Variables in no equation",
    "refused": "Refused if anything needs them",
    "assigned": "Taken as initial conditions",
    "unneeded": "Conditions at the first point that are not needed",
    "objective": "Objective",
    "requirement": "Imposed by po.optimize, and checked by other tasks",
}
