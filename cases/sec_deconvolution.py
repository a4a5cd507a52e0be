"""Polypropylene: how many Flory sites an SEC trace needs.

One trace is fitted by ever more Flory distributions until BIC rises, with errors that are correlated along it. The
criterion ranks them, given that model of the errors and the number of points that are read. So the count
is that of the terms which describe the trace, and no proof of as many kinds of site on the catalyst. The measurement
is someone else's: --data names its folder. Without it, the case runs on a synthetic stand-in.
"""

from argparse import ArgumentTypeError
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from common import open_report, option
from matplotlib.figure import Figure

import polyopt as po

SOURCE = (
    "The measured trace is sample P1.022 of Laëtitia Delarue, github.com/LaetitiaDlr/GPC_analysis (BSD 3-Clause). "
    "docs/models/controlled.md gives the file's name and columns."
)
FILE = "gpc_polypropylene.csv"
WINDOW = [600, 1.9e6]
BROADENING = 0.01  # the instrument's is not known, so this is the least that a model takes
# What makes the stand-in: invented weights, and Mn in g/mol.
TRUTH = pd.DataFrame({"weight": [0.15, 0.5, 0.35], "Mn": [5e3, 3e4, 1.5e5]})


def trace_file(folder):
    if not (path := Path(folder) / FILE).is_file():
        raise ArgumentTypeError(f"there is no {path}")
    return path


measured = option("--data", None, f"the folder of {FILE}; without it, a synthetic stand-in", trace_file)
points = option("--points", 40, "at how many masses the trace is read")
most = option("--sites", 6, "the most sites to try")
report = open_report(__doc__)
if most < 3:
    raise SystemExit("--sites must be at least 3, so that there are two fits to compare")
detector = po.models.SEC(WINDOW, BROADENING, count=points)


def show(title, *items):
    report.add(title, *items)
    texts = (item if isinstance(item, str) else item.to_string(float_format="{:.4g}".format) for item in items)
    print(title, *texts, sep="\n\n", end="\n\n")


def write_stand_in(path, seed=160):
    """An export of TRUTH, with errors of 0.003 that are correlated over 0.1 in log10(M)."""
    logs = np.linspace(2.7, 6.5, 400)
    u = 10 ** logs[:, None] / TRUTH["Mn"].to_numpy()
    root = np.linalg.cholesky(np.exp(-np.abs(np.subtract.outer(logs, logs)) / 0.1))
    signal = np.log(10) * u**2 * np.exp(-u) @ TRUTH["weight"].to_numpy()
    signal += 0.003 * root @ np.random.default_rng(seed).standard_normal(len(logs))
    pd.DataFrame({"log10_M": logs, "dw_dlog10M": signal}).to_csv(path, index=False)
    return path


def deconvolve(count, sigma=None):
    """From equal sites, spread over the masses where the trace has polymer."""
    unknowns = {f"weight[{i}]": po.Parameter() for i in range(1, count + 1)}
    unknowns |= {f"Mn[{i}]": po.Parameter(Mn, log=True) for i, Mn in enumerate(np.geomspace(4e3, 2e5, count), 1)}
    return po.fit(models[count], po.Experiment(trace, name="trace"), unknowns, sigma)


def rms(fit):
    return np.sqrt(((fit.residuals["measured"] - fit.residuals["predicted"]) ** 2).mean())


def sites_of(fit):
    """Estimates and 95 % intervals, in the order of Mn."""
    columns = {}
    for name in ("weight", "Mn"):
        own = fit.parameters.filter(regex=rf"^{name}\[", axis=0).reset_index(drop=True)
        columns |= {name: own["estimate"], f"{name}, lower": own["lower"], f"{name}, upper": own["upper"]}
    table = pd.DataFrame(columns).sort_values("Mn")
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="site"))


def listed(fit):
    """The estimates alone, as text, with Mn in kg/mol."""
    values = pd.Series(fit.conditions())
    weights, masses = values.filter(like="weight[").to_numpy(), values.filter(like="Mn[").to_numpy() / 1000
    columns = {"weight": weights[masses.argsort()], "Mn": np.sort(masses)}
    return {name: ", ".join(f"{value:.3g}" for value in own) for name, own in columns.items()}


def plot_sites(count):
    parts = po.simulate(models[count], conditions=fits[count].conditions(), outputs=["part"])
    parts = parts.to_numpy().reshape(count, points)
    figure = Figure(figsize=(7, 5.5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    values = trace.iloc[0].to_numpy()
    top.plot(detector.masses, values, "ko", markersize=3, label="measured" if measured else "synthetic stand-in")
    top.plot(detector.masses, parts.sum(axis=0), "k", linewidth=1, label=f"sum of {count} sites")
    top.plot(detector.masses, parts.T)
    top.set(xscale="log", ylabel="dw/dlog M")
    top.legend(frameon=False)
    bottom.plot(detector.masses, values - parts.sum(axis=0), "k.-")
    bottom.set(xlabel="M [g/mol]", ylabel="residual")
    return figure


models = {count: po.models.flory_sites(detector, count) for count in range(2, most + 1)}
with TemporaryDirectory() as scratch:
    trace = po.read_traces(measured or write_stand_in(Path(scratch) / FILE), models[2])
origin = "The data are a synthetic stand-in, and say nothing about polypropylene. Measured ones go in --data."
show("Data", f"{'The data are measured.' if measured else origin} {SOURCE}")

fits = {}
for count in models:
    fits[count] = deconvolve(count)
    if count - 1 in fits and fits[count].bic > fits[count - 1].bic:
        break
ranking = po.compare(fits)[["parameters", "delta_aic", "delta_bic"]].sort_index().rename_axis("sites")
ranking["RMS misfit"] = pd.Series({count: rms(fit) for count, fit in fits.items()})
best = ranking["delta_bic"].idxmin()
verdict = f"BIC is least with {best} sites" + (", the most that were tried." if best == most else ".")
if rivals := [str(count) for count in ranking.index if count != best and ranking.loc[count, "delta_bic"] < 10]:
    verdict += f" It does not rule out {' or '.join(rivals)}."
show("The number of sites", verdict, ranking)

sites = sites_of(fits[best])
if not measured and best == len(TRUTH):
    sites[["true weight", "true Mn"]] = TRUTH.to_numpy()
show(
    "The sites", "Mn is in g/mol. The 95 % intervals take the count, the calibration and the baseline as exact.", sites
)
report.add("The trace and its parts", plot_sites(best))

independent = {"trace": po.UnknownSigma(correlation_length=0)}
plain = {count: deconvolve(count, independent) for count in fits if count <= max(best, 3)}
excess = po.compare(plain)["delta_bic"]
rows = {count: {"delta_bic": excess[count], "RMS misfit": rms(fit), **listed(fit)} for count, fit in plain.items()}
show(
    "Plain least squares",
    "The usual deconvolution, which takes the errors as independent. Mn is in kg/mol.",
    pd.DataFrame.from_dict(rows, orient="index").rename_axis("sites"),
)
report.add(f"The fit of {best} sites", fits[best])
print(f"Wrote {report.write()}")
