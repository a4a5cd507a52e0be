"""What the residuals say of the data: suspect values, faulty sensors, and patterns that noise would not leave."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from polyopt.arrays import Floats
from polyopt.estimation.results.chances import of_mean, of_normality, of_rank_correlation
from polyopt.estimation.results.goodness import SIGNIFICANCE
from polyopt.estimation.results.sandwich import Sandwich
from polyopt.estimation.solve.optimum import Optimum

FEWEST_FOR_TESTS = 8
LEAST_OFFSET = 2.0  # sigmas, for a sensor to count as faulty
_SENSOR_COLUMNS = ["name", "experiment", "position", "values", "offset", "offset_in_sigmas"]


def scores(optimum: Optimum, sandwich: Sandwich) -> Floats:
    """Each residual as a standard normal deviate, allowing for how far its value pulls the fit to itself."""
    iterate, known, problem = optimum.iterate, optimum.determinacy, optimum.iterate.problem
    left = 1 - known.leverage
    noise = np.sqrt(sandwich.by_reading("noise")) if problem.sigma_known else known.noise
    ratios = np.where(
        (left > 1e-3) & ~iterate.is_beyond_limit, -iterate.weighted / noise / np.sqrt(left.clip(min=1e-3)), 0.0
    )
    if problem.loss.is_robust:
        return ratios
    dof = sandwich.by_reading("dof")
    judged = np.isfinite(dof) & (dof >= 2)
    own, others = dof[judged], np.abs(ratios[judged])
    # An outlier inflates the estimate of the noise, so each value is judged by the others.
    others *= np.sqrt((own - 1) / (own - others**2).clip(min=1e-12))
    deviates = np.where(np.isinf(dof), np.abs(ratios), 0.0)
    deviates[judged] = -special.ndtri(special.stdtr(own - 1, -others).clip(min=1e-300))
    return np.sign(ratios) * deviates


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
    for family, own in _families(readings):
        chances = dict(_chances(own)) if _is_testable(own) else {}
        odd = [_FINDINGS[test] for test, chance in chances.items() if chance < SIGNIFICANCE]
        rows[family] = {
            "values": len(own),
            "mean": own["residual"].mean(),
            "rms": np.sqrt((own["residual"] ** 2).mean()),
            **{test: chances.get(test, np.nan) for test in _FINDINGS},
            "note": ", ".join(odd),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("name")


def serial_correlations(readings: pd.DataFrame) -> dict[str, float]:
    """Of neighbours, for the kinds of reading in which it is significant and large enough to narrow the intervals."""
    found = {family: (*_serial(own), own["score"]) for family, own in _families(readings) if _is_testable(own)}
    return {
        family: correlation
        for family, (correlation, chance, scores) in found.items()
        if chance < SIGNIFICANCE / len(found) and understatement(correlation) * min(scores.std(), 1.0) > 1.15
    }


def understatement(correlation: float) -> float:
    """The factor by which errors with this correlation of neighbours scatter a mean more than independent ones."""
    return float(np.sqrt((1 + correlation) / (1 - min(correlation, 0.999))))


def _families(readings: pd.DataFrame) -> Iterable[tuple[str, pd.DataFrame]]:
    readings = readings[readings["censored"] == ""] if "censored" in readings else readings
    return readings.groupby(readings["name"].str.replace(r"\[[^\]]*\]$", "", regex=True), sort=False)


def _is_testable(own: pd.DataFrame) -> bool:
    return len(own) >= FEWEST_FOR_TESTS and own["score"].std() > 1e-6


def _serial(own: pd.DataFrame) -> tuple[float, float]:
    """The correlation of neighbours, and the chance of so large a one.

    In a steady table neighbours are those in value, which a wrong model sets off alike, or in order, as a drift does.
    """
    centred = own.assign(score=own["score"] - own["score"].mean())
    orders = [centred.sort_values(["position", "predicted"])]
    if own["position"].isna().all() and np.ptp(np.sign(np.diff(own["predicted"]))) > 0:
        orders.append(centred)
    products = [(rows["score"] * rows.groupby(["experiment", "name"])["score"].shift()).dropna() for rows in orders]
    if len(products[0]) < FEWEST_FOR_TESTS - 1:
        return 0.0, np.nan
    correlation = max(float(pairs.mean()) for pairs in products) / float(np.mean(centred["score"] ** 2))
    return correlation, min(len(orders) * float(special.ndtr(-correlation * np.sqrt(len(products[0])))), 1.0)


_FINDINGS = {
    "p_bias": "biased",
    "p_serial": "neighbours err alike",
    "p_normal": "not normal",
    "p_spread": "the scatter changes with the value",
}


def _chances(own: pd.DataFrame) -> Iterator[tuple[str, float]]:
    values = own["score"].to_numpy()
    yield "p_bias", of_mean(values)
    yield "p_serial", _serial(own)[1]
    yield "p_normal", of_normality(values)
    if own["predicted"].abs().nunique() > 1 and np.ptp(np.abs(values)) > 0:
        yield "p_spread", of_rank_correlation(own["predicted"].abs().to_numpy(), np.abs(values))
