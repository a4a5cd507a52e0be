"""Time polyopt beside CasADi, pyomo.dae and SciPy: `python benchmarks/speed.py [PROBLEM ...] [--only CONTENDER ...]`.

Each run has a fresh process, a time cap and a memory cap. The clock starts after the imports, and with the data in
memory. polyopt's covers the whole fit: the model, start values, the mesh, the estimates and their covariance.
Its intervals, which may need profile likelihoods and which no baseline gives, are timed apart. Its first run
has an empty cache.
The problem `petab` stands for the fits of published_fits.py.
"""

import argparse
import collections
import contextlib
import functools
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import baselines
import numpy as np
import problems
import published_fits
import pyomo_baseline

import polyopt as po
from polyopt.collocation import equations, kernel, square
from polyopt.collocation.radau import Grid
from polyopt.estimation.problem import block, linearised
from polyopt.estimation.problem.iterate import Iterate
from polyopt.estimation.problem.problem import FitProblem
from polyopt.estimation.solve import starts
from polyopt.estimation.solve.local_search import LocalSearch
from polyopt.runtime.progress import Progress
from polyopt.runtime.threads import one_blas_thread, one_thread
from polyopt.solvers import information, schur

SECONDS_CAP = 120
BYTES_CAP = 16 * 2**30
REPEATS, QUICK = 3, 10  # a baseline that takes longer, in seconds, runs once
PROBLEMS = {
    "pinene": functools.partial(problems.cops, "pinene"),
    "mma": problems.mma,
    **{f"ldpe{sets}": functools.partial(problems.ldpe, sets) for sets in (1, 3, 6)},
}
FIT, MESH = po.fit, po.Mesh  # imported before any clock starts


def whole_job(make, runs, unknowns, sigma, folder, intervals=True):
    began = time.perf_counter()
    fit = FIT(make(), runs, unknowns, sigma, progress=False)
    assert fit.covariance.notna().any(axis=None)
    fitted = time.perf_counter()
    outcome = {"seconds": fitted - began}
    if intervals:
        assert fit.parameters["lower"].notna().any()
        outcome["then intervals"] = time.perf_counter() - fitted
    meshes = [[grid.edges.tolist() for grid in each.grids.values()] for each in fit._iterate.blocks]
    (folder / "meshes.json").write_text(json.dumps(meshes))
    return outcome | {"optimum": fit.sum_of_squares, "variables": fit.statistics["variables"]}


def time_split(make, *arguments):
    """On one thread. Time in a listed function counts for its own heading, not for its caller's."""
    spent, stack, mark = collections.Counter(), ["the rest"], [0.0]

    def switch():
        now = time.perf_counter()
        spent[stack[-1]], mark[0] = spent[stack[-1]] + now - mark[0], now

    def timed(function, heading):
        def wrapper(*args, **options):
            switch()
            stack.append(heading)
            try:
                return function(*args, **options)
            finally:
                switch()
                stack.pop()

        return wrapper

    listed = (
        ("compile", po.Process, ["_system"]),
        ("compile", kernel.Kernel, ["__init__", "_block"]),
        ("start values", starts, ["simulated_run"]),
        ("assembly", block.RunBlock, ["__init__"]),
        ("assembly", equations.Scatter, ["__init__"]),
        ("evaluation", equations.Equations, ["values", "jacobian", "hessian"]),
        ("linear algebra", square.Factorisation, ["__init__", "_cancelling", "adjoint", "null_space"]),
        ("linear algebra", schur.Quadratic, ["__init__", "reduce", "expand"]),
        ("covariance", linearised.Linearised, ["units"]),
        ("covariance", information.Information, ["__init__", "gauss_newton", "exact"]),
    )
    with one_thread(), contextlib.ExitStack() as patches:
        for heading, owner, names in listed:
            for name in names:
                patches.enter_context(mock.patch.object(owner, name, timed(getattr(owner, name), heading)))
        mark[0] = time.perf_counter()
        outcome = whole_job(timed(make, "compile"), *arguments, intervals=False)
    switch()
    return outcome | {"split": {heading: round(seconds, 2) for heading, seconds in spent.items()}}


def first_point(make, runs, unknowns, sigma, folder):
    """polyopt's start values, on its final mesh."""
    problem = FitProblem(make(), runs, unknowns, sigma, None, None)
    blocks = [
        each.on({axis: Grid(np.array(edges), 3) for axis, edges in zip(each.grids, mesh, strict=True)})
        for each, mesh in zip(
            starts.simulated(problem, MESH(), starts.measures_states(problem)),
            json.loads((folder / "meshes.json").read_text()),
            strict=True,
        )
    ]
    start = Iterate(problem, [each.at(each.with_unknowns(problem.encoded("start"))) for each in blocks])
    assert start.scales.all()
    return start


def baseline(set_up, **options):
    def run(*arguments):
        start = first_point(*arguments)
        with one_blas_thread():
            began = time.perf_counter()
            solve = set_up(start, **options)
            ready = time.perf_counter()
            try:
                outcome = {"optimum": solve()}
            except po.SolveError as error:
                outcome = {"failure": str(error)}
        ended = time.perf_counter()
        return outcome | {"seconds": ended - began, "set-up": ready - began, "solve": ended - ready}

    return run


def steps_alone(start):
    """polyopt given what CasADi is given, and the derivatives at one point."""
    search = LocalSearch(start.problem, MESH(), None, Progress(False, ""))

    def solve():
        with one_thread():
            held = np.zeros(len(start.unknowns), dtype=bool)
            end, succeeded = search.by_newton(start, held, guided=starts.measures_states(start.problem))
        if not succeeded:
            raise po.SolveError("Newton's method stalled")
        return end.sum_of_squares

    return solve


def pyomo_dae(*arguments):
    outcome = pyomo_baseline.solve(first_point(*arguments), SECONDS_CAP / 2)
    return outcome | {"seconds": outcome["set-up"] + outcome["solve"]}


CONTENDERS = {
    "polyopt": whole_job,
    "split": time_split,
    "steps-alone": baseline(steps_alone),
    **{f"casadi-{form}": baseline(baselines.with_casadi, form=form) for form in ("by-point", "expanded", "mapped")},
    "pyomo.dae": pyomo_dae,
    "scipy": baseline(baselines.with_scipy),
}


def why_skipped(problem, contender):
    is_ldpe = problem.startswith("ldpe")
    if contender == "scipy" and is_ldpe:
        return "counter-current jackets make each zone a boundary-value problem, which CVODES does not solve"
    if contender == "pyomo.dae" and not is_ldpe:
        return "it is written for LDPE only"
    if contender == "pyomo.dae" and not pyomo_baseline.is_available():
        return "there is no ipopt executable on PATH"
    return None


def measure(problem, contender, folder):
    command = [sys.executable, __file__, problem, "--only", contender, "--inside", folder]
    alone = {} if contender == "polyopt" else {"OMP_NUM_THREADS": "1"}  # also for the ipopt executable
    alone["POLYOPT_CACHE"] = os.path.join(folder, "cache") if contender in ("polyopt", "split") else ""
    try:
        finished = subprocess.run(
            command, capture_output=True, text=True, timeout=SECONDS_CAP + 10, env=os.environ | alone
        )
    except subprocess.TimeoutExpired:
        return {"failure": f"unfinished at {SECONDS_CAP} s"}
    return {"failure": finished.stderr.strip()[-200:]} if finished.returncode else json.loads(finished.stdout)


def describe(outcomes, own):
    """One contender's runs, beside polyopt's `own`."""

    def median(key, runs=outcomes):
        return statistics.median(run[key] for run in runs)

    failure, first = next((run["failure"] for run in outcomes if "failure" in run), None), outcomes[0]
    if not all("seconds" in run for run in outcomes):
        return f"FAILED: {failure}"
    seconds = [run["seconds"] for run in outcomes]
    parts = [f"{median('seconds'):.2f} s ({min(seconds):.2f} to {max(seconds):.2f})"]
    parts += [f"the first {seconds[0]:.2f} s"] if outcomes is own else []
    parts += [f"{median('seconds') / median('seconds', own):.2f} times polyopt's"]
    parts += [f"{key} {median(key):.2f} s" for key in ("set-up", "solve", "then intervals") if key in first]
    parts += [f"{first['GB']:.2f} GB", *(f"{key} {first[key]}" for key in ("variables", "split") if key in first)]
    if failure:
        return ", ".join([*parts, f"FAILED: {failure}"])
    is_same = abs(first["optimum"] / own[0]["optimum"] - 1) < 1e-3
    return ", ".join([*parts, f"{'the same' if is_same else 'ANOTHER'} optimum {first['optimum']:.6g}"])


def compare(problem, contenders):
    results = {name: [] for name in ["polyopt", *contenders]}
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(REPEATS):  # in turn, so that a busy spell slows all alike
            for name, outcomes in results.items():
                is_quick = name != "split" and all(run.get("seconds", SECONDS_CAP) < QUICK for run in outcomes)
                if (is_quick or not outcomes or name == "polyopt") and not why_skipped(problem, name):
                    outcomes.append(measure(problem, name, folder))
                if "failure" in results["polyopt"][-1]:  # the others need its mesh
                    sys.exit(f"polyopt failed on {problem}: {outcomes[-1]['failure']}")
    for name, outcomes in results.items():
        text = describe(outcomes, results["polyopt"]) if outcomes else f"skipped: {why_skipped(problem, name)}"
        print(f"{problem:8}{name:17}{text}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"any of {', '.join(PROBLEMS)}, petab")
    parser.add_argument("--only", nargs="*", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--inside", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if wrong := set(options.problems) - {*PROBLEMS, "petab"}:
        parser.error(f"there is no problem {min(wrong)!r}: choose from {', '.join(PROBLEMS)}, petab")
    if options.inside:
        resource.setrlimit(resource.RLIMIT_AS, (BYTES_CAP, BYTES_CAP))
        arguments = PROBLEMS[options.problems[0]]()
        with one_blas_thread():  # loads the solvers' libraries
            outcome = CONTENDERS[options.only[0]](*arguments, Path(options.inside))
        peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
        print(json.dumps(outcome | {"GB": peak * (1 if sys.platform == "darwin" else 1024) / 1e9}))
    for problem in [] if options.inside else options.problems or [*PROBLEMS, "petab"]:
        if problem == "petab":
            published_fits.compare()
        elif problem == "pinene" and not problems.OUTSIDE.is_dir():
            print("pinene  skipped: set POLYOPT_TEST_DATA to a folder that holds benchmarks/")
        else:
            compare(problem, options.only)
