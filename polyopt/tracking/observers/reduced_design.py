"""Design a reduced-order observer: which states it corrects, about which steady state, and with what gain."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse import csgraph

from polyopt.arrays import Floats
from polyopt.errors import InputError, counted, listing
from polyopt.process.symbols import column
from polyopt.simulation.zone.roots import find_root
from polyopt.tracking.dynamics import Dynamics
from polyopt.tracking.observers.reduced_series import Resonance, Resonant, Series

MOST_MONOMIALS = 3000
SINGULAR = 1e-11  # the smallest singular value over the largest, with rows and columns scaled


class Structure:
    """The roles of the tracked variables, as indices, from which of them act on which.

    Attributes:
        measured: The states that drive the observer.
        corrected: The other variables that act on those. The rest lie downstream, and cannot be seen in them.
        members: The corrected, and then the measured.
        causes: For each measured state, the places in `members` of all that acts on it.
        algebraics: The places among the model's arguments of the algebraic variables that the members need.
    """

    def __init__(self, model: Dynamics, eigenvalues: Mapping[int, Sequence[float]], order: int) -> None:
        count, both = len(model.names), model.rates.size
        self.eigenvalues, self.order, self.measured = eigenvalues, order, list(eigenvalues)
        graph = ca.DM(model.rates.function.jac_sparsity(0, 0), 1).full()[:, :both]
        acts = np.isfinite(csgraph.shortest_path(graph, unweighted=True, indices=self.measured))
        upstream = np.flatnonzero(acts.any(axis=0)).tolist()
        self.corrected = [i for i in upstream if i < count and i not in self.measured]
        self.algebraics = [i for i in upstream if i >= count]
        self.members = self.corrected + self.measured
        self.causes = [np.flatnonzero(row[self.members]).tolist() for row in acts]

        given, seen = sum(map(len, eigenvalues.values())), listing(model.names[i] for i in self.measured)
        if not self.corrected:
            raise InputError(f"ReducedObserver: no unmeasured state acts on {seen}, so there is nothing to observe.")
        if given != len(self.corrected):
            raise InputError(
                f"ReducedObserver: it has {counted(given, 'eigenvalue')}, but needs {len(self.corrected)}: one for "
                "each "
                f"unmeasured variable that acts on {seen}. Those are {listing(model.names[i] for i in self.corrected)}."
            )
        size = math.comb(len(self.members) + order, order) - 1
        if size > MOST_MONOMIALS:
            raise InputError(
                f"ReducedObserver: order {order} in {counted(len(self.members), 'variable')} takes {size} terms, and "
                f"the most is {MOST_MONOMIALS}. Lower the order."
            )


class ObserverDesign:
    """The map T(x) in which the error decays linearly, and the gain L = -(dT/dx_R)^-1 dT/dx_M.

    Args:
        start: Where the search for the steady state begins.

    Attributes:
        steady: The tracked variables, with the members at rest.
        scale: Their sizes.
        coefficients: Of T in (x - steady) / scale, over the members: eigenvalues by the monomials of `series`.
        resonance: The nearest near-resonance, if there is one.
    """

    def __init__(self, model: Dynamics, structure: Structure, start: Floats, time: float, inputs: Floats) -> None:
        self._model, self._structure = model, structure
        arguments = self._steady_arguments(start, time, inputs)
        self.steady = arguments[: len(start)]
        self.scale = np.maximum(np.abs(self.steady), model.scale)
        deviations = ca.SX.sym("u", len(structure.members))
        self.series = Series(self._rates(arguments, deviations), deviations, structure.order)
        if not np.isfinite(self.series.taylor).all():
            raise InputError(
                f"ReducedObserver: the model has no derivatives up to order {structure.order} at the steady state "
                f"({self._described()}). Lower the order, choose another steady state with `near`, or use po.MHE."
            )
        self.coefficients, self.resonance = self._solved()
        count = len(structure.corrected)
        # Mixing T's components leaves the gain as it is. These have dT/dx_R = I at rest, so the solve is accurate.
        mixed = self._inverse(self.coefficients[:, :count]) @ self.coefficients
        slopes = ca.jacobian(self.series.polynomials(mixed, deviations), deviations)
        self._slopes = ca.Function("slopes", [deviations], [ca.cse(slopes)])

    def _described(self) -> str:
        return listing(f"{self._model.names[i]} = {self.steady[i]:.4g}" for i in self._structure.members)

    def _steady_arguments(self, start: Floats, time: float, inputs: Floats) -> Floats:
        """Tracked constants stay at their start; and what lies downstream need not come to rest at all."""
        model, structure = self._model, self._structure
        free = [i for i in structure.members if not model.is_constant[i]] + structure.algebraics
        lower, upper = (
            np.append(*ends)[free] for ends in zip((model.lower, model.upper), model.algebraic_bounds, strict=True)
        )
        arguments = model.arguments(start[None], time, inputs)[0]
        root = find_root(model.rates, arguments, free, 1e-3 * model.scales[free], (lower, upper), free)
        if root is None:
            raise InputError(
                "ReducedObserver: no steady state was found at the first row's inputs, and the design is a series "
                "about one. Give values close to it in `near`. For a batch reactor use po.MHE or a filter."
            )
        return root

    def _rates(self, arguments: Floats, deviations: Any) -> Any:
        """The members' scaled rates, right to the order of the series."""
        members, implicit, rates = self._structure.members, self._structure.algebraics, self._model.rates
        point, scale = ca.SX(arguments), self.scale[members]
        point[members] = point[members] + deviations * scale
        if implicit:
            # Each step of Newton's method with the slope at rest makes one more order of the series exact.
            inverse = np.linalg.inv(rates.slopes(arguments)[np.ix_(implicit, implicit)])
            for _ in range(self._structure.order):
                point[implicit] = point[implicit] - ca.DM(inverse) @ rates.function(point)[implicit]
        return rates.function(point)[members] / scale

    def _solved(self) -> tuple[Floats, Resonance | None]:
        structure, rows, near = self._structure, [], []
        for state, causes in zip(structure.measured, structure.causes, strict=True):
            try:
                block, met = self.series.solve(structure.members.index(state), structure.eigenvalues[state], causes)
            except Resonant as error:
                raise InputError(
                    f"ReducedObserver: {error}. At such a resonance the design has no solution. {cure(error.resonance)}"
                ) from None
            rows.append(block * self.scale[state])
            near += met
        return np.vstack(rows), min(near, key=lambda resonance: resonance.gap, default=None)

    def _inverse(self, slopes: Floats) -> Floats:
        rows = np.abs(slopes).max(axis=1, keepdims=True).clip(min=1e-300)
        columns = np.abs(slopes / rows).max(axis=0).clip(min=1e-300)
        _, values, directions = np.linalg.svd(slopes / rows / columns)
        hidden = np.abs(directions[values <= SINGULAR * values[0]]).max(axis=0, initial=0.0)
        if hidden.any():
            names = [self._model.names[self._structure.corrected[i]] for i in np.flatnonzero(hidden > 1e-3)]
            raise InputError(
                f"ReducedObserver: the design is singular in {listing(names)}, which the measurements cannot observe "
                f"at the steady state ({self._described()}). Measure another state, track fewer constants, or give "
                "each measured state as many eigenvalues as it reveals variables."
            )
        inverse = np.linalg.inv(slopes / rows / columns)
        inverse[np.abs(inverse) < 1e-14] = 0.0  # rounding would fill a triangular design
        return inverse / columns[:, None] / rows.T

    def correction(self, x: Any, surprise: Any) -> Any:
        """What to add to the rates of all tracked variables, if the measured ones move faster by `surprise`."""
        structure, scale = self._structure, self.scale
        count, members = len(structure.corrected), structure.members
        slopes = self._slopes((x[members] - self.steady[members]) / scale[members])
        push = slopes[:, count:] @ (surprise / scale[structure.measured])
        result = ca.SX.zeros(len(scale))
        result[members] = column([-ca.solve(slopes[:, :count], push) * scale[structure.corrected], surprise])
        return result


def cure(resonance: Resonance) -> str:
    degree = len(resonance.terms)
    return "Move that eigenvalue" + (f", or lower the order to {degree - 1}." if degree > 1 else ".")
