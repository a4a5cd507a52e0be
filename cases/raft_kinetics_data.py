"""Measured RAFT runs of MMA: where they are published, how their file is read, and a synthetic stand-in."""

from argparse import ArgumentTypeError
from pathlib import Path

import numpy as np
import pandas as pd

import polyopt as po
from polyopt.models import Scheme, Step, from_scheme

SOURCE = (
    "The measured runs are by M. Ringleb, Y. Köster, S. Zechel and U. S. Schubert, Digital Discovery (2025), "
    "doi:10.1039/D5DD00177C, from github.com/Bizbalt/RAFT-knowledgebase. docs/models/controlled.md gives the file's "
    "name and columns."
)
COLUMNS = dict.fromkeys(["run", "agent", "solvent"], str)
COLUMNS |= dict.fromkeys(["time_h", "conversion", "Mn_g_mol", "Mw_g_mol"], float)
HOUR = 3600.0
# These were run in all three solvents, and their polymer lies within the chromatograph's calibration.
AGENTS = ("CPDB", "CPDTTC", "DTCTTMPA")
# Chosen, since the file has no error bars.
SIGMA = {"X": 0.02, "Mn": po.Sigma(log=0.1), "Mw": po.Sigma(log=0.1)}

steps = [
    Step("decomposition", "I -> R", "kd", efficiency=0.6),
    Step("propagation", "R + M -> R", "kp"),
    Step("exchange", "R + P -> P + R", "ktr"),
    Step("disproportionation", "R + R -> D + D", "kt"),
]
# In mol, L and s. The data fix only kp / sqrt(kt) and ktr / kp, so kt is chosen, as are kd and the efficiency.
constants = {"kd": 0.13 / HOUR, "kp": 1000.0, "ktr": 3000.0, "kt": 3e7}
scheme = Scheme({"M": 100.12}, ["R"], steps, constants, species=["I"], dormant=["P"])
reactor = from_scheme(scheme, charge={"M": 1.0, "P": 6.7e-3, "I": 1.67e-3}, quasi_steady=True)


def read_runs(folder):
    path = Path(folder) / "raft_mma_70C.csv"
    try:
        table = pd.read_csv(path, usecols=list(COLUMNS), dtype=COLUMNS)
    except (OSError, ValueError) as error:
        raise ArgumentTypeError(f"cannot read {', '.join(COLUMNS)} from {path}: {error}") from None
    if not table["agent"].isin(AGENTS).any():
        raise ArgumentTypeError(f"{path} has no run with any of {', '.join(AGENTS)}")
    return table[table["agent"].isin(AGENTS)]


def experiments(table):
    return [
        po.Experiment(
            {"t": HOUR * rows["time_h"], "X": rows["conversion"], "Mn": rows["Mn_g_mol"], "Mw": rows["Mw_g_mol"]},
            name=name,
        )
        for name, rows in table.groupby("run")
    ]


# What makes the stand-in: invented values, away from the fits' starts, and one gross error.
TRUTH = {"kp[S1]": 450.0, "kp[S2]": 1500.0, "ktr[A1]": 12_000.0, "ktr[A2]": 700.0}
GROSS_ERROR = {"run": "A1-S2", "time_h": 2.0, "conversion": 0.9}


def stand_in(seed=2025):
    """A table like the file: two agents in two solvents, simulated from TRUTH, plus noise."""
    rng, hours, tables = np.random.default_rng(seed), np.array([1.0, 2, 4, 6, 8, 10, 15]), []
    for agent in ("A1", "A2"):
        for solvent in ("S1", "S2"):
            true = {"kp": TRUTH[f"kp[{solvent}]"], "ktr": TRUTH[f"ktr[{agent}]"]}
            exact = po.simulate(reactor, HOUR * hours, true, outputs=list(SIGMA))
            noisy = {f"{name}_g_mol": rng.lognormal(np.log(exact[name]), SIGMA[name].log) for name in ("Mn", "Mw")}
            noisy |= {"time_h": hours, "conversion": rng.normal(exact["X"], SIGMA["X"])}
            tables.append(pd.DataFrame(noisy).assign(run=f"{agent}-{solvent}", agent=agent, solvent=solvent))
    table = pd.concat(tables, ignore_index=True)
    spoilt = (table["run"] == GROSS_ERROR["run"]) & (table["time_h"] == GROSS_ERROR["time_h"])
    table.loc[spoilt, "conversion"] = GROSS_ERROR["conversion"]
    return table
