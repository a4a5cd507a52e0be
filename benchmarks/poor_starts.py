"""Fit from seeded poor starts, with default settings: `python benchmarks/poor_starts.py [STARTS] [PROBLEM ...]`.

Each start multiplies every value at the best optimum by a factor of its own, drawn evenly in the logarithm.
"""

import collections
import functools
import sys
import time
from dataclasses import replace

import numpy as np
import problems

import polyopt as po


def ldpe_online():
    make, runs, unknowns, sigma = problems.ldpe(1)
    return make, runs, {name: unknown for name, unknown in unknowns.items() if unknown.local}, sigma


# Each with the largest factor.
PROBLEMS = {"ldpe": (ldpe_online, 2), "mma": (problems.mma, 10)}
if problems.OUTSIDE.is_dir():
    PROBLEMS |= {
        name: (functools.partial(problems.cops, name), 10) for name in ("pinene", "gas_oil", "methanol", "marine")
    }


def outcomes(name, seeds):
    pose, factor = PROBLEMS[name]
    make, runs, unknowns, sigma = pose()
    best = po.fit(process := make(), runs, unknowns, sigma)
    given = process._expand(unknowns, "estimate")
    values = best.conditions(next(iter(best._problem.experiments)))
    for seed in seeds:
        rng, starts = np.random.default_rng(seed), {}
        for quantity, parameter in given.items():
            # An estimate on the bound zero has no size, so the problem's own start stands in for it.
            start = (values[quantity.name] or parameter.start or 1e-2) * factor ** rng.uniform(-1, 1)
            starts[quantity.name] = replace(parameter, start=start)
        try:
            fit = po.fit(process, runs, starts, sigma)
        except po.SolveError:
            yield "failed, and said so"
            continue
        if fit.sum_of_squares <= best.sum_of_squares * (1 + 1e-3):
            yield "best optimum"
        else:
            yield "poor, with a warning" if set(fit.warnings) - set(best.warnings) else "POOR, WITHOUT A WARNING"


if __name__ == "__main__":
    for name in sys.argv[2:] or PROBLEMS:
        began, count = time.perf_counter(), int(sys.argv[1]) if sys.argv[1:] else 100
        counts = collections.Counter(outcomes(name, range(count)))
        print(f"{name:9}{dict(counts)}, {(time.perf_counter() - began) / count:.2f} s each", flush=True)
