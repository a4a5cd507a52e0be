"""The measured values of one quantity in one run."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from polyopt.arrays import Floats, Indices
from polyopt.measurements.sigma import Sigma
from polyopt.process.graph import Axis, Quantity, Ref, Where
from polyopt.process.symbols import Formula
from polyopt.process.system import System


@dataclass
class Readings:
    """Measured values of one quantity."""

    name: str
    quantity: Quantity
    rows: Indices  # in the table; -1 for a condition
    positions: Floats  # NaN for a scalar
    values: Floats
    sigma: Floats
    copies: Indices
    levels: Indices | None = None  # for a reconciled input: which value of its profile each one is
    log: bool = False
    at_start: bool = False  # an Expression with a rule of its own for the first point
    axis: Axis | None = None
    spec: Any = None  # the rule that gave `sigma`
    limits: Floats | None = None  # as `Column.sides`, if any value is censored

    def __len__(self) -> int:
        return len(self.values)

    def select(self, keep: np.ndarray) -> Readings:
        arrays = {name: getattr(self, name)[keep] for name in ("rows", "positions", "values", "sigma", "copies")}
        levels, limits = (None if own is None else own[keep] for own in (self.levels, self.limits))
        return replace(self, levels=levels, limits=limits, **arrays)

    @property
    def ref(self) -> Ref:
        return Ref(self.quantity, Where.START if self.at_start else Where.HERE)

    def formula(self, system: System) -> Formula:
        return system.output([self.ref])

    @property
    def is_relative(self) -> bool:
        return isinstance(self.spec, Sigma) and bool(self.spec.relative)

    @property
    def follows_prediction(self) -> bool:
        return isinstance(self.spec, Sigma) and self.spec.of_prediction

    @property
    def correlation_time(self) -> float | str | None:
        return getattr(self.spec, "correlation_time", None)

    @property
    def sides(self) -> Floats:
        return np.zeros(len(self)) if self.limits is None else self.limits

    @property
    def targets(self) -> Floats:
        return np.log(self.values) if self.log else self.values
