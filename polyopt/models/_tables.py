"""Declare a stirred tank's components from tables of (value, description) by name."""

from collections.abc import Callable, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import DerivativeVar

Entries = Mapping[str, tuple[float, str]]


def declare(m: Any, constants: Entries, inputs: Entries, states: Entries) -> None:
    """Inputs and states follow `m.t`. A state starts at its value, is not negative, and has the derivative d<name>."""
    for name, (value, doc) in constants.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True, doc=doc))
    for name, (value, doc) in inputs.items():
        m.add_component(name, pyo.Param(m.t, default=value, mutable=True, doc=doc))
    for name, (value, doc) in states.items():
        m.add_component(name, pyo.Var(m.t, initialize=value, bounds=(0, None), doc=doc))
        m.add_component(f"d{name}", DerivativeVar(m.component(name)))
        m.component(name)[0].fix()


def define(m: Any, name: str, rule: Callable[[Any], Any], doc: str | None = None) -> None:
    """An Expression along `m.t`, from a function of the time."""
    m.add_component(name, pyo.Expression(m.t, rule=lambda m, t: rule(t), doc=doc))
