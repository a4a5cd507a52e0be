"""Each case runs as a user runs it, and shows what its description claims."""

import json
import subprocess
import sys

import pandas as pd
import pytest

from tests.conftest import ROOT


def run(name, folder):
    command = [sys.executable, ROOT / "cases" / f"{name}.py", "--out", folder]
    return subprocess.run(command, capture_output=True, text=True, cwd=folder, timeout=400)


def results(name, folder):
    """The fits and tables of each section, by its title."""
    finished = run(name, folder)
    assert (finished.returncode, finished.stderr) == (0, "")
    assert "<img" in (folder / "report.html").read_text()
    result = json.loads((folder / "result.json").read_text())
    assert result["format"] == 1
    return {
        section["title"]: [frame(item) if item["kind"] == "table" else item for item in section["items"]]
        for section in result["sections"]
    }


def frame(table):
    return pd.DataFrame(table["rows"], columns=table["columns"]).set_index(table["columns"][0])


def test_ldpe_online(tmp_path):
    found = results("ldpe_online", tmp_path)
    squares = found["The two strategies"][0]["sum of squares"]
    assert squares["all at once"] == pytest.approx(found["All at once"][0]["sum_of_squares"], rel=1e-3)
    assert squares["all at once"] < squares["zone by zone"] / 2
    assert len(found["Estimates beside the true values"][0]) == 25


def test_ldpe_multiset(tmp_path):
    found = results("ldpe_multiset", tmp_path)
    # From an independent linearised analysis at the true values.
    errors = found["95 % regions of the propagation constant"][0]
    assert errors["std_error of ln kp11"].tolist() == pytest.approx([0.015, 0.009, 0.006], rel=0.1)
    assert errors["std_error of E_kp11"].tolist() == pytest.approx([1.9, 1.1, 0.8], rel=0.1)
    deviations = found["Mean deviation on the held-out grades H4 to H6, in per cent"][0]
    assert (deviations.loc["fitted to H1 to H3"] < deviations.loc["start values"] / 2).all()
    full = found["All 25 kinetic constants"][0]
    assert full["warnings"][0].startswith("Not identifiable")
    assert frame(full["parameters"]).loc[["kp11", "kt11", "kbeta"], "std_error"].isna().all()


def test_ldpe_evm(tmp_path):
    found = results("ldpe_evm", tmp_path)
    evm, plain = (found["The two methods"][0].loc[name] for name in ("errors in variables", "least squares"))
    assert (evm["unknowns"], evm["dof"]) == (399, 537)
    assert 0.025 < evm["p-value"] < 0.975
    assert evm.iloc[-1] > plain.iloc[-1]
    kinetics = found["Kinetic constants"][0]
    assert (
        (kinetics["errors in variables"] - kinetics["true"]).abs() < 3 * kinetics["std_error, errors in variables"]
    ).all()


def test_ldpe_copolymer(tmp_path):
    found = results("ldpe_copolymer", tmp_path)
    assert found["How fast vinyl acetate is built in"][-1]["covered"]["kp12"]
    wider = frame(found["With the constants of its radical too"][0]["parameters"])
    assert wider.loc[["kp22", "kt22", "kfm2"], "std_error"].isna().all()


def test_reactivity_ratios_and_a_second_run_into_the_same_folder(tmp_path):
    ratios = results("reactivity_ratios", tmp_path)["Ratios and their 95 % regions"][0]
    assert (ratios[["r1", "r2"]] - ratios[["published r1", "published r2"]].to_numpy()).abs().max(axis=None) < 0.01
    again = run("reactivity_ratios", tmp_path)
    assert again.returncode == 2
    assert "result.json exists" in again.stderr
    assert "Traceback" not in again.stderr
