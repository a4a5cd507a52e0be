"""One sample at a time: late samples, checkpoints and the closed loop."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import polyopt as po
from tests.conftest import ROOT
from tests.reactors import decay, single_state
from tests.tracking.linear import LINEAR, TUNING, kalman, linear_data


@pytest.mark.parametrize("method", [po.MHE(4), po.MHE(4, advanced_step=True), po.EKF(), po.EnKF(20)], ids=repr)
@pytest.mark.parametrize("between_rows", [False, True])
def test_a_late_sample_gives_what_it_would_have_given_on_time(method, between_rows):
    table, _ = linear_data(2, rows=10)
    drawn = (table.index[6] + table.index[7]) / 2 if between_rows else table.index[6]
    prompt, late = (po.Tracker(LINEAR, method, **TUNING) for _ in range(2))
    for number, (time, row) in enumerate(table.iterrows()):
        on_time, without = prompt.update(time, row), late.update(time, row)
        if number == 6:
            prompt.update(drawn, {"b": 0.7})
    assert without.mean != on_time.mean
    arrived = late.update(drawn, {"b": 0.7})
    assert (arrived.time, arrived.mean, arrived.std) == (on_time.time, on_time.mean, on_time.std)


def test_delays_in_a_table_and_a_sample_older_than_the_window():
    table, _ = linear_data(3)
    table.index = pd.Index(np.arange(14) / 4, name="t")
    path = po.track(LINEAR, table, po.MHE(3), delays={"b": 0.5}, **TUNING)
    for row in (5, 6, 12):
        known = table.iloc[: row + 1].copy()
        known.loc[known.index[-2:], "b"] = np.nan
        assert_allclose(path.mean.iloc[row], next(kalman(known))[-1], atol=1e-6)
    with pytest.warns(UserWarning, match=r"sample of b from .* was not used: the window starts at"):
        path = po.track(LINEAR, table, po.MHE(2), delays={"b": 0.75}, **TUNING)
    assert path.steps["note"].str.contains("not used").sum() >= 3


@pytest.mark.parametrize(
    "method", [po.MHE(3), po.MHE(3, advanced_step=True), po.UKF(), po.RobustUKF(), po.EnKFGMM(30)], ids=repr
)
def test_a_resumed_tracker_gives_identical_results(method, tmp_path):
    rows, first = list(linear_data(4)[0].iterrows()), po.Tracker(LINEAR, method, seed=5, **TUNING)
    for time, row in rows[:8]:
        first.update(time, row)
    first.save(path := tmp_path / "tracker.json")
    (second := po.Tracker(LINEAR, method, **TUNING)).load(path)
    for time, row in [*rows[8:10], (rows[8][0], {"b": 0.1}), *rows[10:]]:
        ours, theirs = first.update(time, row), second.update(time, row)
        assert (ours.mean, ours.std, ours.innovations) == (theirs.mean, theirs.std, theirs.innovations)
    with pytest.raises(po.InputError, match="exists"):
        first.save(path)


def test_a_damaged_checkpoint_or_another_mesh_is_refused(tmp_path):
    sample = ROOT / "tests/formats/tracker-1.json"
    (tmp_path / "damaged.json").write_text(sample.read_text().replace('"time": 2.', '"time": 1.', 1))
    with pytest.raises(po.InputError, match="changed since it was saved"):
        po.Tracker(LINEAR, po.MHE(2), **TUNING).load(tmp_path / "damaged.json")
    with pytest.raises(po.InputError, match="from another tracker"):
        po.Tracker(LINEAR, po.MHE(2, mesh=po.Mesh(points=2)), **TUNING).load(sample)


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    table, tracker = linear_data(4)[0], po.Tracker(LINEAR, po.MHE(2), **TUNING)
    tracker.load(sample := ROOT / "tests" / "formats" / "tracker-1.json")  # after five rows
    assert_allclose(
        list(tracker.update(table.index[5], table.iloc[5]).mean.values()), next(kalman(table))[5], atol=1e-6
    )
    for text, message in (
        (sample.read_text()[:99], "damaged"),
        ("[]", "not a tracker"),
        (json.dumps(json.loads(sample.read_text()) | {"format": 9}), "Upgrade"),
    ):
        (tmp_path / "bad.json").write_text(text)
        with pytest.raises(po.InputError, match=message):
            tracker.load(tmp_path / "bad.json")
    with pytest.raises(po.InputError, match="its method is MHE"):
        po.Tracker(LINEAR, po.EKF(), **TUNING).load(sample)


def test_a_tracker_closes_the_loop_and_plots():
    process, times = po.Process(decay()), np.arange(41) / 10
    tracker = po.Tracker(process, po.MHE(4), prior={"x": (1, 0.1), "k": (1, 2)}, sigma={"x": 0.01})
    nmpc = po.NMPC(
        process, {"u": po.Control(0, 0, 9, stages=4)}, minimize=po.Term("x", target=2, integral=True), horizon=0.4
    )
    run = po.closed_loop(process, nmpc, times, {"k": 3}, sigma={"x": 0.01}, estimator=tracker)
    assert (run.known["k"].iloc[-1], run.plant["x"].iloc[-1]) == pytest.approx((3, 2), rel=0.01)
    path = po.track(LINEAR, linear_data(0)[0], po.EKF(), **TUNING)
    band = path.plot(["b"]).axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx((path.mean["b"] + 2 * path.std["b"]).max())


class OpenLoop:
    """The least that an observer can be: a method without a covariance."""

    def _engine(self, model, prior, noise):
        self.model, self.prior = model, prior
        return self

    def start(self, rng):
        return {"mean": self.prior.mean()}

    def step(self, state, leg, sample, rng):
        members = self.model.advance(state["mean"][None], leg)
        return {"mean": members[0], "predicted": self.model.observe(members, sample)[0]}


def test_a_method_without_a_covariance_has_a_blank_std_and_no_bands(tmp_path):
    table, tuning = {"t": [0, 1, 2], "x": [1, 1, 1]}, {"prior": {"x": (2, 1)}, "sigma": {"x": 1}}
    path = po.track(po.Process(decay()), table, OpenLoop(), outputs=["dx"], **tuning)
    assert_allclose(path.mean, np.outer(2 * np.exp(-np.arange(3)), [1, -1]), rtol=1e-6)
    assert path.std.isna().all(axis=None)
    assert not path.plot().axes[0].collections
    (report := po.Report(tmp_path)).add("Open loop", path)
    assert ">nan<" not in report.write().read_text().lower()
    with pytest.raises(po.SolveError, match=r"stopped at 1: .* Start it nearer the truth"):
        po.track(po.Process(single_state(lambda m, t: m.x[t] ** 2)), table, OpenLoop(), **tuning)


def test_a_filter_goes_back_as_far_as_the_delays_need():
    table = linear_data(3, rows=40)[0].set_axis(pd.Index(np.arange(40) / 4, name="t"))
    path = po.track(LINEAR, table, po.EKF(), delays={"b": 7.5, "y": 7.5}, **TUNING)
    table.loc[table.index[-30:], ["b", "y"]] = np.nan
    assert_allclose(path.mean.iloc[-1], next(kalman(table))[-1], atol=1e-6)
    tracker = po.Tracker(LINEAR, po.EKF(), memory=2, **TUNING)
    for time in range(6):
        tracker.update(time, {"y": 1})
    assert ["not used" in tracker.update(time, {"b": 0}).note for time in (3, 2)] == [False, True]
