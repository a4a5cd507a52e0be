"""Tell the user what a long solve is doing."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager

from polyopt.errors import counted
from polyopt.runtime.deadline import stop_if_late, time_limited
from polyopt.runtime.interrupts import interruptible, stop_if_pressed

PATIENCE = 2.0  # seconds before a solve counts as long
INTERVAL = 1.0  # seconds between lines on iterations


class Progress:
    """Writes to standard error: always, never or, if `wanted` is None, on a terminal or in a notebook."""

    def __init__(self, wanted: bool | None, measure: str = "") -> None:
        self._measure = measure
        self._stream = sys.stderr
        watched = (self._stream is not None and self._stream.isatty()) or "ipykernel" in sys.modules
        self._shown = watched if wanted is None else wanted
        self._patience = PATIENCE if wanted is None else 0.0
        self._began = time.perf_counter()
        self._last = -INTERVAL
        self._iteration = 0
        self._subject = ""
        self.latest: Callable[[], Mapping[str, float]] = dict  # gives the unknowns where the solver now is

    def interruptible(self) -> AbstractContextManager[None]:
        return interruptible(lambda: self.latest())

    def time_limited(self, seconds: float) -> AbstractContextManager[None]:
        """They count from when the task began."""
        return time_limited(seconds, lambda: self.latest(), self.elapsed)

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    def stage(self, text: str) -> None:
        stop_if_pressed()
        stop_if_late()
        if self._shown and self.elapsed >= self._patience:
            print(f"[{self.elapsed:6.1f} s] {text}", file=self._stream, flush=True)

    def solve(self, variables: int, method: str = "IPOPT") -> None:
        self._iteration, self._subject = 0, f"{method} on {counted(variables, 'variable')}"

    def tick(self, text: str) -> None:
        """As `stage`, for news that may come too often to show."""
        stop_if_pressed()
        stop_if_late()
        if self.elapsed - self._last >= INTERVAL:
            self._last = self.elapsed
            self.stage(text)

    def iteration(self, value: float) -> None:
        self.tick(f"{self._subject}, step {self._iteration}: {self._measure} {value:.6g}")
        self._iteration += 1
