import pytest

import polyopt as po
from tests.reactors import series, series_solution

NAMES = ["lot_$1_$2", "_第一批", "</script><img src=x onerror=alert(1)>"]


@pytest.fixture(scope="session")
def named_fit():
    """Awkward names, one outlier, and a log parameter beside one whose region meets its bound."""
    model, runs = series(), []
    model.k1.doc, model.A.doc = "First <i>step</i> [1/h]", "Feed [$_/kg $]"
    for number, name in enumerate(NAMES):
        table = series_solution([0.5, 1.0, 2.0, 4.0], 1.2, 0.4, start=1 + number)
        table["A"] = table["A"].round(3)
        table["A"][2] += 0.25 * (number == 1)
        runs.append(po.Experiment(table, {"A": 1.0 + number}, name))
    estimate = {"k1": po.Parameter(1.0, log=True), "k2": po.Parameter(0.5, lower=0.39)}
    return po.fit(po.Process(model), runs, estimate, {"A": 0.03, "B": 0.03})
