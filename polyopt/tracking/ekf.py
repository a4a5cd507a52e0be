"""The extended Kalman filter."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polyopt.arrays import Floats
from polyopt.tracking.distributions import Distribution, gain_of
from polyopt.tracking.interfaces import Leg, Model, Sample, State, require_finite


@dataclass(frozen=True)
class EKF:
    """The continuous-discrete extended Kalman filter: the model and its sensitivities are integrated between samples.

    It ignores bounds.
    """

    def _engine(self, model: Model, prior: Distribution, noise: Distribution) -> Extended:
        return Extended(model, prior, noise)


@dataclass
class GaussianFilter:
    """Its state is a mean and a covariance."""

    model: Model
    prior: Distribution
    noise: Distribution

    def start(self, rng: np.random.Generator) -> State:
        return {"mean": self.prior.mean(), "covariance": self.prior.covariance()}


class Extended(GaussianFilter):
    def predict(self, state: State, leg: Leg) -> tuple[Floats, Floats]:
        mean, transition = self.model.advance_linear(state["mean"], leg)
        covariance = transition @ state["covariance"] @ transition.T + self.noise.covariance(leg.noisy)
        return require_finite(mean + self.noise.mean(leg.noisy), "the prediction"), require_finite(
            covariance, "its covariance"
        )

    def step(self, state: State, leg: Leg, sample: Sample, rng: np.random.Generator) -> State:
        mean, covariance = self.predict(state, leg)
        predicted, slopes = self.model.observe_linear(mean, sample)
        require_finite(np.append(predicted, slopes), "a measured output, or its derivative,")
        change, covariance = kalman_update(
            covariance, slopes / sample.sigma[:, None], (sample.values - predicted) / sample.sigma
        )
        return {"mean": mean + change, "covariance": covariance, "predicted": predicted}


def kalman_update(covariance: Floats, slopes: Floats, innovations: Floats) -> tuple[Floats, Floats]:
    """The change of the mean, and the new covariance, for measurements of unit variance (Joseph's form)."""
    gain = gain_of(covariance @ slopes.T, slopes @ covariance @ slopes.T + np.eye(len(slopes)))
    rest = np.eye(len(covariance)) - gain @ slopes
    return gain @ innovations, rest @ covariance @ rest.T + gain @ gain.T
