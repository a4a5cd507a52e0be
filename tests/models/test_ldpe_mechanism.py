"""The LDPE mechanism, with no two constants alike, against the balances written out in NumPy."""

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import polyopt as po
from polyopt.models._ldpe.plant import PROPYLENE

ZONES = po.models.ldpe_zones()
STATE = {"F1": 0.25, "F2": 0.02, "Fmu0": 1e-4, "Fmu1": 0.07, "Fmu2": 400.0, "T": 520.0, "Tc": 430.0, "P": 2300.0}
AGENTS, INITIATORS, MASS_FLOW = np.array([0.013, 0.004]), np.array([1e-9, 1e-7, 6e-7]), 12.0
ACETATE_FEEDS = {1: 2.0, 3: 1.0, 4: 5.0}  # the last lies downstream of the point, in zone 3


def expected_slopes(value):
    T, P = STATE["T"], STATE["P"]

    def arrhenius(k, energy, volume):
        return k * np.exp(-(energy * (1 / T - 1 / 500) + 1.01325e-4 * volume * (P / T - 2250 / 500)) / 8.314462618e-3)

    def k(name, variant=None, index=""):
        own = arrhenius(*(value[prefix + name + index] for prefix in ("", "E_", "dV_")))
        if variant is None:
            return own
        labels = (f"{variant}_ratio", f"E_{variant}_shift", f"dV_{variant}_shift")
        return own * arrhenius(*(value[label + index] for label in labels))

    kp = np.array([[k("kp11"), k("kp12")], [k("kp21"), k("kp22")]])
    kt = np.sqrt(np.outer([k("kt11"), k("kt22")], [k("kt11"), k("kt22")]))
    kfm = np.array([[k("kfm1"), k("kfm1", "kfm12")], [k("kfm2"), k("kfm2", "kfm22")]])
    kfp = np.array([[k("kfp"), k("kfp", "kfp12")], [k("kfp", "kfp21"), k("kfp", "kfp22")]])
    ks, ksp = (np.array([[k(x, v, f"[{j}]") for j in (1, 2)] for v in (None, f"{x}2")]) for x in ("ks", "ksp"))
    kb, kbeta = (np.array([k(x), k(x, f"{x}2")]) for x in ("kb", "kbeta"))
    kd, eta = np.array([[k("kd", index=f"[{i}]"), value[f"eta[3,{i}]"]] for i in (1, 2, 3)]).T

    F, t, p = np.array([STATE["F1"], STATE["F2"]]), (T - 500) / 100, (P - 2250) / 1000
    w = 1 - (F @ [28.054, 86.09] + 42.08 * AGENTS.sum()) / MASS_FLOW
    gas = 508.25 - 39.44 * t + 58.53 * p + 3.30 * t**2 + 7.00 * t * p - 12.69 * p**2
    q = MASS_FLOW * ((1 - w) / gas + w / (855.4 - 34.8 * t + 33.6 * p))
    cp = (1 - w) * (2.681 + 0.236 * t) + w * (2.82 + 0.31 * t)
    M, S, mu1, mu2, area = F / q, AGENTS / q, STATE["Fmu1"] / q, STATE["Fmu2"] / q, np.pi * 0.06**2 / 4

    acetate = ((ACETATE_FEEDS[1] + ACETATE_FEEDS[3]) / 86.09 - F[1]) / STATE["Fmu1"]
    # From here on, column j is the radical that the transfer leaves.
    kfp = kfp * [1 - acetate, acetate] @ [[1, 0], [1 - value["VA_radical_yield"], value["VA_radical_yield"]]]
    Ri = 2 * (eta * kd) @ INITIATORS / q
    CR = Ri / (np.diag(kp) @ M)
    crossing = (kp + kfm) * M + kfp * mu1
    shares = np.array([1, crossing[0, 1] / crossing[1, 0]])
    l0 = shares * np.sqrt(Ri / (2 * shares @ kt @ shares))
    g = M * (l0 @ kp)
    u = g + M * (np.diag(kp) * CR + l0 @ kfm)
    c, b = (ks + ksp) @ S * l0, l0 @ kfp
    delta = kfm @ M + ks @ S + kt @ l0 + kfp.sum(axis=1) * mu1 + kbeta
    B1, B2 = kp[1, 0] * M[0], kp[0, 1] * M[1]
    A1, A2 = -([B2, B1] + delta + kt @ l0)
    l1 = np.linalg.solve([[A1, B1], [B2, A2]], -(u + c + kbeta * l0 + b * mu2))
    rates = [
        *-u,
        delta @ l0 + l0 @ kt @ l0 / 2 - b.sum() * mu1,
        u.sum() + c.sum(),
        2 * l1 @ (kp @ M + ksp @ S) + l1 @ kt @ l1,
        b.sum() * mu1,
        (kb + ksp @ S) @ l0,
        *-(l0 @ (ks + ksp)) * S,
    ]
    heat = area * g @ [value["Hr1"], value["Hr2"]] + np.pi * 0.06 * value["U[3]"] * (STATE["Tc"] - T)
    return [*area * np.array(rates), heat / (MASS_FLOW * cp), *-kd * area / q]


def evaluate_once(zone, z):
    """Else Pyomo evaluates each named expression again wherever it is used."""
    for component in zone.component_objects(pyo.Expression):
        for named in component[z, ...]:
            named.set_value(pyo.value(named.expr))


def test_the_right_hand_side_with_all_constants_different():
    m = po.models.ldpe([ZONES[n] for n in (0, 2, 4, 7)], agents=[PROPYLENE, PROPYLENE]).model
    rng = np.random.default_rng(0)
    constants = [constant for component in m.component_objects(pyo.Param) for constant in component.values()]
    constants += [ratio for ratio in m.component_data_objects(pyo.Var) if "_ratio" in ratio.name]
    for constant in constants:
        if constant.name.startswith(("k", "Hr")):
            constant.value *= rng.uniform(0.4, 2.5)
        elif constant.name.startswith(("E_", "dV_")):
            constant.value += rng.uniform(-8, 8)
    m.W2.store_values(ACETATE_FEEDS)
    m.VA_radical_yield.value = 0.3
    zone = m.zone[3]
    z = zone.z.first()
    for name, value in STATE.items():
        zone.component(name)[z].value = value
    zone._W.value = MASS_FLOW
    for j, flow in enumerate(AGENTS, 1):
        zone.FS[z, j].value = flow
    for i, flow in enumerate(INITIATORS, 1):
        zone._FI_dosed[i].value, zone.x[z, i].value = flow, 0.0
    evaluate_once(zone, z)
    balances = [zone.balance[z, flow] for flow in ("F1", "F2", "Fmu0", "Fmu1", "Fmu2", "FLCB", "FSCB")]
    balances += [*zone.agent_balance[z, :], zone.energy_balance[z], *zone.initiator_balance[z, :]]
    expected = expected_slopes({constant.name: constant.value for constant in constants})
    assert_allclose([pyo.value(balance.expr.args[1]) for balance in balances], expected, rtol=1e-9)


def test_a_plain_name_moves_both_radicals_and_the_density_follows_its_coefficients():
    tube = po.models.ldpe(ZONES[:2], agents=[])

    def product(conditions):
        return po.simulate(tube, [0], {"W2[1]": 2.0} | conditions, outputs=["SCB", "wVA", "density"]).iloc[0]

    doubled = {"kb": 2 * tube.model.kb.value}
    line = {"density_unbranched": 0.96, "density_per_SCB": -0.002, "density_per_wVA": 0.1}
    usual, both, first = product({}), product(doubled | line), product(doubled | {"kb2_ratio": 0.5})
    assert both["SCB"] == pytest.approx(2 * usual["SCB"], rel=1e-6)
    assert usual["SCB"] < first["SCB"] < 0.97 * both["SCB"]
    assert both["density"] == pytest.approx(0.96 - 0.002 * both["SCB"] + 0.1 * both["wVA"])
