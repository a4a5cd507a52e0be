"""Shorten the start of the command line. It owns its process, which a library does not."""

from __future__ import annotations

import gc
import importlib
import sys
from functools import partial
from types import ModuleType
from typing import Any

# Pyomo imports these with SciPy, only so that they are at hand. SciPy loads each on first use anyway.
UNUSED = ("scipy.stats", "scipy.integrate", "scipy.spatial")


def load_libraries() -> None:
    """Imports make no garbage, and nothing of theirs needs to be looked at again, not even at the exit."""
    if "pyomo" in sys.modules:
        return
    stand_ins = {name: ModuleType(name) for name in UNUSED if name not in sys.modules}
    for name, module in stand_ins.items():
        vars(module)["__getattr__"] = partial(_from_real, name, module)
    sys.modules.update(stand_ins)
    gc.disable()
    try:
        for name in ("pandas", "scipy.sparse.linalg", "pyomo.environ", "pyomo.dae"):
            importlib.import_module(name)
    finally:
        for name, module in stand_ins.items():
            _withdraw(name, module)
        gc.freeze()
        gc.enable()


def _withdraw(name: str, stand_in: ModuleType) -> None:
    if sys.modules.get(name) is stand_in:
        del sys.modules[name]


def _from_real(name: str, stand_in: ModuleType, attribute: str) -> Any:
    """For whoever does use one while it stands in."""
    if attribute.startswith("__") and attribute != "__path__":
        raise AttributeError(attribute)
    _withdraw(name, stand_in)
    return getattr(importlib.import_module(name), attribute)
