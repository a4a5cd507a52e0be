"""The cases and starters on controlled chemistry and molar-mass distributions."""

import runpy
from argparse import ArgumentTypeError

import numpy as np
import pytest

import polyopt as po
from polyopt.study import catalogue
from tests.cases import frame, results
from tests.conftest import ROOT, outside_data
from tests.terminal import polyopt


def test_starters_that_are_no_model_are_listed_described_and_suggested(tmp_path):
    assert {"raft", "atrp"} <= {line.split(" ")[0] for line in catalogue.list_models().splitlines()}
    assert "kdeact" in catalogue.describe_model("ATRP")
    with pytest.raises(po.InputError, match="'raft'"):
        catalogue.new_study("rafft", tmp_path)


@pytest.mark.slow
def test_a_study_fits_its_traces_and_shows_them(tmp_path):
    assert polyopt("new", "raft", tmp_path) == 0
    assert polyopt("run", tmp_path) == 0
    fit = po.load(tmp_path / "result")
    traces = fit.residuals[fit.residuals["name"].str.startswith("trace")]
    assert traces.groupby("position").size().to_dict() == {7200: 24, 36000: 24}
    assert fit.parameters["estimate"].to_dict() == pytest.approx({"kp": 1000, "ktr": 2e4}, rel=0.05)
    page = (tmp_path / "result" / "report.html").read_text(encoding="utf-8")
    assert "sec_10h.csv" in page
    assert "Measured traces (points) and fitted ones" in page


@pytest.mark.slow
@pytest.mark.parametrize("content", [None, "run,X\na,0.1\n"])
def test_a_missing_or_wrong_raft_file_is_named(tmp_path, content):
    if content:
        (tmp_path / "raft_mma_70C.csv").write_text(content)
    with pytest.raises(ArgumentTypeError, match=r"cannot read run, agent.*raft_mma_70C\.csv"):
        runpy.run_path(ROOT / "cases" / "raft_kinetics_data.py")["read_runs"](tmp_path)


@pytest.mark.slow
def test_the_raft_stand_in_gives_its_outlier_its_model_and_its_constants(tmp_path):
    found = results("raft_kinetics", tmp_path)
    assert "synthetic stand-in" in found["Data"][0]["text"]
    assert found["Suspect values"][1][["name", "position"]].to_records().tolist() == [("A1-S2", "X", 7200)]
    assert found["How the solvent acts"][1]["delta_bic"].idxmin() == "kp by solvent"
    constants = found["Constants"][1]
    assert constants["true"].between(constants["lower"], constants["upper"]).all()


@pytest.mark.slow
def test_measured_raft_runs_have_two_gross_errors_and_lack_of_fit(tmp_path):
    found = results("raft_kinetics", tmp_path, "--data", outside_data("polymer"))
    dropped = found["Suspect values"][1].query("dropped")[["name", "position"]]
    assert dropped.to_records().tolist() == [("ZE-6-A-DMF", "X", 3600), ("U-6-E-Tol", "Mn", 14400)]
    assert found["How the solvent acts"][1]["lack of fit"].all()
    constants = found["Constants"][1]
    assert constants.loc["ktr[CPDB]", "lower"] > constants.loc["ktr[CPDTTC]", "upper"]
    assert constants.loc["ktr[CPDTTC]", "lower"] > constants.loc["ktr[DTCTTMPA]", "upper"]


@pytest.mark.slow
def test_the_sec_stand_in_gives_its_three_sites(tmp_path):
    found = results("sec_deconvolution", tmp_path)
    assert "synthetic stand-in" in found["Data"][0]["text"]
    sites = found["The sites"][1]
    assert sites["weight"].tolist() == pytest.approx([0.15, 0.5, 0.35], abs=0.01)
    assert sites["true Mn"].between(sites["Mn, lower"], sites["Mn, upper"]).all()


@pytest.mark.slow
def test_the_measured_trace_agrees_with_an_independent_deconvolution(tmp_path):
    found = results("sec_deconvolution", tmp_path, "--data", outside_data("polymer"), "--sites", 4)
    assert found["The number of sites"][0]["text"] == "BIC is least with 4 sites, the most that were tried."
    plain = found["Plain least squares"][1]
    # By SciPy, on all 522 points of the file.
    assert plain["RMS misfit"].tolist() == pytest.approx([0.0347, 0.0160, 0.0082], rel=0.05)
    assert [float(Mn) for Mn in plain["Mn"].iloc[-1].split(",")] == pytest.approx([5.8, 26.1, 67.7, 176.8], rel=0.03)


@pytest.mark.slow
def test_feeding_the_agent_makes_both_peaks_of_the_target(tmp_path):
    found = results("target_distribution", tmp_path)
    curves = found["The distributions"][0]
    peaks = {name: curves.index[(own > own.shift(1)) & (own > own.shift(-1))].tolist() for name, own in curves.items()}
    assert len(peaks["target"]) == 2
    assert np.log10(peaks["fed"]) == pytest.approx(np.log10(peaks["target"]), abs=0.06)  # one step of the grid
    misfits = found["How near the recipes come"][0]["RMS misfit"]
    assert misfits["fed"] < misfits["batch"] / 5
    recipe = found["The fed recipe"][0]
    assert recipe["objective"] == pytest.approx(len(curves) * misfits["fed"] ** 2, rel=1e-3)
    assert frame(recipe["constraints"])["violation"].max() < 1e-4
