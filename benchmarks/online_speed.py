"""Time MHE and NMPC steps on the PMMA reactor beside do-mpc's, and watch memory over a long run.

`python benchmarks/online_speed.py` needs `pip install do-mpc`; add `memory` to run 10,000 MHE steps instead.
Both sides have the same horizon, Radau mesh, data, weights and bounds, and scaled variables. do-mpc's arrival
cost keeps its weight, and it gives no covariance. Its NMPC sums its cost at the stages' starts, where polyopt's
integrates it. Its other settings are its defaults.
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
STAGE, WEIGHTS = 0.05, {"NAMW": 1.0, "D1": 1.0, "T": 100.0, "FI": 1e-3, "Fcw": 1e-3}
FEEDS, BOUNDS = reactor.variables["value"][["FI", "Fcw"]].to_dict(), {"FI": (0.001, 0.02), "Fcw": (0.02, 1.0)}
GOAL = po.steady_states(reactor, {"FI": 0.0022}, scan={"T": (300, 480)}).iloc[0]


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


def do_mpc_model(inputs, kind, is_noisy):
    """The same equations, taken from the compiled block."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import do_mpc

    model = do_mpc.model.Model("continuous")
    named = {name: model.set_variable("_x", name) for name in STATES}
    named |= {name: model.set_variable(kind, name) for name in inputs} | {"t": 0.0}
    rates = reactor._system().zones[0].rates
    slopes = rates.function(ca.vertcat(*(named.get(ref.quantity.name, ref.quantity.value) for ref in rates.args)))
    for i, name in enumerate(STATES):
        model.set_rhs(name, slopes[i], process_noise=is_noisy)
    for name in ("T", "Tj") if is_noisy else ():
        model.set_meas(f"{name}_measured", named[name])
    model.setup()
    return do_mpc, model


def do_mpc_steps():
    do_mpc, model = do_mpc_model(["Fcw"], "_tvp", is_noisy=True)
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


def polyopt_moves():
    controls = {name: po.Control(start, *BOUNDS[name], stages=HORIZON) for name, start in FEEDS.items()}
    terms = [po.Term(name, weight, target=GOAL[name], relative=True, integral=True) for name, weight in WEIGHTS.items()]
    mesh = po.Mesh(points=POINTS, elements=ELEMENTS * HORIZON, refine=False)
    law = po.NMPC(reactor, controls, minimize=terms, horizon=HORIZON * STAGE, mesh=mesh).begin()
    return lambda k, states: law(k * STAGE, dict(zip(STATES, states, strict=True)))


def do_mpc_moves():
    do_mpc, model = do_mpc_model(FEEDS, "_u", is_noisy=False)
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = HORIZON, STAGE
    mpc.settings.collocation_deg, mpc.settings.collocation_ni = POINTS, ELEMENTS
    mpc.settings.supress_ipopt_output()
    named = {name: model.x[name] for name in STATES} | {name: model.u[name] for name in FEEDS}
    named["NAMW"] = named["D1"] / named["D0"]
    cost = sum(weight * (named[name] / GOAL[name] - 1) ** 2 for name, weight in WEIGHTS.items())
    mpc.set_objective(lterm=cost, mterm=ca.DM(0))
    mpc.set_rterm(**dict.fromkeys(FEEDS, 0.0))
    for name, size in zip(STATES, REST, strict=True):
        mpc.scaling["_x", name] = size
    for name, size in FEEDS.items():
        mpc.scaling["_u", name] = size
        mpc.bounds["lower", "_u", name], mpc.bounds["upper", "_u", name] = BOUNDS[name]
    mpc.setup()
    mpc.x0, mpc.u0 = REST, np.array(list(FEEDS.values()))
    mpc.set_initial_guess()
    return lambda _, states: dict(zip(FEEDS, mpc.make_step(states[:, None]).ravel().tolist(), strict=True))


def compare_estimators():
    truth, seen, water = measurements(300)
    steps = {"polyopt": polyopt_steps(), "do-mpc": do_mpc_steps()}
    seconds, errors = ({name: [] for name in steps} for _ in range(2))
    for k, y in enumerate(seen):
        for name, step in steps.items():  # in turn, so that both meet the same load on the machine
            began = time.perf_counter()
            errors[name].append(step(k, y, water)[2] - truth[k, 2])
            seconds[name].append(time.perf_counter() - began)
    for name in steps:
        print(f"MHE  {name:8} {_times(seconds[name])}, RMS error in T {np.std(errors[name]):.3f} K")


def compare_controllers():
    """A change of grade, with random kicks to the states so that no plan is the one before."""
    laws = {"polyopt": polyopt_moves(), "do-mpc": do_mpc_moves()}
    seconds, misses = ({name: [] for name in laws} for _ in range(2))
    states = dict.fromkeys(laws, REST)
    for k, kick in enumerate(np.random.default_rng(0).normal(0, WALK, (100, len(STATES)))):
        for name, law in laws.items():
            began = time.perf_counter()
            moves = law(k, states[name])
            seconds[name].append(time.perf_counter() - began)
            conditions = moves | dict(zip(STATES, states[name], strict=True))
            end = po.simulate(reactor, [STAGE], conditions, outputs=[*STATES, "NAMW"]).iloc[0]
            states[name] = end[STATES].to_numpy() + kick
            misses[name].append(end["NAMW"] / GOAL["NAMW"] - 1)
    for name in laws:
        print(f"NMPC {name:8} {_times(seconds[name])}, mean miss of NAMW {np.mean(np.abs(misses[name])):.2%}")


def _times(seconds):
    return f"median step {1000 * np.median(seconds):5.1f} ms, 95 % below {1000 * np.quantile(seconds, 0.95):5.1f} ms"


if "memory" in sys.argv:
    _, seen, water = measurements(10_000)
    step = polyopt_steps()
    for k, y in enumerate(seen):
        step(k, y, water)
        if k + 1 in (100, 1000, 5000, 10_000):
            print(f"after {k + 1:6,} steps: peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000:.1f} MB")
else:
    compare_estimators()
    compare_controllers()
