"""LDPE reactor: tracking fouling and initiator efficiencies from day to day.

Each day brings one steady temperature profile. Polymer builds up on the walls, so every zone's U falls,
until zone 5 is cleaned on day 8. MHE over the last snapshots follows all 25 on-line parameters, and is set
beside fits to each day alone. The data are synthetic, with exact inputs.
"""

import numpy as np
import pandas as pd
from common import open_report, option
from ldpe_data import ONLINE, snapshot

import polyopt as po

DAYS = option("--days", 12, "how many days to follow, at least 3")
report = open_report(__doc__)
plant, rng, days = po.models.ldpe(), np.random.default_rng(7), np.arange(DAYS)
sigma, positions = {"T": 2.0, "Tc_out": 0.3}, snapshot("H1").table["z"].dropna()

clean = plant.variables["value"].filter(regex=r"^(U|eta)\[").astype(float)
is_wall = clean.index.str.startswith("U")
rates = np.where(is_wall, rng.uniform(0.002, 0.012, len(clean)), rng.uniform(-0.01, 0.01, len(clean)))
truth = pd.DataFrame(clean.to_numpy() * np.exp(-np.outer(days, rates)), pd.Index(days, name="day"), clean.index)
truth["U[5]"] = clean["U[5]"] * np.exp(-0.025 * (days % 8))

snapshots = []
for day, values in truth.iterrows():
    true = po.simulate(plant, positions, values, outputs=["T", "Tc_out"])
    tube = (true[["T"]] + rng.normal(0, 2.0, (len(true), 1))).reset_index()
    water = true.filter(like="Tc_out").iloc[-1:] + rng.normal(0, 0.3, 13)
    snapshots.append(pd.concat([tube, water], ignore_index=True).assign(day=day))

path = po.track(
    plant,
    pd.concat(snapshots),
    po.MHE(horizon=2),
    time="day",
    prior={"U": (0.35, 0.15), "U[1]": (0.8, 0.2), "eta": (0.15, 0.1)},
    process_noise={"U": 0.005, "U[5]": 0.01, "eta": 0.003},
    bounds={"U": (0.01, None), "eta": (0.001, 1)},
    sigma=sigma,
)

alone = [po.fit(plant, [po.Experiment(table.drop(columns="day"))], ONLINE, sigma) for table in snapshots]
daily = pd.DataFrame(
    [fit.parameters["estimate"].rename(lambda name: name.rpartition("[")[0]) for fit in alone], truth.index
)
errors = pd.DataFrame(
    {
        label: {
            group: 100 * np.sqrt(((found / truth - 1).filter(like=group).iloc[2:] ** 2).mean(axis=None))
            for group in ("U", "eta")
        }
        for label, found in (("MHE", path.mean), ("each day alone", daily))
    }
).T.rename_axis("method")
report.add("RMS errors from the third day on, in per cent", errors)
report.add("Heat-transfer coefficients", path, path.plot(clean.index[is_wall], truth))
report.add("Efficiencies", path.plot(clean.index[~is_wall], truth))
print(errors.to_string(), f"Wrote {report.write()}", sep="\n\n")
