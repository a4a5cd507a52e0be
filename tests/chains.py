"""A balance over every chain length, with no moments and no transform. An intermediate has both its arms' lengths."""

import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp


def trace(amounts, masses, unit=100.0, broadening=0.05):
    """dw/dlog10(M) of chains by length, as an instrument broadens it."""
    lengths = np.arange(1, len(amounts))
    gaussians = stats.norm.pdf(np.log10(masses)[:, None], np.log10(unit * lengths), broadening)
    return gaussians @ (lengths * amounts[1:]) / (lengths @ amounts[1:])


def averages(amounts):
    """DPn and DPw, without the chains of length 0."""
    m0, m1, m2 = (np.arange(1, len(amounts)) ** j @ amounts[1:] for j in range(3))
    return m1 / m0, m2 / m1


def joined(pairs):
    """By their total length."""
    size = len(pairs)
    return np.bincount(np.add.outer(range(size), range(size)).ravel(), pairs.ravel())[:size]


def integrate(rates, start, time):
    """`rates(c, d)` adds to the slopes `d` of the amounts `c`, which are arrays by name."""
    shapes = {name: np.shape(amount) for name, amount in start.items()}
    edges = np.cumsum([int(np.prod(shape)) for shape in shapes.values()])[:-1]

    def apart(y):
        return {
            name: part.reshape(shape) for (name, shape), part in zip(shapes.items(), np.split(y, edges), strict=True)
        }

    def slope(_, y):
        rates(apart(y), apart(d := np.zeros(len(y))))
        return d

    first = np.concatenate([np.ravel(amount) for amount in start.values()]).astype(float)
    return apart(solve_ivp(slope, (0, time), first, rtol=1e-8, atol=1e-13).y[:, -1])


def grow(c, d, chain, k, monomer="M"):
    flux = k * c[monomer] * c[chain]
    d[chain] -= flux
    d[chain][1:] += flux[:-1]
    d[monomer] -= flux.sum()


def move(c, d, source, target, frequency):
    d[source] -= frequency * c[source]
    d[target] += frequency * c[source]


def join(c, d, first, second, target, k):
    """Each pair, in this order, at the rate k."""
    d[first] -= k * c[first] * c[second].sum()
    d[second] -= k * c[second] * c[first].sum()
    d[target] += k * np.convolve(c[first], c[second])[: len(c[first])]
