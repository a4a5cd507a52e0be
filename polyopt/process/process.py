"""The compiled model that every task takes."""

from __future__ import annotations

import contextlib
import itertools
import math
import pickle
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import pandas as pd

from polyopt.arrays import whole_number
from polyopt.errors import InputError, listing, suggest
from polyopt.process.diagnostics import open_inputs
from polyopt.process.graph import Axis, Description, Quantity, Role, Unchanging, Where, references, references_of_each
from polyopt.process.reading.reader import read
from polyopt.process.summary import census, kind_of, summarise
from polyopt.process.symbols import Symbols
from polyopt.process.system import System
from polyopt.runtime.cache import remembered
from polyopt.runtime.memory import rare_collections

Value = TypeVar("Value")


class Process(Unchanging):
    """A Pyomo model or block, discretised or not, compiled for every task.

    The block is read once and never modified; later changes to it do not reach the Process.

    Args:
        model: A constructed Pyomo model or block. Every task takes and gives values in its units.
        along: The ContinuousSets along which it runs; any other is a mesh, for the method of lines. By default each set
            runs, but of two that index one component only the one that looks like time. With `[]` the model is taken
            as the algebraic system that it is on its meshes.
        points: How many points polyopt gives each mesh. By default a discretised set keeps its own, if its differences
            can express the model, and others get 17.

    Attributes:
        model: The block that was read. A pickled Process does all its tasks, but keeps only the block's name.

    Raises:
        ModelError: If a component cannot be used; the message names it.
        InputError: If `along` or `points` is wrong.

    Examples:
        >>> from pyomo.dae import ContinuousSet, DerivativeVar
        >>> m = pyo.ConcreteModel("decay")
        >>> m.t, m.k = ContinuousSet(bounds=(0, 1)), pyo.Param(initialize=2.0, mutable=True)
        >>> m.x = pyo.Var(m.t)
        >>> m.dx = DerivativeVar(m.x)
        >>> m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.k * m.x[t])
        >>> po.Process(m).variables["kind"].to_dict()
        {'k': 'constant', 'x': 'state', 'dx': 'derivative'}
    """

    def __init__(self, model: Any, *, along: str | Sequence[str] | None = None, points: int | None = None) -> None:
        self.model = model
        names = None if along is None else [along] if isinstance(along, str) else list(along)
        points = None if points is None else whole_number(points, "points", least=4, most=10_000)
        with rare_collections():  # compiling makes many small objects and no garbage; collections would double the time
            self._index(read(model, names, points))

    @classmethod
    def _remembered(cls, model: Any, recipe: bytes) -> Process:
        """For a built-in model, which its `recipe` determines. No key would cover what a user's rules may read."""
        process = cls.__new__(cls)
        process.model = model
        with rare_collections():
            process._index(remembered(recipe, lambda: read(model)))
        return process

    def _index(self, description: Description) -> None:
        self._description = description
        self._axes = self._description.axes
        self._symbols = Symbols()
        self._open: dict[frozenset[Quantity], set[Quantity]] = {}
        self._systems: dict[tuple[frozenset[Quantity], frozenset[Quantity]], System] = {}
        ordered = sorted(self._axes, key=lambda axis: axis.first)
        # Zones laid end to end share one coordinate, so a position tells which zone a short name means.
        self._is_chain = all(a.last <= b.first + 1e-9 * abs(b.last) for a, b in itertools.pairwise(ordered))
        self._exact: dict[str, Quantity] = {}
        self._groups: dict[str, list[Quantity]] = defaultdict(list)
        self._short: dict[str, list[Quantity]] = defaultdict(list)
        for quantity in self._description.quantities:
            self._exact[_plain(quantity.name)] = quantity
            if quantity.family and quantity.family != quantity.name:
                self._groups[_plain(quantity.family)].append(quantity)
            if quantity.short_name != quantity.name:
                self._short[_plain(quantity.short_name)].append(quantity)
        self._aliases = {_plain(name): members for name, members in description.aliases.items()}
        # IDAES indexes a steady model by the one time 0, which a name may leave out.
        named = {**self._aliases, **{name: [quantity] for name, quantity in self._exact.items()}, **self._groups}
        for name, members in named.items():
            if description.is_steady_flowsheet and "[0" in name:
                self._aliases.setdefault(_without_time(name), members)

    def __getstate__(self) -> tuple[Any, ...]:
        return self._description, LeftBehind(self.model)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        description, self.model = state
        self._index(description)

    @cached_property
    def _used(self) -> set[Quantity]:
        description = self._description
        graphs = [equation.residual for equation in description.equations]
        graphs += [
            body
            for q in description.quantities + description.unlisted
            for body in (q.body, q.body_at_start)
            if body is not None
        ]
        held = {ref.quantity for ref in references(graphs, descend=False)}
        return held | {quantity.state for quantity in held if quantity.state}

    def __repr__(self) -> str:
        return f"Process({self.model.name}: {census(self.variables['kind'])})"

    @property
    def variables(self) -> pd.DataFrame:
        """Every name of the model, with its kind, value, unit and meaning."""
        rows = {q.name: (kind_of(q), _default(q), q.unit, q.doc) for q in self._description.quantities if is_public(q)}
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["kind", "value", "unit", "description"])
        return table.rename_axis("name")

    def summary(self) -> str:
        """How the model was read: its sets, what it holds, what it leaves open, and each choice that polyopt made."""
        return summarise(self.model.name, self._description, self._system)

    def _system(self, given: Iterable[Quantity] = (), solved: Iterable[Quantity] = ()) -> System:
        """The equations sorted for a task that sets `given`."""
        changing = (q for q in given if q.role is Role.FREE and not (q.initial and Where.START in q.pinned))
        key = (frozenset(changing), frozenset(solved))
        if key not in self._systems:
            with rare_collections():
                self._systems.setdefault(key, System(self._description, self._symbols, *key, self._system))
        return self._systems[key]

    def _open_inputs(self, given: Iterable[Quantity]) -> set[Quantity]:
        """Free Vars along an axis that the equations leave open, and of which none gives a formula."""
        known = frozenset(quantity for quantity in given if quantity.role is Role.FREE and not quantity.derivative)
        if known not in self._open:
            self._open[known] = open_inputs(self._description, known)
        return self._open[known]

    def _matches(self, name: object) -> list[Quantity]:
        """The one quantity with this name, or all members of an indexed component, or of a short name."""
        plain = _plain(name)
        if plain in self._exact:
            return [self._exact[plain]]
        return self._groups.get(plain) or self._short.get(plain) or self._aliases.get(plain) or []

    def _find(self, name: object, context: str) -> list[Quantity]:
        found = self._matches(name)
        if found:
            return found
        if _plain(name).split("[")[0] in self._description.immutable:
            raise InputError(
                f"{context}: {name!r} is an immutable Param, which Pyomo has folded into the equations. "
                "Declare it with mutable=True."
            )
        public = [q for q in self._description.quantities if is_public(q)]
        names = [axis.local_name for axis in self._axes]
        names += [label for q in public for label in (q.name, q.short_name, q.family or q.name)]
        names += self._description.aliases
        raise InputError(f"{context}: the model has nothing named {name!r}. {suggest(name, names)}")

    def _one(self, name: object, context: str) -> Quantity:
        members = self._find(name, context)
        if len(members) > 1:
            raise InputError(f"{context}: {name!r} could mean {listing(q.name for q in members)}. Name one of them.")
        return members[0]

    def _outputs(self, name: object, context: str) -> list[Quantity]:
        """As `_find`, but the continuous set's name means the position."""
        named = [axis.position for axis in self._axes if _plain(name) in (axis.name, axis.local_name)]
        return named or self._find(name, context)

    def _expand(self, named: Mapping[str, Value], context: str, sets: bool = False) -> dict[Quantity, Value]:
        """Give each quantity its value. A member's own entry outranks that of its whole component.

        If the value `sets` it, the name of an inlet means the constant or initial value there.
        """
        found = [
            ([q.setter or q if sets else q for q in self._find(name, context)], value) for name, value in named.items()
        ]
        expanded = {quantity: value for members, value in found for quantity in members}
        expanded.update({members[0]: value for members, value in found if len(members) == 1})
        return expanded

    def _label(self, quantity: Quantity) -> str:
        """A quantity's column: its short name, if a position tells the zones apart."""
        unique = self._is_chain and _plain(quantity.short_name) not in self._exact
        numbered = len(self._axes) > 1 or any("[" in axis.name for axis in self._axes)
        return quantity.short_name if unique and numbered else quantity.name

    def _meanings(self, names: Iterable[Any]) -> dict[str, tuple[str, str]]:
        """The unit and the `doc` of those names that the model has, its continuous set's among them."""
        axes = {axis.local_name: [axis.position] for axis in self._axes}
        return {name: (q.unit, q.doc) for name in names for q in (axes.get(name) or self._matches(name))[:1]}

    def _axis_at(self, position: float, among: Iterable[Axis]) -> Axis | None:
        """The zone that holds a position. A junction belongs to the zone before it."""
        for axis in sorted(among, key=lambda axis: axis.first):
            slack = 1e-9 * (axis.last - axis.first)
            if axis.first - slack <= position <= axis.last + slack:
                return axis
        return None

    def _incidence(self) -> list[set[Quantity]]:
        return [
            {ref.quantity for ref in own} for own in references_of_each(e.residual for e in self._description.equations)
        ]


def require_process(process: object) -> Process:
    if not isinstance(process, Process):
        raise InputError(f"Expected a Process, but got {type(process).__name__}. Wrap a Pyomo model in po.Process.")
    return process


def at_outlet(members: list[Quantity]) -> list[Quantity]:
    """Of one variable in a chain of zones, the last zone's."""
    if len({quantity.axis for quantity in members}) == len(members) > 1:
        return [max(members, key=lambda quantity: quantity.axis.last if quantity.axis else -math.inf)]
    return members


def is_public(quantity: Quantity) -> bool:
    """Components whose name starts with an underscore stay out of listings."""
    return not quantity.is_hidden and not (quantity.path and quantity.path[-1][0].startswith("_"))


def _plain(name: object) -> str:
    """Without blanks and quotes, and with whole numbers in an index written as such."""
    return re.sub(r"(?<=\d)\.0(?=[,\]])", "", re.sub(r"""[\s'"]""", "", str(name)))


def _without_time(plain: str) -> str:
    return re.sub(r"\[0\](?!.*\[0[,\]])|(?<=\[)0,(?!.*\[0[,\]])", "", plain)


def _default(quantity: Quantity) -> float | None:
    if quantity.initial:
        return quantity.initial.value
    return quantity.value if quantity.role is Role.FIXED else None


class LeftBehind:
    """Stands for a Pyomo block, whose rules pickle cannot carry. It keeps the name, and what polyopt put on it."""

    def __init__(self, block: Any) -> None:
        self.name: str = block.name
        for name, value in vars(block).items():
            if type(value).__module__.startswith("polyopt."):
                with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):  # it may hold lambdas too
                    pickle.dumps(value)
                    setattr(self, name, value)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"A Process that was pickled has left its Pyomo block behind, so its model has no {name!r}. "
            "Use the original Process, or build the block again."
        )
