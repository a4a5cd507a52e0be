"""Time MHE steps on the PMMA reactor beside do-mpc's, and watch memory over a long run.

`python benchmarks/mhe_speed.py` needs `pip install do-mpc`; add `memory` to run 10,000 steps instead.
Both have the same horizon, Radau mesh, data, weights and bounds, and scaled variables. do-mpc's arrival
cost keeps its weight, and it gives no covariance; its other settings are its defaults.
"""

import resource
import sys
import time
import warnings

import casadi as ca
import numpy as np

import polyopt as po

HORIZON, ELEMENTS, POINTS, INTERVAL = 10, 2, 3, 0.02
STATES = ["Cm", "CI", "T", "D0", "D1", "Tj"]
reactor = po.models.pmma()
REST = reactor.variables["value"][STATES].to_numpy(float)
SPREAD, WALK, SIGMA = 0.01 * REST, 0.001 * REST, 0.2  # of the prior, of one step, of a thermometer


def measurements(steps):
    """The cooling water steps up and down, within the range in which the reactor stays cold."""
    times, rng = INTERVAL * np.arange(steps), np.random.default_rng(0)
    water = np.where(np.arange(steps) // 25 % 2, 0.16, 0.22)
    truth = po.simulate(reactor, times, {"Fcw": po.Profile(times[::25], water[::25])}, outputs=STATES)
    return truth.to_numpy(), truth[["T", "Tj"]].to_numpy() + rng.normal(0, SIGMA, (steps, 2)), water


def polyopt_steps():
    tracker = po.Tracker(
        reactor,
        po.MHE(HORIZON, mesh=po.Mesh(points=POINTS, elements=ELEMENTS, refine=False)),
        prior=dict(zip(STATES, zip(REST, SPREAD, strict=True), strict=True)),
        process_noise=dict(zip(STATES, WALK / INTERVAL**0.5, strict=True)),
        sigma={"T": SIGMA, "Tj": SIGMA},
    )
    return lambda k, y, water: list(
        tracker.update(k * INTERVAL, {"T": y[0], "Tj": y[1], "Fcw": water[k]}).mean.values()
    )


def do_mpc_steps():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import do_mpc

    model = do_mpc.model.Model("continuous")
    x = [model.set_variable("_x", name) for name in STATES]
    flow = model.set_variable("_tvp", "Fcw")
    # The same equations, taken from the compiled block.
    rates = reactor._system().zones[0].rates
    named = dict(zip(STATES, x, strict=True)) | {"Fcw": flow, "t": 0.0}
    slopes = rates.function(ca.vertcat(*(named.get(ref.quantity.name, ref.quantity.value) for ref in rates.args)))
    for i, name in enumerate(STATES):
        model.set_rhs(name, slopes[i], process_noise=True)
    for name in ("T", "Tj"):
        model.set_meas(f"{name}_measured", named[name])
    model.setup()
    mhe = do_mpc.estimator.MHE(model, [])
    mhe.settings.n_horizon, mhe.settings.t_step, mhe.settings.meas_from_data = HORIZON, INTERVAL, True
    mhe.settings.collocation_deg, mhe.settings.collocation_ni = POINTS, ELEMENTS
    mhe.settings.supress_ipopt_output()
    mhe.set_default_objective(np.diag(SPREAD**-2), np.eye(2) / SIGMA**2, P_w=np.diag((WALK / INTERVAL) ** -2))
    for name, size in zip(STATES, REST, strict=True):
        mhe.scaling["_x", name], mhe.bounds["lower", "_x", name] = size, 0.0
    template = mhe.get_tvp_template()
    mhe.set_tvp_fun(lambda _: template)
    mhe.setup()
    mhe.x0 = REST
    mhe.set_initial_guess()

    def step(k, y, water):
        for i in range(HORIZON):
            template["_tvp", i, "Fcw"] = water[max(k - HORIZON + i, 0)]
        return mhe.make_step(y[:, None]).ravel()

    return step


if "memory" in sys.argv:
    _, seen, water = measurements(10_000)
    step = polyopt_steps()
    for k, y in enumerate(seen):
        step(k, y, water)
        if k + 1 in (100, 1000, 5000, 10_000):
            print(f"after {k + 1:6,} steps: peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000:.1f} MB")
else:
    truth, seen, water = measurements(300)
    steps = {"polyopt": polyopt_steps(), "do-mpc": do_mpc_steps()}
    seconds, errors = ({name: [] for name in steps} for _ in range(2))
    for k, y in enumerate(seen):
        for name, step in steps.items():  # in turn, so that both meet the same load on the machine
            began = time.perf_counter()
            errors[name].append(step(k, y, water)[2] - truth[k, 2])
            seconds[name].append(time.perf_counter() - began)
    for name in steps:
        print(
            f"{name:8} median step {1000 * np.median(seconds[name]):5.1f} ms, RMS error in T "
            f"{np.std(errors[name]):.3f} K"
        )
