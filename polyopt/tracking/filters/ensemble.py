"""What the ensemble methods share: drawing, advancing and resampling members."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polyopt.arrays import Floats, Indices
from polyopt.errors import counted
from polyopt.tracking.distributions import Distribution
from polyopt.tracking.interfaces import Diverged, Leg, Model, Sample, State

# (members, their outputs, the sample, random numbers) -> new members, the estimate, its covariance
Update = Callable[[Floats, Floats, Sample, np.random.Generator], tuple[Floats, Floats, Floats]]


@dataclass
class Ensemble:
    """Members are kept just inside the bounds, where a ratio or a root of them is still defined."""

    model: Model
    prior: Distribution
    noise: Distribution
    size: int
    update: Update

    def _inside(self, members: Floats) -> Floats:
        margin = 1e-9 * np.abs(members).max(axis=0)
        clipped = members.clip(self.model.lower, self.model.upper)
        return clipped + margin * np.sign(clipped - members)

    def start(self, rng: np.random.Generator) -> State:
        members = self._inside(self.prior.draw(rng, self.size))
        return dict(zip(("mean", "covariance"), moments(members), strict=True)) | {"members": members}

    def step(self, state: State, leg: Leg, sample: Sample, rng: np.random.Generator) -> State:
        moved = self.model.advance(state["members"], leg) + self.noise.draw(rng, self.size, leg.noisy)
        alive = np.isfinite(moved).all(axis=1)
        if alive.sum() >= 2:
            moved[alive] = self._inside(moved[alive])
            seen = np.full((self.size, len(sample)), np.nan)
            seen[alive] = self.model.observe(moved[alive], sample)
            alive &= np.isfinite(seen).all(axis=1)
        if alive.sum() < 2:
            raise Diverged("the model cannot be solved for the members of the ensemble")
        source = np.where(alive, np.arange(self.size), rng.choice(np.flatnonzero(alive), self.size))
        moved, seen = moved[source], seen[source]
        members, mean, covariance = self.update(moved, seen, sample, rng) if len(sample) else (moved, *moments(moved))
        note = "" if alive.all() else f"{counted((~alive).sum(), 'member')} could not be solved, and had to be replaced"
        mean = mean.clip(self.model.lower, self.model.upper)
        return {
            "members": self._inside(members),
            "mean": mean,
            "covariance": covariance,
            "predicted": seen.mean(axis=0),
            "variances": seen.var(axis=0, ddof=1),
            "note": note,
        }


def moments(members: Floats, weights: Floats | None = None) -> tuple[Floats, Floats]:
    """The sample mean and covariance; with weights, which add up to 1, the weighted ones."""
    mean = members.mean(axis=0) if weights is None else weights @ members
    shares = 1 / (len(members) - 1) if weights is None else weights
    return mean, ((members - mean).T * shares) @ (members - mean)


def normalised(log_weights: Floats) -> Floats:
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def resampled(weights: Floats, rng: np.random.Generator) -> Indices:
    """Systematic resampling."""
    marks = (rng.random() + np.arange(len(weights))) / len(weights)
    return np.searchsorted(np.cumsum(weights) / weights.sum(), marks).clip(max=len(weights) - 1)


def standardised(members: Floats) -> Floats:
    """Variables decades apart count alike."""
    spread = members.std(axis=0)
    varying = spread > 1e-12 * np.abs(members).max(axis=0)
    return ((members - members.mean(axis=0)) / np.where(varying, spread, 1.0))[:, varying]


def split(scores: Floats, parts: int) -> Indices:
    """Label members by equal shares along their first principal axis."""
    along = scores @ np.linalg.svd(scores, full_matrices=False)[2][0] if scores.shape[1] else np.zeros(len(scores))
    return np.argsort(np.argsort(along)) * parts // len(scores)
