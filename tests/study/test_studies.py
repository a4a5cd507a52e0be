"""A study gives what the Python interface gives, and explains its mistakes."""

import hashlib
import json
import shutil
import signal
import subprocess
import sys
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

import polyopt as po
from polyopt import cli
from tests.conftest import ROOT
from tests.terminal import polyopt

FORMATS = ROOT / "tests" / "formats"
UNKNOWNS = {"Ap": po.Parameter(4e8, log=True), "f0": po.Parameter(0.4, 0, 1)}
LAGS = """
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

def build(count, unit="kg"):
    m = pyo.ConcreteModel()
    m.t, m.gain = ContinuousSet(bounds=(0, 4)), pyo.Param(initialize=1.0, mutable=True, doc=f"[{unit}]")
    if count > 1:
        m.offset = pyo.Param(initialize=1.0, mutable=True)
    m.x = pyo.Var(range(count), m.t)
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.x[:, 0].fix(0)
    rule = lambda m, n, t: m.dx[n, t] == (m.x[n - 1, t] if n else 1) - m.x[n, t]
    m.lag = pyo.Constraint(range(count), m.t, rule=rule)
    m.y = pyo.Expression(m.t, rule=lambda m, t: m.gain * m.x[count - 1, t] + getattr(m, 'offset', 0))
    return m
"""
TWO_MODELS = """
format = 1
model = { file = "lags.py", object = "build", options = { count = 1 } }
sigma = { y = 0.1 }
fit.estimate = { gain = 1, offset = 1 }
[[data]]
file = "one.csv"
[[data]]
file = "two.csv"
model = { file = "lags.py", object = "build", options = { count = 2 } }
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(FORMATS / "study-1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="module")
def fit():
    runs = [
        po.Experiment(
            pd.read_csv(FORMATS / "study-1" / f"{name}.csv").set_axis(["t", "X", "Mw"], axis=1), {"T": T}, name
        )
        for name, T in (("hot", 343.15), ("stepped", {0: 338.15, 60: 328.15}))
    ]
    return po.fit(po.models.mma(), runs, UNKNOWNS, {"X": 0.01, "Mw": 1.5}, conditions={"Nm": 1.0, "Ns": 1.5})


def edit(folder, old, new):
    text = (folder / "study.toml").read_text()
    assert old in text
    (folder / "study.toml").write_text(text.replace(old, new, 1))


def test_a_study_of_format_1_equals_the_python_fit_and_records_its_inputs(folder, fit):
    edit(folder, "Mw = 1.5", 'Mw = "1500 g/mol"')
    assert polyopt("run", "study.toml", "--out", "new", "--tables", "csv") == 0
    result = po.load("new")
    pd.testing.assert_frame_equal(result.parameters, fit.parameters, rtol=1e-8)
    assert result.document["inputs"][1] == {
        "path": "hot.csv",
        "sha256": hashlib.sha256((folder / "hot.csv").read_bytes()).hexdigest(),
    }
    assert result.settings["estimate"]["Ap"]["log"]
    assert pd.read_csv("new/tables/parameters.csv")["estimate"].tolist() == pytest.approx(fit.parameters["estimate"])
    assert polyopt("run", "study.toml", "--out", "new") == cli.BAD_INPUT


@pytest.mark.parametrize("by_key", [True, False])
def test_ipopt_takes_every_step_on_request(folder, fit, capsys, by_key):
    if by_key:
        edit(folder, "[model]", 'solver = "ipopt"\n[model]')
    assert polyopt("run", "study.toml", "--out", "new", *([] if by_key else ["--solver", "ipopt"])) == 0
    result = po.load("new")
    assert result.statistics["ipopt_iterations"] == result.statistics["iterations"] > 0
    assert "variables, by IPOPT." in capsys.readouterr().out
    assert "variables, by IPOPT." in (folder / "new" / "report.html").read_text(encoding="utf-8")
    assert result.sum_of_squares == pytest.approx(fit.sum_of_squares, rel=1e-4)
    assert "variables, by Newton's method." in fit.summary()


def test_the_solver_flag_is_refused_where_it_would_do_nothing(folder, capsys):
    assert polyopt("run", "track.toml", "--out", "new", "--solver", "ipopt") == cli.BAD_INPUT
    assert "--solver is for fits and recipes" in capsys.readouterr().err


def test_data_with_a_model_of_their_own_share_unknowns_by_name(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    t = np.array([0.5, 1.0, 2.0, 4.0])
    responses = {"one": 3 * (1 - np.exp(-t)), "two": 3 * (1 - (1 + t) * np.exp(-t))}
    for name, y in responses.items():
        pd.DataFrame({"t": t, "y": y}).to_csv(f"{name}.csv", index=False)
    (tmp_path / "lags.py").write_text(LAGS)
    (tmp_path / "study.toml").write_text(TWO_MODELS)
    assert polyopt("run", "study.toml", "--out", "new") == 0
    assert po.load("new").conditions() == pytest.approx({"gain": 3, "offset": 0}, abs=1e-4)

    edit(tmp_path, "fit.estimate = { gain = 1, offset = 1 }", 'estimates = "new"\nfit.estimate = { gain = 1 }')
    assert polyopt("run", "study.toml", "--out", "again") == 0
    shapes = np.concatenate(list(responses.values())) / 3
    found = po.load("again").parameters.loc["gain", ["estimate", "std_error"]]
    assert found.tolist() == pytest.approx([3, 0.1 / np.linalg.norm(shapes)], rel=1e-4)

    edit(tmp_path, "count = 2", 'count = 2, unit = "g"')
    assert polyopt("check", "study.toml") == cli.BAD_INPUT
    assert "'gain' is in g in one model and in kg in another" in capsys.readouterr().err


def test_a_stored_fit_of_format_1_serves_like_the_fit(fit):
    stored, new = po.load(FORMATS / "study-1" / "result"), po.Experiment({"t": [30, 90], "X": [0.2, 0.5]}, {"T": 340.0})
    pd.testing.assert_frame_equal(stored.predict(new), fit.predict(new), rtol=1e-5)
    pd.testing.assert_frame_equal(stored.covariance, fit.covariance, rtol=1e-4)
    pd.testing.assert_frame_equal(stored.sample(5), fit.sample(5), rtol=1e-5)
    assert stored.conditions("stepped")["T"](70) == pytest.approx(328.15)
    updated = [po.fit(po.models.mma(), new, UNKNOWNS, {"X": 0.05}, prior=prior).parameters for prior in (stored, fit)]
    pd.testing.assert_frame_equal(*updated, rtol=1e-4)


def test_a_simulation_takes_the_estimates_of_a_result(folder, fit):
    (folder / "next.toml").write_text(
        'format = 1\nestimates = "result"\nmodel = "mma"\nconditions = { Nm = 2.0 }\n'
        '[simulate]\ntimes = { last = "1 h", count = 3 }\noutputs = "X"'
    )
    assert polyopt("run", "next.toml", "--out", "next") == 0
    expected = po.simulate(po.models.mma(), [0, 30, 60], fit.conditions() | {"Nm": 2.0}, outputs=["X"])
    pd.testing.assert_frame_equal(po.load("next").table, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[sigma]", "[sigmas]", "there is no key 'sigmas'. Did you mean 'sigma'"),
        ("log = true }", "logs = true }", "fit.estimate.Ap: there is no key 'logs'. Did you mean 'log'?"),
        ("log = true }", 'log = "yes" }', "fit.estimate.Ap.log: it should be true or false"),
        ("Ap = {", "Apx = {", "fit.estimate: the model has nothing named 'Apx'. Did you mean 'Ap'"),
        ('"70 degC" }', '"70 bar" }', "data[1].conditions.T: 'bar' has the dimension"),
        ('"70 degC" }', "70 degC }", "in quotation marks"),
        ("X = 0.01", 'X = "1 %"', "sigma.X: '1 %' of a share may be absolute or relative"),
        ('"hot.csv"', '"hott.csv"', "Did you mean 'hot.csv'"),
        ('name = "mma"', 'name = "styren"', "no built-in model 'styren'. Did you mean 'styrene'"),
        ('name = "mma"', 'name = "mma"\noptions.bin = 3', "model.options: there is no key 'bin'. Did you mean 'bins'?"),
        (
            'name = "mma"',
            'name = "ldpe"\noptions.zones = [{ U = 1 }]',
            "model.options.zones[1].length: this key is missing",
        ),
        ('name = "mma"', 'file = "broken.py"', "broken.py, line 2: NameError"),
        ("format = 1", "format = 2", "Upgrade polyopt"),
        ("[sigma]", "[simulate]\n[sigma]", "has [simulate] and [fit]"),
        ("[sigma]", "[mesh]\npoints = 9\n[sigma]", "mesh: Mesh: points must be"),
        ('file = "hot.csv"', 'file = "hot.csv"\ncolumns = { conv = "X" }', "there is no 'conv' in hot.csv"),
    ],
)
def test_a_mistake_is_named_by_its_key(folder, capsys, old, new, message):
    (folder / "broken.py").write_text("import math\nmodel = pyo.ConcreteModel()")
    edit(folder, old, new)
    assert polyopt("check", "study.toml") == cli.BAD_INPUT
    error = capsys.readouterr().err
    assert error.startswith("polyopt: study.toml")
    assert message in error


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_as_windows_saves_it(folder, capsys, encoding):
    text = (folder / "study.toml").read_text().replace("degC", "°C").replace('"hot.csv"', r"'.\hot.csv'")
    (folder / "study.toml").write_text(text, encoding=encoding, newline="\r\n")
    assert polyopt("check", "study.toml") == 0
    assert "34 degrees of freedom" in capsys.readouterr().out


def test_conditions_from_a_table(folder, capsys):
    (folder / "charges.csv").write_text("Run;Ni [mmol]\nhot;10,0\nSTEPPED;12,5\n")
    edit(folder, 'file = "stepped.csv"', 'file = "stepped.csv"\nconditions_file = "charges.csv"')
    assert polyopt("run", "study.toml", "--out", "new") == 0
    assert po.load("new").conditions("stepped")["Ni"] == pytest.approx(0.0125)


def test_a_failed_solve_leaves_its_last_iterate_and_no_result(folder, fit):
    edit(folder, "[sigma]", "[solver]\noptions = { max_iter = 0, tol = 1e-30 }\n[sigma]")
    for _ in range(2):
        assert polyopt("run", "study.toml", "--out", "new") == cli.FAILED_SOLVE
    assert sorted(path.name for path in (folder / "new").iterdir()) == ["last_iterate.json", "last_iterate_2.json"]
    assert po.load("new/last_iterate.json").conditions().keys() == {"Ap", "f0"}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_keeps_the_last_iterate_to_start_from(folder, fit):
    clean = (folder / "study.toml").read_text()
    (folder / "study.toml").write_text(clean + '[fit.search]\nmethod = "Multistart"\noptions.starts = 10000\n')
    command = [sys.executable, "-m", "polyopt", "run", "study.toml", "--out", "new", "--progress"]
    restore = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)  # noqa: E731
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=restore) as child:
        try:
            assert any("1 optimum so far" in line for line in child.stderr)
            child.send_signal(signal.SIGINT)
            assert "Traceback" not in child.communicate(timeout=60)[1]
        finally:
            child.kill()
    assert child.returncode == cli.INTERRUPTED
    assert po.load("new/last_iterate.json").conditions() == pytest.approx(
        fit.parameters["estimate"].to_dict(), rel=1e-4
    )
    (folder / "study.toml").write_text('estimates = "new/last_iterate.json"\n' + clean)
    assert polyopt("run", "study.toml", "--out", "new") == 0


def test_text_stays_text_in_spreadsheets(tmp_path):
    for kind in ("xlsx", "csv"):
        report = po.Report(tmp_path / kind, tables=kind)
        report.add("../Names", pd.DataFrame({"label": ["=1+1", "@x"], "value": [-1.5, None]}))
        report.write()
    sheet = openpyxl.load_workbook(tmp_path / "xlsx" / "tables.xlsx")["names"]
    assert (sheet["A2"].value, sheet["A2"].data_type, sheet["B2"].value) == ("=1+1", "s", -1.5)
    assert (tmp_path / "csv" / "tables" / "names.csv").read_text("utf-8-sig").split() == [
        "label,value",
        "'=1+1,-1.5",
        "'@x,",
    ]


def test_a_damaged_result_says_so(tmp_path):
    document = json.loads((FORMATS / "study-1" / "result" / "result.json").read_text())
    del document["sections"][0]["items"][0]["conditions"]
    for text, message in (
        (json.dumps(document), "incomplete"),
        (json.dumps(document)[:99], "damaged"),
        ("[]", "not a result"),
    ):
        (tmp_path / "result.json").write_text(text)
        with pytest.raises(po.InputError, match=message):
            po.load(tmp_path).conditions()


def test_a_fit_displays_in_a_notebook(fit):
    assert "The model explains the data" in fit._repr_html_()
    figure = fit.plot()
    assert [(axes.get_xlabel(), axes.get_ylabel()) for axes in figure.axes] == [
        ("t [min]", "X"),
        ("t [min]", "Mw [kg/mol]"),
    ]
    assert fit.plot("ellipses")._repr_png_().startswith(b"\x89PNG")


def test_a_tracks_warning_is_shown_once_in_each_place(folder, monkeypatch, capsys):
    sentence, track = "The innovations are far too large.", po.track

    def doubtful(*arguments, **choices):
        path = track(*arguments, **choices)
        path.warnings.append(sentence)
        warnings.warn(sentence, stacklevel=1)
        return path

    monkeypatch.setattr(po, "track", doubtful)
    assert polyopt("run", "track.toml", "--out", "new") == 0
    assert capsys.readouterr().out.count(sentence) == 1
    assert (folder / "new" / "report.html").read_text(encoding="utf-8").count(sentence) == 1
    assert sentence in po.load("new").warnings
    assert f"steps of {po.load('new').method}, with" in (folder / "new" / "report.html").read_text(encoding="utf-8")
