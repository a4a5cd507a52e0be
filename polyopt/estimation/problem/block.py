"""One run on one mesh: its collocation equations, its residuals, and their current values."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import sparse

from polyopt.arrays import Floats, Indices
from polyopt.collocation.equations import Equations
from polyopt.collocation.error import MeshError, halved, mesh_error
from polyopt.collocation.mesh import Mesh
from polyopt.collocation.program import Part
from polyopt.collocation.radau import Grid, Polynomials
from polyopt.collocation.sequence import has_sequence
from polyopt.collocation.square import Factorisation, Singular, solve_square
from polyopt.collocation.start import START_TOLERANCE, first_grids
from polyopt.collocation.transcription import Transcription
from polyopt.errors import SolveError
from polyopt.estimation.problem.constraints import Edge
from polyopt.estimation.problem.linearised import Linearised
from polyopt.estimation.problem.residuals import Residuals, transcribed
from polyopt.estimation.problem.unknowns import Decisions
from polyopt.measurements.censoring import Censored, with_limits
from polyopt.measurements.loss import Loss
from polyopt.measurements.readings import Run, measured_roots
from polyopt.process.graph import Axis, Ref
from polyopt.simulation.boundary import Solution, solve_scenario
from polyopt.simulation.checks import has_checks, outside_bounds, unmet, unresolved
from polyopt.solvers.information import Unit

MOST_ELEMENTS = 4_000  # in one run
MOST_REFINEMENTS = 10
MANY_BLOCKS = 20  # beyond which one that has been replaced must give its memory back
HUGE = 20_000  # variables
UNMOVED = 1e-3  # of a variable's size
CORRECTABLE = 1e-2  # of an output's size: a prediction that is further off has doubtful derivatives too


@dataclass(frozen=True)
class Making:
    """How a block is made anew.

    Attributes:
        tolerance: What its mesh has been refined to, in weighted residuals.
        corrections: Added to its predictions. They are what a coarse mesh loses, by the integrator.
        is_replayed: Whether it will get those.
    """

    mesh: Mesh = field(default_factory=Mesh)
    tolerance: float = math.inf
    corrections: Floats | float = 0.0
    is_replayed: bool = False


class RunBlock:
    def __init__(
        self,
        run: Run,
        decisions: Decisions,
        grids: Mapping[Axis, Grid],
        start: Sequence[Solution] | Floats,
        making: Making | None = None,
    ) -> None:
        self.run, self.decisions, self.making = run, decisions, making or Making()
        samples = run.samples if any(grid.course for grid in grids.values()) else {}
        self._grids = {axis: grid.anchored(samples.get(axis, np.empty(0))) for axis, grid in grids.items()}
        transcription, self.residuals, self.limited = self._built[0], self._built.residuals, self._built.limited
        self.size = transcription.equations.rows
        # Copies by slots: the decision variables, and the unknown that each one is.
        empty = np.empty((len(run.scenarios), 0), dtype=np.intp)
        self.slots: Indices = np.hstack([empty, *transcription.decisions.values()])
        self.numbers: Indices = np.hstack([empty, *(decisions.numbers[q] for q in transcription.decisions)])
        self.w = start.copy() if isinstance(start, np.ndarray) else transcription.pack(start)
        self._found: dict[Any, Any] = {}  # what has been worked out at this point, and is light enough to keep
        self._linearised: Linearised | None = None
        # A point on this mesh that the integrator has confirmed, and the largest gap there in weighted residuals.
        self.confirmation: tuple[Floats, float] | None = None
        self._update_residuals()

    @cached_property
    def _built(self) -> Residuals:
        """A block that has come from a worker builds it only if it must."""
        return transcribed(self.run, self.decisions, self._grids, self.making.corrections)

    @property
    def grids(self) -> dict[Axis, Grid]:
        """In true time."""
        if not self.has_moving_turns:
            return self._grids
        if "grids" not in self._found:
            paths = self.solutions[0].paths
            self._found["grids"] = {axis: cast(Polynomials, paths[axis]).grid for axis in self._grids}
        return self._found["grids"]

    @property
    def has_course(self) -> bool:
        return any(grid.course for grid in self._grids.values())

    @property
    def has_moving_turns(self) -> bool:
        return any(turn.moves for grid in self._grids.values() for turn in grid.turns)

    @property
    def averages(self) -> bool:
        """Whether elements may span many rows of a logged input."""
        return any(len(grid.rows) for grid in self._grids.values())

    @property
    def is_broad(self) -> bool:
        return any(zone.is_broad for zone in self.run.system.zones)

    @property
    def is_huge(self) -> bool:
        """Whether a simulation costs less than solving its equations, and far less than a finer mesh."""
        return self.size > HUGE and self.is_broad and not self.has_course

    @property
    def leans_on_integrator(self) -> bool:
        """Whether its values are corrected to the integrator's, so that its mesh need only serve the derivatives."""
        return self.averages or self.is_huge

    @property
    def most_elements(self) -> int:
        return MOST_ELEMENTS + sum(len(grid.rows) + len(grid.anchors) for grid in self._grids.values())

    def loss(self, loss: Loss) -> Loss | Censored:
        return with_limits(loss, self.run.sides)

    @property
    def transcription(self) -> Transcription:
        return self._built[0]

    @property
    def equations(self) -> Equations:
        return self.transcription.equations

    @property
    def elements(self) -> int:
        return sum(grid.elements for grid in self._grids.values())

    def __getstate__(self) -> dict[str, Any]:
        light = {name: value for name, value in vars(self).items() if name not in ("_built", "solutions")}
        return light | {"_linearised": None}

    def changed(self, **attributes: Any) -> RunBlock:
        block = RunBlock.__new__(RunBlock)
        vars(block).update(vars(self), **attributes)
        return block

    def _update_residuals(self) -> None:
        built = self._built
        self.w[built.standardised] = self.w[self.limited] = 0.0
        values = self.equations.values(self.w)
        self.w[self.limited] = values[built.limited_rows]
        standardised = self.run.standardised(values[built.rows])
        self.w[built.standardised], self.w[self.residuals] = standardised, self.run.separated(standardised)

    def at(self, w: Floats) -> RunBlock:
        """The same equations at other values; the residuals are made to agree with them."""
        block = self.changed(w=w.copy(), _found={}, _linearised=None)
        vars(block).pop("solutions", None)
        block._update_residuals()
        return block

    def with_unknowns(self, unknowns: Floats) -> Floats:
        w, free = self.w.copy(), self.numbers >= 0
        w[self.slots[free]] = unknowns[self.numbers[free]]
        return w

    def stepped(self, step: Floats) -> RunBlock:
        """After a step in the unknowns alone."""
        w, free = self.w.copy(), self.numbers >= 0
        w[self.slots[free]] += step[self.numbers[free]]
        return self.at(w)

    def on(self, grids: Mapping[Axis, Grid]) -> RunBlock:
        return RunBlock(self.run, self.decisions, grids, self.solutions, self.making)

    def corrected(self, by: Floats) -> RunBlock:
        """With these added to its predictions."""
        making = replace(self.making, corrections=self.making.corrections + by)
        return RunBlock(self.run, self.decisions, self._grids, self.w, making)

    def for_run(self, run: Run) -> RunBlock:
        """The same point, with other data or weights."""
        return RunBlock(run, self.decisions, self._grids, self.w, self.making)

    @cached_property
    def solutions(self) -> list[Solution]:
        return self.transcription.unpack(self.w)

    @property
    def hints(self) -> list[dict[Ref, float]]:
        """For each copy, what leads a simulation to this solution. Along a zone, only a measurement picks a root."""
        return [measured | own.scalars for measured, own in zip(measured_roots(self.run), self.solutions, strict=True)]

    @property
    def weighted(self) -> Floats:
        return self.w[self.residuals]

    @property
    def misfits(self) -> Floats:
        """Predicted minus measured."""
        return self.run.coloured(self.weighted)

    def scales(self, noise: float) -> Floats:
        scales = self.transcription.scales(self.w)
        scales[self.residuals] = scales[self._built.standardised] = noise
        scales[self.limited] = [constraint.size for constraint in self.decisions.constraints]
        return scales

    def as_part(
        self, unknowns: Indices, first: int, noise: float, seen: set[Hashable] | None = None, reach: float = 0.0
    ) -> tuple[Part, list[Floats]]:
        """The block in a program, given the columns of its slots and where its own columns begin.

        Args:
            seen: The keys of the constraints that other blocks hold already; this one's are added.
            reach: How far it may pass through its fences.

        Returns:
            The part; and the scales, lower bounds, upper bounds and weights of its own columns.
        """
        dependents = self.transcription.dependents
        columns = np.empty(len(self.w), dtype=np.intp)
        columns[self.slots], columns[dependents] = unknowns, first + np.arange(len(dependents))
        weights = np.zeros(len(self.w))
        weights[self.residuals] = 1.0
        (lower, upper), seen = self.transcription.bounds(), set() if seen is None else seen
        for fence in self.transcription.fences:
            lower[fence.variables] = fence.lower(reach)
        for variable, constraint in zip(self.limited, self.decisions.constraints, strict=True):
            if constraint.key not in seen:
                lower[variable], upper[variable] = constraint.lower, constraint.upper
                seen.add(constraint.key)
        own = [self.scales(noise), lower, upper, weights]
        return Part(self.equations, self.w, columns), [values[dependents] for values in own]

    @property
    def is_pressed(self) -> bool:
        """Against a fence of its sequence."""
        return self.has_course and any(len(fence.pressed(self.w)) for fence in self.transcription.fences)

    def edges(self, noise: float, seen: set[Hashable]) -> list[Edge]:
        """The sides of its constraints that are not among those `seen`, and the fences that it presses against."""
        edges = []
        for variable, own in zip(self.limited.tolist(), self.decisions.constraints, strict=True):
            if own.key not in seen:
                seen.add(own.key)
                columns, slopes, bends = self.linearised(noise).derivatives(variable)
                for bound, sign, relation in own.sides:
                    room = sign * (self.w[variable] - bound)
                    name = f"{own.quantity.name} {relation} {bound:g}"
                    edges.append(Edge(name, room, columns, sign * slopes, sign * bends, own.lower == own.upper))
        for fence in self.transcription.fences if self.has_course else ():
            for variable in fence.pressed(self.w).tolist():
                edges.append(Edge("", 0.0, *self.linearised(noise).derivatives(variable), is_pressed=True))
        return edges

    def require_finite(self) -> None:
        context = f"{self.run.table.context}: at the start values"
        self.equations.require_finite(self.w, context, self.slots[self.numbers < 0])

    def outside_bounds(self) -> list[str]:
        """States and explicit variables are not held within their bounds, so they are checked afterwards."""
        if "outside" not in self._found:
            self._found["outside"] = self.leaving_bounds(self.solutions)
        return self._found["outside"]

    def leaving_bounds(self, solutions: Sequence[Solution]) -> list[str]:
        """The variables of any solutions of this run that lie outside their bounds at the mesh's points."""
        positions = {axis: grid.positions for axis, grid in self.grids.items()}
        return list(dict.fromkeys(name for solution in solutions for name in outside_bounds(solution, positions)))

    def doubts(self) -> tuple[list[str], list[str]]:
        """The model's conditions that it misses, and what its samples show of a coarse mesh in space."""
        positions = {axis: grid.positions for axis, grid in self.grids.items()}
        read = {
            axis: np.concatenate([[], *(own.positions for own in self.run.readings if own.quantity.axis is axis)])
            for axis in self.grids
        }
        solutions = self.solutions if has_checks(self.run.system) else []
        return [n for own in solutions for n in unmet(own, positions)], [
            s for own in solutions for s in unresolved(own, read)
        ]

    def accurate(self, tolerance: float, follows_turns: bool = True) -> RunBlock:
        """The model's solution for the present unknowns, with a discretisation error below `tolerance` sigmas."""
        block = self
        for _ in range(MOST_REFINEMENTS):
            grids, solved = block.grids, block.solved() if follows_turns else block._solved_here(block.w)
            if solved is None:
                grids = halved(grids)
            elif not grids or tolerance == math.inf or (error := solved.mesh_error(1.0)).largest <= tolerance:
                return solved
            else:
                block, grids = solved, error.refined(tolerance)
            if not 0 < sum(grid.elements for grid in grids.values()) <= self.most_elements:
                break
            block = block.on(grids)
        raise SolveError(
            f"{self.run.table.context}: the collocation equations have no accurate solution at these values of the "
            "parameters. Check that the model can be simulated there, and that no sigma is tiny."
        )

    def solved(self, unknowns: Floats | None = None) -> RunBlock | None:
        """Solve the model's equations, for other values of the unknowns if they are given."""
        w = self.w if unknowns is None else self.with_unknowns(unknowns)
        solved = self._solved_here(w)
        if solved is None and self.has_course:
            here = self.at(w)
            return here.following(here.simulated())
        return solved and solved.in_sequence()

    def _solved_here(self, w: Floats) -> RunBlock | None:
        scales = self.scales(1.0)
        scales[self.residuals] = scales[self._built.standardised] = 1e30  # they follow the rest, and need no test
        scales[self.limited] = 1e30
        root = solve_square(self.transcription, w, scales)
        return None if root is None else self.at(root)

    def in_sequence(self) -> RunBlock | None:
        """This solution; or, if its crossings no longer come as its mesh has them, the one whose crossings do."""
        if not self.has_course or self.transcription.is_in_sequence(self.w, self.solutions[0]):
            return self
        simulated = self.simulated()
        if simulated and self.transcription.is_within_fences(self.w) and has_sequence(self.grids, simulated, 1e-4):
            return self  # a condition only seems wrong, by the mesh's error
        return self.following(simulated)

    def simulated(self) -> Solution | None:
        """At its unknowns, and as closely as the simulation that it was made from."""
        tolerance = min(grid.course.tolerance for grid in self._grids.values() if grid.course)
        try:
            return solve_scenario(
                self.solutions[0].scenario, min(tolerance, START_TOLERANCE), hints=self.hints[0], at_kinks=True
            )
        except SolveError:
            return None

    def resimulated(self) -> RunBlock | None:
        """With the integrator's solution for its unknowns, which misses its equations only by the mesh's error."""
        wanted = {axis: grid.positions for axis, grid in self._grids.items()}
        try:
            solution = solve_scenario(self.solutions[0].scenario, START_TOLERANCE, wanted, self.hints[0], hurried=True)
        except SolveError:
            return None
        return self.at(self.transcription.pack([solution]))

    def following(self, simulated: Solution | None) -> RunBlock | None:
        """Solved on a mesh for that simulation, as accurate as its own."""
        if simulated is None:
            return None
        making = self.making
        grids = first_grids(
            making.mesh, simulated, self.run.samples, exact=self.decisions.numbers if self.averages else None
        )
        block = RunBlock(self.run, self.decisions, grids, [simulated], making)
        try:
            return (
                block.accurate(making.tolerance, follows_turns=False)
                if making.mesh.refine
                else block._solved_here(block.w)
            )
        except SolveError:
            return None

    @property
    def known_error(self) -> float | None:
        """In weighted residuals, if the block has hardly moved since the integrator confirmed it."""
        if self.confirmation is None or self.outside_bounds():
            return None
        (w, gap), scales = self.confirmation, self.scales(np.inf)
        return gap if w is self.w or np.abs((self.w - w) / scales).max() < UNMOVED else None

    def mesh_error(self, noise: float, wanted: float = 0.0) -> MeshError:
        """In units of the noise. Where the replay corrects the values, less will do; in a huge block, that alone.

        An error that is known already stands if it is no more than is `wanted`.
        """
        grids = self.grids
        if not grids or (self.is_huge and self.making.is_replayed):
            return MeshError(grids, 0.0, {})
        if (error := self.known_error) is not None and error <= wanted * noise:
            return MeshError(grids, error / noise, {})
        fine = self.on(halved(grids))
        fine.w[fine.residuals], fine.w[fine._built.standardised] = self.weighted, self.w[self._built.standardised]
        scales = fine.scales(noise)
        if self.averages and self.making.is_replayed:
            scales[fine.residuals] = np.maximum(noise, CORRECTABLE * self.sizes / self.run.whitening.diagonal())
        return mesh_error(grids, fine.transcription, fine.w, scales, fine.residuals)

    @property
    def sizes(self) -> Floats:
        """For each reading, the largest fitted value of its column, or less as its sigma is less; 1 for a logarithm."""
        run = self.run
        values, sigmas = run.split(np.abs(run.joined("targets") + self.misfits)), run.split(run.whitening.diagonal())
        sizes = [
            np.ones(len(own)) if readings.log else np.minimum(own.max(), sigma * (own / sigma).max())
            for readings, own, sigma in zip(run.readings, values, sigmas, strict=True)
        ]
        return np.concatenate(sizes)

    def sensitivities(self, unknowns: int) -> sparse.csr_matrix:
        """The residuals' derivatives in all unknowns of the fit."""
        follow = Factorisation(self.transcription, self.w, self.scales(1.0)).null_space(self.slots)[self.residuals]
        numbers = self.numbers[self.transcription.owners[self.residuals]]
        rows, slots = np.nonzero(numbers >= 0)
        return sparse.csr_matrix((follow[rows, slots], (rows, numbers[rows, slots])), shape=(len(follow), unknowns))

    def linearised(self, noise: float) -> Linearised:
        """Raises Singular if the equations do not determine the model's variables here."""
        if self._linearised is None:
            self._linearised = Linearised(
                self.transcription, self.w, self.scales(noise), self.residuals, self.slots, self.numbers, self.run.sides
            )
        return self._linearised

    def assessed(self, noise: float, loss: Loss) -> tuple[list[Unit], float] | None:
        """The residuals' derivatives in the unknowns, and the largest scaled change that feasibility needs.

        None where the equations are singular, or not finite.
        """
        if loss not in self._found:
            try:
                with np.errstate(all="ignore"):
                    linear = self.linearised(noise)
                    self._found[loss] = linear.units(loss), linear.infeasibility(1.0)
            except Singular:
                self._found[loss] = None
        if self._found[loss] is None:
            return None
        units, (variables, residuals) = self._found[loss]
        return units, max(variables, residuals / noise)

    def release(self, wholly: bool) -> None:
        """Free the factors, or the equations too; either is made again if need be."""
        self._linearised = None
        for name in ("_built", "solutions") if wholly else ():
            vars(self).pop(name, None)
