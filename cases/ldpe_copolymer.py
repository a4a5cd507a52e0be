"""LDPE reactor: vinyl acetate's constants from three copolymer grades.

The homopolymer constants are held fixed. With 2 to 6 % of vinyl acetate, and no direct measurement
of it, the data hold little on the comonomer: the resin's density tells how much was built in, and
so kp12. The constants of the vinyl acetate radical are not determined, and the second fit says so.
The data are synthetic.
"""

from common import open_report
from ldpe_data import ONLINE, SIGMA, beside_truth, snapshot

import polyopt as po

report = open_report(__doc__)
plant = po.models.ldpe()
runs = [snapshot(grade) for grade in ("C1", "C2", "C3")]

incorporation = {"kp12": po.Parameter(140_000.0, log=True)}
fit = po.fit(plant, runs, incorporation | ONLINE, SIGMA)
report.add("How fast vinyl acetate is built in", fit, "Beside the true value:", beside_truth(fit, plant).iloc[:1])

radical = {"kp21": 205_000.0, "kp22": 145_000.0, "kt22": 1.8e8, "kfm2": 10.8}
bounded = {name: po.Parameter(start, start / 30, start * 30, log=True) for name, start in radical.items()}
wider = po.fit(plant, runs, incorporation | bounded | ONLINE, SIGMA)
report.add("With the constants of its radical too", wider)

print(fit.parameters.iloc[:1].to_string(), wider.parameters.iloc[:5].to_string(), f"Wrote {report.write()}", sep="\n\n")
