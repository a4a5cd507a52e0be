"""Array types, and the check that turns a user's value into a number."""

import math
import numbers

import numpy as np
from numpy.typing import NDArray

from polyopt.errors import InputError

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


def finite_number(value: object, what: str) -> float:
    """Return `value` as a float, or explain that `what` must be one."""
    if isinstance(value, numbers.Real) and math.isfinite(value):
        return float(value)
    raise InputError(f"{what} must be a finite number, but is {value!r}.")
