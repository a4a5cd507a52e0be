import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import polyopt as po
from polyopt import cli
from polyopt.models._catalogue import built_in_models
from tests.conftest import ROOT
from tests.terminal import polyopt


def command(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, timeout=400, **options)


@pytest.fixture
def options(tmp_path):
    """Of a command that runs a wheel's polyopt, outside the checkout."""
    built = command("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    assert built.returncode == 0, built.stderr
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    (folder := tmp_path / "elsewhere").mkdir()
    options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    assert command("-c", "import polyopt; print(polyopt.__file__)", **options).stdout.startswith(str(tmp_path))
    return options


@pytest.mark.slow
def test_every_model_starts_checks_and_runs_from_a_wheel(options):
    script = """
import sys
from polyopt import cli
for name in sys.argv[1:]:
    for words in (["new", name, name], ["check", name], ["run", f"{name}/study.toml", "--out", f"{name}/result"]):
        cli.app(words, standalone_mode=False)
"""
    names = [*built_in_models(), "raft", "atrp"]
    finished = command("-c", script, *names, **options)
    assert (finished.returncode, finished.stderr) == (0, "")
    assert "Note:" not in finished.stdout
    for name in names:
        result = po.load(options["cwd"] / name / "result")
        assert result.warnings == [], name
        shared = result.parameters.loc[list(result.shared["names"])]
        true = result._problem.process.variables["value"].to_dict() | {"r1": 0.2, "r2": 0.85}
        assert ((shared["estimate"] - shared.index.map(true)).abs() < 4 * shared["std_error"]).all(), name


@pytest.mark.slow
def test_the_demo_runs_from_a_wheel_in_any_folder(options):
    folder = options["cwd"]
    finished = command("-m", "polyopt", "demo", **options)
    assert (finished.returncode, finished.stderr) == (0, "")
    assert "159 parameters and 240 reconciled inputs" in finished.stdout
    assert "No lack of fit" in finished.stdout
    lines = finished.stdout.splitlines()
    assert (lines[0][:27], lines[-1]) == ("The model explains the data", "Wrote polyopt-demo/report.html")
    assert len(lines) < 24
    assert max(map(len, lines)) <= 100
    fit = json.loads((folder / "polyopt-demo" / "result.json").read_text())["sections"][0]["items"][0]
    assert all(lower < estimate < upper for _, estimate, _, lower, upper, _ in fit["parameters"]["rows"])
    again = command("-m", "polyopt", "demo", "--out", "polyopt-demo", **options)
    assert again.returncode == cli.BAD_INPUT
    assert again.stderr.startswith("polyopt: polyopt-demo/result.json exists")


def test_help_and_version_do_not_load_the_solvers():
    assert command("-m", "polyopt", "--version").stdout == f"polyopt {po.__version__}\n"
    finished = command("-X", "importtime", "-m", "polyopt", "--help")
    assert "demo" in finished.stdout
    assert "pyomo" not in finished.stderr


def test_a_failed_solve_has_its_own_exit_code(monkeypatch, capsys, tmp_path):
    def fail(**_):
        raise po.SolveError("no luck")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("polyopt.demo.fit_snapshots", fail)
    monkeypatch.setattr(sys, "argv", ["polyopt", "demo"])
    with pytest.raises(SystemExit, match=str(cli.FAILED_SOLVE)):
        cli.main()
    assert capsys.readouterr().err == "polyopt: no luck\n"
    assert not list(tmp_path.iterdir())


def test_a_run_prints_one_screen_and_never_replaces_a_result_unasked(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "batch.toml").write_text('format = 1\nmodel = "mma"\nsimulate.times = [0, 30]')
    (tmp_path / "batch-result").mkdir()
    assert polyopt("run", "batch.toml") == 0
    lines = capsys.readouterr().out.splitlines()
    assert (lines[0], lines[-1]) == ("The simulation ran to t = 30 min.", f"Wrote {Path('batch-result-2/report.html')}")
    assert len(lines) == 23
    assert "(the first 17 of 28 rows)" in lines[2]
    assert not list((tmp_path / "batch-result").iterdir())
    assert "25 constants, 16 expressions" in (tmp_path / "batch-result-2" / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_run_draws_its_plots_without_matplotlib(tmp_path):
    assert polyopt("new", "mayo_lewis", tmp_path) == 0
    finished = command("-X", "importtime", "-m", "polyopt", "run", tmp_path, cwd=ROOT)
    assert 'class="chart"' in (tmp_path / "result" / "report.html").read_text(encoding="utf-8")
    assert "matplotlib" not in finished.stderr
