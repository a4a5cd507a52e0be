"""No unit is dropped, and a plant's units mean what its engineers mean. The factors are from their definitions."""

import math

import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st

import polyopt as po
from polyopt.tables.units import conversion
from tests.tables.test_tables import read

PLACES = ["{} [{}]", "{}({})", "{}/{}", "{} / {}", "{}, {}", "{} {}", "{}_{}", "{} in {}", "{}/({})", "{} ({}) raw"]
UNITS = [("t", "h", 120), ("t", "sec", 2 / 60), ("T", "°C", 275.15), ("X", "%", 0.02), ("Mn", "g/mol", 0.002)]


@pytest.mark.parametrize("place", PLACES)
def test_a_unit_is_found_wherever_it_stands(tmp_path, place):
    for name, unit, value in UNITS:
        header = place.format("Channel 7", unit)
        assert read(tmp_path, f"Mw;{header}\n1;2\n", columns={header: name})[name].item() == pytest.approx(value)
        if "raw" not in place:
            assert read(tmp_path, f"Mw;{place.format(name, unit)}\n1;2\n")[name].item() == pytest.approx(value)


@pytest.mark.parametrize(
    ("header", "name", "value"),
    [
        ("Mn_g_per_mol", "Mn", 0.002),
        ("mass_g_mol", "Mn", 0.002),
        ("Mn gmol-1", "Mn", 0.002),
        ("%Conv", "X", 0.02),
        ("conv_pct", "X", 0.02),
        ("T (\u02daC)", "T", 275.15),
        ("Hours", "t", 120),
        ("hours elapsed", "t", 120),
        ("TimeSeconds", "t", 2 / 60),
        ("Time.h.", "t", 120),
        ("mass_kDa_avg", "Mn", 2),
        ("Mn [10^4 g/mol]", "Mn", 20),
        ("Mn (GPC)", "Mn", 2),
        ("TI_101", "T", 2),
        ("M/M0", "X", 2),
        ("Mw/Mn", "X", 2),
    ],
)
def test_other_spellings_of_a_mapped_header(tmp_path, header, name, value):
    assert read(tmp_path, f"Mw;{header}\n1;2\n", columns={header: name})[name].item() == pytest.approx(value)


def test_a_unit_that_cannot_be_used_is_named(tmp_path):
    for header in ("Temp/bar", "Temp_kg_h", "Mn x 10^-3", "Mn/1000", "10⁻⁴ Mn"):
        with pytest.raises(po.InputError, match="`columns`"):
            read(tmp_path, f"t;{header}\n1;2\n", columns={header: "T"})
    for header, target, note in (("Zeit/Std", "t", "'Std' for no unit"), ("t/h", "t [s]", "in s, as `columns` says")):
        assert note in read(tmp_path, f"X;{header}\n1;60\n", columns={header: target}).attrs["notes"][0]


def test_a_column_in_another_unit_may_stand_beside_the_plain_one(tmp_path):
    assert read(tmp_path, "t_h,t,X\n1,60,0.1\n", ignore="*")["t"].item() == 60


@pytest.mark.parametrize(
    ("unit", "target", "value"),
    [
        ("MT/h", "kg/h", 2000),
        ("T/H", "kg/h", 2000),
        ("rpm", "1/s", 2 / 60),
        ("RPM", "rad/s", 4 * math.pi / 60),
        ("Nm³/h", "kmol/h", 2 / 22.413969),
        ("NL/min", "mol/min", 2 / 22.413969),
        ("kPa(g)", "kPa", 103.325),
        ("bar g", "bar", 3.01325),
        ("kg/cm2", "bar", 1.96133),
        ("kg/cm2g", "bar", 2.97458),
        ("psia", "kPa", 13.789515),
        ("lbmol/hr", "kmol/h", 0.90718474),
        ("gpm", "L/min", 7.570824),
        ("bbl/d", "m3/d", 0.3179746),
        ("L/mol s", "m3/(kmol s)", 2),
        ("L.mol-1.s-1", "L/(mol min)", 120),
        ("°C/min", "K/h", 120),
        ("g/10min", "g/min", 0.2),
        ("g/100g", "-", 0.02),
        ("KPA", "bar", 0.02),
        ("mPas", "cP", 2),
        ("Wg^-1", "W/kg", 2000),
        ("kt/a", "t/a", 2000),
        ("MMBtu/h", "kW", 586.1421),
        ("mM", "mol/m3", 2),
        ("Daltons", "kg/mol", 0.002),
        ("ppmw", "-", 2e-6),
        ("% w/w", "-", 0.02),
    ],
)
def test_plant_units(unit, target, value):
    assert conversion(unit, target, "x")(2.0) == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize(
    ("unit", "target"), [("ton/h", "kg/h"), ("Nm3/h", "m3/h"), ("Sm3/h", "mol/h"), ("Mlb/h", "kg/h"), ("ML", "L")]
)
def test_ambiguous_units_are_refused(unit, target):
    with pytest.raises(po.InputError, match=f"{unit!r} is (ambiguous|an amount of gas)"):
        conversion(unit, target, "x")


def test_a_gauge_pressure_has_its_offset_and_a_difference_has_none(tmp_path):
    m = pyo.ConcreteModel()
    m.P, m.dT = (pyo.Param(initialize=5.0, mutable=True, doc=doc) for doc in ("[bar]", "Temperature difference [K]"))
    m.y = pyo.Expression(expr=m.P * m.dT)
    table = read(tmp_path, "P gauge [bar],dT [°C]\n9,5\n", po.Process(m), columns={"P gauge": "P"})
    assert table.iloc[0].tolist() == pytest.approx([10.01325, 5])


def test_a_share_by_mass_is_no_mole_fraction(tmp_path):
    copolymer = po.models.mayo_lewis()
    for unit in ("wt%", "% (w/w)", "g/g", "vol %"):
        with pytest.raises(po.InputError, match="the model's is one by mole"):
            read(tmp_path, f"f1_0;F1_cum [{unit}]\n0,5;40\n", copolymer)
    assert read(tmp_path, "f1_0,F1_cum mol%\n0.5,40\n", copolymer)["F1_cum"].item() == pytest.approx(0.4)
    assert "a share by mass; check" in read(tmp_path, "t,X [wt%]\n1,40\n").attrs["notes"][0]


@given(st.floats(0.5, 2), st.sampled_from([1e-3, 1e3]))
def test_a_constant_off_by_a_prefix_is_noted(tmp_path_factory, factor, prefix):
    m = pyo.ConcreteModel()
    m.feed, m.y = pyo.Param(initialize=40.0, mutable=True), pyo.Var()
    m.law = pyo.Constraint(expr=m.y == 2 * m.feed)
    near, far = (
        read(tmp_path_factory.mktemp("any"), f"feed,y\n{40 * factor * x},1\n", po.Process(m)) for x in (1, prefix)
    )
    assert not near.attrs["notes"]
    assert "where the model has 40" in far.attrs["notes"][0]


def test_a_fit_warns_where_a_parameter_has_made_up_for_a_unit():
    m = pyo.ConcreteModel()
    m.x, m.k = pyo.Param(initialize=1.0, mutable=True), pyo.Param(initialize=20.0, mutable=True)
    m.Mn = pyo.Expression(expr=m.k * m.x, doc="Molar mass [kg/mol]")
    process = po.Process(m)
    right, wrong = (
        po.fit(process, po.Experiment({"x": [1, 2, 3], "Mn": [prefix * y for y in (41, 79, 121)]}), {"k": 20.0})
        for prefix in (1, 1000)
    )
    assert not right.warnings
    assert "orders of magnitude from the model at the start values: Mn (2e+03 times)" in wrong.warnings[0]
