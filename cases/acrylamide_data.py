"""The polyacrylamide studies of Salas (2019): sensors, the filter's tuning, and the observers' structures."""

import numpy as np

import polyopt as po

SIGMA = {"Cm": 5**0.5, "Mw": 10.0, "V": 1e-6}
START, STEP = 20.0, 0.5  # min: the model runs alone until START, and is then corrected every STEP
ERRORS = {"Nm": 0.08, "Ni": 0.08, "Ns": 0.0356, "L0": 0.0, "L1": 0.0, "L2": 0.0056}  # relative, in one step
LIMITS = {"Fm": (0.12e-6, 5e-6), "theta": (35.0, 60.0), "Fi": (0.1e-6, 2e-6)}
GAINS = (0.5, 0.008)

HYBRID_EKF = po.EKF(corrected=list(ERRORS), frozen=True, bounded=True)
FULL = {
    f"full ({a},{b},{c})": ({"Cm": a, "Mw": b, "V": c}, ["Nm", "Ni", "Ns", "L1", "L2"])
    for a, b, c in ((2, 2, 1), (2, 1, 2), (1, 2, 2))
}
BLOCKS = {names: ({"Cm": 2, "Mw": 1}, names.split()) for names in ("Nm Ni L1", "Nm Ni L2", "Nm L1 L2", "Ni L1 L2")}
PASSIVE = {
    "4-state passive": [BLOCKS["Nm Ni L1"], ({"V": 1}, ["Ns"])],
    "3-state passive": [({"Cm": 1, "Mw": 1}, ["Nm", "L1"]), ({"V": 1}, ["Ns"])],
}


def tuning(reactor):
    """The thesis's: Q from relative errors of the nominal states at START, and a first covariance of 100 Q."""
    states = reactor.variables.query("kind == 'state'").index
    first = po.simulate(reactor, [START], outputs=states).iloc[0]
    return {
        "prior": {name: (x, 10 * ERRORS.get(name, 0) * x) for name, x in first.items()},
        "process_noise": {name: error * first[name] / STEP**0.5 for name, error in ERRORS.items()},
        "sigma": SIGMA,
    }


def readings(truth, rng=None):
    """Synthetic sensors, exact without `rng`. The first row is blank: it only says when the prior holds."""
    table = truth[list(SIGMA)].copy()
    if rng:
        table += rng.normal(0, list(SIGMA.values()), table.shape)
    table.iloc[0] = np.nan
    return table


def errors(estimate, truth):
    """RMS errors from 40 min on, and the distribution's squared error at the end."""
    misses = estimate - truth
    fractions = misses.filter(regex=r"^g\[").iloc[-1]
    return {**np.sqrt((misses.loc[40:, ["Cm", "Mw", "Mn"]] ** 2).mean()), "distribution": (fractions**2).sum()}


def mass_loop(setpoint, recipe):
    """The velocity-form PID from Mw to the monomer feed."""
    lower, upper = LIMITS["Fm"]
    gains = {"gain": 0.02e-6, "integral_time": 0.02 / 0.0006, "derivative_time": 0.05 / 0.02}
    timing = {"start": 22.5, "interval": 2.5, "velocity": True}
    return po.PID("Mw", "Fm", setpoint=setpoint, recipe=recipe, lower=lower, upper=upper, **gains, **timing)
