"""Bad arguments to `po.track` are named."""

import pytest

import polyopt as po
from tests.tracking.linear import LINEAR, TUNING


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "EKF"}, "must be an estimator"),
        ({"method": po.EKF}, "must be an estimator"),
        ({"method": po.MHE(0)}, "horizon must be a whole number"),
        ({"method": po.MHE(loss="hubber")}, "Did you mean 'huber'"),
        ({"method": po.ParticleFilter(estimate="median")}, "'mean' or 'mode'"),
        ({"method": po.RobustUKF(), "process_noise": {}}, "watches drifting constants"),
        ({"prior": {"aa": (0, 1)}}, "prior: the model has nothing named 'aa'"),
        ({"prior": {"a": 1.0}}, r"prior\['a'\] must be \(mean, standard deviation\)"),
        ({"prior": {"a": (0, -1)}}, "must not be negative"),
        ({"prior": {"y": (0, 1)}}, "'y' is an Expression"),
        ({"prior": po.Mixture([{"a": (0, 1)}, {"b": (0, 1)}])}, "same variables"),
        ({"sigma": {"y": 0}}, "must be positive"),
        ({"sigma": {"b": 1}}, "'y' has no sigma"),
        ({"sigma": {"y": 1, "u": 1}}, "'u' has a sigma"),
        ({"bounds": {"u": (0, 1)}}, "for a state or a tracked constant"),
        ({"table": {"time": [0], "y": [1]}}, "no column or index named 't'"),
        ({"table": {"t": [0, 1], "y": [1, "off"]}}, "column 'y', row 1: 'off' is not a number"),
        ({"table": {"t": [0, None], "y": [1, 1]}}, "row 1: the row has no time"),
        ({"table": {"t": [0], "yy": [1]}}, "nothing named 'yy'"),
        ({"delays": {"y": -1}}, "must not be negative"),
        ({"delays": {"b": 1}}, "no column 'b'"),
        ({"transition": {"a": "y"}}, "discrete time"),
    ],
)
def test_bad_input(arguments, message):
    good = {"process": LINEAR, "table": {"t": [0, 1], "y": [1, 1], "u": [0, 1]}, "method": po.EKF(), **TUNING}
    with pytest.raises(po.InputError, match=message):
        po.track(**good | arguments)


def test_a_batch_whose_table_starts_late_is_warned_of():
    reactor, tuning = po.models.mma(), {"prior": {"f0": (0.4, 0.2)}, "sigma": {"X": 0.01}}
    table = po.simulate(reactor, [0, 10, 20, 30], outputs=["X"])
    with pytest.warns(UserWarning, match="first row is at 10, and there Nm, .* still have their initial values"):
        po.track(reactor, table.iloc[1:], po.EKF(), **tuning)
    table.loc[0] = float("nan")
    assert po.track(reactor, table, po.EKF(), **tuning).mean["f0"].iloc[-1] == pytest.approx(0.56, abs=0.02)


def test_a_tank_at_rest_may_start_at_any_time(recwarn):
    po.Tracker(po.models.pmma(), po.EKF(), prior={"UA": (1440, 100)}, sigma={"T": 0.1}).update(500.0, {"T": 351.4})
    assert not recwarn.list
