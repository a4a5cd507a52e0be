"""A point in a fit: the blocks of all runs, the scales that suit them, and what IPOPT makes of them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from polyopt.arrays import Floats, Mask
from polyopt.collocation.program import JoinedProgram, Shaped
from polyopt.estimation.problem.block import RunBlock
from polyopt.estimation.problem.constraints import NEAR, Edge, holding
from polyopt.estimation.problem.problem import FitProblem
from polyopt.measurements.censoring import Censored, with_limits
from polyopt.measurements.noise import NOISE_FLOOR
from polyopt.solvers import ipopt
from polyopt.solvers.information import Information, Unit, column_norms, gradient
from polyopt.solvers.program import Outcome

# A fit has converged if a Gauss-Newton step would move it by less than this many standard errors.
STATIONARY = 1e-3
MANY_UNKNOWNS = 100
FLAT = 0.3
# Felt only by an unknown whose standard error is a thousand times its scale.
DAMPING = 1e-6
# Moving a held unknown by ten times its scale costs as much as a residual of one standard deviation.
PULL = 1e-2

Watcher = Callable[[float, Floats], None]


@dataclass
class Assessment:
    """What the derivatives at a point say of it, whatever the solver reported."""

    units: list[Unit]
    information: Information
    on_bound: Mask
    step: float  # the length of a Gauss-Newton step, in standard errors
    infeasibility: float  # the largest scaled change that solving the model's equations would make
    active: list[Edge]  # the constraints and fences that hold it back
    missed: list[str]  # the constraints that it breaks


class Iterate:
    def __init__(self, problem: FitProblem, blocks: list[RunBlock]) -> None:
        self.problem = problem
        self.blocks = blocks
        self.unknowns = problem.encoded("lower")  # one that no block has is pinned
        for block in blocks:
            free = block.numbers >= 0
            self.unknowns[block.numbers[free]] = block.w[block.slots[free]]
        self.weighted = np.concatenate([block.weighted for block in blocks])
        with np.errstate(over="ignore", invalid="ignore"):
            self.loss = with_limits(problem.loss, np.concatenate([block.run.sides for block in blocks]))
            self.data_cost = float(self.loss.cost(self.weighted).sum())
            self.sum_of_squares = self.data_cost + float(np.sum(problem.prior.residuals(self.unknowns) ** 2))
        self.variables = sum(block.size for block in blocks) + len(self.unknowns)

    @property
    def log_determinant(self) -> float:
        """Of the covariance of all readings."""
        return sum(run.log_determinant for run in self.problem.runs)

    @property
    def telling(self) -> tuple[Floats, Floats]:
        """What each reading tells of the noise: a weighted residual, and the share of a value that it counts as."""
        if not isinstance(self.loss, Censored):
            return self.weighted, np.ones(len(self.weighted))
        return np.where(self.loss.sides == 0, self.weighted, self.loss.pull(self.weighted)), self.loss.shares(
            self.weighted
        )

    @property
    def is_beyond_limit(self) -> Mask:
        """The censored readings whose prediction lies where they say, and which so have no residual."""
        return np.concatenate([block.run.sides for block in self.blocks]) * self.weighted > 0

    @property
    def objective(self) -> float:
        """What two optima of one problem are compared by."""
        return self.sum_of_squares + self.log_determinant

    @property
    def has_mesh(self) -> bool:
        return any(block.grids for block in self.blocks)

    @property
    def unit(self) -> float:
        """The standard deviation that discretisation errors are measured in."""
        return 1.0 if self.problem.sigma_known else self.noise

    @cached_property
    def data_size(self) -> float:
        """The root mean square of the weighted data."""
        runs = self.problem.runs
        weighted = np.concatenate([run.joined("targets") / run.whitening.diagonal() for run in runs])
        return float(np.sqrt(np.mean(weighted**2))) or 1.0

    @cached_property
    def noise(self) -> float:
        """The standard deviation of a weighted residual, as far as it is known here."""
        return noise_of(self.problem, self.sum_of_squares, self.data_size)

    @cached_property
    def outside_bounds(self) -> list[str]:
        return list(dict.fromkeys(name for block in self.blocks for name in block.outside_bounds()))

    def named(self) -> dict[str, float]:
        return self.problem.named(self.unknowns)

    @cached_property
    def scales(self) -> Floats:
        """How far each unknown may plausibly move."""
        norms = lambda: column_norms(self._units or [], len(self.unknowns))  # noqa: E731
        return step_scales(self.problem, self.unknowns, norms, self.data_size)

    @cached_property
    def _linearised(self) -> list[tuple[list[Unit], float]] | None:
        if not np.isfinite(self.sum_of_squares):
            return None
        found = [block.assessed(self.noise, self.problem.loss) for block in self.blocks]
        return None if None in found else [entry for entry in found if entry]

    @property
    def _units(self) -> list[Unit] | None:
        if self._linearised is None:
            return None
        prior = [self.problem.prior.unit(self.unknowns)] if len(self.problem.prior) else []
        return [unit for units, _ in self._linearised for unit in units] + prior

    @cached_property
    def jacobian(self) -> sparse.csr_matrix:
        """Of the readings' residuals, as the loss sees them."""
        assert self._linearised is not None
        entries, first = [], 0
        for block, (units, _) in zip(self.blocks, self._linearised, strict=True):
            for unit in units:
                rows, columns = np.meshgrid(first + np.asarray(unit.rows), unit.columns, indexing="ij")
                entries.append((unit.jacobian.ravel(), rows.ravel(), columns.ravel()))
            first += len(block.residuals)
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_matrix((values, (rows, columns)), shape=(first, len(self.unknowns)))

    def slope_at(self, step: Floats) -> Floats:
        """The gradient of half the objective after a step in the unknowns; NaN if the model has no solution there."""
        solved = [found for block in self.blocks if (found := block.stepped(step).solved())]
        units = Iterate(self.problem, solved)._units if len(solved) == len(self.blocks) else None
        return np.full(len(step), np.nan) if units is None else gradient(units, len(step))

    @cached_property
    def assessment(self) -> Assessment | None:
        """None where the model's equations are singular, or not finite."""
        units, count = self._units, len(self.unknowns)
        if units is None or self._linearised is None:
            return None
        norms, slope = column_norms(units, count), gradient(units, count)
        pinned, seen, sides = self.problem.pinned, set[Hashable](), []
        for bound, side in ((self.problem.encoded("lower"), 1.0), (self.problem.encoded("upper"), -1.0)):
            gap = np.minimum(side * (self.unknowns - bound), self.scales)
            sides.append((side, (gap < 1e-3 * self.scales) & (gap * norms < STATIONARY * self.noise) & (norms > 0)))
        edges = [edge for block in self.blocks for edge in block.edges(self.noise, seen)]
        felt = np.maximum(norms, 1e-3 * self.noise / self.scales)
        held = holding(edges, slope, felt, ~(pinned | sides[0][1] | sides[1][1]), self.noise)
        slope, on_bound = slope + gradient([unit for _, unit in held], count), pinned.copy()
        for side, near in sides:
            on_bound |= near & (side * slope >= -STATIONARY * self.noise * norms)
        # A fence holds the point at a kink of the objective, which makes it no more certain.
        units, fences = (
            units + [unit for edge, unit in held if edge.name],
            [unit for edge, unit in held if not edge.name],
        )
        information = Information(units, ~on_bound)
        decrease = (Information(units + fences, ~on_bound) if fences else information).decrease
        if decrease > (STATIONARY * self.noise) ** 2:
            # Where the data hardly feel an unknown, the linear model promises gains from absurd steps.
            decrease = Information(units + fences, ~on_bound, self.noise / self.scales).decrease
        missed = [
            edge.name
            for edge in edges
            if (abs(edge.room) if edge.is_equality else -edge.room) > max(NEAR * self.noise * edge.error(felt), 1e-12)
        ]
        infeasibility, step = max(change for _, change in self._linearised), np.sqrt(decrease) / self.noise
        return Assessment(units, information, on_bound, step, infeasibility, [edge for edge, _ in held], missed)

    @property
    def is_held_back(self) -> bool:
        """By a constraint, which Newton's steps do not see."""
        if not any(len(block.limited) for block in self.blocks) or self.assessment is None:
            return False
        return bool(self.assessment.missed or any(edge.name for edge in self.assessment.active))

    @property
    def stationary(self) -> float:
        """How short a Gauss-Newton step must be, in standard errors. Its length grows with the number of unknowns."""
        return STATIONARY * float(np.sqrt(np.clip(len(self.unknowns) / MANY_UNKNOWNS, 1, 400)))

    def has_converged(self, loose: Mask, longest_step: float) -> bool:
        """Along a flat valley, in which the `loose` unknowns move, it is enough that little is left to gain."""
        assessment = self.assessment
        if assessment is None or assessment.infeasibility > self.stationary or assessment.missed:
            return False
        if assessment.step <= longest_step or not loose.any():
            return assessment.step <= longest_step
        others = Information(assessment.units, ~(assessment.on_bound | loose))
        return assessment.step <= FLAT and np.sqrt(others.decrease) <= longest_step * self.noise

    def improved(
        self,
        solver: ipopt.Ipopt,
        options: Mapping[str, Any],
        noise: float,
        held: Mask,
        watch: Watcher,
        reach: float = 0.0,
    ) -> tuple[Iterate, Outcome]:
        """Run IPOPT from here.

        Args:
            held: Unknowns to pull gently back to their present values.
            watch: Hears the sum of squares and the unknowns at each iteration.
            reach: How far it may pass through the fences of its sequences.
        """
        problem, count = self.problem, len(self.unknowns)
        parts, columns = [], [[self.scales, problem.encoded("lower"), problem.encoded("upper"), np.zeros(count)]]
        seen: set[Hashable] = set()
        for block in self.blocks:
            part, own = block.as_part(block.numbers, count, noise, seen, reach)
            parts.append(part)
            columns.append(own)
            count += len(own[0])
        readings = np.flatnonzero(np.concatenate([own[-1] for own in columns]))
        if len(problem.prior):
            part, own = problem.prior.as_part(self.unknowns, count, noise)
            parts.append(part)
            columns.append(own)
            count += len(own[0])
        scales, lower, upper, squared = map(np.concatenate, zip(*columns, strict=True))
        robust: dict[str, Any] = {}
        if problem.loss.is_robust or isinstance(self.loss, Censored):
            squared[readings] = 0.0
            robust["shaped"] = Shaped(readings, lambda x: self._robust_cost(x, noise, options is ipopt.WARM))
        damping, pulls = np.zeros((2, count))
        damping[: len(held)], pulls[: len(held)] = DAMPING, np.where(held, PULL, 0.0)
        program = JoinedProgram(parts, scales, lower, upper, squared, pulls, damping, **robust)
        program.on_iteration = lambda x: watch(program.squares(x) * noise**2, x[: len(held)] * self.scales)
        if any(len(block.run.system.zones) > 1 for block in self.blocks):
            # Chains of zones give tiny pivots, and so a false inertia that costs iterations.
            options = {"mumps_pivtol": 1e-4, **options}
        with np.errstate(all="ignore"):
            outcome = ipopt.prepare(program, solver, options)(None)
            blocks = [block.at(w) for block, w in zip(self.blocks, program.split(outcome.x), strict=False)]
        return Iterate(problem, blocks), outcome

    def _robust_cost(self, scaled: Floats, noise: float, is_near: bool) -> tuple[Floats, Floats, Floats]:
        """From afar most residuals lie where the loss is straight, so a parabola above it guides the step."""
        loss, residuals = self.loss, scaled * noise
        weights = loss.weight(residuals)
        curvature = loss.curvature(residuals) + np.where(weights < 1, 0.01 * weights, 0.0) if is_near else weights
        return loss.cost(residuals) / noise**2, 2 * loss.pull(residuals) / noise, 2 * curvature


def noise_of(problem: FitProblem, sum_of_squares: float, data_size: float) -> float:
    return max(
        np.sqrt(sum_of_squares / max(problem.dof, 1)), NOISE_FLOOR * data_size, 1.0 if problem.sigma_known else 0.0
    )


def step_scales(problem: FitProblem, unknowns: Floats, norms_of: Callable[[], Floats], data_size: float) -> Floats:
    """`norms_of` gives the length of each unknown's column of derivatives."""
    starts, (sigmas, hints) = problem.encoded("start"), problem.sizes
    sizes = np.maximum(np.maximum(np.abs(unknowns), 1e-3 * np.abs(starts)), hints)
    scales = np.where(problem.logs, 1.0, np.where(sigmas > 0, 10 * sigmas, sizes))
    # One that started at zero has no size of its own: take the change that would alter the fit wholly.
    sizeless = (starts == 0) & ~problem.logs & problem.is_parameter & (hints == 0)
    if sizeless.any():
        norms = norms_of()
        felt = sizeless & (norms > 0) & np.isfinite(norms)
        reach = 0.1 * data_size / norms[felt]
        scales[sizeless & ~felt & (scales == 0)] = np.median(reach) if felt.any() else 1.0
        if felt.any():
            least = 1e-2 * np.minimum(reach, 1e3 * np.median(reach))
            scales[felt] = np.where(scales[felt] == 0, reach, np.maximum(scales[felt], least))
    return scales
