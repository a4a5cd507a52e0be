"""What the results of all analyses have in common."""

from __future__ import annotations

import textwrap
from abc import ABC, abstractmethod
from typing import Any

import pandas as pd

from polyopt.estimation.summary import WIDTH
from polyopt.figures import notebook_html


class Analysis(ABC):
    """Some sentences, some tables and a figure. `po.Report` takes any of these."""

    warnings: list[str]

    @abstractmethod
    def _headlines(self) -> list[str]: ...

    @abstractmethod
    def _tables(self) -> dict[str, pd.DataFrame]:
        """By caption."""

    @abstractmethod
    def plot(self) -> Any:
        """A Matplotlib figure."""

    def summary(self) -> str:
        """The findings, the warnings and the main tables, as text."""
        sentences = [*self._headlines(), *(f"Warning: {warning}" for warning in self.warnings)]
        tables = [table.to_string(float_format="{:.5g}".format, na_rep="-") for table in self._tables().values()]
        return "\n\n".join(["\n".join(textwrap.fill(sentence, WIDTH) for sentence in sentences), *tables])

    def _repr_html_(self) -> str:
        return notebook_html(self._headlines(), self.warnings, self._tables().values())

    def __repr__(self) -> str:
        return self.summary()
