"""LDPE reactor: the operating point with the most conversion.

The four initiator doses and the water temperatures of the synthetic plant are chosen, within
limits on the peak temperature, on Mw and on the resin's density. The shadow prices say what each limit
costs in conversion.
"""

import pandas as pd
from common import open_report

import polyopt as po

report = open_report(__doc__)
plant = po.models.ldpe()
CELSIUS = 273.15

# Each control starts from its value for grade H1. The last two jackets only cool the product.
water = {f"Tc_in[{n}]": po.Control(lower=110 + CELSIUS, upper=190 + CELSIUS) for n in range(1, 12)}
best = po.optimize(
    plant,
    {"dose": po.Control(lower=1e-4, upper=2e-3), **water},
    maximize="conversion",
    constraints={"Mw": (180_000, 210_000), "density": (0.922, 0.925)},
    path_constraints={"T": (None, 285 + CELSIUS)},
)

product = ["conversion", "Mn", "Mw", "LCB", "density"]
points = {"grade H1": po.simulate(plant), "optimal": best.trajectory}
table = pd.DataFrame({label: {**run[product].iloc[-1], "peak T": run["T"].max()} for label, run in points.items()}).T
report.add("Before and after", table.rename_axis("operating point"))
report.add("The optimum", best)
print(best.summary(), table.to_string(), f"Wrote {report.write()}", sep="\n\n")
