"""Where a fit has got to, as a file from which it resumes; docs/how-to/large-fits.md describes the format."""

from __future__ import annotations

import hashlib
import json
import os
import time
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from polyopt.arrays import Floats
from polyopt.errors import InputError
from polyopt.estimation.problem.block import RunBlock
from polyopt.estimation.problem.problem import FitProblem
from polyopt.runtime.files import Destination, decode, read_bytes, require_writable, write_texts

FORMAT = 1
KIND = "polyopt fit"
INTERVAL = 10.0  # seconds between writes during a solve


class Checkpoint:
    """It holds only unknowns and meshes, from which the rest is simulated again.

    Attributes:
        unknowns: By name, as the file had them; empty if there was none. `meshes` likewise.
    """

    def __init__(self, path: Destination, problem: FitProblem) -> None:
        self._path, self._written = Path(path), time.monotonic()
        names = "\n".join(unknown.name for unknown in problem.unknowns)
        values = " ".join(f"{value:.9e}" for run in problem.runs for value in run.joined("values"))
        self._fingerprint = hashlib.sha256(f"{names}\n{values}".encode()).hexdigest()
        self.unknowns: dict[str, float] = {}
        self.meshes: dict[str, Any] = {}
        self._latest: Any = None
        require_writable([self._path], overwrite=True)
        if os.path.exists(path):
            self._read(problem)

    def _read(self, problem: FitProblem) -> None:
        path, cure = self._path, "Name another file, or delete this one."
        try:
            content = json.loads(decode(read_bytes(path), path))
            if content["kind"] != KIND:
                raise KeyError(KIND)
            if content["format"] != FORMAT:
                raise InputError(f"{path} has format {content['format']}, but this polyopt reads {FORMAT}. Upgrade it.")
            if content["fingerprint"] != self._fingerprint:
                raise InputError(f"{path} is the checkpoint of a fit with other data or unknowns. {cure}")
            self.unknowns = {name: float(value) for name, value in content["unknowns"].items()}
            self.meshes = {
                name: [[np.array(edges, dtype=float) for edges in run] for run in runs]
                for name, runs in content["meshes"].items()
            }
            counts = Counter(run.experiment for run in problem.runs)
            for name, runs in self.meshes.items():
                if len(runs) < counts[name] or any(edges.ndim != 1 for run in runs for edges in run):
                    raise ValueError(name)
            if any(abs(value) > 1e150 for value in self.unknowns.values()):  # a fit squares them
                raise OverflowError
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError, OverflowError) as error:
            raise InputError(f"{path} is not a fit's checkpoint, or is damaged. {cure}") from error

    def start(self, problem: FitProblem) -> Floats:
        values = np.array(
            [unknown.encode(self.unknowns.get(unknown.name, unknown.start)) for unknown in problem.unknowns]
        )
        values[np.abs(values) < 1e-150] = 0.0  # its square would underflow
        return np.where(np.isfinite(values), values, problem.encoded("start")).clip(
            *map(problem.encoded, ("lower", "upper"))
        )

    def note(self, problem: FitProblem, unknowns: Floats, blocks: list[RunBlock], *, now: bool) -> None:
        """Write this point now, or once it is due, or on `save`."""
        if np.isfinite(problem.decode(unknowns)).all():
            self._latest = problem, unknowns, [(block.run.experiment, block.grids) for block in blocks]
        if now or time.monotonic() - self._written >= INTERVAL:
            self.save()

    def save(self) -> None:
        if self._latest:
            (problem, unknowns, runs), meshes = self._latest, defaultdict(list)
            for experiment, grids in runs:
                meshes[experiment].append([grid.edges.tolist() for grid in grids.values()])
            content = {"kind": KIND, "format": FORMAT, "fingerprint": self._fingerprint}
            write_texts(
                {self._path: json.dumps(content | {"unknowns": problem.named(unknowns), "meshes": meshes})}, True
            )
            self._written, self._latest = time.monotonic(), None
