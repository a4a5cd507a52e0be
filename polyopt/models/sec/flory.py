"""`po.models.flory_sites`: a trace as a sum of Flory distributions."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo

from polyopt.arrays import whole_number
from polyopt.errors import InputError
from polyopt.models.sec.detector import NARROWEST, SEC, WIDEST, add_adjustments, mark_as_curves
from polyopt.process.process import Process

MOST_SITES = 20


def flory_sites(sec: SEC, sites: int = 3) -> Process:
    """The SEC trace of a polymer from several kinds of catalyst site, for deconvolution.

    Each site i makes a `weight[i]` of chains with Flory's distribution: dw/dlog10(M) = ln(10) u^2 exp(-u), with
    u = M / `Mn[i]`. Their sum is broadened, and read as `trace[j]`. Fitted to a trace that is normalised over its
    window, the weights add up to 1 or, if polymer lies outside the window, to a little more. `share[i]` are the
    weights over their sum. It holds for long chains at steady conditions, and needs no reactor: a table has one row.
    docs/how-to/distributions.md has an example.

    Args:
        sec: The masses, and the broadening.
        sites: How many kinds there are. They start with equal weights, spread evenly over the window's middle.

    Returns:
        The model. Its averages are `Mn_all` and `Mw_all`, in g/mol.

    Examples:
        One site peaks at twice its Mn:

        >>> one = po.models.flory_sites(po.models.SEC([1e4, 2e4, 4e4], broadening=0.01), sites=1)
        >>> po.simulate(one, conditions={"Mn": 1e4}, outputs=["trace"]).round(2).values.tolist()
        [[0.85, 1.25, 0.67]]
    """
    if not isinstance(sec, SEC):
        raise InputError(f"Expected a po.models.SEC, but got {type(sec).__name__}.")
    count, (first, last) = whole_number(sites, "sites", most=MOST_SITES), sec._logs[[0, -1]]
    m = pyo.ConcreteModel("Flory sites")
    m.sites, starts = pyo.RangeSet(count), 10 ** (first + (last - first) * np.linspace(0.25, 0.75, count + 2)[1:-1]) / 2
    m.weight = pyo.Var(
        m.sites, initialize=1 / count, bounds=(0, None), doc="Polymer of a site, over that in the window [-]"
    )
    m.Mn = pyo.Var(
        m.sites,
        initialize=dict(enumerate(starts.tolist(), 1)),
        bounds=(sec.masses[0] / 10, sec.masses[-1]),
        doc="Number-average molar mass of a site [g/mol]",
    )
    m.weight.fix()
    m.Mn.fix()
    broadening, shift = add_adjustments(
        sec, lambda name, component: m.add_component(name, component) or component, NARROWEST * sec.broadening
    )
    widest = sec.broadening * (WIDEST if sec.adjustable else 1.0)
    offsets, shares = np.polynomial.hermite_e.hermegauss(3 + 2 * math.ceil(25 * widest))

    def site(i: int, log: Any) -> Any:
        u = pyo.exp(math.log(10) * log) / m.Mn[i]
        return math.log(10) * u**2 * pyo.exp(-u)

    def part(m: Any, i: int, j: int) -> Any:
        places = (float(sec._logs[j]) - shift + broadening * offset for offset in offsets.tolist())
        return m.weight[i] * sum(
            w * site(i, log) for w, log in zip((shares / shares.sum()).tolist(), places, strict=True)
        )

    m.part = pyo.Expression(m.sites, range(len(sec.masses)), rule=part, doc="A site's part of the trace [-]")
    m.trace = pyo.Expression(
        range(len(sec.masses)), rule=lambda m, j: sum(m.part[:, j]), doc="SEC trace, dw/dlog10(M) [-]"
    )
    m.share = pyo.Expression(
        m.sites, rule=lambda m, i: m.weight[i] / sum(m.weight[:]), doc="Mass fraction of a site [-]"
    )
    m.Mn_all = pyo.Expression(expr=1 / sum(m.share[i] / m.Mn[i] for i in m.sites), doc="Of all sites [g/mol]")
    m.Mw_all = pyo.Expression(expr=sum(2 * m.share[i] * m.Mn[i] for i in m.sites), doc="Of all sites [g/mol]")
    mark_as_curves(m, sec, [m.trace])
    return Process(m)
