"""What the results of all analyses have in common."""

from __future__ import annotations

import textwrap
from functools import cached_property
from typing import Any

import pandas as pd

from polyopt.estimation.results.summary import WIDTH
from polyopt.result import Result, notebook_html
from polyopt.rounding import number, to_uncertainty


class Analysis(Result):
    """Some sentences, some tables and a figure. `po.Report` takes any of these."""

    kind = "analysis"
    warnings: list[str]

    @cached_property
    def _headlines(self) -> list[str]:
        raise NotImplementedError

    @cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        """By caption."""
        raise NotImplementedError

    def plot(self) -> Any:
        """A Matplotlib figure."""
        return self._chart().figure()

    def _chart(self) -> Any:
        assert self._source  # only a file of polyopt 0.1.0 does not say which analysis it holds
        return self._source.live._chart()

    def summary(self) -> str:
        """The findings, the warnings and the main tables, as text."""
        sentences = [*self._headlines, *(f"Warning: {warning}" for warning in self.warnings)]
        tables = [to_uncertainty(own).to_string(float_format=number, na_rep="-") for own in self._tables.values()]
        return "\n\n".join(["\n".join(textwrap.fill(sentence, WIDTH) for sentence in sentences), *tables])

    def _repr_html_(self) -> str:
        return notebook_html(self._headlines, self.warnings, map(to_uncertainty, self._tables.values()))

    def __repr__(self) -> str:
        return self.summary()
