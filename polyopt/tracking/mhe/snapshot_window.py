"""Moving-horizon estimation of a steady reactor's constants, over a series of snapshots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import linalg

from polyopt.collocation.equations import Builder, Equations
from polyopt.collocation.mesh import Mesh
from polyopt.collocation.program import JoinedProgram, Part
from polyopt.collocation.radau import Grid
from polyopt.collocation.sequence import LONGEST_REACH
from polyopt.collocation.square import Singular
from polyopt.errors import SolveError
from polyopt.estimation.problem.block import RunBlock
from polyopt.estimation.problem.linearised import Linearised
from polyopt.estimation.solve import starts
from polyopt.estimation.solve.worker import WORTH_A_THREAD
from polyopt.runtime.deadline import TimeLimitError, time_limited
from polyopt.runtime.threads import in_threads
from polyopt.solvers import ipopt
from polyopt.tracking.distributions import Distribution, root_of
from polyopt.tracking.filters.ekf import kalman_update, variances_of
from polyopt.tracking.interfaces import Leg, Sample, State
from polyopt.tracking.snapshots import Snapshots

MOST_REFINEMENTS = 6
NEAR = 10.0  # in standard deviations: a prediction that misses no value by more is the best start
SAME_MESH = 0.05  # of a constant's size: after a smaller move, a mesh is taken to be as accurate as it was
MOST_STEPS = 10
SETTLED = 3e-3  # the last step, in standard deviations and in the variables' sizes


class SnapshotWindow:
    """Moving-horizon estimation with a fit's block for each snapshot, tied together by the random walk.

    Each block keeps its mesh and its solution while it is in the window.
    """

    def __init__(
        self,
        model: Snapshots,
        prior: Distribution,
        noise: Distribution,
        horizon: int,
        mesh: Mesh,
        solver: ipopt.Ipopt | None,
        seconds: float,
    ) -> None:
        self._model, self._prior, self._noise = model, prior, noise
        self._horizon, self._mesh, self._solver, self._seconds = horizon, mesh, solver, seconds
        self._scale = np.maximum(np.abs(prior.mean()), np.sqrt(np.diag(prior.covariance()))).clip(min=1e-300)
        self._tolerance = mesh.tolerance or 0.02
        self._latest: list[RunBlock] = []  # of the last step, whose equations need not be built again

    def start(self, rng: np.random.Generator) -> State:
        return {"mean": self._prior.mean(), "covariance": self._prior.covariance(), "window": []}

    def _restored(self, entry: Mapping[str, Any]) -> RunBlock:
        if kept := next((block for block in self._latest if block.w is entry.get("w")), None):
            return kept
        if "point" in entry:  # its edges alone do not tell its crossings
            problem = self._model.problem(entry["snapshot"], np.asarray(entry["point"]))
            return starts.simulated_run(
                problem, problem.runs[0], problem.decisions[0], self._mesh, False, list(map(np.asarray, entry["edges"]))
            )
        problem = self._model.problem(entry["snapshot"], self._prior.mean())
        axes = [zone.axis for zone in problem.runs[0].system.zones]
        grids = {
            axis: Grid(np.asarray(edges), self._mesh.points) for axis, edges in zip(axes, entry["edges"], strict=True)
        }
        return RunBlock(problem.runs[0], problem.decisions[0], grids, np.asarray(entry["w"]))

    def step(self, state: State, leg: Leg, sample: Sample, rng: np.random.Generator) -> State:
        model, entries = self._model, list(state["window"])
        mean = (state["mean"] + self._noise.mean(leg.noisy)).clip(model.lower, model.upper)
        covariance = state["covariance"] + self._noise.covariance(leg.noisy)
        expected = model.solved(mean, sample, self._mesh)
        predicted, seen = model.predictions(expected, sample)
        forecast = {"predicted": predicted, "variances": variances_of(seen, covariance)}
        # Each entry is a Gaussian step from the one before; the first one's is the arrival cost.
        shift = (self._noise.mean(leg.noisy), self._noise.covariance(leg.noisy)) if entries else (mean, covariance)
        entries.append({"snapshot": sample.snapshot, "shift": shift[0], "spread": shift[1]})
        try:
            with time_limited(self._seconds):
                blocks = [self._restored(entry) for entry in entries[:-1]]
                if expected and not expected.has_course and np.abs(expected.weighted).max() < NEAR:
                    blocks.append(expected.accurate(self._tolerance if self._mesh.refine else np.inf))
                    entries[-1] |= {"meshed_at": mean}
                else:
                    problem = model.problem(sample.snapshot, mean)
                    blocks += starts.simulated(problem, self._mesh, along_measurements=starts.suits_a_guide(problem))
                self._latest = blocks = self._converged(blocks, entries)
                slopes = [linear.slopes for linear in _linearised(blocks)]
        except (SolveError, Singular) as error:
            cause = "the time limit was reached" if isinstance(error, TimeLimitError) else "the solve failed"
            note = f"{cause}, so the snapshot was not used: this is the prediction"
            return {"mean": mean, "covariance": covariance, "window": [], "failed": True, "note": note} | forecast
        # A Kalman filter along the solution gives the covariance, and the next arrival cost.
        points = [block.w[block.slots[0]] for block in blocks]
        mean, covariance = np.zeros(len(mean)), np.zeros_like(covariance)
        for i, (entry, block, point, slope) in enumerate(zip(entries, blocks, points, slopes, strict=True)):
            mean, covariance = mean + entry["shift"], covariance + entry["spread"]
            edges = [grid.edges for grid in block.grids.values()]
            leaving = i == 1 and len(entries) > self._horizon
            entries[i] = (
                entry
                | {"edges": edges}
                | ({"point": point} if block.has_course else {"w": block.w})
                | ({"shift": mean, "spread": covariance} if leaving else {})
            )
            change, covariance = kalman_update(covariance, slope, -block.weighted - slope @ (mean - point))
            mean = mean + change
        return {"mean": points[-1], "covariance": covariance, "window": entries[-self._horizon :]} | forecast

    def _converged(self, blocks: list[RunBlock], entries: list[dict[str, Any]]) -> list[RunBlock]:
        """Also notes in the entries where each mesh has been found accurate."""
        for _ in range(MOST_REFINEMENTS):
            solved = self._by_gauss_newton(blocks, entries) or self._by_ipopt(blocks, entries)
            # One that has passed through a fence goes on in the sequence beyond it.
            blocks = [block.in_sequence() or block for block in solved]
            if any(new is not old for new, old in zip(blocks, solved, strict=True)):
                continue
            for i, (block, entry) in enumerate(zip(solved, entries, strict=True) if self._mesh.refine else ()):
                point = block.w[block.slots[0]]
                if (np.abs(point - entry.get("meshed_at", np.inf)) <= SAME_MESH * np.abs(point)).all():
                    continue
                if (error := block.mesh_error(1.0)).largest > self._tolerance:
                    blocks[i] = block.on(error.refined(self._tolerance))
                else:
                    entries[i] = entry | {"meshed_at": point}
            if all(new is old for new, old in zip(blocks, solved, strict=True)):
                return blocks
        raise SolveError("The mesh did not settle.")

    def _by_gauss_newton(self, blocks: list[RunBlock], entries: Sequence[Mapping[str, Any]]) -> list[RunBlock] | None:
        """Full steps with each snapshot's equations eliminated, as long as they shrink and meet no bound."""
        if self._solver or any(block.has_course for block in blocks):
            return None
        # Each snapshot's constants are its centre, plus its rows of `walk` times the noises.
        roots = linalg.block_diag(*(root_of(np.asarray(entry["spread"])) for entry in entries))
        walk = roots.reshape(len(blocks), len(self._scale), -1).cumsum(axis=0)
        centres, before = np.cumsum([entry["shift"] for entry in entries], axis=0), np.inf
        for _ in range(MOST_STEPS):
            try:
                linears = _linearised(blocks)
            except Singular:
                return None
            points = np.array([block.w[block.slots[0]] for block in blocks])
            misfits = [
                block.weighted + linear.correction[block.residuals] + linear.slopes @ offset
                for block, linear, offset in zip(blocks, linears, centres - points, strict=True)
            ]
            slopes = np.vstack([linear.slopes @ own for linear, own in zip(linears, walk, strict=True)])
            noises = -np.linalg.solve(np.eye(len(roots)) + slopes.T @ slopes, np.concatenate(misfits) @ slopes)
            targets = centres + walk @ noises
            size = max(
                max(*linear.infeasibility(1.0), np.abs(linear.slopes @ step).max(), np.abs(step / self._scale).max())
                for linear, step in zip(linears, targets - points, strict=True)
            )
            if not (size < before and (targets >= self._model.lower).all() and (targets <= self._model.upper).all()):
                return None
            moves = zip(blocks, linears, targets - points, strict=True)
            blocks, before = [block.at(linear.predicted(step, 1.0)) for block, linear, step in moves], size
            if size < SETTLED:
                return blocks
        return None

    def _by_ipopt(self, blocks: list[RunBlock], entries: Sequence[Mapping[str, Any]]) -> list[RunBlock]:
        model, count, n = self._model, len(blocks), len(self._scale)
        builder = Builder()
        x, noises = builder.add_variables(count, n), builder.add_variables(count, n)
        rows = builder.add_rows(count, n, lambda *_: "the random walk")
        builder.add_linear(rows, x, 1.0)
        builder.add_linear(rows[1:], x[:-1], -1.0)
        for row, noise, entry in zip(rows, noises, entries, strict=True):
            root = root_of(np.asarray(entry["spread"]))
            i, j = np.nonzero(root)
            builder.add_linear(row[i], noise[j], -root[i, j])
            builder.constants.append((row, -np.asarray(entry["shift"])))
        start = np.append([block.w[block.slots[0]] for block in blocks], np.zeros(noises.size))
        parts = [Part(Equations(builder), start, np.arange(len(start)))]
        own = (self._scale, model.lower, model.upper, np.zeros(n))
        columns = [
            np.append(np.tile(values, count), np.full(noises.size, other))
            for values, other in zip(own, (1.0, -np.inf, np.inf, 1.0), strict=True)
        ]
        for block, unknowns in zip(blocks, x, strict=True):
            part, more = block.as_part(unknowns, len(columns[0]), 1.0, reach=LONGEST_REACH)
            parts.append(part)
            columns = [np.append(*pair) for pair in zip(columns, more, strict=True)]
        scales, lower, upper, weights = columns
        program = JoinedProgram(parts, scales, lower, upper, weights, 0 * weights, 0 * weights)
        outcome = ipopt.prepare(
            program, self._solver or ipopt.Ipopt(), ipopt.WARM | {"mu_init": 1e-4, "tol": 1e-6, "max_iter": 60}
        )(None)
        if not outcome.succeeded:
            raise SolveError(outcome.status)
        return [block.at(w) for block, w in zip(blocks, program.split(outcome.x)[1:], strict=True)]


def _linearised(blocks: list[RunBlock]) -> list[Linearised]:
    return in_threads(lambda block: block.linearised(1.0), blocks, blocks[0].size > WORTH_A_THREAD)
