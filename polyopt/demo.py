"""The demonstration: an errors-in-variables fit of the LDPE reactor to six synthetic snapshots."""

from __future__ import annotations

import sys
from pathlib import Path

import pandas as pd

import polyopt as po
from polyopt.report.screen import screen
from polyopt.runtime.files import result_folder

GRADES = ("H1", "H2", "H3", "H4", "H5", "H6")


def data_folder() -> Path:
    """A wheel carries the data inside the package; a checkout has them beside it."""
    package = Path(__file__).parent
    return (package if (package / "data").is_dir() else package.parent) / "data" / "ldpe"


def sigmas() -> dict[str, po.Sigma]:
    sensors = pd.read_csv(data_folder() / "sensors.csv", index_col="name")
    return {name: po.Sigma(absolute=row["absolute"], relative=row["relative"]) for name, row in sensors.iterrows()}


def unknowns() -> dict[str, po.Parameter]:
    """Nine kinetic constants, and each snapshot's own heat-transfer coefficients and initiator efficiencies."""
    starts = pd.read_csv(data_folder() / "starts.csv", index_col="name")
    return {name: po.Parameter(row["start"], local=row["local"], log=row["log"]) for name, row in starts.iterrows()}


def snapshots() -> list[po.Experiment]:
    folder = data_folder()
    inputs = pd.read_csv(folder / "inputs.csv", index_col="grade")
    return [po.Experiment(pd.read_csv(folder / f"{grade}.csv"), inputs.loc[grade], grade) for grade in GRADES]


def fit_snapshots(progress: bool | None = None, solver: po.Ipopt | None = None) -> po.Fit:
    return po.fit(po.models.ldpe(), snapshots(), unknowns(), sigmas(), progress=progress, solver=solver)


def run_demo(out: Path | None, overwrite: bool, solver: po.Ipopt | None) -> str:
    with result_folder(out, Path("polyopt-demo"), overwrite) as folder:
        report = po.Report(folder, "LDPE reactor: six synthetic data sets", overwrite=overwrite)
        if sys.stderr.isatty():
            print("Fitting the 13-zone LDPE reactor to six synthetic data sets.", file=sys.stderr)
        report.add("Errors-in-variables fit", fit_snapshots(solver=solver))
        page = report._write()
    return screen(report._sections, report._failures, page)
