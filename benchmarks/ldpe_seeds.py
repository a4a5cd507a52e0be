"""Fit the LDPE reactor from its cold start for ten noise seeds: `python benchmarks/ldpe_seeds.py`."""

import runpy
import sys

import pandas as pd
from scipy import stats

import polyopt as po
from polyopt import demo

seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else 10)
generator = runpy.run_path(str(demo.data_folder() / "generate.py"))
plant = po.models.ldpe()
truths = {grade: generator["true_snapshot"](plant, grade) for grade in demo.GRADES}
every_sigma, unknowns = demo.sigmas(), demo.unknowns()
output_sigma = {name: every_sigma[name] for name in generator["SENSORS"].query("role == 'output'").index}
online = {name: unknown for name, unknown in unknowns.items() if unknown.local}

rows = []
for seed in seeds:
    inputs, tables = generator["observe"](truths, seed)
    runs = [po.Experiment(table, inputs.loc[grade], grade) for grade, table in tables.items()]
    for label, arguments in {
        "one set, on-line parameters": ([runs[seed % 6]], online, output_sigma),
        "six sets, least squares": (runs, unknowns, output_sigma),
        "six sets, EVM": (runs, unknowns, every_sigma),
    }.items():
        fit = po.fit(plant, *arguments, progress=False)
        table = fit.parameters
        true = plant.variables["value"].loc[table.index.str.replace(r"\[H\d\]$", "", regex=True)].to_numpy(float)
        rows.append(
            {
                "fit": label,
                "seed": seed,
                "minimum": fit.is_minimum,
                "chi-square": fit.sum_of_squares,
                "dof": fit.dof,
                "coverage": ((table["lower"] <= true) & (true <= table["upper"])).mean(),
                "iterations": fit.statistics["iterations"],
                "seconds": fit.statistics["seconds"],
            }
        )
        print(
            ", ".join(f"{k} {v:.4g}" if isinstance(v, float) else f"{k} {v}" for k, v in rows[-1].items()), flush=True
        )

results = pd.DataFrame(rows).groupby("fit", sort=False)
summary = results.agg(
    minima=("minimum", "sum"),
    lowest=("chi-square", "min"),
    mean=("chi-square", "mean"),
    highest=("chi-square", "max"),
    dof=("dof", "first"),
    coverage=("coverage", "mean"),
    most_iterations=("iterations", "max"),
)
summary["p of the total"] = stats.chi2.sf(results["chi-square"].sum(), results["dof"].sum())
print(summary.round(3).to_string())
