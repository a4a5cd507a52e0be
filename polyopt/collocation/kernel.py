"""A formula's derivatives at one point. They are taken once, and mapped over the mesh."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import cached_property, lru_cache
from typing import Any

import casadi as ca
import numpy as np

from polyopt.arrays import Indices
from polyopt.process.symbols import Formula, column, jacobian
from polyopt.runtime.cache import remembered

LONG = 500  # operations in a formula whose derivatives are worth keeping between runs


class Kind(Enum):
    """How an argument reaches a formula."""

    FIXED = 0
    FREE = 1
    LOG = 2  # free, and passed as its logarithm


@dataclass
class Nonzeros:
    """A function that returns the nonzeros of a matrix, and where they stand."""

    function: Any
    rows: Indices
    columns: Indices


class Kernel:
    """Functions of (free arguments, fixed arguments)."""

    def __init__(self, formula: Formula, kinds: tuple[Kind, ...]) -> None:
        is_long = formula.function.n_instructions() > LONG
        self._key = formula.digest + bytes(kind.value for kind in kinds) if is_long else None
        symbols = [ca.SX.sym("a") for _ in kinds]
        self._free = column([s for s, kind in zip(symbols, kinds, strict=True) if kind is not Kind.FIXED])
        self._fixed = column([s for s, kind in zip(symbols, kinds, strict=True) if kind is Kind.FIXED])
        natural = [ca.exp(s) if kind is Kind.LOG else s for s, kind in zip(symbols, kinds, strict=True)]
        self._result = formula.function(column(natural))
        self.value = ca.Function("value", [self._free, self._fixed], [ca.densify(self._result)])

    @cached_property
    def jacobian(self) -> Nonzeros:
        return self._block(b"jacobian", lambda: jacobian(self._result, self._free))

    @cached_property
    def hessian(self) -> Nonzeros:
        """The upper triangle for a weighted sum of the results; the weights are a third argument."""
        weights = ca.SX.sym("w", self._result.numel())
        return self._block(
            b"hessian", lambda: ca.triu(ca.hessian(ca.dot(weights, self._result), self._free)[0]), weights
        )

    def _block(self, name: bytes, derive: Callable[[], Any], *more: Any) -> Nonzeros:
        def make() -> Nonzeros:
            matrix = derive()
            rows, columns = matrix.sparsity().get_triplet()
            function = ca.Function("block", [self._free, self._fixed, *more], [ca.cse(matrix).nz[:]])
            return Nonzeros(function, np.array(rows, dtype=np.intp), np.array(columns, dtype=np.intp))

        return make() if self._key is None else remembered(name + self._key, make)


@lru_cache(maxsize=256)
def kernel(formula: Formula, kinds: tuple[Kind, ...]) -> Kernel:
    """Zones, experiments and fits with the same equations share one kernel."""
    return Kernel(formula, kinds)
