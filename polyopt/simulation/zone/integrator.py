"""Integrate one zone, again and again until its variables' scales suit the path."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from polyopt.arrays import Floats, Mask
from polyopt.errors import SolveError
from polyopt.process.graph import Quantity, Ref
from polyopt.process.profile import Profile
from polyopt.process.scenario import Scenario
from polyopt.process.symbols import Formula
from polyopt.process.system import TAIL, Zone
from polyopt.simulation.zone.passage import Passage
from polyopt.simulation.zone.path import Path, guesses
from polyopt.simulation.zone.route import Route
from polyopt.simulation.zone.small import SMALL, harmful

MOST_RESCALINGS = 6
MOST_REFINEMENTS = 12
FINEST_REFINEMENT = 1e-12  # of a scale, at one go
PLUNGES = (1e-12, 1e-3, 1e-4, 1e-7)  # of a scale: too fine a one drowns in its equation's rounding
ROUNDING = 1e-15
CLEAR = 1e-4  # of its range: a kink that is passed by less has only been grazed


class ZoneIntegrator:
    """Integrates one zone of one scenario from any start.

    Args:
        guides: Paths that some states follow instead of their equations.
        wanted: Positions to record. Without them the path is recorded densely.
        algebraics: A guess for the implicit variables, in place of the model's.
        hurried: Give up early, and do not look for the cause.
        at_kinks: Stop at each kink too, so that a mesh can follow it. The integrator's accuracy does not need that.
        stops: The zone's rates, and below them conditions. Once one of those changes, `Stopped` is raised.
        forced: As for `Crossings`.
    """

    def __init__(
        self,
        zone: Zone,
        scenario: Scenario,
        tolerance: float,
        guides: Mapping[Quantity, Profile],
        wanted: Floats | None,
        algebraics: Floats | None = None,
        hurried: bool = False,
        at_kinks: bool = False,
        stops: Formula | None = None,
        forced: bool = False,
    ) -> None:
        self.zone, self._route = zone, Route(zone, scenario, tolerance, guides, wanted, hurried, stops, forced)
        self._first_guess = self._algebraic = guesses(zone.algebraics) if algebraics is None else algebraics
        self._scale: Floats | None = None
        switches, self._at_kinks = self._route.switches, at_kinks and not self._route.guides
        self._held = self._route.may_cross & ~switches.is_kink if switches else self._route.may_cross

    def advance(self, states: Floats, known: Mapping[Ref, float], first: float, last: float) -> Path:
        """Integrate from `first` to `last`."""
        constants = np.array([known.get(ref, 0.0) for ref in self._route.others])
        if self._scale is not None:
            return self._passed(states, constants, first, last)
        hints = np.array([q.scale or 0.0 for q in self.zone.variables])
        sizes = np.abs(np.concatenate([states, self._algebraic]))
        families = np.array([q.family for q in self.zone.variables])
        for family in set(families[sizes < ROUNDING * sizes.max(initial=0.0)]):  # as sin(pi) is, in a field
            sizes[(families == family) & (sizes < ROUNDING * sizes[families == family].max())] = 0.0
        self._scale = np.where(hints > 0, hints, np.where(sizes > 0, sizes, 1.0))
        try:
            path = self._passed(states, constants, first, last)
        except SolveError:
            # An implicit variable that plunges, as at the end point of a titration, may be lost in the tolerance.
            is_implicit, coarse = np.arange(len(sizes)) >= len(states), self._scale
            trials = (np.where(is_implicit, share * coarse, coarse) for share in PLUNGES if not self._route.hurried)
            if (
                found := next(
                    filter(None, (self._rescaled(own, states, constants, first, last) for own in trials)), None
                )
            ) is None:
                raise
            path = found
        # A state that starts at zero may stay far below 1, where the absolute tolerance does not see it.
        is_tail = np.zeros(len(hints), dtype=bool)
        for _ in range(MOST_RESCALINGS):
            sizes, before = np.abs(path.values).max(axis=0), self._scale
            small = (hints == 0) & (sizes > 0) & (sizes < 1e-2 * before)
            small[len(states) :] = False
            small &= ~is_tail
            driven = self._is_driven(path, small, constants) if small.any() else small
            if not driven.any():
                path.values[:, small & (sizes < 1e-14 * before)] = 0.0
            scale = np.where(driven, sizes, before)
            # Where each member feeds the next, a pass for each would follow their tail down for ever.
            for array in self.zone.arrays:
                if driven[array].any():
                    fed = np.array(array)[(small & ~driven)[array]]
                    scale[fed] = np.maximum(sizes[fed], TAIL * sizes[array].max(where=small[array], initial=0.0))
                    is_tail[fed] = True
            if (found := self._rescaled(scale, states, constants, first, last)) is None:
                break
            path = found
        for _ in range(0 if self._route.hurried or self._route.guides else MOST_REFINEMENTS):
            if (found := self._rescaled(self._finer_scale(path, known), states, constants, first, last)) is None:
                break
            path = found
        if self._at_kinks and self._route.switches and (crossed := self._crossed_kinks(path, constants)).any():
            self._held, self._algebraic = self._held | crossed, self._first_guess
            path = self._passed(states, constants, first, last)
        return path

    def _crossed_kinks(self, path: Path, constants: Floats) -> Mask:
        assert self._route.switches
        live = self._route.switches.live(len(path.positions))
        gaps = np.nan_to_num(
            self._route.switches.gaps.over(np.hstack([path.values, self._route.along(path.positions, constants), live]))
        )
        reach = CLEAR * np.abs(gaps).max(axis=0)
        return (
            self._route.switches.is_kink
            & self._route.may_cross
            & (gaps.min(axis=0) < -reach)
            & (gaps.max(axis=0) > reach)
        )

    def _rescaled(self, scale: Floats, states: Floats, constants: Floats, first: float, last: float) -> Path | None:
        """The path at another scale; None if that is the present one, or asks too much."""
        if (scale == self._scale).all():
            return None
        before, self._scale, self._algebraic = self._scale, scale, self._first_guess
        try:
            return self._passed(states, constants, first, last, hurried=True)
        except SolveError:  # a rate is a difference of large terms, and cannot be had more closely
            self._scale = before
            return None

    def _finer_scale(self, path: Path, known: Mapping[Ref, float]) -> Floats:
        """The scale, lowered for each variable that becomes too small for it where that does harm."""
        scale, sizes, count = self._scale, np.abs(path.values), len(self.zone.states)
        assert scale is not None
        suspects = sizes < SMALL * scale
        suspects[0] = False
        suspects[:, self._spent(path, known)] = False
        if suspects[:, :count].any():
            # A state that is still rising got there by small steps. One that never shows is absent from this run.
            highest = np.maximum.accumulate(sizes)
            read = np.isin(path.positions, [] if self._route.wanted is None else self._route.wanted)[:, None]
            doubtful = (sizes < SMALL * highest) | (read & (sizes < 1e-3 * SMALL * scale))
            suspects[:, :count] &= (doubtful & (highest > 0) & (highest[-1] > path.floor))[:, :count]
        if not suspects.any():
            return scale
        errors = self._route.tolerance * scale
        harms = harmful(
            self.zone, self._route.scenario, known, path.positions, path.values, suspects, errors, self._route.tolerance
        )
        lowest = sizes.min(axis=0, where=suspects, initial=np.inf)
        lowest = np.where(lowest > errors, lowest, FINEST_REFINEMENT * scale)
        return np.where(harms, lowest, scale)

    def _spent(self, path: Path, known: Mapping[Ref, float]) -> list[int]:
        """The states that cross a condition at zero. No finer scale would make that crossing smooth."""
        spent, constants = [], np.array([known.get(ref, 0.0) for ref in self._route.others])
        for turn in path.course.turns if path.course and self._route.switches else ():
            assert self._route.switches
            place = np.array([turn.position])
            point = np.hstack([path.at(place), self._route.along(place, constants), self._route.switches.live(1)])
            points = np.where(np.eye(len(self.zone.states), point.shape[1], dtype=bool), 0.0, point)
            is_zero = np.abs(self._route.switches.gaps.over(points)) < 1e-90
            spent += np.flatnonzero((is_zero & self._route.switches.reads[:, : len(points)].T).any(axis=1)).tolist()
        return spent

    def _is_driven(self, path: Path, small: Mask, constants: Floats) -> Mask:
        """Which small states would grow from zero. The others hold only the linear solver's rounding error."""
        arguments = np.hstack([np.where(small, 0.0, path.values), self._route.along(path.positions, constants)])
        is_dosed = [any(q in dose.changes for dose in self._route.scenario.doses) for q in self.zone.variables]
        return small & ((self.zone.rates.over(arguments[:, : self.zone.rates.arity]) != 0).any(axis=0) | is_dosed)

    def _passed(self, states: Floats, constants: Floats, first: float, last: float, hurried: bool = False) -> Path:
        assert self._scale is not None
        passage = Passage(
            self._route, self._scale, constants, self._algebraic, self._held, hurried or self._route.hurried
        )
        path = passage.run(states, first, last)
        self._algebraic = path.values[-1, len(states) :].copy()
        return path
