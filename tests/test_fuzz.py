"""Whatever a file or a formula holds, only a PolyoptError comes out.

The damage is seeded. POLYOPT_FUZZ=50 makes the tests run fifty times as long.
"""

import copy
import io
import json
import os
import random
import shutil
import tomllib
import zipfile

import openpyxl
import pytest

import polyopt as po
from polyopt.study import commands, reading
from tests.conftest import ROOT
from tests.estimation.solve.test_steps import SERIES, SIGMA, UNKNOWNS, batches
from tests.tracking.linear import LINEAR, TUNING

pytestmark = pytest.mark.filterwarnings("ignore")
FORMATS = ROOT / "tests" / "formats"
LENGTH = float(os.environ.get("POLYOPT_FUZZ", 1))
VALUES = [
    *(0, 1, -1, 2, 0.5, -0.5, 10**9, 10**30, 10**400, 1e308, 1e-320, float("inf"), float("nan"), True, False, None),
    *("", " ", "x", "T", "t", "\0", "*", "~x", ".", "1e999 K", "5 %", "-3 degC", "1 /", "unknown", "w[", "é" * 300),
    *([], [[]], [0], [1, 0], ["x"], [1, 2, 3], [[1, 2], [3]], [{}], {}, {"x": 1}, {"": {}}),
]
PIECES = [
    *b"\n|\r|\0|\xff|\xef\xbb\xbf|\xff\xfe| |\t|,|;|.|:|\"|'|[|]|{|}|(|)|=|#|%|<|-|@|\\|e|0|1e999|nan|sep=".split(b"|"),
    *b"12:30|31.02.2026|0001-01-01|9999-12-31 23:59| [degC]| [1/0]|sigma(X)|add(Ni)|run|\xc2\xb2|\xd9\xa3".split(b"|"),
    *(b"9" * 400, b"9" * 5000, b"[" * 2000, b"a." * 2000),
]


def scratched(content, rng):
    for _ in range(rng.choice([1, 1, 2, 4])):
        at, other = (rng.randrange(len(content) + 1) for _ in range(2))
        piece = rng.choice([b"", rng.randbytes(1), content[other : other + 20], rng.choice(PIECES), rng.choice(PIECES)])
        content = content[:at] + piece + content[at + rng.choice([0, 0, 1, 1, 3, 10, 100]) :]
    return content


def changed(tree, rng):
    """With one value replaced, removed or copied to another key."""
    tree = parent = copy.deepcopy(tree)
    while True:
        key = rng.choice(list(parent) if isinstance(parent, dict) else range(len(parent)))
        if not (isinstance(parent[key], dict | list) and parent[key] and rng.random() < 0.9):
            break
        parent = parent[key]
    if (draw := rng.random()) < 0.15:
        del parent[key]
    elif draw < 0.25 and isinstance(parent, dict):
        parent[rng.choice([value for value in VALUES if isinstance(value, str)])] = parent[key]
    else:
        parent[key] = rng.choice(VALUES)
    return tree


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {toml(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(toml, value))}]"
    return "1979-05-27" if value is None else repr(value) if isinstance(value, float) else json.dumps(value)


def damaged_study(content, rng):
    if rng.random() < 0.2:
        return scratched(content, rng)
    study = changed(tomllib.loads(content.decode()), rng)
    return "\n".join(f"{json.dumps(key)} = {toml(value)}" for key, value in study.items()).encode()


def damaged_json(content, rng):
    return scratched(content, rng) if rng.random() < 0.2 else json.dumps(changed(json.loads(content), rng)).encode()


def damaged_workbook(content, rng):
    if rng.random() < 0.3:
        return scratched(content, rng)
    with zipfile.ZipFile(io.BytesIO(content)) as whole, zipfile.ZipFile(written := io.BytesIO(), "w") as archive:
        chosen = rng.choice([*whole.namelist(), *["xl/worksheets/sheet1.xml"] * 9])
        for name in whole.namelist():
            archive.writestr(name, scratched(whole.read(name), rng) if name == chosen else whole.read(name))
    return written.getvalue()


def fuzz(read, path, samples, damage, rounds):
    """Each sample must be read; some of the damage must be refused; and nothing may crash."""
    crashes, refused = {}, 0
    for sample in samples:
        path.write_bytes(sample)
        read(path)
    for seed in range(round(rounds * LENGTH)):
        path.write_bytes(damage(samples[seed % len(samples)], random.Random(seed)))
        try:
            read(path)
        except po.PolyoptError:
            refused += 1
        except Exception as error:
            place = pytest.ExceptionInfo.from_exception(error).traceback.filter(is_ours)[-1]
            kept = shutil.copy(path, path.with_stem(f"seed-{seed}"))
            crashes.setdefault(
                f"{place.path.name}:{place.lineno + 1}, {type(error).__name__}", f"{error!s:.150} {kept}"
            )
    assert not crashes, "\n".join(f"{place}: {cause}" for place, cause in crashes.items())
    assert refused


def is_ours(entry):
    return entry.frame.f_globals["__name__"].startswith(("polyopt.", "tests."))


def test_the_keys_of_studies(tmp_path):
    samples = [path.read_bytes() for path in sorted((ROOT / "polyopt/study/starters").glob("*/study.toml"))]
    fuzz(reading.read_study, tmp_path / "study.toml", samples, damaged_study, 200)


@pytest.mark.slow
def test_whole_studies(tmp_path):
    folder = shutil.copytree(FORMATS / "study-1", tmp_path / "study")
    samples = [path.read_bytes() for path in sorted(folder.glob("*.toml"))]
    fuzz(lambda path: commands.check(path, False), folder / "damaged.toml", samples, damaged_study, 40)


def read_runs(path):
    return po.Experiment.from_table(po.read_table(path, SERIES)), po.read_table(path)


def test_text_tables(tmp_path):
    samples = [
        b"Title\nrun,t,A,sigma(A),add(A)\na,1,0.5,0.1,\na,2,<0.1,0.1,2\nb,1,n/a,,\nb,2,5 %,0.1,\n",
        b"run;t;tag;value;unit\na;1,5;A;0,5;-\na;2;B;1,5e-3;-\nb;2;B;Bad;-\n",
        b"A@1\tA@2\tk1\n0.5\t0.4\t1\n0.6\t0.3\t2\n",
    ]
    fuzz(read_runs, tmp_path / "runs.csv", samples, scratched, 45)


def test_tables_with_units_and_timestamps(tmp_path):
    model = po.models.mma()
    samples = [
        b"time,T,Mw [g/mol]\n,degC,\n2026-03-31 14:05,70,4e4\n2026-03-31 15:05,71,41000\n",
        b"date;X [%]\n31.03.2026 14:05;1,5\n01.04.2026 02:00;30\n",
        b"t,X\n0:10,0.1\n1:10:30,0.2\n",
    ]
    fuzz(lambda path: po.read_table(path, model), tmp_path / "runs.csv", samples, scratched, 45)


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    for row in (["run", "t", "A"], ["a", 1, 0.5], ["a", 2, "<0.1"]):
        book.active.append(row)
    book.save(written := io.BytesIO())
    fuzz(lambda path: po.read_table(path, SERIES), tmp_path / "runs.xlsx", [written.getvalue()], damaged_workbook, 30)


@pytest.mark.slow
def test_results(tmp_path):
    model = po.models.mma()

    def read(path):
        result = po.load(path, model)
        return repr(result), result.kind == "table" or result.conditions(), result.kind == "fit" and result.summary()

    samples = [path.read_bytes() for path in sorted(FORMATS.glob("study-1/*/result.json"))]
    (report := po.Report(tmp_path / "new")).add("Fit", po.fit(SERIES, batches(), UNKNOWNS, SIGMA))
    samples.append(report.write().with_name("result.json").read_bytes())
    fuzz(read, tmp_path / "result.json", samples, damaged_json, 200)


@pytest.mark.slow
def test_checkpoints_of_fits(tmp_path):
    def resume(path):
        return po.fit(SERIES, batches(), UNKNOWNS, SIGMA, checkpoint=path)

    fuzz(resume, tmp_path / "fit.json", [(FORMATS / "fit-checkpoint-1.json").read_bytes()], damaged_json, 20)


def test_checkpoints_of_trackers(tmp_path):
    (tracker := po.Tracker(LINEAR, po.EKF(), **TUNING)).update(0.0, {"y": 1.0})
    tracker.save(path := tmp_path / "tracker.json")
    fuzz(tracker.load, path, [path.read_bytes()], damaged_json, 100)


def test_formulas(tmp_path):
    words = ["k", "X", "T", "0", "1e308", "-1", ".5", "1j", "True", "exp(", "log(", "sqrt(", "if", *"+-*/^()()"]

    def damage(formula, rng):
        parts = formula.decode().split()
        for _ in range(rng.choice([1, 2, 3])):
            parts[rng.randrange(len(parts))] = rng.choice(words) * rng.choice([1] * 9 + [400, 4000, 20_000])
        return scratched(formula, rng) if rng.random() < 0.2 else " ".join(parts).encode()

    def read(path):
        steps = [("decomposition", "I -> R", path.read_bytes().decode("latin-1")), ("combination", "R + R -> D", 1e7)]
        scheme = po.models.Scheme({"M": 100}, ["R"], [po.models.Step(*step) for step in steps], {"k": 1}, species=["I"])
        return scheme.equations(), po.models.from_scheme(scheme, charge={"M": 1, "I": 0.01})

    fuzz(read, tmp_path / "rate.txt", [b"k * 2 ^ 3", b"0.5 * sqrt( k ) / exp( -3 * X )"], damage, 100)
