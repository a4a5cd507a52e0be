"""Advance a run from sample to sample, with inputs that are chosen on the way."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from polyopt.arrays import Floats
from polyopt.errors import InputError
from polyopt.process.graph import Quantity, Ref, Where
from polyopt.process.profile import Profile
from polyopt.process.scenario import Scenario
from polyopt.simulation.boundary import Solution, solve_scenario
from polyopt.simulation.integrator import Path, ZoneIntegrator
from polyopt.simulation.simulate import TOLERANCE, read_outputs


class Stepper:
    """One zone, of which only the start is constrained.

    Attributes:
        origin: The scalars at the run's true start. A conversion, for one, keeps referring to them.
    """

    def __init__(self, scenario: Scenario) -> None:
        system = scenario.system
        (self._zone,) = system.zones
        axis = self._zone.axis
        if any(ref.where is Where.END for formula in (system.boundary, self._zone.rates) for ref in formula.args):
            raise InputError(
                f"The model's equations refer to the last point of {axis.name}, so it cannot run sample by sample."
            )
        self.time, last = scenario.spans[axis]
        brief = Scenario(system, scenario.settings, {axis: (self.time, self.time + 1e-9 * (last - self.time))})
        start = solve_scenario(brief, TOLERANCE, {})
        self.origin = {
            Ref(q, Where.START): scenario.value(Ref(q, Where.START)) for q in (axis.position, *system.knowns)
        }
        self.origin |= {ref: value for ref, value in start.scalars.items() if ref.where is not Where.END}
        self._first = scenario
        self._scenario = scenario
        self._values = start.paths[axis].at(np.array([self.time]))[0]

    def advance(self, time: float, inputs: Mapping[Quantity, float]) -> None:
        """Integrate up to `time`, with `inputs` held at new values."""
        axis = self._zone.axis
        # The first value stays in the profile, for whatever refers to the start.
        steps = {
            quantity: Profile(
                [axis.first - 1.0, self.time] if self.time == axis.first else [axis.first, self.time],
                [self._first.value(Ref(quantity)), value],
            )
            for quantity, value in inputs.items()
        }
        self._scenario = scenario = Scenario(
            self._first.system, self._first.settings | steps, {axis: (axis.first, time)}
        )
        integrator = ZoneIntegrator(
            self._zone, scenario, TOLERANCE, {}, np.empty(0), self._values[len(self._zone.states) :]
        )
        self._values = integrator.advance(self._values[: len(self._zone.states)], self.origin, self.time, time).values[
            -1
        ]
        self.time = time

    def read(self, quantities: Sequence[Quantity]) -> Floats:
        """Their values now; the set's last point means the present."""
        axis = self._zone.axis
        path = Path(np.array([self.time, self.time]), np.array([self._values, self._values]))
        ends = {
            Ref(quantity, Where.END): value for quantity, value in zip(self._zone.variables, self._values, strict=True)
        }
        solution = Solution(self._scenario, self.origin | ends, {axis: path})
        return read_outputs(solution, quantities, axis, np.array([self.time]))[0]
