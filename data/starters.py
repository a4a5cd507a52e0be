"""Write the synthetic sample data of `polyopt new`: `python data/starters.py [MODEL ...]`.

Each file keeps its layout and its inputs. Its measured values are simulated anew, at the model's own constants or
those below, with the seeded noise that its study states.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import polyopt as po
from polyopt.models._catalogue import built_in
from polyopt.study.inputs import Setup
from polyopt.study.reading import read_study

TRUE = {"mayo_lewis": {"r1": 0.2, "r2": 0.85}}
STARTERS = Path(po.__file__).parent / "study" / "starters"
CORRELATION_LENGTH = 0.1  # of a trace's errors, in log10(M)


def write_trace(path, times, setup, rng):
    """An SEC export, at the masses that the file lists."""
    table, model = pd.read_csv(path).astype(float), setup.study.model
    masses = table.iloc[:, 0].to_numpy()
    detector = {"masses": masses.tolist(), "broadening": model.options["sec"]["broadening"]}
    process = built_in(model.name, model.options | {"sec": detector}, "model")
    # A model may spread its own constants over its window, so they come from the study's.
    constants = setup.process.variables.query("kind == 'constant'")["value"].to_dict() if times is None else {}
    output = "trace" if times is None else "W"
    true = po.simulate(process, times, constants | setup.conditions, outputs=[output]).iloc[-1].to_numpy()
    root = np.linalg.cholesky(np.exp(-np.abs(np.log10(masses[:, None] / masses)) / CORRELATION_LENGTH))
    table.iloc[:, 1] = true + setup.sigma["trace"] * root @ rng.standard_normal(len(masses))
    table.to_csv(path, index=False, float_format="%.5g", lineterminator="\n")


for study in sorted(STARTERS.glob("*/study.toml")):
    if sys.argv[1:] and study.parent.name not in sys.argv:
        continue
    setup, rng = Setup(study, read_study(study)[0], "fit"), np.random.default_rng(0)
    process, kinds = setup.process, setup.process.variables["kind"]
    axis = setup.values.axis
    for data in (data for data in setup.study.data if data.file):
        path = study.parent / data.file[0]
        table = pd.read_csv(path).astype(float, errors="ignore")
        names = {header: header.split(" [")[0] for header in table}
        is_input = {header: kinds.get(name) in ("input", "constant") for header, name in names.items()}
        time = next((header for header, name in names.items() if name == axis), None)
        inputs = [header for header in table if is_input[header]]
        common = TRUE.get(study.parent.name, {}) | setup.conditions
        common |= setup.values.each(data.conditions, setup.values.setting, "conditions")
        for header in table.columns.drop([*inputs, time, "experiment"], errors="ignore"):
            name, _, position = names[header].partition("@")
            if time:
                given = {names[column]: table.set_index(time)[column].dropna() for column in inputs}
                true = po.simulate(process, table[time], common | given, outputs=[name])[name].to_numpy()
            else:
                where = [float(position)] if position else None
                rows = table[inputs].rename(columns=names).to_dict("records")
                true = np.array([po.simulate(process, where, common | row, outputs=[name]).iloc[-1, 0] for row in rows])
            sigma = setup.sigma.get(name) or setup.sigma[name.split("[")[0]]
            noisy = rng.normal(true, sigma._of(true) if isinstance(sigma, po.Sigma) else sigma)
            table[header] = np.where(table[header].notna(), noisy, np.nan)
        table.to_csv(path, index=False, float_format="%.5g", lineterminator="\n")
    for data in setup.study.data:
        files = data.traces.files if data.traces else {}
        if isinstance(files, str):
            write_trace(study.parent / files, None, setup, rng)
            continue
        for written, file in files.items():
            write_trace(study.parent / file, [setup.values.time(written, "traces")], setup, rng)
