"""Each mistake in a fit's input must be named, with its place."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import DerivativeVar

import polyopt as po
from tests.reactors import constant, decay, line, series, single_state

SERIES = po.Process(series())
GOOD = {"t": [1.0, 2.0, 3.0], "A": [0.4, 0.1, 0.05], "B": [0.5, 0.5, 0.4]}
SIGMA = {"A": 0.01, "B": 0.01}
PAIR = ["A", "B"]


def attempt(table=GOOD, given=None, estimate=None, sigma=SIGMA, process=SERIES, **more):
    run = po.Experiment(table, given, name="run 1")
    return po.fit(process, [run], {"k1": 0.5} if estimate is None else estimate, sigma, **more)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"estimate": {"k_1": 1.0}}, "estimate: the model has nothing named 'k_1'. Did you mean 'k1'"),
        ({"sigma": SIGMA | {"b": 1.0}}, "sigma: the model has nothing named 'b'. Did you mean 'B'"),
        ({"given": {"kk2": 1.0}}, "'run 1': conditions: the model has nothing named 'kk2'"),
        ({"table": GOOD | {"Conversion": [1, 2, 3]}}, "'run 1', column 'Conversion'.*Did you mean 'conversion'"),
        ({"table": GOOD | {"A": [0.4, "n.d.", 0.05]}}, "'run 1', column 'A', row 1: 'n.d.' is not a number"),
        ({"table": GOOD | {"A": [0.4, 0.1, np.inf]}}, "column 'A', row 2: the value is infinite"),
        ({"table": GOOD | {"t": pd.date_range("2020", periods=3)}}, "column 't', row 0: Timestamp.* is not a number"),
        ({"table": GOOD | {"t": [1, None, 3]}}, "column 'A', row 1: the row has no t"),
        ({"table": GOOD | {"t": [-1, 2, 3]}}, "'run 1': t = -1 lies outside"),
        ({"table": {"A": [0.4, 0.1]}}, "no column or index named 't'"),
        ({"table": {"t": [1, 2]}}, "no measured value"),
        ({"table": {"t": [], "A": []}}, "is empty"),
        ({"table": {"t": [1, 2], "A": [1]}}, "lists of one length"),
        ({"table": "data.csv"}, "needs a DataFrame"),
        ({"table": pd.DataFrame([[1, 2, 3]], columns=["t", "A", "A"])}, "two columns named 'A'"),
        ({"table": GOOD | {"k2": [1, 1, 1]}, "given": {"k2": 2}}, "'k2' is both a column and a condition"),
        ({"table": GOOD | {"t": [0, 0, 1], "k2": [1, 2, 2]}}, "column 'k2', row 1: this input has two values"),
        ({"sigma": {"A": 0.0, "B": 1}}, r"sigma\['A'\] must be positive"),
        ({"sigma": {"A": -1, "B": 1}}, r"sigma\['A'\] must be positive"),
        ({"sigma": {"A": np.nan, "B": 1}}, r"sigma\['A'\] must be a finite number"),
        ({"sigma": {"A": po.Sigma(relative=-0.1), "B": 1}}, r"sigma\['A'\] must be positive"),
        ({"sigma": {"A": po.Sigma(log=0.1, absolute=1), "B": 1}}, "`log` alone"),
        ({"sigma": {"A": [1, 0, 1], "B": 1}}, "column 'A', row 1: its sigma must be positive"),
        ({"sigma": {"A": [1, np.nan, 1], "B": 1}}, "column 'A', row 1: its sigma is blank"),
        ({"sigma": {"A": [1, 1], "B": 1}}, "for each of the 3 rows"),
        ({"sigma": {"A": "error", "B": 1}}, "no column 'error'"),
        ({"sigma": {"A": 0.01}}, "no sigma for 'B'"),
        ({"sigma": 0.01}, "sigma must be a dict"),
        ({"sigma": SIGMA | {"k1": 0.1}}, "'k1' is estimated and has a sigma"),
        ({"table": GOOD | {"A": [1, 0, 1]}, "sigma": SIGMA | {"A": po.Sigma(relative=0.1)}}, "row 1: the value is 0"),
        ({"table": GOOD | {"A": [1, -1, 1]}, "sigma": SIGMA | {"A": po.Sigma(log=0.1)}}, "row 1: a logarithmic sigma"),
        ({"sigma": None, "error_covariance": pd.DataFrame([[1, 2], [2, 1]], PAIR, PAIR)}, "positive definite"),
        ({"sigma": None, "error_covariance": np.eye(2)}, "same names on both axes"),
        ({"error_covariance": pd.DataFrame(np.eye(2), PAIR, PAIR)}, "'A' has a sigma too"),
        ({"estimate": {"k1": po.Parameter(5, upper=2)}}, r"'k1'.*the start 5 lies outside its bounds \[-inf, 2\]"),
        ({"estimate": {"k1": po.Parameter(1, lower=2, upper=0)}}, "'k1'.*lower bound 2 is not below"),
        ({"estimate": {"k1": po.Parameter(0, log=True)}}, "'k1'.*start must be positive"),
        ({"estimate": {"k1": po.Parameter(np.nan)}}, "start of estimate.*'k1'.*finite number"),
        ({"estimate": {"k1": po.Parameter({"run 2": 1}, local=True)}}, "add one for 'run 1'"),
        ({"estimate": {"k1": "fast"}}, "must be a po.Parameter"),
        ({"estimate": {"rate": 1.0}}, "'rate' is an Expression"),
        ({"estimate": {}}, "nothing to fit"),
        ({"estimate": ["k1"]}, "must be a dict"),
        ({"given": {"k1": 1.0}}, "every experiment sets 'k1'"),
        ({"conditions": {"k1": 1.0}}, "'k1' is both in `estimate` and in `conditions`"),
        ({"table": {"t": [1], "A": [0.4]}, "estimate": {"k1": 1, "k2": 1}}, "Too few data: 1 measured value .*2 param"),
        ({"table": {"t": [1], "A": [0.4]}, "sigma": None}, "Too few data.*variance"),
        ({"process": series()}, "Wrap a Pyomo model in po.Process"),
        ({"mesh": 20}, "must be a po.Mesh"),
        ({"solver": po.Ipopt(options={"max_itre": 5})}, "IPOPT refuses.*max_itre"),
        ({"solver": po.Ipopt(options={"tol": -1.0})}, "IPOPT refuses.*tol"),
        ({"solver": po.Ipopt("cyipopt", {"max_itre": 5})}, "IPOPT refuses.*max_itre"),
        ({"solver": po.Ipopt(options={"linear_solver": "ma27"})}, "IPOPT refuses.*ma27"),
        ({"process": po.Process(line()), "table": {"x": [1, None], "y": [1, 2]}, "estimate": {"b": 1}, "sigma": None},
         "column 'x', row 1: this input is blank"),
    ],
)  # fmt: skip
def test_a_mistake_is_named(arguments, message):
    with pytest.raises(po.InputError, match=message):
        attempt(**arguments)


def test_experiments_must_be_experiments_with_their_own_names():
    with pytest.raises(po.InputError, match="Wrap each table"):
        po.fit(SERIES, [pd.DataFrame(GOOD)], {"k1": 1})
    with pytest.raises(po.InputError, match="Two experiments are named 'a'"):
        po.fit(SERIES, [po.Experiment(GOOD, name="a")] * 2, {"k1": 1})
    with pytest.raises(po.InputError, match="Did you mean 'cyipopt'"):
        po.Ipopt("cyipop")


def test_nan_at_the_start_names_the_equation_and_the_position(capfd):
    process = po.Process(single_state(lambda m, t: -pyo.sqrt(m.k - 2) * m.x[t]))
    with pytest.raises(po.SolveError, match=r"'run 1'.*start values.*ode at t = 0\.\d+ is NaN") as failure:
        attempt(
            {"t": [1, 2], "x": [0.5, 0.2]}, estimate={"k": po.Parameter(1.0, upper=1.9)}, sigma=None, process=process
        )
    assert failure.value.last_iterate == {"k": 1.0}
    unbounded = attempt({"t": [1, 2], "x": np.exp([-1, -2])}, estimate={"k": 1.0}, sigma={"x": 0.01}, process=process)
    assert unbounded.parameters["estimate"]["k"] == pytest.approx(3, abs=1e-5)  # from another start
    assert capfd.readouterr() == ("", "")


def test_nan_in_a_prediction_names_the_row():
    m = pyo.ConcreteModel()
    m.x, m.b = constant(1.0), constant(1.0)
    m.y = pyo.Expression(expr=pyo.log(m.x - m.b))
    with pytest.raises(po.SolveError, match="the prediction of y in row 2 is NaN"):
        attempt(
            {"x": [5, 4, 1], "y": [1, 1, 1]},
            estimate={"b": po.Parameter(2.0, lower=1.5)},
            sigma=None,
            process=po.Process(m),
        )


def test_a_high_index_dae_is_refused():
    m = decay()
    m.force, m.ddx = pyo.Var(m.t), DerivativeVar(m.dx)
    m.del_component(m.ode)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.ddx[t] == m.force[t])
    m.track = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == pyo.exp(-m.k * t))
    with pytest.raises(po.ModelError, match=r"(?s)track.*high-index"):
        attempt({"t": [1, 2], "x": [0.5, 0.2]}, estimate={"k": 1.0}, sigma=None, process=po.Process(m))


def test_every_error_is_a_polyopt_error():
    assert all(issubclass(error, po.PolyoptError) for error in (po.InputError, po.ModelError, po.SolveError))
