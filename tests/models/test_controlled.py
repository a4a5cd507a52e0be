"""Controlled, catalytic and step-growth chemistry, against a balance over every chain length and closed forms.

The constants are made up, and mild, so that such a balance is quick.
"""

import numpy as np
import pytest
from scipy import optimize, stats

import polyopt as po
from polyopt.models import SEC, Chains, Scheme, Step, from_scheme
from tests import chains

DETECTOR = SEC([300, 6000], count=14)
GROWTH = Step("propagation", "R + M -> R", 4.0)


def at_length(length, amount, size=130):
    return amount * np.eye(1, size, length)[0]


def check(steps, names, charge, rates, start, time, **options):
    scheme = Scheme({"M": 100.0}, names.pop("radicals", ["R"]), steps, **names)
    found = po.simulate(from_scheme(scheme, charge=charge, sec=DETECTOR, **options), [time]).iloc[0]
    end = chains.integrate(rates, start, time)
    kinds = {name: chains.joined(own) if own.ndim == 2 else own for name, own in end.items() if own.ndim}
    polymer = sum(kinds.values())
    assert found[["DPn", "DPw"]].tolist() == pytest.approx(chains.averages(polymer), rel=1e-4)
    expected = chains.trace(polymer, np.array(DETECTOR.masses))
    assert found.filter(regex=r"^W\[").to_numpy() == pytest.approx(expected, abs=0.005 * expected.max())
    for name in (name for name, own in end.items() if not own.ndim and name in found):
        assert found[name] == pytest.approx(end[name], rel=1e-4), name
    if "living" in found:
        assert found["living"] == pytest.approx(1 - kinds.get("D", 0 * polymer)[1:].sum() / polymer[1:].sum(), abs=1e-5)
    return found


def test_atrp():
    def rates(c, d):
        chains.grow(c, d, "R", 4.0)
        chains.move(c, d, "P", "R", 3 * c["C"])
        chains.move(c, d, "R", "P", 40 * c["Y"])
        chains.join(c, d, "R", "R", "D", 2.0)
        woken = 3 * c["C"] * c["P"].sum() - 40 * c["Y"] * c["R"].sum()
        d["C"] -= woken
        d["Y"] += woken

    steps = [GROWTH, Step("activation", "P + C -> Y + R", 3), Step("deactivation", "Y + R -> P + C", 40)]
    start = {"M": 2.0, "C": 0.2, "Y": 0.0, "R": at_length(0, 0), "P": at_length(0, 0.1), "D": at_length(0, 0)}
    names = {"species": ["C", "Y"], "dormant": ["P"]}
    check([*steps, Step("combination", "2 R -> D", 2)], names, {"M": 2, "C": 0.2, "P": 0.1}, rates, start, 6)


def test_nitroxide_from_a_macro_initiator():
    def rates(c, d):
        chains.grow(c, d, "R", 4.0)
        chains.move(c, d, "P", "R", 0.5)
        chains.move(c, d, "R", "P", 100 * c["Y"])
        d["Y"] += 0.5 * c["P"].sum() - 100 * c["Y"] * c["R"].sum()

    steps = [GROWTH, Step("activation", "P -> R + Y", 0.5), Step("deactivation", "R + Y -> P", 100)]
    first = 0.1 * stats.nbinom.pmf(np.arange(130), 10, 0.5)  # a mean of 10, and a variance of 20
    start = {"M": 2.0, "Y": 0.0, "R": at_length(0, 0), "P": first}
    charge = {"M": 2, "P": Chains(0.1, 10, dispersity=1.2)}
    found = check(steps, {"species": ["Y"], "dormant": ["P"]}, charge, rates, start, 8)
    assert found["X"] == pytest.approx(1 - found["M"] / 2)


def started(c, d):
    d["I"] -= 0.2 * c["I"]
    d["R"][0] += 0.4 * c["I"]
    chains.grow(c, d, "R", 4.0)
    chains.join(c, d, "R", "R", "D", 3.0)


RADICAL = [Step("decomposition", "I -> R", 0.2), GROWTH, Step("combination", "R + R -> D", 3)]


def test_raft_leaves_the_unreacted_agent_out_of_mn():
    def rates(c, d):
        started(c, d)
        chains.move(c, d, "R", "P", 10 * c["P"].sum())
        chains.move(c, d, "P", "R", 10 * c["R"].sum())

    start = {"M": 2.0, "I": 0.02, "R": at_length(0, 0), "P": at_length(0, 0.15), "D": at_length(0, 0)}
    steps, names = [*RADICAL, Step("exchange", "R + P -> P + R", 10)], {"species": ["I"], "dormant": ["P"]}
    found = check(steps, names, {"M": 2, "I": 0.02, "P": 0.15}, rates, start, 5)
    assert found["DPn"] > 1.1 * (2 - found["M"]) / found[["R[0]", "P[0]", "D[0]"]].sum()


@pytest.mark.slow
def test_raft_with_its_intermediate():
    def rates(c, d):
        started(c, d)
        d["R"] += 2 * (c["J"].sum(0) + c["J"].sum(1)) - c["R"] * (30 * c["P"].sum() + 5 * c["J"].sum())
        d["P"] += 2 * (c["J"].sum(0) + c["J"].sum(1)) - 30 * c["P"] * c["R"].sum()
        d["J"] += 30 * np.outer(c["R"], c["P"]) - (4 + 5 * c["R"].sum()) * c["J"]
        d["D"] += 5 * np.convolve(c["R"], chains.joined(c["J"]))[:130]

    steps = [Step("addition", "R + P -> J", 30), Step("fragmentation", "J -> P + R", 2)]
    steps += [*RADICAL, Step("cross-termination", "J + R -> D", 5)]
    start = {"M": 2.0, "I": 0.03, "R": at_length(0, 0), "P": at_length(0, 0.12), "D": at_length(0, 0)}
    names = {"species": ["I"], "dormant": ["P"], "intermediates": ["J"]}
    check(steps, names, {"M": 2, "I": 0.03, "P": 0.12}, rates, start | {"J": np.zeros((130, 130))}, 12)


def test_depropagation_holds_until_chains_shrink_to_nothing_and_then_warns():
    def rates(c, d):
        chains.grow(c, d, "R", 4.0)
        d["R"][1:] -= 1.0 * c["R"][1:]
        d["R"][:-1] += 1.0 * c["R"][1:]
        d["M"] += 1.0 * c["R"][1:].sum()

    steps = [GROWTH, Step("depropagation", "R -> M + R", 1.0)]
    check(steps, {}, {"M": 2, "R": Chains(0.1, 8)}, rates, {"M": 2.0, "R": at_length(8, 0.1)}, 6)
    with pytest.warns(UserWarning, match="depropagating_chains_stay_long"):
        po.simulate(from_scheme(Scheme({"M": 100}, ["R"], steps), charge={"M": 2, "R": 0.1}), [200])


def test_two_sites_at_a_held_pressure():
    def rates(c, d):
        for site, kp, kh in (("R", 4.0, 60), ("Q", 9.0, 80)):
            chains.grow(c, d, site, kp)
            chains.move(c, d, site, "D", kh * 0.01 + 0.1 + 0.05)
            d[site][0] += (kh * 0.01 + 0.1) * c[site].sum()
        d["S"] -= 2 * c["S"]
        d["Q"][0] += 2 * c["S"]
        d["M"] *= 0

    steps = [GROWTH, Step("propagation", "Q + M -> Q", 9.0), Step("activation", "S -> Q", 2)]
    for site, kh in (("R", 60), ("Q", 80)):
        steps += [Step("transfer", f"{site} + H2 -> D + {site}", kh), Step("transfer", f"{site} -> {site} + D", 0.1)]
        steps += [Step("deactivation", f"{site} -> D", 0.05)]
    start = {"M": 1.0, "S": 0.01, "R": at_length(0, 0.02, 200), "Q": at_length(0, 0, 200), "D": at_length(0, 0, 200)}
    names = {"radicals": ["R", "Q"], "species": ["H2", "S"]}
    check(steps, names, {"R": 0.02, "S": 0.01}, rates, start, 8, held={"M": 1.0, "H2": 0.01})


def test_step_growth():
    def rates(c, d):
        chains.join(c, d, "D", "D", "D", 0.5)
        d["water"] += 0.5 * c["D"].sum() ** 2

    steps, names = [Step("condensation", "D + D -> D + water", 0.5)], {"radicals": [], "species": ["water"]}
    found = check(steps, names, {"D": Chains(2.0, 1)}, rates, {"D": at_length(1, 2.0, 200), "water": 0.0}, 9)
    assert found[["X", "DPn", "dispersity"]].tolist() == pytest.approx([0.9, 10, 1.9])


LIVING, DENSITIES = Scheme({"M": 100.0}, ["R"], [GROWTH]), {"M": (0.9, 1.2)}
SHRINKAGE = 0.5 * (1 / 1.2 - 1 / 0.9)  # of the volume, if all of 5 mol/L becomes polymer


@pytest.mark.parametrize("reactor", ["batch", "semi-batch", "tanks", "tube"])
def test_contraction(reactor):
    """With e the shrinkage: a batch has -(1 + e) ln(1 - X) - e X = k R t, a tube and a tank their design equations."""
    mixture, e, k = {"M": 5.0, "R": 0.1}, SHRINKAGE, 0.4 * 2
    fed = {"feeds": {"main": mixture}, "flows": {"main": 0.0 if reactor == "semi-batch" else 0.5}}
    options = {"batch": {"charge": mixture}, "tube": fed}.get(reactor, fed | {"charge": mixture})
    gaps = {
        "tanks": lambda X: X * (1 + e * X) ** 2 / (1 - X) - k,
        "tube": lambda X: -((1 + e) ** 2) * np.log1p(-X) - 2 * e * (1 + e) * X + e**2 * (X - X**2 / 2) - k,
    }
    X = optimize.brentq(gaps.get(reactor, lambda X: -(1 + e) * np.log1p(-X) - e * X - k), 0, 0.99)
    end = po.simulate(
        from_scheme(LIVING, reactor, densities=DENSITIES, **options), [{"tanks": 90, "tube": 1}.get(reactor, 2)]
    )
    assert end[["X", "M"]].iloc[0].tolist() == pytest.approx([X, 5 * (1 - X) / (1 + e * X)], rel=1e-6)


def test_a_train_that_contracts_keeps_its_monomer_units():
    mixture = {"M": 5.0, "R": 0.1}
    options = {"charge": mixture, "feeds": {"main": mixture}, "flows": {"main": 0.5}, "densities": DENSITIES}
    end = po.simulate(from_scheme(LIVING, "tanks", tanks=2, **options), [150]).iloc[0]
    assert end["outflow[2]"] * (end["M[2]"] + end["bound[2,M]"]) == pytest.approx(0.5 * 5)
    assert end["outflow[2]"] == pytest.approx(0.5 * (1 + SHRINKAGE * end["X[2]"]))


def test_a_rate_may_follow_the_chains_length():
    """With dDPn/dt = k / DPn at held monomer, DPn^2 grows linearly."""
    scheme = Scheme({"M": 100}, ["R"], [Step("propagation", "R + M -> R", "50 / DPn")])
    reactor = from_scheme(scheme, charge={"R": Chains(0.01, 10)}, held={"M": 1.0})
    assert po.simulate(reactor, [3], outputs=["DPn"]).iloc[0, 0] == pytest.approx(20)


def test_the_chains_charge_is_one_constant_and_their_own_name_warns():
    reactor = from_scheme(LIVING, charge={"M": 2.0, "R": Chains(0.1, 5)})
    assert po.simulate(reactor, [500], {"charge[R]": 0.2}, outputs=["DPn"]).iloc[0, 0] == pytest.approx(15)
    with pytest.warns(UserWarning, match="chains_are_set_through_charge"):
        po.simulate(from_scheme(LIVING, charge={"M": 2.0, "R": 0.1}), [1], {"R": 0.2})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"charge": {"M": 1}}, "nothing brings or makes 'R'. Put it in the charge"),
        ({"charge": {"R": 1}, "quasi_steady": True}, "'R' is put in or never ends"),
        ({"charge": {"R": 1, "M": 1}, "held": {"M": 1}}, "'M' is held"),
        ({"charge": {"R": Chains(1, 10, dispersity=1.05)}}, "at least Poisson's 1.1"),
        ({"charge": {"R": 1, "D": 1}}, "dead chains need a length"),
        ({"charge": {"R": 1}, "densities": {"M": (900, 1200)}}, "in kg/L"),
    ],
)
def test_what_cannot_be_is_refused(options, message):
    with pytest.raises(po.InputError, match=message):
        from_scheme(LIVING, **options)
