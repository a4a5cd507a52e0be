"""Large-scale parameter estimation and optimisation of polymer reactors."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from polyopt.errors import InfeasibleError, InputError, ModelError, PolyoptError, SolveError

if TYPE_CHECKING:
    from polyopt import models
    from polyopt.collocation.export import to_pyomo
    from polyopt.collocation.mesh import Mesh
    from polyopt.estimation.fit import fit
    from polyopt.estimation.inputs import Experiment, Parameter, Sigma
    from polyopt.estimation.result import Fit
    from polyopt.optimization.closed_loop import ClosedLoop, closed_loop
    from polyopt.optimization.inputs import Control, Term
    from polyopt.optimization.nmpc import NMPC
    from polyopt.optimization.optimize import optimize, trade_off
    from polyopt.optimization.pid import PID
    from polyopt.optimization.result import Recipe
    from polyopt.process.process import Process
    from polyopt.process.profile import Profile
    from polyopt.report.report import Report
    from polyopt.simulation.simulate import simulate
    from polyopt.simulation.steady import steady_states
    from polyopt.solvers.ipopt import Ipopt

__version__ = "0.1.0"
__all__ = [
    "NMPC",
    "PID",
    "ClosedLoop",
    "Control",
    "Experiment",
    "Fit",
    "InfeasibleError",
    "InputError",
    "Ipopt",
    "Mesh",
    "ModelError",
    "Parameter",
    "PolyoptError",
    "Process",
    "Profile",
    "Recipe",
    "Report",
    "Sigma",
    "SolveError",
    "Term",
    "closed_loop",
    "fit",
    "models",
    "optimize",
    "simulate",
    "steady_states",
    "to_pyomo",
    "trade_off",
]

# Pyomo, CasADi and SciPy take seconds to import, so each name is loaded on first use.
_HOMES = {
    "ClosedLoop": "optimization.closed_loop",
    "closed_loop": "optimization.closed_loop",
    "Control": "optimization.inputs",
    "Term": "optimization.inputs",
    "NMPC": "optimization.nmpc",
    "PID": "optimization.pid",
    "Recipe": "optimization.result",
    "optimize": "optimization.optimize",
    "trade_off": "optimization.optimize",
    "steady_states": "simulation.steady",
    "Experiment": "estimation.inputs",
    "Fit": "estimation.result",
    "Ipopt": "solvers.ipopt",
    "Mesh": "collocation.mesh",
    "Parameter": "estimation.inputs",
    "Process": "process.process",
    "Profile": "process.profile",
    "Report": "report.report",
    "Sigma": "estimation.inputs",
    "fit": "estimation.fit",
    "simulate": "simulation.simulate",
    "to_pyomo": "collocation.export",
}


def __getattr__(name: str) -> Any:
    if name == "models":
        return import_module("polyopt.models")
    if name in _HOMES:
        return getattr(import_module(f"polyopt.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'polyopt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
