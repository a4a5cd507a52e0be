"""The PMMA estimation studies of Li, Prasad and Huang (2016): priors, noise, and a synthetic plant."""

import numpy as np
import pandas as pd

import polyopt as po

reactor = po.models.pmma()
STATES = ["Cm", "CI", "T", "D0", "D1", "Tj"]
START = dict(zip(STATES, (5, 3, 320, 0.5, 0.5, 300), strict=True))


def modes(first, second, variances, names=STATES):
    return [dict(zip(names, zip(means, np.sqrt(variances), strict=True), strict=True)) for means in (first, second)]


def joined(first, second):
    """The modes of two independent mixtures."""
    return [a | b for a in first for b in second]


def per_time(steps, interval):
    """Process noise that adds these modes in one interval."""
    return po.Mixture([{name: (m / interval, s / interval**0.5) for name, (m, s) in mode.items()} for mode in steps])


near = modes((4, 2, 310, 0.49, 0.49, 295), (6, 4, 330, 0.51, 0.51, 305), (4, 4, 28, 0.8, 8e-4, 6))
far = modes((1, 1, 290, 0.49, 0.49, 270), (10, 8, 350, 0.51, 0.51, 330), (0.8, 0.8, 5.6, 0.08, 8e-3, 5.6))
small = np.array([0.1, 0.1, 0.6, 0.1, 8, 0.6])
published = modes(small, 8 * small, small)
size = np.array([0.05, 2e-4, 1, 2e-5, 0.5, 1])
scaled = modes(-size, size, (0.3 * size) ** 2)
drift = modes([-100], [100], [50], ["Ep"])
# prior, the filters' noise, the plant's noise, interval (h), steps
SETTINGS = {
    "case 1": (near, published, published, 0.3, 25),
    "cases 2 and 5": (far, published, published, 0.3, 25),
    "case 3: Ep is disturbed": (far, published, joined(published, drift), 0.3, 40),
    "case 4: Ep is estimated": (
        joined(far, modes([19e3], [25e3], [500], ["Ep"])),
        joined(scaled, drift),
        scaled,
        0.3,
        40,
    ),
    "fast": (far, scaled, scaled, 0.005, 15),
}


def plant(noise, interval, steps, rng):
    """The true states, and the temperatures measured with 1 K of noise from the first step on."""
    rows, energy = [START], 18_283.0
    for _ in range(steps):
        drawn = {name: rng.normal(*pair) for name, pair in noise[rng.integers(len(noise))].items()}
        end = po.simulate(reactor, [interval], rows[-1] | {"Ep": energy + drawn.get("Ep", 0)}, outputs=STATES).iloc[0]
        rows.append({name: max(end[name] + drawn[name], 1e-8) for name in STATES})
    truth = pd.DataFrame(rows, pd.Index(interval * np.arange(steps + 1), name="t"))
    measured = truth[["T", "Tj"]] + rng.standard_normal((steps + 1, 2))
    measured.iloc[0] = np.nan
    return truth.assign(NAMW=truth["D1"] / truth["D0"], Ep=energy), measured
