"""Draw parameters from their covariance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from polyopt.arrays import Floats, Mask, seeded, whole_number
from polyopt.errors import InputError, listing


@dataclass
class Spread:
    names: list[str]
    values: Floats
    logs: Mask
    covariance: Floats  # of the logarithm for a log parameter; NaN for one that is held
    lower: Floats
    upper: Floats
    undetermined: Mask

    def draw(self, count: int, seed: int) -> pd.DataFrame:
        if self.undetermined.any():
            raise InputError(
                f"The data do not determine {listing(np.array(self.names)[self.undetermined])}, so there is no "
                "covariance to draw from. Fix some of them."
            )
        covariance = np.nan_to_num(self.covariance)
        errors = np.sqrt(np.diag(covariance))
        sizes = np.where(errors > 0, errors, 1.0)
        values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
        root = vectors * np.sqrt(values.clip(min=0)) @ vectors.T
        count = whole_number(count, "count", most=10_000_000)
        steps = seeded(seed).standard_normal((count, len(errors))) @ root * errors
        draws = np.where(self.logs, self.values * np.exp(np.where(self.logs, steps, 0.0)), self.values + steps)
        return pd.DataFrame(draws.clip(self.lower, self.upper), columns=self.names)
