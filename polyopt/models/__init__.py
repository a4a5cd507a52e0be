"""Built-in reactors. Each function returns a Process made from an ordinary Pyomo block."""

from polyopt.models._ldpe.plant import LDPEAgent, LDPEInitiator, LDPEZone, ldpe_zones
from polyopt.models._ldpe.reactor import ldpe
from polyopt.models._mayo_lewis import mayo_lewis
from polyopt.models._mma.reactor import mma
from polyopt.models._pmma import pmma
from polyopt.models._styrene import styrene

__all__ = ["LDPEAgent", "LDPEInitiator", "LDPEZone", "ldpe", "ldpe_zones", "mayo_lewis", "mma", "pmma", "styrene"]
