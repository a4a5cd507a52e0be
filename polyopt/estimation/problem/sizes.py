"""Compare the size of each measured column with the model's. A wrong unit may be made up for by a parameter."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from polyopt.estimation.problem.iterate import Iterate

AT_START, AT_END = 300.0, 30.0  # times; the first is short of a prefix, and beyond most poor starts
CLEAR = 10.0  # standard deviations: smaller values may be noise about zero


def far_columns(iterate: Iterate, is_start: bool) -> dict[str, float]:
    """By name, its largest value over the model's. A start counts only for a quantity with a unit."""
    sizes: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(3))
    with np.errstate(all="ignore"):
        for block in iterate.blocks:
            run = block.run
            fitted = run.split(run.values_of(run.joined("targets") + block.misfits))
            for readings, own in zip(run.readings, fitted, strict=True):
                if len(own) and not (is_start and readings.quantity.unit in ("", "-")):
                    clarity = (
                        np.inf if readings.log else np.abs(np.append(readings.values, own)).max() / readings.sigma.min()
                    )
                    largest = [np.abs(readings.values).max(), np.abs(own).max(), clarity]
                    sizes[readings.name] = np.fmax(sizes[readings.name], largest)
    limit = AT_START if is_start else AT_END
    return {
        name: float(data / model)
        for name, (data, model, clarity) in sizes.items()
        if data and 0 < model < np.inf and (clarity > CLEAR or not iterate.problem.sigma_known)
        if not 1 / limit < data / model < limit
    }
