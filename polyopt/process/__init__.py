"""From a Pyomo block to a compiled model: names, structure checks and export."""
