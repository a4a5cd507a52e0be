"""Send objects that refer to compiled models between a program and its own workers.

A model's description travels once, and is compiled once on each side. After that, its quantities and systems travel
as references. This is for connections that the user has set up; nothing is ever stored this way.
"""

from __future__ import annotations

import io
import pickle
from collections.abc import Iterable
from typing import Any

from polyopt.process.graph import Op, walk
from polyopt.process.process import Process
from polyopt.process.system import System


def packed(process: Process) -> bytes:
    description = process._description
    graphs = [body for q in description.quantities for body in (q.body, q.body_at_start) if body is not None]
    graphs += [equation.residual for equation in description.equations]
    # Operands first, or a sum that was built term by term would exceed the limit on recursion.
    operations = [node for graph in graphs for node, _ in reversed(list(walk([graph], False))) if isinstance(node, Op)]
    return pickle.dumps((operations, description))


def unpacked(content: bytes) -> Process:
    process = Process.__new__(Process)
    process._index(pickle.loads(content)[1])
    return process


class Codec:
    """Both sides must have the same models, in the same order."""

    def __init__(self, processes: Iterable[Process]) -> None:
        self._parts: list[Any] = []
        for process in processes:
            quantities = process._description.quantities
            self._parts += [process, process._description, *process._axes, *(axis.position for axis in process._axes)]
            self._parts += [*quantities, *(quantity.initial for quantity in quantities if quantity.initial)]
        self._places = {id(part): place for place, part in enumerate(self._parts)}

    def _reference(self, thing: object) -> Any:
        if isinstance(thing, System):
            groups = [[self._places[id(quantity)] for quantity in group] for group in (thing._given, thing._solved)]
            return self._places[id(thing.description)] - 1, *groups
        return self._places.get(id(thing))

    def _resolve(self, reference: Any) -> Any:
        if isinstance(reference, int):
            return self._parts[reference]
        owner, *groups = reference
        return self._parts[owner]._system(*([self._parts[place] for place in group] for group in groups))

    def dumps(self, thing: object) -> bytes:
        import cloudpickle  # it comes with Dask, and can send a user's own functions

        codec, content = self, io.BytesIO()

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, thing: object) -> Any:
                reference = codec._reference(thing)
                return None if reference is None else pickle.dumps(reference)

        Pickler(content).dump(thing)
        return content.getvalue()

    def loads(self, content: bytes) -> Any:
        codec = self

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, reference: bytes) -> Any:
                return codec._resolve(pickle.loads(reference))

        return Unpickler(io.BytesIO(content)).load()
