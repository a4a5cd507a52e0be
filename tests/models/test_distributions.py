"""SEC traces of a scheme in each reactor and each task. All data are synthetic."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import polyopt as po
from polyopt.models import SEC, Scheme, Step, flory_sites, from_scheme
from polyopt.models.sec.inversion import inversion
from tests import chains

LENGTHS = np.arange(4000)
DETECTOR = SEC([1500, 9000], count=16, broadening=0.07)
MASSES = np.array(DETECTOR.masses)
LIVING = Scheme({"M": 100.0}, ["R"], [Step("propagation", "R + M -> R", "kp")], {"kp": 1.0})


def assert_trace(found, amounts, masses=MASSES, unit=100.0):
    expected = chains.trace(amounts, masses, unit, 0.07)
    assert np.ravel(found) == pytest.approx(expected, abs=0.005 * expected.max())


def living_trace(kp, time, masses=MASSES, broadening=0.07):
    """From 1 mol/L of monomer on 0.01 of chains; over the window."""
    W = chains.trace(stats.poisson.pmf(LENGTHS, -100 * np.expm1(-0.01 * kp * time)), masses, broadening=broadening)
    return W / ((W[1:] + W[:-1]) / 2 @ np.diff(np.log10(masses)))


@pytest.fixture(scope="module")
def batch():
    return from_scheme(LIVING, charge={"M": 1.0, "R": 0.01}, sec=DETECTOR, duration=60)


@pytest.fixture(scope="module")
def wide():
    return inversion(SEC([1e3, 1e5], count=30), 100.0, is_whole=True)


@settings(max_examples=15)
@given(st.lists(st.tuples(st.floats(3, 2500), st.floats(0.1, 1)), min_size=1, max_size=4))
def test_any_mixture_of_poisson_peaks_is_inverted_to_half_a_per_cent(wide, peaks):
    amounts = sum(weight / mean * stats.poisson.pmf(LENGTHS, mean) for mean, weight in peaks)
    shares = -np.expm1(-np.outer(wide.points, LENGTHS)) @ amounts / wide.points / (LENGTHS @ amounts)
    peak = chains.trace(amounts, np.geomspace(100, 4e5, 200)).max()
    expected = chains.trace(amounts, 10**wide.nodes)
    assert wide.matrix @ np.r_[1, shares.real, shares.imag] == pytest.approx(expected, abs=0.005 * peak)


@pytest.mark.parametrize("reactor", ["tube", "tanks", "semi-batch"])
def test_reactors_with_a_feed(reactor):
    """At held monomer a chain of age a has Poisson's distribution about 40 a."""
    options = {"feeds": {"main": {"R": 0.01}}, "flows": {"main": 1.0}, "held": {"M": 40.0}, "sec": DETECTOR}
    process = from_scheme(LIVING, reactor, tanks=2 if reactor == "tanks" else 1, **options)
    W = po.simulate(process, [25 if reactor == "tanks" else 1], outputs=["W"]).to_numpy()[0, -len(MASSES) :]
    amounts = {
        "tube": stats.poisson.pmf(LENGTHS, 40),
        "tanks": stats.nbinom.pmf(LENGTHS, 2, 1 / 41),
        "semi-batch": stats.poisson.sf(LENGTHS, 40),  # all ages up to 1 alike
    }
    assert_trace(W, amounts[reactor])


def test_a_copolymer_s_trace_is_in_its_true_mass():
    steps = [Step("propagation", "R + A -> R", 20), Step("propagation", "R + B -> R", 10)]
    scheme = Scheme({"A": 60.0, "B": 250.0}, ["R"], steps)
    process = from_scheme(scheme, charge={"R": 0.01}, held={"A": 1.0, "B": 1.0}, sec=DETECTOR)
    counts = np.arange(80)
    pairs = np.outer(stats.poisson.pmf(counts, 20), stats.poisson.pmf(counts, 10))
    by_mass = np.bincount(np.add.outer(6 * counts, 25 * counts).ravel(), pairs.ravel())
    assert_trace(po.simulate(process, [1], outputs=["W"]), by_mass, unit=10.0)


def test_quasi_steady_radicals_give_flory_s_distribution():
    steps = [Step("decomposition", "I -> R", 1e-6), Step("propagation", "R + M -> R", 1e3)]
    steps += [Step("transfer", "R + S -> D + R", 500), Step("disproportionation", "2 R -> D + D", 1e7)]
    scheme = Scheme({"M": 100.0}, ["R"], steps, species=["I", "S"])
    process = from_scheme(scheme, held={"M": 1.0, "S": 0.1, "I": 0.1}, quasi_steady=True, sec=DETECTOR)
    assert_trace(po.simulate(process, [100], outputs=["W"]), (1e3 / (1e3 + 50 + 2)) ** LENGTHS)


def test_steps_without_a_trace_are_refused_by_name():
    steps = [Step("decomposition", "I -> R", 1), Step("combination", "2 R -> D", 1)]
    for step in (Step("transfer to polymer", "R + D -> D + R", 1), Step("random scission", "D -> D + D", 1)):
        with pytest.raises(po.InputError, match=rf"Step 3 \({step.kind}.* no SEC trace"):
            from_scheme(Scheme({"M": 100}, ["R"], [*steps, step], species=["I"]), sec=DETECTOR)


def table_of(times, traces):
    return pd.DataFrame(traces, columns=[f"trace[{j}]" for j in range(len(MASSES))]).assign(t=times)


def test_a_fit_with_correlated_errors_is_generalised_least_squares(batch):
    covariance = 0.03**2 * np.exp(-np.abs(np.subtract.outer(*[np.log10(MASSES)] * 2)) / 0.2)
    root, times = np.linalg.cholesky(covariance), [30, 60]
    data = [living_trace(1.0, t) + root @ np.random.default_rng(t).standard_normal(len(MASSES)) for t in times]
    sigma = {"trace": po.Sigma(absolute=0.03, correlation_length=0.2)}
    fit = po.fit(batch, po.Experiment(table_of(times, data)), {"kp": 0.7}, sigma)
    peer = optimize.least_squares(
        lambda k: np.linalg.solve(
            root, np.transpose([living_trace(k[0], t) for t in times]) - np.transpose(data)
        ).ravel(),
        [0.7],
    )
    error = 1 / np.linalg.norm(peer.jac)
    assert fit.parameters.loc["kp", "estimate"] == pytest.approx(peer.x[0], abs=0.2 * error)
    assert fit.parameters.loc["kp", "std_error"] == pytest.approx(error, rel=0.01)
    (axes,) = fit.plot("traces").axes
    assert axes.get_xscale() == "log" and len(axes.lines) == 4


@pytest.mark.slow
def test_the_broadening_and_the_calibration_are_estimated():
    process = from_scheme(LIVING, charge={"M": 1.0, "R": 0.01}, sec=SEC(MASSES, 0.09, adjustable=True), duration=60)
    rng, times = np.random.default_rng(0), [30, 60]
    data = [living_trace(1.0, t, MASSES / 10**0.04, 0.07) + rng.normal(0, 0.02, len(MASSES)) for t in times]
    table = table_of(times, data).assign(X=-np.expm1(-0.01 * np.array(times)))
    fit = po.fit(
        process, po.Experiment(table), {"kp": 0.8, "shift": 0.0, "broadening": 0.09}, {"trace": 0.02, "X": 0.002}
    )
    found = fit.parameters
    assert (np.abs(found["estimate"] - [1.0, 0.04, 0.07]) < 3 * found["std_error"]).all()
    assert (found["std_error"] < 0.01).all()
    assert "correlation_length" in fit.noise


@pytest.mark.slow
def test_a_recipe_finds_the_late_dose_that_makes_a_bimodal_target():
    """Chains of ages 1 and 0.3, at 70 units in that time."""
    process = from_scheme(
        LIVING, "semi-batch", charge={"R": 0.01}, feeds={"late": {"R": 1.0}}, held={"M": 70.0}, sec=DETECTOR
    )
    late = stats.poisson.pmf(LENGTHS[:, None], 70 * np.linspace(0.2, 0.4, 201)).mean(axis=1)
    target = chains.trace(0.01 * stats.poisson.pmf(LENGTHS, 70) + 0.02 * late, MASSES, broadening=0.07)
    terms = [po.Term(f"W[{j}]", target=value) for j, value in enumerate(target)]
    best = po.optimize(process, {"F[late]": po.Control(0.02, 0, 0.5, stages=5)}, minimize=terms, duration=1)
    assert best.policy["F[late]"].iloc[:5].tolist() == pytest.approx([0, 0, 0, 0.1, 0], abs=0.003)
    assert best.plot().axes[1].get_xscale() == "log"


@pytest.mark.slow
def test_a_design_and_a_tracker_take_traces(batch):
    times = [20, 35, 50]
    table = table_of(times, [living_trace(1.0, t) for t in times])
    table = pd.concat([pd.DataFrame({"t": [0]}), table])
    path = po.track(batch, table, po.MHE(2), prior={"kp": (0.85, 0.2)}, sigma={"trace": 0.05})
    assert path.mean["kp"].iloc[-1] == pytest.approx(1.0, abs=0.005)
    plan = po.design(batch, {"M": po.Control(1.0, 0.99, 1.0)}, {"kp": 1.0}, {"trace": 0.05}, times=[40], starts=1)
    slope = np.linalg.norm(living_trace(1.0001, 40) - living_trace(1.0, 40)) / 0.0001
    assert plan.parameters["std_error"].item() == pytest.approx(0.05 / slope, rel=0.01)


def flory_trace(masses, weights, means):
    u = np.asarray(masses)[:, None] / means
    return np.log(10) * u**2 * np.exp(-u) @ weights


@pytest.mark.slow
def test_deconvolution_finds_the_sites_and_their_number():
    detector = SEC([1e3, 2e6], count=45, broadening=0.01)
    data = flory_trace(detector.masses, [0.3, 0.7], [1e4, 9e4]) + np.random.default_rng(1).normal(0, 0.004, 45)
    run = po.Experiment({f"trace[{j}]": [value] for j, value in enumerate(data)})
    unknowns = {"weight": po.Parameter(), "Mn": po.Parameter(log=True)}
    fits = {f"{n} sites": po.fit(flory_sites(detector, n), run, unknowns, {"trace": 0.004}) for n in (1, 2, 3)}
    assert po.compare(fits)["bic"].idxmin() == "2 sites"
    found = fits["2 sites"].parameters
    assert (np.abs(found["estimate"] - [0.3, 0.7, 1e4, 9e4]) < 3 * found["std_error"]).all()


def test_flory_sites_are_broadened_as_chains_are():
    masses = np.geomspace(2e3, 6e4, 9)
    found = po.simulate(flory_sites(SEC(masses, 0.2), 1), conditions={"weight": 1, "Mn": 1e4}, outputs=["trace"])
    expected = chains.trace(np.exp(-LENGTHS / 100), masses, broadening=0.2)
    assert found.to_numpy()[0] == pytest.approx(expected, abs=1e-3)


def test_a_block_copolymer_has_the_averages_of_its_blocks():
    scheme = po.models.Scheme({"A": 44, "B": 300}, ["R"], [po.models.Step("propagation", "R + B -> R", 0.1)])
    charge = {"B": 1, "R": po.models.Chains(0.01, 100, dispersity=1.5, monomer="A")}
    found = po.simulate(po.models.from_scheme(scheme, charge=charge), [1000], outputs=["Mn", "dispersity"]).iloc[0]
    added = 100 * (1 - np.exp(-1))
    mean, variance = 44 * 100 + 300 * added, 44**2 * 0.5 * 100**2 + 300**2 * added
    assert found.tolist() == pytest.approx([mean, 1 + variance / mean**2], rel=1e-6)


def test_a_controlled_copolymer_has_the_weight_average_of_its_trace():
    reactions = [
        ("decomposition", "I -> R", 2e-5),
        ("propagation", "R + B -> R", 1e3),
        ("exchange", "R + P -> P + R", 2e4),
        ("combination", "R + R -> D", 3e7),
    ]
    steps = [po.models.Step(*own) for own in reactions]
    scheme = po.models.Scheme({"A": 44, "B": 200}, ["R"], steps, species=["I"], dormant=["P"])
    charge = {"B": 2, "I": 0.004, "P": po.models.Chains(0.02, 100, dispersity=1.5, monomer="A")}
    detector = po.models.SEC([200, 4e5], 0.08, count=60)
    reactor = po.models.from_scheme(scheme, charge=charge, quasi_steady=True, sec=detector)
    found = po.simulate(reactor, [20_000], outputs=["Mw", "W"]).iloc[0]
    weights = found.iloc[1:].to_numpy() * (np.array(detector.masses) < 1.5e5)
    widened = np.exp((0.08 * np.log(10)) ** 2 / 2)
    assert found["Mw"] * widened == pytest.approx(weights @ detector.masses / weights.sum(), rel=0.005)


@pytest.mark.slow
def test_the_default_broadening_can_be_adjusted():
    scheme = po.models.Scheme({"M": 100}, ["R"], [po.models.Step("propagation", "R + M -> R", 0.1)])

    def trace(conditions=None, **options):
        reactor = po.models.from_scheme(
            scheme, charge={"M": 1, "R": 0.01}, sec=po.models.SEC([2e3, 2e4], count=12, **options)
        )
        return po.simulate(reactor, [693], conditions, outputs=["W"]).to_numpy()

    fixed = trace(broadening=0.045)
    assert trace({"broadening": 0.045}, adjustable=True) == pytest.approx(fixed, abs=0.005 * fixed.max())
