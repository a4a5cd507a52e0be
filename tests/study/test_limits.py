"""What is too large is refused by its key, before any work."""

import dataclasses
import shutil

import pytest

import polyopt as po
from polyopt.models.schemes.formulas import names_in
from polyopt.study import commands
from tests.conftest import ROOT
from tests.estimation.solve.test_steps import SERIES

HUGE = 10**9
FIT = 'model = "mayo_lewis"\ndata = "samples.csv"\nfit.estimate.r1 = 0.5\n'
TRACK = (
    'model = "transfer_function"\ndata = "step.csv"\nsigma.y = 0.1\n'
    "track = {{ method = {!r}, options.{} = 1_000_000_000, prior.gain = [1, 1] }}"
)


@pytest.fixture
def check(tmp_path):
    for sample in ("mayo_lewis/samples.csv", "transfer_function/step.csv"):
        shutil.copy(ROOT / "polyopt/study/starters" / sample, tmp_path)

    def checked(text):
        (tmp_path / "study.toml").write_text(f"format = 1\n{text}")
        return commands.check(tmp_path, False)

    return checked


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FIT + f"mesh.elements = {HUGE}", "mesh: Mesh: elements may be at most 100,000, but is 1000000000. Lower it"),
        (FIT + f"fit.bootstrap = {HUGE}", "fit.bootstrap: it may be at most 100,000"),
        (FIT + f'fit.search = {{ method = "Multistart", options.starts = {HUGE} }}', "options: .* starts may be at"),
        (FIT + 'fit.search = { method = "Multistart", options.starts = 0 }', "starts must be a whole number"),
        (FIT + f'fit.search = {{ method = "Population", options.size = {HUGE} }}', "size may be at most"),
        (FIT + f'fit.search = {{ method = "Population", options.generations = {HUGE} }}', "generations may be at"),
        (TRACK.format("MHE", "horizon"), "horizon may be at most 100,000"),
        (TRACK.format("EnKF", "members"), "members may be at most 1,000,000"),
        (FIT + f"conditions.r2 = {10**400}", "conditions.r2: the number is too large"),
        (FIT + f"conditions.r2.values = [1, 0x{'f' * 5000}]", r"conditions.r2.values\[2\]: the number is too large"),
        (FIT + f"conditions.r2 = {'9' * 5000}", "line 5: the number is too large"),
        (FIT + "a." * 100_000 + "b = 1", "line 5: .* at most 30 deep"),
        (FIT + "mesh." + "a." * 40 + "b = 1", r"mesh\.a\.a.* at most 30 deep"),
        (FIT + "mesh.points = " + "[" * 5000, "at most 30 deep"),
    ],
    ids=lambda text: text[-30:],
)
def test_a_study(check, text, message):
    with pytest.raises(po.InputError, match=message):
        check(text)


@pytest.mark.parametrize(
    ("model", "count"),
    [("mma", "bins"), ("acrylamide", "bins"), ("branching", "tanks"), ("transfer_function", "stages"),
     ("neural_network", "stages"), ("neural_network", "neurons")],
)  # fmt: skip
def test_a_model(check, model, count):
    with pytest.raises(po.InputError, match=f"model.options: .*{count} may be at most 2,000"):
        check(f'model = {{ name = "{model}", options.{count} = 2001 }}\n[simulate]')


@pytest.mark.parametrize(
    "call",
    [
        lambda huge: po.simulate(SERIES, [1], {"A": huge}),
        lambda huge: po.Mesh(elements=huge),
        lambda huge: po.fit(SERIES, po.Experiment({"t": [1, 2], "A": ["1", huge]}), {"k1": 1}),
        lambda huge: names_in(huge, [], "rate"),
    ],
)
def test_an_integer_beyond_floating_point_in_python(call):
    with pytest.raises(po.InputError, match=r"over 308 digits|infinite"):
        call(10**5000)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("k+" * 301 + "k", "300 operations"),
        ("-" * 9000 + "k", "300 operations"),
        ("k" * 10_001, "10,000 characters"),
        ("k * 1e999", "no finite, real number"),
        ("k * (-1)^0.5", "no finite, real number"),
    ],
    ids=lambda text: text[-15:],
)
def test_a_formula(formula, message):
    with pytest.raises(po.InputError, match=f"rate: .*{message}"):
        names_in(formula, ["k"], "rate")


def test_the_longest_formula_gives_its_value():
    steps = [("decomposition", "I -> R", "k+" * 300 + "k"), ("combination", "R + R -> D", 1e7)]
    scheme = po.models.Scheme({"M": 100}, ["R"], [po.models.Step(*step) for step in steps], {"k": 1e-3}, species=["I"])
    left = po.simulate(po.models.from_scheme(scheme, charge={"M": 1, "I": 1}), [1 / 0.301], outputs=["I"])
    assert left["I"].item() == pytest.approx(0.367879, rel=1e-5)  # 1/e


def test_a_study_needs_no_model_if_all_its_data_have_one(check):
    own = '[[data]]\nfile = "samples.csv"\nname = "{}"\nmodel = "mayo_lewis"\n'
    study = "fit.estimate.r1 = 0.5\n" + own.format("a") + own.format("b")
    assert check(study) == check('model = "mayo_lewis"\n' + study)
    with pytest.raises(po.InputError, match="model: this key is missing"):
        check(study + '[[data]]\nfile = "samples.csv"')


def test_ldpe_refuses_negative_ratios():
    first, second = po.models.ldpe_zones()[:2]
    with pytest.raises(po.InputError, match="Zone 2: its efficiencies must not be negative"):
        po.models.ldpe([first, dataclasses.replace(second, efficiencies=(0.2, -0.1, 0.1))])
    with pytest.raises(po.InputError, match=r"'kb2_ratio' = -1 lies outside its bounds"):
        po.simulate(po.models.ldpe([first]), [0], {"kb2_ratio": -1})
