"""What the residuals say of the data: suspect values, faulty sensors, and patterns that noise would not leave."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from polyopt.arrays import Floats
from polyopt.estimation.goodness import SIGNIFICANCE
from polyopt.estimation.optimum import Optimum

FEWEST_FOR_TESTS = 8
LEAST_OFFSET = 2.0  # sigmas, for a sensor to count as faulty
_SENSOR_COLUMNS = ["name", "experiment", "position", "values", "offset", "offset_in_sigmas"]


def scores(optimum: Optimum) -> Floats:
    """Each residual as a standard normal deviate, allowing for how far its value pulls the fit to itself."""
    iterate, precision, problem = optimum.iterate, optimum.precision, optimum.iterate.problem
    left = 1 - precision.gauss_newton.of(iterate.jacobian)
    ratios = np.where(left > 1e-3, -iterate.weighted / precision.noise / np.sqrt(left.clip(min=1e-3)), 0.0)
    if not precision.is_estimated(False) or problem.loss.is_robust:
        return ratios
    if problem.dof < 2:
        return np.zeros(len(ratios))
    # An outlier inflates the estimate of the noise, so each value is judged by the others.
    others = np.abs(ratios) * np.sqrt((problem.dof - 1) / (problem.dof - ratios**2).clip(min=1e-12))
    return -np.sign(ratios) * special.ndtri(special.stdtr(problem.dof - 1, -others).clip(min=1e-300))


def _threshold(tests: int) -> float:
    """Sound data exceed it anywhere in one fit in a hundred."""
    return float(-special.ndtri(SIGNIFICANCE / (2 * max(tests, 1))))


def suspects(readings: pd.DataFrame) -> pd.DataFrame:
    """`readings` have a `score`."""
    beyond = readings[readings["score"].abs() > _threshold(len(readings))]
    return beyond.drop(columns="unknown").sort_values("score", key=np.abs, ascending=False, kind="stable")


def faulty_sensors(readings: pd.DataFrame) -> pd.DataFrame:
    """A sensor is a column: everywhere, in one experiment, or at one position in all experiments."""
    found: list[list[Any]] = []
    groupings = (["name"], ["name", "experiment"], ["name", "position"])
    threshold = _threshold(sum(readings.groupby(keys).ngroups for keys in groupings))
    for keys in groupings:
        far = (readings["score"].abs() > LEAST_OFFSET).groupby([readings[key] for key in keys]).transform("sum")
        for _, own in readings[far >= 2].groupby(keys, sort=False):
            middle = float(own["score"].median())
            agreeing = np.mean(np.sign(middle) * own["score"] > LEAST_OFFSET)
            if agreeing >= 0.75 and abs(middle) * np.sqrt(2 * len(own) / np.pi) > threshold:
                labels = [own[key].iloc[0] if own[key].nunique() == 1 else None for key in _SENSOR_COLUMNS[:3]]
                found.append([*labels, len(own), (own["measured"] - own["predicted"]).median(), middle])
                readings = readings.drop(own.index)
    return pd.DataFrame(found, columns=_SENSOR_COLUMNS).astype({"position": float})


def residual_tests(readings: pd.DataFrame) -> pd.DataFrame:
    """For each kind of reading, the chance that pure noise looks as odd, in four ways."""
    rows = {}
    for family, own in readings.groupby(readings["name"].str.replace(r"\[[^\]]*\]$", "", regex=True), sort=False):
        enough = len(own) >= FEWEST_FOR_TESTS and own["score"].std() > 1e-6
        chances = dict(_chances(own)) if enough else {}
        odd = [_FINDINGS[test] for test, chance in chances.items() if chance < SIGNIFICANCE]
        rows[family] = {
            "values": len(own),
            "mean": own["residual"].mean(),
            "rms": np.sqrt((own["residual"] ** 2).mean()),
            **{test: chances.get(test, np.nan) for test in _FINDINGS},
            "note": ", ".join(odd),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("name")


_FINDINGS = {
    "p_bias": "biased",
    "p_serial": "neighbours err alike",
    "p_normal": "not normal",
    "p_spread": "the scatter changes with the value",
}


def _chances(own: pd.DataFrame) -> Iterator[tuple[str, float]]:
    from scipy import stats  # slow to import

    values = own["score"].to_numpy()
    yield "p_bias", float(stats.ttest_1samp(values, 0.0).pvalue)
    ordered = own.assign(score=values - values.mean()).sort_values(["position", "predicted"])
    products = (ordered["score"] * ordered.groupby(["experiment", "name"])["score"].shift()).dropna()
    if len(products) >= FEWEST_FOR_TESTS - 1:
        yield "p_serial", float(special.ndtr(-products.sum() / values.var() / np.sqrt(len(products))))
    yield "p_normal", float((stats.shapiro if len(values) <= 5000 else stats.normaltest)(values).pvalue)
    if own["predicted"].abs().nunique() > 1 and np.ptp(np.abs(values)) > 0:
        yield "p_spread", float(stats.spearmanr(own["predicted"].abs(), np.abs(values)).pvalue)
