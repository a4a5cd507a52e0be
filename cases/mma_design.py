"""MMA reactor: the fourth experiment.

Three experiments hardly tell Ap from At, nor Ad from f0. A D-optimal design chooses the temperature,
both feeds and twelve sampling times of one more, given what the first fit knows. It is then run, and
set beside a repeat of E1 with as many samples. Conversion stays below 0.7, clear of the glass effect,
whose onset the first fit cannot place. The data are synthetic.
"""

import numpy as np
import pandas as pd
from common import open_report
from mma_data import DESIGNS, SIGMA, SMALL, STARTS, experiments, inputs, unknowns

import polyopt as po

report = open_report(__doc__)
reactor, rng = po.models.mma(), np.random.default_rng(4)
runs = experiments(reactor)
first = po.fit(reactor, runs, unknowns(*STARTS), SIGMA)
design = po.design(
    reactor,
    inputs(stages=2),
    sigma=SIGMA,
    prior=first,
    times=np.arange(4, 241, 4),
    samples=12,
    spacing=4,
    conditions=SMALL,
    path_constraints={"V": (0.05, 0.5), "X": (None, 0.7)},
    starts=1,
)


def refitted(conditions, times):
    table = po.simulate(reactor, times, conditions, outputs=list(SIGMA))
    run = po.Experiment(table + rng.normal(0, list(SIGMA.values()), table.shape), conditions, "E4")
    return po.fit(reactor, [*runs, run], unknowns(*STARTS), SIGMA).parameters


(planned,) = design.experiments
stages = {
    "from E1 to E3": first.parameters,
    "with E1 repeated": refitted(DESIGNS["E1"], np.arange(20, 241, 20)),
    "expected of the design": design.parameters.rename(columns={"value": "estimate"}),
    "with the design, once run": refitted(planned.conditions, planned.table["t"]),
}
errors = pd.DataFrame({label: 100 * table["std_error"] / table["estimate"] for label, table in stages.items()})
report.add("Standard errors, in per cent", errors)
report.add("The design", design)
print(design.summary(), errors.to_string(), f"Wrote {report.write()}", sep="\n\n")
