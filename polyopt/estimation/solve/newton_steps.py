"""Newton steps on all experiments at once, with each one's equations and own unknowns eliminated where it is held.

The variables of the collocation equations move with the unknowns, so a start along the measurements need not solve
the equations. Until it nearly does, a step counts by how far it lowers their violation. From then on each trial
solves them, and must lower the sum of squares within a trust region.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from polyopt.arrays import Floats, Mask
from polyopt.collocation.mesh import Mesh
from polyopt.estimation.problem.iterate import FLAT, Iterate, Watcher, noise_of, step_scales
from polyopt.estimation.solve.dispatch import Team
from polyopt.estimation.solve.worker import Worker

MOST_ITERATIONS = 100
MOST_LIFTED = 25
# So many steps in a row within so small a trust region mean a kink or too coarse a mesh.
MOST_CRAMPED, CRAMPED = 6, 0.02
PATIENCE = 5  # further Gauss-Newton steps that are cheaper than second derivatives
# Beyond either, of a variable's size and of the noise, the linearised cost says little of the true one.
FAR = (0.3, 10.0)
FIRST_REACH = 1.0  # of the trust region, in the unknowns' scales
WIDEST_IN_LOGS = 2.0
LEAST_DAMPING = 1e-4  # a step of one scale then costs as much as a residual of 0.01 standard deviations
WITHOUT_MESH = 1e-7  # no discretisation error tilts a flat valley
DEAR_PASSES = 10  # that a trial costs, about, if it has no solution or is replayed
TO_BOUND = 0.995  # the model may be undefined on a bound


@dataclass
class _NewtonStep:
    change: Floats
    gain: float  # the fall in the sum of squares that the model promises
    is_full: bool  # whether the trust region left it alone


class Descent:
    """
    Args:
        team: Its workers hold the blocks of `start`.
        held: Unknowns that the data do not determine, whose steps are damped more.
        wary: If given, the integrator checks each trial, and any that it refutes gets such a mesh anew.
    """

    def __init__(self, start: Iterate, team: Team, held: Mask, watch: Watcher, wary: Mesh | None) -> None:
        self._problem = problem = start.problem
        self._team, self._watch, self._wary = team, watch, wary
        self._x, self._data_size, self._stationary = start.unknowns.copy(), start.data_size, start.stationary
        self.noise = start.noise if problem.sigma_known else max(start.noise, 1e-2 * start.data_size)
        self._bounds = problem.encoded("lower"), problem.encoded("upper")
        self._shared = np.flatnonzero(problem.is_shared)
        self._groups = np.unique([unknown.experiment or "" for unknown in problem.unknowns], return_inverse=True)[1]
        self._least = np.where(held, 1.0, LEAST_DAMPING if start.has_mesh else WITHOUT_MESH)
        self._prior_slopes = np.zeros((len(problem.prior), len(self._shared)))
        self._prior_diagonal = np.zeros(len(self._x))
        columns, is_shared = problem.prior.columns, problem.is_shared[problem.prior.columns]
        self._prior_slopes[:, np.searchsorted(self._shared, columns[is_shared])] = problem.prior.root[:, is_shared]
        self._prior_diagonal[columns] = (problem.prior.root**2).sum(axis=0)  # priors on own unknowns are independent
        self._reach, self._scales = FIRST_REACH, np.zeros(len(self._x))
        self._before: tuple[Floats, Floats, Floats] | None = None  # a point, its gradient and its step
        self.iterations = self.passes = self._damped = 0

    def run(self, tolerance: float, is_guided: bool, most_damped: float, most_passes: float) -> bool:
        """Whether it got within `tolerance` standard errors of a stationary point, or to where little is to gain.

        Far from solving the equations, it gives up once its steps have been halved over `most_damped` times.
        """
        lengths: list[float] = []
        violations: list[float] = []
        curved, curved_steps, cramped = False, 0, 0
        while self.iterations < MOST_ITERATIONS and self.passes < most_passes and self._linearise(curved):
            self._watch(self._cost, self._x)
            if not lengths and (self._infeasibility > FAR).any():
                if not (is_guided or violations) and self._restore(self.noise**2):
                    continue
                violations.append(self._violation)
                if len(violations) > MOST_LIFTED or not self._lift(max(violations[-2:])) or self._damped > most_damped:
                    return False
                continue
            step = self._step(self._reach, curved)
            if step is None:
                return False
            cramped = cramped + 1 if self._reach < CRAMPED and not step.is_full else 0
            if cramped > MOST_CRAMPED:
                return False
            length = np.sqrt(max(step.gain, 0.0)) / self.noise
            # A step that the trust region has cut is no sign of convergence, however short.
            lengths.append(max(length, *self._infeasibility) + (0.0 if step.is_full else self._stationary))
            stalled = len(lengths) > 4 and lengths[-1] > 0.5 * min(lengths[:-4]) and max(lengths[-3:]) < FLAT
            if curved:
                curved_steps += 1
            at_rounding = curved_steps > 1 and 0.5 * lengths[-2] < lengths[-1] < self._stationary
            if lengths[-1] <= min(tolerance, self._stationary) or stalled or at_rounding:
                return True
            if not self._advance(self._accelerated(step, may=not curved and lengths[-1] < 1), curved):
                return lengths[-1] < FLAT
            if lengths[-1] <= tolerance and not cramped:
                return True
            # Gauss-Newton is cheaper and never indefinite, but slow where residuals and curvature are large.
            is_slow = len(lengths) > 1 and lengths[-1] * min(lengths[-1] / lengths[-2], 1) ** PATIENCE > tolerance
            curved = curved or bool(is_slow and step.is_full and lengths[-1] < 3)
        return False

    def _linearise(self, curved: bool) -> bool:
        answers = self._team.ask(Worker.linearise, self.noise, curved)
        self.passes += 1
        standings = [standing for standing in answers if standing is not None]
        if len(standings) < len(answers):
            return False
        prior = self._problem.prior
        self._cost = sum(standing.cost for standing in standings) + self._prior_cost(self._x)
        self._violation = sum(standing.violation for standing in standings)
        before, self._infeasibility = self.noise, np.max([standing.infeasibility for standing in standings], axis=0)
        if self._infeasibility[0] <= FAR[0]:
            self.noise = noise_of(self._problem, self._cost, self._data_size)
            self._infeasibility[1] *= before / self.noise
        self._prior_gradient = np.zeros(len(self._x))
        self._prior_gradient[prior.columns] = prior.residuals(self._x) @ prior.root
        self._gradient = np.sum([standing.gradient for standing in standings], axis=0) + self._prior_gradient
        self._squares = np.sum([standing.squared_norms for standing in standings], axis=0) + self._prior_diagonal
        scales = step_scales(self._problem, self._x, lambda: np.sqrt(self._squares), self._data_size)
        self._scales = np.maximum(scales, 0.8 * self._scales)  # or an unknown that nears zero could not come back
        return bool(np.isfinite(self._cost) and np.isfinite(self._squares).all())

    def _prior_cost(self, x: Floats) -> float:
        return float(np.sum(self._problem.prior.residuals(x) ** 2))

    def _lift(self, violation: float) -> bool:
        step = self._step(FIRST_REACH, False)
        for share in 0.5 ** np.arange(8) if step else ():
            assert step is not None
            if sum(self._team.ask(Worker.lift, step.change, share)) <= (1 - 0.01 * share) * violation:
                self._accept(share * step.change)
                self._damped -= round(np.log2(share))
                return True
        return False

    def _advance(self, step: _NewtonStep | None, curved: bool) -> bool:
        """Take the step, or a shorter one."""
        doubt = self._infeasibility[1] * self.noise * np.sqrt(self._cost)  # of the present cost, at most
        for _ in range(12):
            if step is None:
                break
            # Rounding error hides a tiny gain, and so short a step does no harm.
            slack = 1e-6 * self.noise**2 if step.is_full else 0.0
            accuracy = 0.05 * (max(step.gain, 0.0) + slack) / np.sqrt(len(self._problem.runs))
            cost = sum(self._team.ask(Worker.attempt, step.change, accuracy, self._wary)) + self._prior_cost(
                self._x + step.change
            )
            self.passes += 1 if np.isfinite(cost) and not self._wary else DEAR_PASSES
            ratio = (self._cost - cost + slack) / max(step.gain, 1e-300)
            size = float(np.abs(step.change / self._scales).max())
            if ratio > 0.75:
                self._reach = max(self._reach, 3 * size)
            elif not ratio > 0.2:
                self._reach = 0.35 * size
            if ratio > 1e-3:
                self._accept(step.change)
                return True
            if doubt > 0.1 * step.gain + 1e-9 * self._cost:  # the cost to beat is itself uncertain
                self._reach = max(self._reach, 0.1)
                return self._restore(accuracy)
            step = self._step(self._reach, curved)
        return False

    def _accelerated(self, step: _NewtonStep, may: bool) -> _NewtonStep:
        """Near the optimum Gauss-Newton steps shrink steadily, so two of them tell where they lead (Anderson)."""
        before, self._before = self._before, (self._x, self._gradient, step.change) if may and step.is_full else None
        if before is None or self._before is None:
            return step
        turn = step.change - before[2]
        weight = (self._gradient @ turn) / ((self._gradient - before[1]) @ turn)
        change = step.change - weight * (self._x - before[0] + turn)
        is_inside = ((self._x + change > self._bounds[0]) & (self._x + change < self._bounds[1])) | (change == 0)
        return _NewtonStep(change, step.gain, True) if abs(weight) < 1 and is_inside.all() else step

    def _restore(self, accuracy: float) -> bool:
        """Solve the equations where the unknowns are."""
        still = np.zeros(len(self._x))
        if solved := bool(np.isfinite(sum(self._team.ask(Worker.attempt, still, accuracy, self._wary)))):
            self._accept(still)
        return solved

    def _accept(self, change: Floats) -> None:
        self._team.ask(Worker.accept)
        self._x = self._x + change
        self.iterations += 1

    def _step(self, reach: float, exact: bool) -> _NewtonStep | None:
        """Damp the shared unknowns, and each experiment's own, until their steps are within reach."""
        unit, count = (self.noise / self._scales) ** 2, self._groups.max() + 1
        limits = self._scales * np.minimum(max(reach, 1e-12), np.where(self._problem.logs, WIDEST_IN_LOGS, np.inf))
        damping, before = np.zeros(count), None
        for _ in range(60):
            step = self._bounded(exact, (self._least + damping[self._groups]) * unit + 1e-14 * self._squares)
            if step is None:
                damping, exact, before = damping if exact else 10 * damping + 1e-2, False, None
                continue
            sizes = np.full(count, 1e-30)
            np.maximum.at(sizes, self._groups, np.abs(step.change) / limits)
            if sizes.max() <= 1:
                return _NewtonStep(step.change, step.gain, not damping.any())
            # A step's inverse is nearly linear in its damping.
            wanted = np.maximum(2 * damping, 1e-2)
            if before is not None:
                slopes = (1 / sizes - 1 / before[1]) / (damping - before[0])
                secant = np.where((slopes > 0) & (slopes < np.inf), damping + (1.25 - 1 / sizes) / slopes, np.inf)
                wanted = secant.clip(0.75 * wanted, np.where(np.isinf(secant), 5, 500) * wanted)
            damping, before = np.where(sizes > 1, wanted, damping), (damping, sizes)
        return None

    def _bounded(self, exact: bool, damping: Floats) -> _NewtonStep | None:
        """An unknown that would cross a bound is taken up to it, and the others are solved for again."""
        below, above = (TO_BOUND * (bound - self._x) for bound in self._bounds)
        near = 1e-6 * self._scales
        forced = np.where((below > -near) & (self._gradient > 0), below, np.nan)
        forced = np.where((above < near) & (self._gradient < 0), above, forced)
        forced[self._problem.pinned] = 0.0
        while True:
            step = self._solve(exact, damping, forced)
            if step is None:
                return None
            limited = step.change.clip(np.minimum(below, 0.0), np.maximum(above, 0.0))
            crossing = (limited != step.change) & np.isnan(forced)
            if not crossing.any():
                return step if step.gain >= -1e-12 * self._cost else None
            # Those that get there first, since the others may then stop short of theirs.
            shares = np.divide(limited, step.change, out=np.full(len(limited), np.inf), where=crossing)
            first = np.full(self._groups.max() + 1, np.inf)
            np.minimum.at(first, self._groups, shares)
            forced = np.where(crossing & (shares <= 1.2 * first[self._groups] + 1e-9), limited, forced)

    def _solve(self, exact: bool, damping: Floats, forced: Floats) -> _NewtonStep | None:
        shared = self._shared
        answers = self._team.ask(Worker.reduce, exact, damping + self._prior_diagonal, self._prior_gradient, forced)
        reduced = [part for part in answers if part is not None]
        if len(reduced) < len(answers):
            return None
        matrix = sum(part[0] for part in reduced) + self._prior_slopes.T @ self._prior_slopes + np.diag(damping[shared])
        free, change = np.isnan(forced[shared]), np.nan_to_num(forced)
        slope = sum(part[1] for part in reduced) + self._prior_gradient[shared] + matrix @ change[shared]
        if free.any():
            try:
                change[shared[free]] = -linalg.cho_solve(linalg.cho_factor(matrix[np.ix_(free, free)]), slope[free])
            except (linalg.LinAlgError, ValueError):
                return None
        gain = 0.0
        for own, steps, rise in self._team.ask(Worker.expand, change[shared]):
            change[own], gain = steps, gain - rise
        gain += self._prior_cost(self._x) - self._prior_cost(self._x + change)
        return _NewtonStep(change, gain, True) if np.isfinite(gain) else None
