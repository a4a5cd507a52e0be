"""What a user describes measurement errors with."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np

from polyopt.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class Sigma:
    """A standard deviation that depends on the value. A plain number is an absolute one.

    Attributes:
        absolute: In the value's unit.
        relative: As a share of the measured value; or of the fitted one, where the measured would bias a fit. Given
            both, they add in quadrature.
        log: Of the natural logarithm of the value; the residual is then a difference of logarithms.
        of_prediction: Always take `relative` as a share of the fitted value. A measured value may then be zero.
        correlation_time: The errors within a column are correlated as `exp(-|dt| / correlation_time)`. It is in the
            unit of the model's continuous set, or "unknown" to estimate it.
        correlation_length: The errors within one SEC trace are correlated as `exp(-|d log10 M| / correlation_length)`,
            and likewise along any output that has an abscissa. By default a fit estimates it; 0 makes
            them independent.

    Examples:
        >>> run = po.Experiment({"f1_0": [0.5], "conversion": 0.1, "F1_cum": [0.4]})
        >>> sigma = {"F1_cum": po.Sigma(absolute=0.003, relative=0.01)}
        >>> po.fit(po.models.mayo_lewis(), run, {"r1": 0.5}, sigma).residuals["sigma"].round(4).tolist()
        [0.005]
    """

    absolute: float | None = None
    relative: float | None = None
    log: float | None = None
    of_prediction: bool = False
    correlation_time: float | str | None = None
    correlation_length: float | None = None

    def _of(self, values: Floats) -> Floats:
        return np.hypot(self.log or self.absolute or 0.0, (self.relative or 0.0) * values)


@dataclass(frozen=True)
class UnknownSigma:
    """A standard deviation to estimate along with the parameters, by maximum likelihood.

    Attributes:
        form: "constant"; "relative", a share of the value; "log", constant in the logarithm; or "power", a variance
            of `sigma^2 |value|^power`, with the power estimated too, between 0 and 4.
        local: Estimate it for each experiment, rather than once for all.
        correlation_time: As for a `Sigma`.
        correlation_length: Likewise.

    Examples:
        >>> run = po.Experiment({"f1_0": 0.5, "conversion": 0.1, "F1_cum": [0.39, 0.41, 0.39, 0.41]})
        >>> fit = po.fit(po.models.mayo_lewis(), run, {"r1": 0.5}, {"F1_cum": po.UnknownSigma()})
        >>> fit.noise["sigma"].round(4).to_dict()
        {'F1_cum': 0.01}
    """

    form: str = "constant"
    _: KW_ONLY
    local: bool = False
    correlation_time: float | str | None = None
    correlation_length: float | None = None
