"""The ensemble Kalman filter on a Gaussian mixture."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy import special

from polyopt.arrays import Floats, whole_number
from polyopt.tracking.distributions import Distribution, gain_of
from polyopt.tracking.filters.ensemble import Ensemble, moments, normalised, resampled, split, standardised
from polyopt.tracking.interfaces import Method, Model, Sample

RIDGE = 0.01  # keeps a component of few members from collapsing


@dataclass(frozen=True)
class EnKFGMM(Method):
    """The EnKF-GMM of Li, Prasad and Huang, Processes 4 (2016) 9: a Kalman update for each mode of the forecast.

    Attributes:
        members: The size of the ensemble, at least twice `components`. They are clipped to the bounds.
        components: Of the mixture that is fitted to the members.
        resample: Carry the modes' new weights into the ensemble. Without it, as published, a mode that the
            data have ruled out regains its weight at the next step.

    Examples:
        >>> model, rest = po.models.transfer_function(1), {"u": 1, "x[1]": 1}  # at rest, y = gain
        >>> prior = po.Mixture([{"gain": (1, 0.1)}, {"gain": (3, 0.1)}])
        >>> tracker = po.Tracker(model, po.EnKFGMM(), prior=prior, sigma={"y": 0.3}, conditions=rest)
        >>> round(tracker.update(0, {"y": 2.7}).mean["gain"], 1)  # the value picks a mode
        3.0
    """

    members: int = 100
    components: int = 2
    _: KW_ONLY
    resample: bool = True

    def _engine(self, model: Model, prior: Distribution, noise: Distribution) -> Ensemble:
        least = 2 * whole_number(self.components, "EnKFGMM: components", most=1_000)
        return Ensemble(model, prior, noise, whole_number(self.members, "EnKFGMM: members", least), self._update)

    def _update(
        self, members: Floats, seen: Floats, sample: Sample, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Floats]:
        count, shares = members.shape[1], _memberships(standardised(members), self.components)
        sizes = shares.sum(axis=0)
        innovations = sample.values + sample.sigma * rng.standard_normal(seen.shape) - seen
        updated, evidence = [], []
        for share, size in zip(shares.T, sizes, strict=True):
            centre, joint = moments(np.hstack([members, seen]), share / size)
            spread = joint[count:, count:] + np.diag(sample.sigma**2)
            updated.append(members + innovations @ gain_of(joint[:count, count:], spread).T)
            evidence.append(np.log(size) + _log_density((sample.values - centre[count:])[None], spread)[0])
        weights = shares * normalised(np.array(evidence)) / sizes
        mean, covariance = moments(np.vstack(updated), weights.T.ravel())
        members = np.einsum("ij,jik->ik", shares, updated)
        return members[resampled(weights.sum(axis=1), rng)] if self.resample else members, mean, covariance


def _log_density(offsets: Floats, covariance: Floats) -> Floats:
    distances = (offsets * np.linalg.solve(covariance, offsets.T).T).sum(axis=1)
    return -0.5 * (distances + np.linalg.slogdet(covariance)[1])


def _memberships(scores: Floats, components: int) -> Floats:
    """Members by components, from expectation-maximisation."""
    shares, earlier = np.eye(components)[split(scores, components)], -np.inf
    for _ in range(100):
        logs = []
        for share in shares.T:
            centre, covariance = moments(scores, share / share.sum())
            covariance = (share.sum() * covariance + RIDGE * np.eye(len(centre))) / (share.sum() + 1)
            logs.append(np.log(share.mean()) + _log_density(scores - centre, covariance))
        shares = normalised(np.transpose(logs)).clip(min=1e-300)
        likelihood = special.logsumexp(logs, axis=0).mean()
        if abs(likelihood - earlier) < 1e-6:
            break
        earlier = likelihood
    return shares
