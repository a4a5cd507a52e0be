"""Write the synthetic LDPE snapshots in this folder: `python data/ldpe/generate.py`.

The adaptive integrator simulates the reference plant at each grade's true inputs. Independent
Gaussian noise is then added to the inputs and the outputs alike.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import polyopt as po

SEED = 2006
# Inlet pressure (atm), total feed (kg/s), agent and vinyl acetate (mass %), and the four doses (g/s)
GRADES = {
    "H1": (2400, 12, 5.5, 0.0, (0.45, 0.64, 0.58, 0.82)),
    "H2": (2100, 12, 5.2, 0.0, (0.46, 0.67, 0.57, 0.73)),
    "H3": (2800, 12, 5.7, 0.0, (0.32, 0.48, 0.40, 0.55)),
    "H4": (2250, 13, 7.0, 0.0, (0.49, 0.71, 0.63, 0.87)),
    "H5": (2600, 11, 4.9, 0.0, (0.32, 0.51, 0.43, 0.57)),
    "H6": (2000, 13, 6.0, 0.0, (0.43, 0.66, 0.56, 0.78)),
    "C1": (2400, 12, 3.6, 2.0, (0.31, 0.45, 0.42, 0.54)),
    "C2": (2450, 12, 3.6, 4.0, (0.35, 0.52, 0.48, 0.64)),
    "C3": (2400, 12, 3.7, 6.3, (0.40, 0.59, 0.49, 0.66)),
}
ZONES = dict(enumerate(po.models.ldpe_zones(), 1))
PRODUCT = ["conversion", "Mn", "Mw", "LCB", "density"]
SENSORS = pd.read_csv(Path(__file__).with_name("sensors.csv"), index_col="name")


def true_inputs(grade):
    pressure, total, agent, acetate, doses = GRADES[grade]
    inputs = {"P_in": float(pressure)}
    for n, zone in ZONES.items():
        if zone.feed:
            feed = total * zone.feed / sum(other.feed for other in ZONES.values())
            inputs[f"W1[{n}]"] = feed * (100 - agent - acetate) / 100
            inputs[f"W2[{n}]"] = feed * acetate / 100
            inputs[f"WS[{n},1]"] = feed * agent / 100
            inputs[f"Tf[{n}]"] = zone.feed_temperature
    dosed = [n for n, zone in ZONES.items() if zone.dose]
    inputs |= {f"dose[{n}]": dose / 1000 for n, dose in zip(dosed, doses, strict=True)}
    inputs |= {f"Wc[{n}]": zone.water_flow for n, zone in ZONES.items()}
    inputs |= {f"Tc_in[{n}]": zone.water_temperature for n, zone in ZONES.items()}
    return pd.Series(inputs, name=grade)


def true_snapshot(plant, grade):
    """A row for each thermocouple, and one without a position for the product and the water outlets."""
    positions, inlet = [], 0.0
    for zone in ZONES.values():
        count = 20 if zone.dose else 2
        positions += [inlet + zone.length * k / count for k in range(1, count + 1)]
        inlet += zone.length
    result = po.simulate(plant, positions, true_inputs(grade), outputs=["T", *PRODUCT, "Tc_out"])
    return pd.concat([result[["T"]].reset_index(), result.drop(columns="T").iloc[-1:]], ignore_index=True)


def measured(true, rng):
    """Add each sensor's noise to a table."""
    noisy = true.copy()
    for name in true.columns.drop("z", errors="ignore"):
        sensor = SENSORS.loc[name.split("[")[0]]
        noisy[name] += np.hypot(sensor["absolute"], sensor["relative"] * true[name]) * rng.standard_normal(len(true))
    return noisy


def observe(truths, seed):
    """The measured inputs by grade, and each grade's measured snapshot."""
    rng = np.random.default_rng(seed)
    inputs = measured(pd.DataFrame([true_inputs(grade) for grade in truths]).rename_axis("grade"), rng)
    return inputs, {grade: measured(table, rng) for grade, table in truths.items()}


def write(folder):
    plant = po.models.ldpe()
    inputs, snapshots = observe({grade: true_snapshot(plant, grade) for grade in GRADES}, SEED)
    inputs.to_csv(folder / "inputs.csv", float_format="%.6g")
    for grade, table in snapshots.items():
        table.to_csv(folder / f"{grade}.csv", index=False, float_format="%.6g")


if __name__ == "__main__":
    write(Path(__file__).parent)
