"""What keeps reading linear in the number of experiments, and refuses too many data early."""

import pickle

import numpy as np
import pandas as pd
import pytest

import polyopt as po
from polyopt.measurements import experiment
from polyopt.study import commands
from polyopt.tables import columns


def write_runs(path, count):
    path.write_text("run,t,X\n" + "".join(f"r{n},10,0.1\nr{n},20,n/a\n" for n in range(count)))
    return path


@pytest.mark.filterwarnings("ignore:.*as blank")
def test_nothing_that_grows_with_the_experiments_is_copied_for_each(tmp_path):
    table = po.read_table(path := write_runs(tmp_path / "runs.csv", 30))
    assert all(table.iloc[:2].attrs[key] is table.attrs[key] for key in ("notes", "sources"))
    assert po.Experiment.from_table(table)[7].table.attrs == {"sources": {"r7": str(path)}}
    assert po.Experiment(table.iloc[:2], name="r0").table.attrs == {"sources": {"r0": str(path)}}
    assert b"polyopt.tables" not in pickle.dumps(table)
    assert pickle.loads(pickle.dumps(table)).attrs == table.attrs


def test_mixed_rows_go_to_their_experiments_in_order():
    table = pd.DataFrame({"experiment": ["b", "a", "b", None], "t": [1, 2, 3, 4], "X": [0.1, np.nan, 0.3, 0.4]})
    found = {run.name: run.table.to_dict("list") for run in po.Experiment.from_table(table)}
    assert list(found.items()) == [
        ("b", {"t": [1, 3], "X": [0.1, 0.3]}),
        ("a", {"t": [2]}),
        ("nan", {"t": [4], "X": [0.4]}),
    ]
    assert po.Experiment.from_table(table.iloc[:0]) == []


@pytest.mark.parametrize(
    ("limit", "most", "later_step", "message"),
    [
        ("MOST_RUNS", 6, (po.Experiment, "from_table"), "5 experiments, but got 6"),
        ("MOST_VALUES", 18, (columns, "read_numbers"), "17 values"),
    ],
)
def test_too_many_data_are_refused_before_the_slow_step(tmp_path, monkeypatch, limit, most, later_step, message):
    write_runs(tmp_path / "runs.csv", 6)
    study = tmp_path / "study.toml"
    study.write_text('format = 1\nmodel = "mma"\ndata = "runs.csv"\nfit.estimate.f0 = 0.4')
    monkeypatch.setattr(experiment, limit, most)
    assert "ready to run" in commands.check(study, False)
    monkeypatch.setattr(experiment, limit, most - 1)
    monkeypatch.delattr(*later_step)
    with pytest.raises(po.InputError, match=rf"data\[1\].file: A fit takes at most {message}"):
        commands.check(study, False)
