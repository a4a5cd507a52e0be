"""Solve variants of a fit, each from the optimum of another."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from polyopt.arrays import Floats
from polyopt.collocation.mesh import Mesh
from polyopt.errors import SolveError
from polyopt.estimation.problem.block import RunBlock
from polyopt.estimation.problem.problem import FitProblem
from polyopt.estimation.solve.budget import Budget
from polyopt.estimation.solve.local_search import LocalSearch
from polyopt.estimation.solve.operations import NEGLIGIBLE_ERROR
from polyopt.estimation.solve.optimum import Optimum
from polyopt.runtime.progress import Progress
from polyopt.solvers.ipopt import Ipopt

# A new mesh shifts the sum of squares a little, so a variant keeps the fit's until its error is this much larger.
MESH_SLACK = 2.5


@dataclass
class Refit:
    """With a fit's own settings.

    Attributes:
        spare_seconds: What the fit has left of its time limit, for its intervals.
        budget: Of all its solves together; once that is spent they fail.
    """

    mesh: Mesh
    solver: Ipopt | None
    is_wary: bool
    spare_seconds: float = math.inf
    budget: Budget | None = None

    def __call__(self, problem: FitProblem, blocks: list[RunBlock]) -> Optimum:
        """Raises a SolveError if the variant has no optimum near `blocks`."""
        if self.budget and self.budget.is_spent:
            raise SolveError("The budget is spent.")
        mesh = replace(self.mesh, tolerance=MESH_SLACK * (self.mesh.tolerance or NEGLIGIBLE_ERROR))
        search = LocalSearch(problem, mesh, self.solver, Progress(False), is_wary=self.is_wary)
        if self.budget:
            search.budget, search.is_thorough = self.budget, False
        return search.resume(blocks)


def moved(blocks: list[RunBlock], unknowns: Floats) -> list[RunBlock]:
    """The blocks at other unknowns, with the model's equations solved where Newton's method manages it."""
    return [block.solved(unknowns) or block.at(block.with_unknowns(unknowns)) for block in blocks]
