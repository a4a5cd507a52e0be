"""LDPE reactor: which kinetic constants the plant's sensors can determine.

No fit is needed for this. Each snapshot's on-line parameters and inputs adapt, and the 25 kinetic
constants are ranked by what is left for them. Three directions change no output at all: termination
trades against every other reaction, in the constants, their energies and their volumes. The data are
synthetic.
"""

import pandas as pd
from common import open_report
from ldpe_data import HOMOPOLYMERS, ONLINE, SIGMA, snapshot

import polyopt as po

report = open_report(__doc__)
plant = po.models.ldpe()
reactions = ["kp11", "kt11", "kfm1", "kfp", "ks[1]", "ksp[1]", "kb", "kbeta"]
names = [prefix + name for prefix in ("", "E_", "dV_") for name in reactions]
unknowns = {name: po.Parameter(log=name in reactions) for name in [*names, "Hr1"]}
unknowns |= {name.split("[")[0]: po.Parameter(local=True, log=True) for name in ONLINE}
found = po.identifiability(plant, [snapshot(grade) for grade in HOMOPOLYMERS], unknowns, SIGMA)

directions = {}
for steps in found.combinations.query("exact")["steps"]:
    growth = next(name for name in steps if name.endswith("kp11"))
    directions[growth] = pd.Series(steps) / steps[growth]
directions = pd.DataFrame(directions, pd.Index(names, name="name"), ["kp11", "E_kp11", "dV_kp11"]).round(3)
report.add("Directions that change nothing", directions.add_prefix("step, for 1 in "), "Rate constants step in ln k.")
report.add("Ranking", found)
print(found.summary(), f"Wrote {report.write()}", sep="\n\n")
