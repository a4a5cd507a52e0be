"""How well a fit determines each unknown."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy import sparse, special

from polyopt.arrays import Floats, Indices, Mask, confidence_level
from polyopt.errors import InputError, SolveError, suggest
from polyopt.estimation.iterate import Assessment, Iterate
from polyopt.solvers.information import Covariance, Information, marginal_root

HESSIANS = ("gauss-newton", "exact")
# A parameter is poorly determined if its 95 % interval reaches over this factor (a log parameter), or its standard
# error is this many times its size. Beyond the second figures the linearisation says nothing true.
WIDE_FACTOR, USELESS_FACTOR = 1e2, 1e6
WIDE_RATIO, USELESS_RATIO = 1e3, 1e6


class Precision:
    """Covariances in the solver's variables, so of the logarithm for a log parameter."""

    def __init__(self, iterate: Iterate, assessment: Assessment) -> None:
        self._iterate = iterate
        self._problem = iterate.problem
        self._information = assessment.information
        self.gauss_newton = assessment.information.gauss_newton()
        self.on_bound = assessment.on_bound
        self._units = assessment.units

    @cached_property
    def _exact(self) -> Covariance | None:
        return self._information.exact()

    @property
    def loose(self) -> Mask:
        """Poorly determined, or not at all."""
        return self._verdicts[0]

    @property
    def undetermined(self) -> Mask:
        return self._verdicts[1]

    @cached_property
    def _verdicts(self) -> tuple[Mask, Mask]:
        """A flat valley often ends on some bound, which must not make its other parameters look determined."""
        problem, point = self._problem, self._iterate.unknowns
        information = self._information
        if (self.on_bound & ~problem.pinned).any():
            information = Information(self._units, ~problem.pinned)
        errors = np.sqrt(information.gauss_newton().diagonal() * self.variance(scaled=False))
        reach = 1.96 * errors
        logs = problem.logs
        sizes = np.max(np.abs([point, problem.encoded("start"), self._iterate.scales]), axis=0)
        parameters = problem.is_parameter & ~problem.pinned

        def beyond(factor: float, ratio: float) -> Mask:
            return parameters & np.where(logs, reach > math.log(factor), errors > ratio * sizes)

        covers_bounds = (point - reach < problem.encoded("lower")) & (point + reach > problem.encoded("upper"))
        useless = information.undetermined | beyond(USELESS_FACTOR, USELESS_RATIO) | (parameters & covers_bounds)
        loose = useless | beyond(WIDE_FACTOR, WIDE_RATIO)
        if not useless.any():
            return loose & ~self.on_bound, useless
        # An error that comes from the valley is as little to be trusted.
        huge = parameters & ~loose & ~logs & (errors > sizes)
        if huge.any():
            alone = Information(self._units, ~(loose | problem.pinned)).gauss_newton().diagonal() * self.variance(
                scaled=False
            )
            loose |= huge & (errors > 10 * np.sqrt(alone))
        return loose & ~self.on_bound, loose & ~self.on_bound

    @property
    def is_minimum(self) -> bool:
        """The second-order check: the exact reduced Hessian is positive definite, and no direction is flat."""
        return self._exact is not None and not self.undetermined.any()

    @property
    def is_saddle(self) -> bool:
        """In a flat valley, the curvature is too small to tell."""
        return self._exact is None and not self.loose.any()

    def is_estimated(self, scaled: bool) -> bool:
        """Whether the variance comes from the residuals."""
        if scaled and not self._problem.dof:
            raise InputError("The fit has no degrees of freedom, so the residuals give no scale. Use scaled=False.")
        return scaled or not self._problem.sigma_known or self._problem.learns_noise

    def variance(self, scaled: bool) -> float:
        problem = self._problem
        if problem.learns_noise and not scaled:
            # Maximum likelihood ignores the share of the noise that the shared parameters absorb.
            return 1 + max(int(problem.is_shared.sum()) - len(problem.prior), 0) / max(problem.dof, 1)
        return self._iterate.sum_of_squares / max(problem.dof, 1) if self.is_estimated(scaled) else 1.0

    def radius(self, level: float, scaled: bool, dimensions: int) -> float:
        """The size of a confidence region in standard errors: normal or chi-square, else t or F."""
        level = confidence_level(level)
        if self.is_estimated(scaled):
            return math.sqrt(dimensions * special.fdtri(dimensions, self._problem.dof, level))
        return math.sqrt(special.chdtri(dimensions, 1 - level))

    def _factors(self, hessian: str) -> Covariance:
        if hessian not in HESSIANS:
            raise InputError(f"There is no Hessian named {hessian!r}. {suggest(hessian, HESSIANS)}")
        factors = self._exact if hessian == "exact" else self.gauss_newton
        if factors is None:
            raise SolveError(
                "The exact reduced Hessian is not positive definite, so it gives no covariance. "
                "Fix the parameters that are not determined, or fit again from another start."
            )
        return factors

    def errors(self, hessian: str, scaled: bool) -> Floats:
        """NaN for an unknown on a bound, or not determined."""
        errors = np.sqrt(self._factors(hessian).diagonal() * self.variance(scaled))
        return np.where(self.on_bound | self.undetermined, np.nan, errors)

    def errors_of(self, slopes: sparse.csr_matrix, scaled: bool) -> Floats:
        """Of functions of the unknowns; NaN for one that the data do not determine."""
        errors = np.sqrt(self.gauss_newton.of(slopes) * self.variance(scaled))
        return np.where(self._information.determines(slopes), errors, np.nan)

    def root(self, unknowns: Indices) -> Floats:
        """A square root of the information on some unknowns, while the others adapt."""
        return marginal_root(self._units, unknowns, ~self.on_bound) / self.noise

    @property
    def noise(self) -> float:
        """The standard deviation of a weighted residual; never zero."""
        return math.sqrt(self.variance(False)) if self._problem.sigma_known else self._iterate.noise

    def covariance(self, unknowns: np.ndarray, hessian: str, scaled: bool) -> Floats:
        known = np.where((self.on_bound | self.undetermined)[unknowns], np.nan, 1.0)
        return self._factors(hessian).among(unknowns) * self.variance(scaled) * np.outer(known, known)
