"""Solve a sparse program with IPOPT, through either back end."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from polyopt.errors import InputError, suggest
from polyopt.solvers import casadi_backend, cyipopt_backend
from polyopt.solvers.program import Outcome, Program

BACKENDS: dict[str, Callable[[Program, dict[str, Any]], Outcome]] = {
    "casadi": casadi_backend.solve,
    "cyipopt": cyipopt_backend.solve,
}

_DEFAULTS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    # Programs arrive scaled. MUMPS's own permuting scaling makes collocation problems crawl, or fail.
    "nlp_scaling_method": "none",
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivtol": 1e-4,  # at the default, tiny pivots give a false inertia
    "mumps_pivot_order": 6,
    "mumps_mem_percent": 100,
    # A model may be undefined just outside a bound.
    "bound_relax_factor": 0.0,
    # Zero multipliers save a factorisation, and make the first step a Gauss-Newton step.
    "constr_mult_init_max": 0.0,
    "max_iter": 200,
    "tol": 1e-8,
}


@dataclass(frozen=True)
class Ipopt:
    """Which IPOPT to use, and how.

    Attributes:
        backend: "casadi" for the IPOPT inside CasADi's wheel, or "cyipopt" for your own build.
        options: IPOPT's options by name. They override polyopt's choices.
    """

    backend: str = "casadi"
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.backend not in BACKENDS:
            raise InputError(f"There is no IPOPT back end {self.backend!r}. {suggest(self.backend, BACKENDS)}")
        if not isinstance(self.options, Mapping):
            raise InputError("IPOPT's options must be a dict, such as {'max_iter': 500}.")


def solve(program: Program, solver: Ipopt, preferred: Mapping[str, Any]) -> Outcome:
    """`preferred` are the task's options, which stand between the defaults and the user's."""
    return BACKENDS[solver.backend](program, {**_DEFAULTS, **preferred, **solver.options})
