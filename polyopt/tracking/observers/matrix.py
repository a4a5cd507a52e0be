"""The observability matrix of an observer's structure, from Lie derivatives of the compiled model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from polyopt.arrays import Floats, whole_number
from polyopt.errors import InputError, listing, suggest
from polyopt.process.lie import Flow
from polyopt.process.symbols import Formula, column
from polyopt.tracking.corrections import places
from polyopt.tracking.dynamics import Dynamics, grown
from polyopt.tracking.interfaces import Model

# The observability index of each output, and the states or constants that these outputs correct.
Pairing: TypeAlias = tuple[Mapping[str, int], Sequence[str]]
Structure: TypeAlias = Pairing | Sequence[Pairing]

SINGULAR = 1e12  # a scaled condition number beyond which rounding decides the inverse


def read_structure(structure: Any, context: str) -> list[Pairing]:
    def is_block(block: Any) -> bool:
        indices, names = block if isinstance(block, tuple | list) and len(block) == 2 else (None, None)
        return isinstance(indices, Mapping) and bool(indices) and isinstance(names, Iterable)

    blocks = [structure] if is_block(structure) else structure
    if not isinstance(blocks, tuple | list) or not blocks or not all(map(is_block, blocks)):
        raise InputError(
            f"{context} must be a pair such as ({{'T': 2}}, ['T', 'Cm']), of the outputs' observability indices and "
            f"the variables that they correct, or a list of such pairs; but is {structure!r}."
        )
    return [(indices, [names] if isinstance(names, str) else list(names)) for indices, names in blocks]


class ObservabilityMatrix:
    """G: the derivatives of each block's outputs, and of their Lie derivatives, in that block's variables.

    Attributes:
        outputs: For each row, which of the model's outputs it comes from; `orders` likewise.
        columns: Which of the tracked variables each column is.
    """

    def __init__(self, model: Model, blocks: Sequence[Pairing], context: str) -> None:
        if not isinstance(model, Dynamics) or model.zone is None:
            raise InputError(f"{context}: Lie derivatives need a model in continuous time. Use po.EKF or po.MHE.")
        rows, owners = [], []
        for number, (indices, names) in enumerate(blocks):
            for name, index in indices.items():
                if name not in model.output_names:
                    raise InputError(f"{context}: {name!r} has no sigma. {suggest(name, model.output_names)}")
                orders = range(whole_number(index, f"{context}: the index of {name!r}", most=1_000))
                rows += [(model.output_names.index(name), order) for order in orders]
            count = len(places(names, model.names, context))
            if sum(indices.values()) != count:
                raise InputError(
                    f"{context}: the indices of {listing(indices)} add up to {sum(indices.values())}, but must add up "
                    f"to {count}, as they correct {listing(names)}."
                )
            owners += [number] * count
        self.model = model
        self.columns = places([name for _, names in blocks for name in names], model.names, context)
        self.outputs, self.orders = np.array(rows).T
        self._same_block = np.equal.outer(owners, owners)
        self._map = _rows_of(model, rows)

    def at(self, arguments: Floats) -> Floats:
        return np.where(self._same_block, self.model.slopes(self._map, arguments)[:, self.columns], 0.0)

    def _sizes(self, x: Floats) -> Floats:
        return grown(self.model.scale, x)[self.columns]

    def _scaled(self, matrix: Floats, x: Floats) -> tuple[Floats, Floats]:
        """With columns in the variables' typical sizes near x, and rows of length 1; and the rows' former lengths."""
        scaled = matrix * self._sizes(x)
        lengths = np.linalg.norm(scaled, axis=1).clip(min=1e-300)
        return scaled / lengths[:, None], lengths

    def scaled_condition(self, matrix: Floats, x: Floats) -> float:
        """Unlike the plain condition number it does not depend on units. Infinite if the matrix is singular."""
        values = np.linalg.svd(self._scaled(matrix, x)[0], compute_uv=False)
        return values[0] / values[-1] if values[-1] * SINGULAR > values[0] else np.inf

    def unseen(self, matrix: Floats, x: Floats) -> list[str]:
        """The variables that make up the changes which a singular matrix does not see."""
        _, values, directions = np.linalg.svd(self._scaled(matrix, x)[0])
        shares = np.linalg.norm(directions[values * SINGULAR <= values[0]], axis=0)
        return [self.model.names[i] for i in self.columns[shares > 1e-6]]

    def inverse(self, matrix: Floats, x: Floats) -> Floats:
        scaled, lengths = self._scaled(matrix, x)
        return self._sizes(x)[:, None] * np.linalg.inv(scaled) / lengths


def _rows_of(model: Dynamics, rows: Sequence[tuple[int, int]]) -> Formula:
    """Each (output, order) as a formula of the model's arguments. The inputs count as constant."""
    arguments = ca.SX.sym("a", model.rates.arity)
    rates, seen = model.rates.function(arguments), model.outputs.function(arguments)
    flow = Flow(arguments, rates[: len(model.names)], model.balances.function(arguments))
    entries: list[Any] = []
    for output, order in rows:
        entries.append(flow.derivative(entries[-1]) if order else seen[output])
    return Formula((), ca.Function("formula", [arguments], [ca.densify(column(entries))]))


def precondition(matrix: Floats, inverse: Floats) -> Floats | None:
    """L G^-1 U, with the incomplete factors that keep G's zeros and order. None if a pivot is zero."""
    factors = matrix.copy()
    for k in range(len(matrix)):
        if not factors[k, k]:
            return None
        rest = slice(k + 1, None)
        factors[rest, k] /= factors[k, k]
        factors[rest, rest] -= np.where(matrix[rest, rest] != 0, np.outer(factors[rest, k], factors[k, rest]), 0.0)
    return (np.tril(factors, -1) + np.eye(len(matrix))) @ inverse @ np.triu(factors)
