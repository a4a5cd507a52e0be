"""The demonstration: an errors-in-variables fit of the LDPE reactor to six synthetic snapshots."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

import polyopt as po

GRADES = ("H1", "H2", "H3", "H4", "H5", "H6")
# The kinetic constants that these data determine. The rate constants start 20 % from the plant's
# values, the other constants 5 to 50 %.
KINETICS = {
    "E_kp11": po.Parameter(28.0),
    "dV_kp11": po.Parameter(-17.0),
    "ks[1]": po.Parameter(4907.0, log=True),
    "kfp": po.Parameter(2898.0, log=True),
    "E_kfp": po.Parameter(60.0),
    "dV_kfp": po.Parameter(2.2),
    "kb": po.Parameter(124_470.0, log=True),
    "dV_kb": po.Parameter(2.0),
    "Hr1": po.Parameter(88_800.0),
}
# Fouling and initiator efficiency change from day to day, so each snapshot has its own.
ONLINE = {
    "U": po.Parameter(0.35, local=True, log=True),
    "U[1]": po.Parameter(0.8, local=True, log=True),
    "eta": po.Parameter(0.15, local=True, log=True),
}


def data_folder() -> Path:
    """A wheel carries the data inside the package; a checkout has them beside it."""
    package = Path(__file__).parent
    return (package if (package / "data").is_dir() else package.parent) / "data" / "ldpe"


def sigmas() -> dict[str, po.Sigma]:
    sensors = pd.read_csv(data_folder() / "sensors.csv", index_col="name")
    return {
        name: po.Sigma(absolute=row["absolute"], relative=row["relative"]) for name, row in sensors.iterrows()
    }


def snapshots() -> list[po.Experiment]:
    folder = data_folder()
    inputs = pd.read_csv(folder / "inputs.csv", index_col="grade")
    return [po.Experiment(pd.read_csv(folder / f"{grade}.csv"), inputs.loc[grade], grade) for grade in GRADES]


def fit_snapshots(progress: bool | None = None) -> po.Fit:
    return po.fit(po.models.ldpe(), snapshots(), KINETICS | ONLINE, sigmas(), progress=progress)
