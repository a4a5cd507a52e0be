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
    from polyopt.tracking.distributions import Mixture
    from polyopt.tracking.ekf import EKF
    from polyopt.tracking.enkf import EnKF
    from polyopt.tracking.gmm import EnKFGMM
    from polyopt.tracking.mhe import MHE
    from polyopt.tracking.particles import ParticleFilter
    from polyopt.tracking.robust_ukf import RobustUKF
    from polyopt.tracking.track import Track, track
    from polyopt.tracking.tracker import Estimate, Tracker
    from polyopt.tracking.ukf import UKF

__version__ = "0.1.0"
__all__ = [
    "EKF",
    "MHE",
    "NMPC",
    "PID",
    "UKF",
    "ClosedLoop",
    "Control",
    "EnKF",
    "EnKFGMM",
    "Estimate",
    "Experiment",
    "Fit",
    "InfeasibleError",
    "InputError",
    "Ipopt",
    "Mesh",
    "Mixture",
    "ModelError",
    "Parameter",
    "ParticleFilter",
    "PolyoptError",
    "Process",
    "Profile",
    "Recipe",
    "Report",
    "RobustUKF",
    "Sigma",
    "SolveError",
    "Term",
    "Track",
    "Tracker",
    "closed_loop",
    "fit",
    "models",
    "optimize",
    "simulate",
    "steady_states",
    "to_pyomo",
    "track",
    "trade_off",
]

# Pyomo, CasADi and SciPy take seconds to import, so each name is loaded on first use.
_HOMES = {
    "ClosedLoop": "optimization.closed_loop",
    "Control": "optimization.inputs",
    "EKF": "tracking.ekf",
    "EnKF": "tracking.enkf",
    "EnKFGMM": "tracking.gmm",
    "Estimate": "tracking.tracker",
    "Experiment": "estimation.inputs",
    "Fit": "estimation.result",
    "Ipopt": "solvers.ipopt",
    "MHE": "tracking.mhe",
    "Mesh": "collocation.mesh",
    "Mixture": "tracking.distributions",
    "NMPC": "optimization.nmpc",
    "PID": "optimization.pid",
    "Parameter": "estimation.inputs",
    "ParticleFilter": "tracking.particles",
    "Process": "process.process",
    "Profile": "process.profile",
    "Recipe": "optimization.result",
    "Report": "report.report",
    "RobustUKF": "tracking.robust_ukf",
    "Sigma": "estimation.inputs",
    "Term": "optimization.inputs",
    "Track": "tracking.track",
    "Tracker": "tracking.tracker",
    "UKF": "tracking.ukf",
    "closed_loop": "optimization.closed_loop",
    "fit": "estimation.fit",
    "optimize": "optimization.optimize",
    "simulate": "simulation.simulate",
    "steady_states": "simulation.steady",
    "to_pyomo": "collocation.export",
    "track": "tracking.track",
    "trade_off": "optimization.optimize",
}


def __getattr__(name: str) -> Any:
    if name == "models":
        return import_module("polyopt.models")
    if name in _HOMES:
        return getattr(import_module(f"polyopt.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'polyopt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
