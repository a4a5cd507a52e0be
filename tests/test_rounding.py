import math

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from polyopt.errors import counted
from polyopt.rounding import number, rounded, to_uncertainty


@pytest.mark.parametrize(
    ("numbers", "texts"),
    [
        ((856621561, 21456789, 815e6, 900e6), "8.57e8 0.21e8 8.15e8 9.00e8"),
        ((0.605459, 0.01138, 0.583147, 0.62777), "0.605 0.011 0.583 0.628"),
        ((104204, 1254), "104200 1300"),
        ((-1.23456, 0.0996), "-1.23 0.10"),  # the error rounds up to the next decade
        ((3.2167e-7, 4.1e-9), "3.217e-7 0.041e-7"),
        ((2.0, 30.0, 1.234e-9, math.inf), "2.0 30 1.2e-9 inf"),  # a log parameter's end is never zero
        ((1 / 3, 1e-15), "0.3333333333 1.0e-15"),
        ((0.25, math.nan, math.nan), "0.25"),
        ((343.15, 0.0), "343.15 0"),
    ],
)
def test_an_error_has_two_digits_and_the_rest_follow(numbers, texts):
    assert " ".join(rounded(*numbers[:2], numbers[2:])).strip() == texts


@given(st.floats(-1e300, 1e300), st.floats(1e-300, 1e300))
def test_rounding_moves_a_value_by_a_twentieth_of_its_error_at_most(value, error):
    shown, shown_error = map(float, rounded(value, error))
    assert abs(shown - value) <= max(0.0503 * error, 5e-10 * abs(value))
    assert shown_error == pytest.approx(error, rel=0.05, abs=0)
    assert (shown == 0) == (value == 0)


def test_an_interval_without_an_error_is_rounded_by_its_nearer_end():
    table = pd.DataFrame({"estimate": [0.23471, 0.0], "lower": [0.22153, 0.0], "upper": [0.27771, 1.23456]})
    assert to_uncertainty(table).values.tolist() == [["0.2347", "0.2215", "0.2777"], ["0", "0", "1.23"]]


def test_plain_numbers_and_counts():
    assert [number(value) for value in (856621561.0, 104204.0, 0.5, -0.0, 1e-5)] == [
        "8.5662e8",
        "104204",
        "0.5",
        "0",
        "1e-5",
    ]
    assert [counted(1, "row"), counted(1200, "row"), counted(0, "optimum", "optima")] == [
        "1 row",
        "1,200 rows",
        "0 optima",
    ]
