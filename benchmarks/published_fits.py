"""Published fits to measured data, by polyopt and by a peer: `python benchmarks/published_fits.py [PROBLEM ...]`.

The problems are the JSON files in petab/ under POLYOPT_TEST_DATA; the start of a name is enough. They belong to others.
That folder's load.py poses them to polyopt, and its peer.py fits them by CVODES forward sensitivities and SciPy's least
squares. Both are run as code, so the folder must be one that you trust.

Each fit has a fresh process and a time cap. The clock starts after the imports, and covers reading the file, building
the model and the fit; polyopt's also covers the covariance. Its intervals may need profile likelihoods, which the peer
does not give, so the ratio is stated without them and with them.
"""

import argparse
import json
import math
import resource
import runpy
import signal
import statistics
import subprocess
import sys
import time

import casadi as ca
import problems
import scipy.optimize  # noqa: F401  polyopt would import it on the clock

import polyopt as po
from polyopt.runtime.threads import one_blas_thread

FOLDER = problems.OUTSIDE.parent / "petab"
SECONDS_CAP, BYTES_CAP = 20, 16 * 2**30
STARTS = {"nominal": 0, "seeded": 1}
NEAR = 0.5  # in chi-square


def by_polyopt():
    load, fit = runpy.run_path(str(FOLDER / "load.py"))["load"], po.fit

    def job(path, start):
        found = fit(*load(path, start), progress=False)
        assert len(found.covariance)
        return found.sum_of_squares, lambda: found.parameters

    return job


def by_peer():
    peer = runpy.run_path(str(FOLDER / "peer.py"))

    def job(path, start):
        problem = json.loads(path.read_text())
        return peer["fit"](problem, peer["start_values"](problem, start)).chi_square, lambda: None

    return job


SIDES = {"polyopt": by_polyopt, "peer": by_peer}


def inside(name, start, side):
    resource.setrlimit(resource.RLIMIT_AS, (BYTES_CAP, BYTES_CAP))
    job = SIDES[side]()
    ca.has_integrator("cvodes")  # loads the plugin
    with one_blas_thread():
        signal.alarm(SECONDS_CAP)  # with no handler, it ends the process even within compiled code
        began = time.perf_counter()
        try:
            squares, intervals = job(FOLDER / f"{name}.json", STARTS[start])
            outcome = {"chi-square": float(squares)}
        except Exception as error:
            outcome, intervals = {"failure": type(error).__name__}, lambda: None
        signal.alarm(0)
        fitted = time.perf_counter()
        intervals()
    print(json.dumps(outcome | {"seconds": fitted - began, "intervals": time.perf_counter() - fitted}))


def measure(name, start, side):
    command = [sys.executable, __file__, name, "--inside", start, side]
    finished = subprocess.run(command, capture_output=True, text=True)
    if finished.returncode == -signal.SIGALRM:
        return {"failure": "over the cap", "seconds": SECONDS_CAP}
    if finished.returncode:
        print(finished.stderr.strip()[-200:], file=sys.stderr)
        return {"failure": "crashed", "seconds": SECONDS_CAP}
    return json.loads(finished.stdout.splitlines()[-1])


def summary(rows):
    """Each row is a label, the best chi-square known, polyopt's outcome and the peer's."""
    near = [[run.get("chi-square", math.inf) <= best + NEAR for run in runs] for _, best, *runs in rows]
    ratios = [own["seconds"] / peer["seconds"] for *_, own, peer in rows]
    whole = [(own["seconds"] + own.get("intervals", 0.0)) / peer["seconds"] for *_, own, peer in rows]
    shared = [ratio for ratio, pair in zip(ratios, near, strict=True) if all(pair)]
    slow = [label for label, _, own, peer in rows if own["seconds"] > 2 * peer["seconds"] + 0.3]
    ours, theirs = map(sum, zip(*near, strict=True))
    return [
        f"Within {NEAR} of the best: polyopt {ours} of {len(rows)}, the peer {theirs} of {len(rows)}",
        f"polyopt's time over the peer's, as a geometric mean: {statistics.geometric_mean(ratios):.2f} over all fits, "
        f"with an unfinished one as {SECONDS_CAP} s"
        + (f"; {statistics.geometric_mean(shared):.2f} over the {len(shared)} where both are near" if shared else "")
        + f"; {statistics.geometric_mean(whole):.2f} with polyopt's intervals",
        f"polyopt takes over twice the peer's time plus 0.3 s: {', '.join(slow) or 'nowhere'}",
    ]


def compare(wanted=()):
    names = sorted(path.stem for path in FOLDER.glob("*.json"))
    if not names:
        print("petab   skipped: set POLYOPT_TEST_DATA to a folder that holds petab/")
        return
    if wrong := [part for part in wanted if not any(name.startswith(part) for name in names)]:
        sys.exit(f"There is no problem {wrong[0]!r}. Choose from {', '.join(names)}.")
    print(f"{'Chi-square and time':36}{'best':>12}{'polyopt':>14}{'peer':>23}{'intervals':>20}")
    rows = []
    for name in (name for name in names if not wanted or name.startswith(tuple(wanted))):
        pairs = {start: [measure(name, start, side) for side in SIDES] for start in STARTS}
        known = json.loads((FOLDER / f"{name}.json").read_text())["best_chi_square"]
        best = min(known, *(run.get("chi-square", math.inf) for pair in pairs.values() for run in pair))
        for start, pair in pairs.items():
            rows.append((f"{name} {start}", best, *pair))
            ends = [run.get("failure") or f"{run['chi-square']:.6g}" for run in pair]
            cells = "".join(f"{end:>14}{run['seconds']:7.2f} s" for end, run in zip(ends, pair, strict=True))
            print(f"{name:28}{start:8}{best:12.6g}{cells}{pair[0].get('intervals', 0.0):9.2f} s", flush=True)
    print(*summary(rows), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--inside", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.inside:
        inside(*options.problems, *options.inside)
    else:
        compare(options.problems)
