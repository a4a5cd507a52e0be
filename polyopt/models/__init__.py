"""Built-in reactors. Each function returns a Process made from an ordinary Pyomo block."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from polyopt.models._acrylamide import acrylamide
    from polyopt.models._ba_limonene import ba_limonene
    from polyopt.models._branching.averages import branching
    from polyopt.models._branching.sampler import sample_molecules
    from polyopt.models._ethylene_diene import ethylene_diene
    from polyopt.models._ldpe.plant import LDPEAgent, LDPEInitiator, LDPEZone, ldpe_zones
    from polyopt.models._ldpe.reactor import ldpe
    from polyopt.models._mayo_lewis import mayo_lewis
    from polyopt.models._membrane import membrane
    from polyopt.models._mma.reactor import mma
    from polyopt.models._nba import nba
    from polyopt.models._pet import pet
    from polyopt.models._pmma import pmma
    from polyopt.models._scheme.inputs import Arrhenius, Step
    from polyopt.models._scheme.reactor import from_scheme
    from polyopt.models._scheme.scheme import Scheme
    from polyopt.models._styrene import styrene
    from polyopt.models._surrogates import neural_network, transfer_function

__all__ = [
    "Arrhenius",
    "LDPEAgent",
    "LDPEInitiator",
    "LDPEZone",
    "Scheme",
    "Step",
    "acrylamide",
    "ba_limonene",
    "branching",
    "ethylene_diene",
    "from_scheme",
    "ldpe",
    "ldpe_zones",
    "mayo_lewis",
    "membrane",
    "mma",
    "nba",
    "neural_network",
    "pet",
    "pmma",
    "sample_molecules",
    "styrene",
    "transfer_function",
]

# Each is loaded on first use, from the module named after it unless it is listed here.
_HOMES = {
    "Arrhenius": "scheme.inputs",
    "LDPEAgent": "ldpe.plant",
    "LDPEInitiator": "ldpe.plant",
    "LDPEZone": "ldpe.plant",
    "Scheme": "scheme.scheme",
    "Step": "scheme.inputs",
    "branching": "branching.averages",
    "from_scheme": "scheme.reactor",
    "ldpe": "ldpe.reactor",
    "ldpe_zones": "ldpe.plant",
    "mma": "mma.reactor",
    "neural_network": "surrogates",
    "sample_molecules": "branching.sampler",
    "transfer_function": "surrogates",
}


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module(f"polyopt.models._{_HOMES.get(name, name)}"), name)
    raise AttributeError(f"module 'polyopt.models' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
