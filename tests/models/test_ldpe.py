"""The LDPE reactor against independently computed check values, and against its own conservation laws."""

import runpy
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import polyopt as po
from polyopt import demo
from polyopt.models._ldpe.plant import INITIATORS, PROPYLENE
from tests.models.test_ldpe_mechanism import evaluate_once
from tests.reactors import largest_violation

CELSIUS = 273.15
ZONES = po.models.ldpe_zones()
PRODUCT = ["conversion", "Mn", "Mw", "LCB", "SCB", "density"]
GENERATOR = runpy.run_path(str(demo.data_folder() / "generate.py"))
REACTION_ZONES = {2: (120, 200), 5: (360, 480), 8: (740, 860), 11: (1340, 1460)}
CHECK_VALUES = {
    "H1": {
        "product": [0.354855, 17463.2, 194532, 2.68908, 24.1220, 0.923466],
        "wVA": 0.0,
        "outlet": [212.96 + CELSIUS, 2242.19],
        "mixed": [147.90, 151.00, 160.77, 171.25],
        "peaks": [288.07, 282.98, 282.82, 281.94],
        "peak positions": [26.9, 40.4, 47.2, 29.1],
        "water": [167.59, 160.43, 143.53, 141.15],
    },
    "C2": {
        "product": [0.350621, 22714.5, 296474, 2.51107, 21.3308, 0.929608],
        "wVA": 0.038401,
        "outlet": [211.41 + CELSIUS, 2293.16],
        "mixed": [147.90, 150.39, 160.17, 170.78],
        "peaks": [283.91, 279.91, 280.11, 278.19],
        "peak positions": [31.5, 46.3, 53.1, 34.3],
        "water": [167.59, 159.80, 143.33, 140.94],
    },
}


@pytest.fixture(scope="module")
def plant():
    return po.models.ldpe()


def product(process, conditions=None, outputs=PRODUCT):
    return po.simulate(process, [0], conditions, outputs=outputs).iloc[0]


@pytest.mark.parametrize("grade", CHECK_VALUES)
def test_check_values(plant, grade):
    expected, z = CHECK_VALUES[grade], np.arange(17001) / 10
    names = ["T", "P", "Tc_out", "wVA", *PRODUCT, *(f"zone[{n}].T" for n in REACTION_ZONES)]
    result = po.simulate(plant, z, GENERATOR["true_inputs"](grade), outputs=names)
    outlet = result.iloc[-1]
    assert_allclose(outlet[PRODUCT], expected["product"], rtol=1e-5)
    assert outlet["wVA"] == pytest.approx(expected["wVA"], abs=1e-6)
    assert_allclose(outlet[["T", "P"]], expected["outlet"], atol=0.006)
    assert_allclose(outlet[[f"Tc_out[{n}]" for n in (1, 2, 9, 13)]] - CELSIUS, expected["water"], atol=0.006)
    zones = [result[f"zone[{n}].T"].dropna() - CELSIUS for n in REACTION_ZONES]
    assert_allclose([zone.iloc[0] for zone in zones], expected["mixed"], atol=0.006)
    assert_allclose([zone.max() for zone in zones], expected["peaks"], atol=0.006)
    assert_allclose([zone.idxmax() - zone.index[0] for zone in zones], expected["peak positions"], atol=0.11)


@pytest.mark.parametrize(
    ("grade", "expected"),
    [
        ("H2", [33.2, 18600, 223700, 2.67, 25.9]),
        ("H3", [36.7, 16960, 157100, 2.35, 21.3]),
        ("H4", [34.0, 15130, 151100, 2.71, 27.5]),
        ("H5", [36.6, 18810, 199400, 2.47, 21.4]),
        ("H6", [31.7, 17260, 191400, 2.62, 27.9]),
        ("C1", [33.8, 22900, 286100, 2.37, 21.1]),
        ("C3", [35.4, 22590, 302200, 2.59, 22.3]),
    ],
)
def test_the_other_grades_to_their_printed_digits(plant, grade, expected):
    result = product(plant, GENERATOR["true_inputs"](grade), PRODUCT[:5]) * [100, 1, 1, 1, 1]
    assert (abs(result - expected) <= [0.05, 5, 50, 0.005, 0.05]).all()


def test_the_right_hand_side_at_one_point():
    """Evaluated by Pyomo on the block itself, without the compiler."""
    zone = po.models.ldpe().model.zone[8]
    z = zone.z.first()
    point = {
        "F1": (0.33, -1.96881e-3), "F2": (0.004, -2.19552e-5), "Fmu0": (1e-4, 3.32641e-6), "Fmu1": (0.07, 2.01618e-3),
        "Fmu2": (400, 18.6209), "FLCB": (3e-4, 1.02520e-5), "FSCB": (3e-3, 1.06055e-4),
    }  # fmt: skip
    rows = [(zone.component(name)[z], zone.balance[z, name], *values) for name, values in point.items()]
    rows += [
        (zone.FS[z, 1], zone.agent_balance[z, 1], 0.013, -2.54128e-5),
        (zone.T[z], zone.energy_balance[z], 520, 5.46073),
        (zone.Tc[z], zone.jacket_balance[z], 430, -0.129286),
        (zone.P[z], zone.momentum_balance[z], 2300, -0.132357),
        (zone.x[z, 1], zone.initiator_balance[z, 1], 0, -13.7238),
        (zone.x[z, 2], zone.initiator_balance[z, 2], -3, -1.11945),
        (zone.x[z, 3], zone.initiator_balance[z, 3], -0.5, -0.123832),
    ]
    zone._W.value = 12
    zone._FI_dosed.set_values({1: 0, 2: 2e-6, 3: 1e-6})
    for variable, _, value, _ in rows:
        variable.value = value
    evaluate_once(zone, z)
    assert_allclose([pyo.value(row[1].expr.args[1]) for row in rows], [row[3] for row in rows], rtol=1e-5)


def test_lee_kesler_properties():
    still = po.models.LDPEZone(length=1, U=0, water_flow=1, water_temperature=400, feed=1, feed_temperature=500)
    tube = po.models.ldpe([still], agents=[], properties="lee-kesler")
    gas = po.simulate(tube, [0], {"P_in": 2250}, outputs=["rho", "cp"]).iloc[0]
    assert gas["rho"] == pytest.approx(493.32, abs=0.005)
    assert gas["cp"] - 2.2231 == pytest.approx(0.3941, abs=5e-5)


def test_a_lee_kesler_plant_is_close_to_the_polynomial_one_and_can_be_fitted():
    tube = po.models.ldpe(ZONES[:5], properties="lee-kesler")
    assert_allclose(product(tube), product(po.models.ldpe(ZONES[:5])), rtol=0.05)
    table = po.simulate(tube, np.arange(10, 481, 5), outputs=["T"])
    fit = po.fit(tube, [po.Experiment(table)], {"eta[5,2]": po.Parameter(0.15, log=True), "U[2]": 0.4}, {"T": 2})
    assert_allclose(fit.parameters["estimate"], [0.0939, 0.312], rtol=1e-3)


def test_termination_trades_against_every_other_constant(plant):
    """Multiplying kt by 9 and the others by 3 divides the radicals by 3, and changes nothing else."""
    values = plant.variables["value"]
    scaled = {name: 3 * values[name] for name in ["kp11", "kfm1", "kfp", "ks[1]", "ksp[1]", "kb", "kbeta"]}
    assert_allclose(product(plant, scaled | {"kt11": 9 * values["kt11"]}), product(plant), rtol=1e-5)


def test_a_cocurrent_jacket_and_a_counter_current_one_obey_the_heat_balance():
    for cocurrent in (False, True):
        result = po.simulate(po.models.ldpe([replace(ZONES[0], cocurrent=cocurrent)]), [0, 120])
        inlet, outlet = result["T"]
        gained = 6 * (outlet - inlet) * (2.681 + 0.236 * ((inlet + outlet) / 2 - 500) / 100)
        assert gained == pytest.approx(15 * 4.30 * (185 + CELSIUS - result["Tc_out[1]"][0]), rel=1e-7)
        assert result["Tc"][0 if cocurrent else 120] == pytest.approx(185 + CELSIUS)


def test_splitting_a_zone_an_initiator_or_an_agent_changes_nothing():
    """Zone 2 is cut before its peak, so its initiator has to travel on."""
    whole = [ZONES[0], replace(ZONES[1], U=0)]
    first = replace(whole[1], length=15, efficiencies=(0.2294, 0.2294, 0.0736, 0.1055))
    split = po.models.ldpe(
        [ZONES[0], first, replace(whole[1], length=65, dose=0, efficiencies=())],
        initiators=[replace(INITIATORS[0], share=0.1), replace(INITIATORS[0], share=0.15), *INITIATORS[1:]],
        agents=[replace(PROPYLENE, share=0.02), replace(PROPYLENE, share=0.035)],
    )
    assert_allclose(product(split), product(po.models.ldpe(whole)), rtol=1e-6)


def test_leftover_initiator_joins_the_next_dose():
    tube = po.models.ldpe([ZONES[0], replace(ZONES[1], length=5), ZONES[4]])
    flows = po.simulate(tube, [125], outputs=["zone[2].FI[3]", "zone[3].FI[3]"]).iloc[0].to_numpy()
    assert flows[0] > 0.9 * 0.45e-3 * 0.30 / 146.23
    assert flows[1] - flows[0] == pytest.approx(0.64e-3 * 0.30 / 146.23)


@settings(max_examples=5)
@given(st.floats(0.5, 1.5), st.floats(0, 0.5), st.floats(1900, 2800))
def test_units_are_conserved(plant, dose, acetate, pressure):
    conditions = {"dose": dose * 6e-4, "W2": acetate, "P_in": pressure}
    outlet = po.simulate(plant, [1700], conditions, outputs=["F1", "F2", "FS[1]", "Fmu1"]).iloc[0]
    fed = 12 * 0.945 / 28.054 + 3 * acetate / 86.09 + 12 * 0.055 / 42.08
    assert outlet.sum() == pytest.approx(fed, rel=1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"zones": []}, "at least one zone"),
        ({"zones": ZONES[1:]}, "first zone needs a feed"),
        ({"zones": [replace(ZONES[0], length=-1)]}, "Zone 1: length must be positive"),
        ({"zones": [ZONES[0], replace(ZONES[1], efficiencies=(0.1,))]}, "Zone 2 has 1 efficiency"),
        ({"zones": [{"length": 3}]}, "list of po.models.LDPEZone"),
        ({"initiators": [replace(x, share=0.5) for x in INITIATORS]}, "add up to 1"),
        ({"agents": [replace(PROPYLENE, molar_mass=0)]}, "Agent 1: molar_mass must be positive"),
        ({"properties": "ideal"}, "'polynomial' or 'lee-kesler'"),
    ],
)
def test_a_bad_plant_is_refused(arguments, message):
    with pytest.raises(po.InputError, match=message):
        po.models.ldpe(**arguments)


@pytest.mark.slow
def test_the_shipped_snapshots_are_what_the_generator_writes(tmp_path):
    GENERATOR["write"](tmp_path)
    assert len(list(tmp_path.iterdir())) == 10
    for path in tmp_path.iterdir():
        pd.testing.assert_frame_equal(pd.read_csv(path), pd.read_csv(demo.data_folder() / path.name), rtol=2e-5)


@pytest.mark.slow
def test_the_validation_grades_and_the_base_set_are_what_their_generator_writes(tmp_path):
    runpy.run_path(str(demo.data_folder() / "generate_validation.py"))["write"](tmp_path)
    assert len(list(tmp_path.iterdir())) == 14
    for path in tmp_path.iterdir():
        pd.testing.assert_frame_equal(pd.read_csv(path), pd.read_csv(demo.data_folder() / path.name), rtol=2e-5)


def test_the_base_set_has_every_kinetic_constant_and_each_is_off(plant):
    base = pd.read_csv(demo.data_folder() / "base_kinetics.csv", index_col="name")
    true = plant.variables["value"].filter(regex="^(k|E_|dV_|Hr)").astype(float)
    assert set(base.index) == set(true.index)
    error = (base["base"] - true).loc[base.index]
    error[base["log"]] = np.log(base.loc[base["log"], "base"] / true[base.index[base["log"]]])
    assert (error.abs() / base["uncertainty"]).between(0.48, 1.52).all()


@pytest.fixture(scope="module")
def truths(plant):
    return {grade: GENERATOR["true_snapshot"](plant, grade) for grade in demo.GRADES}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_a_cold_start_converges_for_any_noise(plant, truths, seed):
    """Two grades a seed keep this quick; benchmarks/ldpe_seeds.py fits all six."""
    grades = demo.GRADES[seed % 3 :: 3]
    inputs, tables = GENERATOR["observe"]({grade: truths[grade] for grade in grades}, seed)
    runs = [po.Experiment(tables[grade], inputs.loc[grade], grade) for grade in grades]
    fit = po.fit(plant, runs, demo.unknowns(), demo.sigmas(), solver=po.Ipopt(["casadi", "cyipopt"][seed % 2]))
    low, high = stats.chi2.interval(0.999, fit.dof)
    assert low < fit.sum_of_squares < high
    assert fit.is_minimum
    assert fit.statistics["mesh_error"] < 0.02


@pytest.mark.slow
def test_a_fit_agrees_with_the_integrator_and_satisfies_its_export(plant):
    run = demo.snapshots()[0]
    online = {name: unknown for name, unknown in demo.unknowns().items() if unknown.local}
    fit = po.fit(plant, [run], online, demo.sigmas())
    replayed = fit.predict(po.Experiment(run.table, fit.conditions(run)))
    assert (replayed["T"] - fit.predict(run)["T"]).abs().max() < 0.02 * 2.0
    assert (replayed - fit.predict(run)).filter(like="Tc_out").abs().max(axis=None) < 0.02 * 0.3
    exported = fit.to_pyomo()
    for named in exported.component_data_objects(pyo.Expression):
        named.set_value(pyo.value(named.expr))  # else Pyomo evaluates each again wherever it is used
    assert largest_violation(exported) < 1e-7
    assert pyo.value(exported.sum_of_squares) == pytest.approx(fit.sum_of_squares, rel=1e-8)
