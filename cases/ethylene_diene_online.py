"""Ethylene and 1,9-decadiene: which constants matter, and how to estimate them on line and off line.

The runs are those of Salas, Brandao, Soares and Romagnoli (2019), with synthetic data: the ethylene feed each
second, with 2e-5 mol/s of noise. RCMR starts from 0. The EKF, the observers and MHE need a near start, and
have k5 = 10.6 and k7 = 7.4; the truth is 10.91 and 7.56. The off-line fit takes all five runs at once, with
the feed every 10 s and the final Mn and Mw.
"""

import warnings

import numpy as np
import pandas as pd
from common import open_report, option
from matplotlib.figure import Figure

import polyopt as po

SAMPLES = option("--samples", 128, "Sobol samples, a power of two")
SECONDS = option("--seconds", 600, "how long the on-line estimators run")
ONLY = option("--run", 0, "estimate on line in only one of the five runs, counting from 1; 0 takes all")
report = open_report(__doc__)
REACTORS = {run: po.models.ethylene_diene(run) for run in ("H120", "H130", "H140", "A", "B")}
NOISE, OMEGA, times = 2e-5, 10 / 600, np.arange(601.0)
TRUTH = {run: po.simulate(reactor, times, outputs=["FM", "Mn", "Mw"]) for run, reactor in REACTORS.items()}
true = REACTORS["H120"].variables["value"]


def show(title, table, *more):
    report.add(title, table, *more)
    print(f"{title}\n{table.to_string(float_format='{:.4g}'.format)}\n", flush=True)


ranges = {f"k{i}": tuple(sorted(true[f"k{i}"] * np.array([0.96, 1.04]))) for i in range(1, 8)}
misfit = {"squared error in FM": lambda table: ((table["FM"] - TRUTH["H120"]["FM"]) ** 2).sum()}
ranking = po.sobol(REACTORS["H120"], ranges, ["FM"], times, derived=misfit, samples=SAMPLES)
report.add("Sobol indices, H120", ranking)
print(ranking.summary(), end="\n\n")

near = {"prior": {"k5": (10.6, 0.5), "k7": (7.4, 0.15)}, "process_noise": {"k5": 1e-4, "k7": 1e-4}}
observer = {"structure": ({"FM": 2}, ["k7", "k5"]), "gains": (2 * OMEGA, OMEGA**2), "start": 30}
METHODS = {
    "RCMR, k7 alone": (po.RCMR({"k7": 11.3}), {"prior": {"k7": (0, 0)}}),
    "RCMR": (po.RCMR({"k5": 23.5, "k7": 15.0}), {"prior": {"k5": (0, 0), "k7": (0, 0)}}),
    "EKF": (po.EKF(corrected=["Cs", "mu0", "k5", "k7"], frozen=True, bounded=True), near),
    "plain observer": (po.GeometricObserver(**observer), near),
    "preconditioned observer": (po.GeometricObserver(**observer, preconditioner_scale=np.log(10) * 1e-3), near),
    "MHE": (po.MHE(3), near),
}
rng = np.random.default_rng(0)
READINGS = {run: truth[["FM"]] + rng.normal(0, NOISE, (len(times), 1)) for run, truth in TRUTH.items()}
for run in [*REACTORS][max(ONLY - 1, 0) : ONLY or None]:
    rows, stops, figure = {}, [], Figure(figsize=(10, 3.5), layout="constrained")
    panels = dict(zip(("k5", "k7"), figure.subplots(1, 2), strict=True))
    for label, (method, tuning) in METHODS.items():
        try:
            with warnings.catch_warnings(action="ignore"):  # failed steps are counted below
                path = po.track(
                    REACTORS[run],
                    READINGS[run].loc[:SECONDS],
                    method,
                    sigma={"FM": NOISE},
                    outputs=["Mn", "Mw"],
                    **tuning,
                )
        except po.SolveError as error:
            stops.append(f"{label}: {error}")
            continue
        last = path.mean.iloc[-1]
        rows[label] = {
            **last.reindex(panels),
            **{f"{name} / true": last[name] / TRUTH[run].loc[last.name, name] for name in ("Mn", "Mw")},
            "failed steps": path.steps["failed"].sum(),
            "ms a step": 1e3 * path.steps["seconds"].mean(),
        }
        for name, axes in panels.items():
            axes.plot(path.mean.reindex(columns=[name]), linewidth=1, label=label)
    for name, axes in panels.items():
        axes.axhline(true[name], color="k", linestyle="--", linewidth=0.9)
        axes.set(xlabel="t [s]", ylabel=name, ylim=(0.85 * true[name], 1.3 * true[name]))
    panels["k7"].legend(ncols=2)
    show(f"Final estimates, {run}", pd.DataFrame(rows).T.rename_axis("method"), figure, *stops)

experiments = []
for run, reactor in REACTORS.items():
    table = READINGS[run].iloc[10::10].join(TRUTH[run][["Mn", "Mw"]].iloc[-1:] * rng.normal(1, 0.03, 2))
    experiments.append(po.Experiment(table, reactor.variables["value"][["T", "M", "C", "D"]].to_dict(), run))
starts = {"k3": 2.0, "k5": 10.0, "k6": 20.0, "k7": 7.2, "kb": po.Parameter(400, log=True)}
sigma = {"FM": NOISE, "Mn": po.Sigma(relative=0.03), "Mw": po.Sigma(relative=0.03)}
fit = po.fit(REACTORS["H120"], experiments, starts, sigma)
report.add("Off-line fit", fit)
show("Off-line estimates beside the truth", fit.parameters[["estimate", "std_error"]].assign(true=true))
print(fit.summary(), f"Wrote {report.write()}", sep="\n\n")
