"""A point at which a fit has converged, and the signs that it may be a false one."""

from __future__ import annotations

import math
from dataclasses import dataclass

from scipy import special

from polyopt.estimation.problem.iterate import Iterate
from polyopt.estimation.solve.determinacy import Determinacy
from polyopt.estimation.solve.replay import Agreement

SMALL = 5_000  # variables, up to which more accuracy and a second opinion cost little
LARGE = 4 * SMALL  # beyond which only a saddle point gets a second opinion
FEW_PARAMETERS = 5
GROSS_MISFIT = 2.0  # of the residuals, in standard deviations


@dataclass
class Optimum:
    iterate: Iterate
    determinacy: Determinacy
    mesh_error: float  # the largest, in standard deviations
    mesh_tolerance: float
    agreement: Agreement  # with the integrator

    @property
    def flaws(self) -> int:
        """Signs of a point that only the discretised equations allow; it may well have the lower sum of squares."""
        signs = (self.mesh_error > self.mesh_tolerance, self.iterate.outside_bounds, self.agreement.failure)
        return sum(1 for sign in signs if sign)

    @property
    def is_sound(self) -> bool:
        """Whether it may be reported if nothing better turns up."""
        return not (self.flaws or self.determinacy.is_saddle)

    @property
    def urgency(self) -> float:
        """How many budgets other starts are worth. Without a mesh they are all cheap."""
        iterate = self.iterate
        if not (self.is_sound and iterate.has_mesh):
            return math.inf
        return 4.0 if iterate.problem.sigma_known and iterate.noise > GROSS_MISFIT else 1.0

    @property
    def blur(self) -> float:
        """How far the mesh's error may have moved the objective."""
        iterate = self.iterate
        error = min(self.mesh_error, self.mesh_tolerance) * iterate.unit * math.sqrt(iterate.problem.measurements)
        return 1e-4 * iterate.noise**2 + 2 * error * math.sqrt(iterate.sum_of_squares)

    def doubt(self, was_troubled: bool) -> str:
        """What makes it look enough like a false minimum to pay for another start; blank if nothing does.

        A search that `was_troubled` on its way is worth it for a larger problem.
        """
        iterate, problem, loose = self.iterate, self.iterate.problem, int(self.determinacy.loose.sum())
        if self.determinacy.is_saddle:
            return "a saddle point"
        if iterate.variables > (LARGE if was_troubled else SMALL):
            return ""
        if iterate.outside_bounds:
            return "a variable out of bounds"
        # A loose parameter takes up no degree of freedom.
        if problem.sigma_known and special.chdtrc(max(problem.dof + loose, 1), iterate.sum_of_squares) < 1e-3:
            return "lack of fit"
        is_noisy = not problem.sigma_known and iterate.noise > 0.1 * iterate.data_size
        if iterate.data_size < 10 if problem.learns_noise else is_noisy:
            return "large residuals"
        # Among few parameters it suggests a plateau. Among many it is usual, if the fit has passed its test.
        is_usual = problem.sigma_known and not problem.learns_noise and problem.is_parameter.sum() > FEW_PARAMETERS
        return "a loose parameter" if loose and not is_usual else ""
