"""What the results of all tasks have in common, whether they are fresh or loaded from a file."""

from __future__ import annotations

import html
import inspect
from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from polyopt.errors import InputError, counted, suggest


class Source(Protocol):
    """The file that a result was loaded from."""

    path: Path
    item: dict[str, Any]

    @property
    def live(self) -> Any:
        """The result, made again with its model. It has whatever the file lacks."""

    def process(self, experiment: str | None = None) -> Any: ...


class Result:
    """The base of `Fit`, `Recipe`, `Track` and the analyses, which `po.load` returns too.

    A loaded result serves what its file holds, and each key of the file is an attribute. For the rest, such as bands, a
    fit or a recipe is made again with the model, once. A stored table or last iterate is a plain `Result`.

    Attributes:
        kind: "fit", "recipe", "track", "analysis" or "table"; or "iterate", where a solve stopped.
        document: The whole file, with its versions, inputs and study; None if the result was not loaded.

    Examples:
        >>> report = po.Report("tables")
        >>> report.add("Feeds", pd.DataFrame({"f1": [0.2, 0.8]}))
        >>> _ = report.write()
        >>> stored = po.load("tables")
        >>> stored.kind, stored.table["f1"].tolist()
        ('table', [0.2, 0.8])
    """

    kind: str
    document: dict[str, Any] | None = None
    _source: Source | None = None

    def __repr__(self) -> str:
        return f"Result({self.kind})"

    if not TYPE_CHECKING:  # or a type checker would let any name pass

        def __getattr__(self, name: str) -> Any:
            """Only a declared attribute makes a loaded result solve again, and not a probe for some other name."""
            if self._source and any(name in inspect.get_annotations(kind) for kind in type(self).__mro__):
                return getattr(self._source.live, name)
            known = [known for known in dir(self) if not known.startswith("_")]
            raise AttributeError(f"This {type(self).__name__} has no {name!r}. {suggest(name, known)}")

    def _refusal(self, purpose: str, kinds: str) -> InputError:
        return InputError(f"This result is a {self.kind}, but {purpose} needs a {kinds}.")

    @cached_property
    def _conditions(self) -> dict[str, Any]:
        raise self._refusal("`conditions`", "fit or recipe or track or iterate")

    def conditions(self, experiment: Any = None) -> dict[str, Any]:
        """Values by name for `po.simulate`: a recipe's policy and conditions, or a track's last estimate.

        Args:
            experiment: For a fit only; see `Fit.conditions`.

        Raises:
            InputError: For an analysis or a table.
        """
        if experiment is not None:
            raise self._refusal("`conditions` of an experiment", "fit")
        return dict(self._conditions)

    def predict(self, experiment: Any) -> Any:
        """See `Fit.predict`. Any other result raises an `InputError`."""
        raise self._refusal("a prediction", "fit")

    def sample(self, count: int, *, seed: int = 0) -> Any:
        """See `Fit.sample`. Any other result raises an `InputError`."""
        raise self._refusal("`sample`", "fit")


def notebook_html(sentences: Iterable[str], warnings: Iterable[str], tables: Iterable[Any]) -> str:
    parts = [f"<p>{html.escape(' '.join(sentences))}</p>"]
    parts += [f"<p><b>Warning:</b> {html.escape(warning)}</p>" for warning in warnings]
    return "".join(parts + [table.to_html(max_rows=40, na_rep="", float_format="{:.5g}".format) for table in tables])


def about_starts(counts: Sequence[int], failures: int) -> str:
    """`counts` are by optimum, best first."""
    others = f"{sum(counts[1:])} reached {counted(len(counts) - 1, 'other')}, " if len(counts) > 1 else ""
    return f"Of {sum(counts) + failures} starts, {counts[0]} reached this optimum, {others}and {failures} failed."


def with_unit(name: str, unit: str) -> str:
    return name if unit in ("", "-") else f"{name} [{unit}]"


def in_unit(value: str, unit: str) -> str:
    return value if unit in ("", "-") else f"{value} {unit}"
