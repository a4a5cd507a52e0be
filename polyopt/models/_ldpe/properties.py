"""Density and heat capacity of ethylene, polyethylene melt and their ideal mixture (K, atm, kg, kJ)."""

from __future__ import annotations

from typing import Any, NamedTuple

import pyomo.environ as pyo

ETHYLENE = 28.054  # kg/kmol
VINYL_ACETATE = 86.09
WATER_CP = 4.30

_GAS_CONSTANT = 8.314462618  # kJ/(kmol K)
_CRITICAL_T = 282.35
_CRITICAL_P = 50.418 / 1.01325
_REFERENCE_WEIGHT = 0.0866 / 0.3978  # ethylene's acentric factor over the reference fluid's


class Fluid(NamedTuple):
    """Constants of one of Lee and Kesler's two fluids."""

    b: tuple[float, float, float, float]
    c: tuple[float, float, float, float]
    d: tuple[float, float]
    beta: float
    gamma: float


FLUIDS = {
    "simple": Fluid(
        (0.1181193, 0.265728, 0.154790, 0.030323), (0.0236744, 0.0186984, 0.0, 0.042724),
        (1.55488e-5, 6.23689e-5), 0.65392, 0.060167,
    ),
    "reference": Fluid(
        (0.2026579, 0.331511, 0.027655, 0.203488), (0.0313385, 0.0503618, 0.016901, 0.041577),
        (4.8736e-5, 7.40336e-6), 1.226, 0.03754,
    ),
}  # fmt: skip


def _reduced(temperature: Any, pressure: Any) -> tuple[Any, Any]:
    return (temperature - 500) / 100, (pressure - 2250) / 1000


def fitted_gas(temperature: Any, pressure: Any) -> tuple[Any, Any]:
    """Ethylene's density and heat capacity, from polynomials fitted to CoolProp."""
    t, p = _reduced(temperature, pressure)
    return 508.25 + t * (-39.44 + 3.30 * t + 7.00 * p) + p * (58.53 - 12.69 * p), 2.681 + 0.236 * t


def mixture(gas: tuple[Any, Any], temperature: Any, pressure: Any, polymer: Any) -> tuple[Any, Any]:
    """Density and heat capacity at a mass fraction of polymer."""
    t, p = _reduced(temperature, pressure)
    volume = (1 - polymer) / gas[0] + polymer / (855.4 - 34.8 * t + 33.6 * p)
    return 1 / volume, (1 - polymer) * gas[1] + polymer * (2.82 + 0.31 * t)


def _compressibility(fluid: Fluid, tr: Any, v: Any) -> tuple[Any, Any, Any, Any]:
    """Z, Tr dZ/dTr and V dZ/dV at reduced temperature and volume, and the residual cv/R."""
    (b1, b2, b3, b4), (c1, c2, c3, c4), (d1, d2), beta, gamma = fluid
    big_b = (b1 - b2 / tr - b3 / tr**2 - b4 / tr**3) / v
    big_c = (c1 - c2 / tr + c3 / tr**3) / v**2
    big_d = (d1 + d2 / tr) / v**5
    x = gamma / v**2
    decay = pyo.exp(-x)
    tail = c4 * decay / (tr**3 * v**2)
    z = 1 + big_b + big_c + big_d + tail * (beta + x)
    by_t = (
        (b2 / tr + 2 * b3 / tr**2 + 3 * b4 / tr**3) / v
        + (c2 / tr - 3 * c3 / tr**3) / v**2
        - d2 / (tr * v**5)
        - 3 * tail * (beta + x)
    )
    by_v = -big_b - 2 * big_c - 5 * big_d - 2 * tail * ((beta + x) * (1 - x) + x)
    e = c4 * (beta + 1 - (beta + 1 + x) * decay) / (2 * tr**3 * gamma)
    cv = 2 * (b3 + 3 * b4 / tr) / (tr**2 * v) - 3 * c3 / (tr**3 * v**2) - 6 * e
    return z, by_t, by_v, cv


def equation_of_state(fluid: str, temperature: Any, pressure: Any, volume: Any) -> Any:
    """The Lee-Kesler equation for one fluid's reduced volume."""
    tr = temperature / _CRITICAL_T
    return _compressibility(FLUIDS[fluid], tr, volume)[0] == pressure / _CRITICAL_P * volume / tr


def lee_kesler_gas(temperature: Any, volumes: dict[str, Any]) -> tuple[Any, Any]:
    """Ethylene's density and heat capacity from the two fluids' reduced volumes."""
    residual_cp = {}
    for name, fluid in FLUIDS.items():
        z, by_t, by_v, cv = _compressibility(fluid, temperature / _CRITICAL_T, volumes[name])
        residual_cp[name] = cv - 1 + (z + by_t) ** 2 / (z - by_v)
    volume, cp = (x["simple"] + _REFERENCE_WEIGHT * (x["reference"] - x["simple"]) for x in (volumes, residual_cp))
    t = (temperature - 500) / 100
    density = ETHYLENE * _CRITICAL_P * 101.325 / (_GAS_CONSTANT * _CRITICAL_T) / volume
    return density, 2.2231 + 0.3135 * t - 0.0183 * t**2 + cp * _GAS_CONSTANT / ETHYLENE
