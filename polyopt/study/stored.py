"""`po.load`: a result.json, back as something that can predict or start another run."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from polyopt.errors import InputError, listing, suggest
from polyopt.estimation.goodness import LackOfFit
from polyopt.estimation.inputs import Experiment
from polyopt.estimation.prediction import predict, require_locals, settings_to_predict
from polyopt.estimation.prior import Knowledge
from polyopt.estimation.problem import read_experiment
from polyopt.estimation.sampling import Spread
from polyopt.files import decode, read_bytes
from polyopt.process.process import Process, require_process
from polyopt.process.profile import Profile
from polyopt.report.record import FORMAT
from polyopt.study.model import built_in

MOST_BYTES = 2_000_000_000
_KINDS = ("fit", "recipe", "track", "iterate", "analysis", "table")  # in the order of interest


class Result:
    """One item of a result.json. Each of its keys is an attribute, and its tables are DataFrames.

    So a fit has `parameters`, `covariance`, `residuals` and `warnings`, a recipe its `policy`, and a track its `mean`.
    A fit serves as the `prior` of another, and as the `estimates` of `po.optimize`.

    Attributes:
        kind: "fit", "recipe", "track", "analysis" or "table"; or "iterate", where a solve stopped.
        document: The whole file, with its versions, inputs and study.
    """

    def __init__(self, path: Path, document: dict[str, Any], item: dict[str, Any], process: Process | None) -> None:
        self._path, self._item, self._process = path, item, process
        self.document = document
        self.kind: str = item["kind"]

    def __repr__(self) -> str:
        return f"Result({self.kind} in {self._path})"

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self._item})

    def __getattr__(self, name: str) -> Any:
        item = vars(self).get("_item", {})
        if name == "table" and self.kind == "table":
            return _frame(item)
        if name not in item:
            raise AttributeError(f"The stored result has no {name!r}. {suggest(name, item)}")
        with _damage(self._path):
            if name == "covariance":
                names = pd.Index(item["covariance_names"], name="name")
                return pd.DataFrame(item[name], names, names, dtype=float)
            if name == "lack_of_fit":
                return item[name] and LackOfFit(**item[name])
            if name == "tables":
                return {caption: _frame(table) for caption, table in item[name].items()}
            return _frame(item[name]) if isinstance(item[name], dict) and "rows" in item[name] else item[name]

    def _require(self, purpose: str, *kinds: str) -> None:
        if self.kind not in kinds:
            raise InputError(f"{self._path} holds a {self.kind}, but {purpose} needs a {' or '.join(kinds)}.")

    def conditions(self, experiment: str | None = None) -> dict[str, Any]:
        """As `conditions` of the fit or recipe that was stored. A track gives its last estimate."""
        self._require("`conditions`", "fit", "recipe", "track", "iterate")
        with _damage(self._path):
            if self.kind == "track":
                return self.mean.iloc[-1].to_dict()
            named = self._item["conditions"]
            if experiment is not None:
                known = self._item.get("experiments", {})
                if experiment not in known:
                    raise InputError(f"{self._path} has no experiment {experiment!r}. {suggest(experiment, known)}")
                named = known[experiment]["conditions"]
            return {
                name: Profile(**value) if isinstance(value, dict) else float(value) for name, value in named.items()
            }

    def predict(self, experiment: Experiment) -> pd.DataFrame:
        """As `Fit.predict` of a new experiment. One with a fitted experiment's name has its local parameters."""
        self._require("a prediction", "fit")
        if not isinstance(experiment, Experiment):
            raise InputError(f"Expected a po.Experiment, but got {type(experiment).__name__}.")
        process = experiment.process or self._process
        if process is None:
            raise InputError(f"{self._path} does not hold its model. Give it, as in po.load(path, process).")
        name = experiment.name if experiment.name in self._item["experiments"] else None
        table, own = read_experiment(process, experiment.name or "to predict", experiment, {})
        settings, given = settings_to_predict(process, table, own, self.conditions(name))
        require_locals(process, table, given, [] if name else self._item["local"])
        return predict(table.context, process, table, settings)

    def sample(self, count: int, *, seed: int = 0) -> pd.DataFrame:
        """As `Fit.sample`."""
        self._require("`sample`", "fit")
        with _damage(self._path):
            shared, table = self._item["shared"], self.parameters
            values, logs = np.array(shared["values"], dtype=float), np.array(shared["logs"], dtype=bool)
            slopes = np.where(logs, values, 1.0)
            covariance = self.covariance.loc[shared["names"], shared["names"]].to_numpy() / np.outer(slopes, slopes)
            bounds = [np.nan_to_num(np.array(shared[side], dtype=float), nan=far) for side, far in _SIDES.items()]
            loose = table.loc[shared["names"], "note"].str.startswith("not determined").to_numpy(dtype=bool)
        return Spread(shared["names"], values, logs, covariance, bounds[0], bounds[1], loose).draw(count, seed)

    @property
    def _knowledge(self) -> Knowledge:
        self._require("a prior", "fit")
        with _damage(self._path):
            shared = self._item["shared"]
            root = np.array(shared["root"], dtype=float).reshape(len(shared["root"]), len(shared["names"]))
            return Knowledge(shared["names"], np.array(shared["values"], dtype=float), np.array(shared["logs"]), root)


_SIDES = {"lower": -np.inf, "upper": np.inf}


def load(path: str | os.PathLike[str], process: Process | None = None, *, section: str | None = None) -> Result:
    """Read a result.json, or the one in a folder. It is plain data: loading it runs no code of the file's.

    Args:
        process: The model, for predictions. A study's built-in model is made again without it.
        section: The title of the section to take, where the file holds several fits, recipes or tracks.
    """
    path = Path(path) / "result.json" if Path(path).is_dir() else Path(path)
    try:
        document = json.loads(decode(read_bytes(path, MOST_BYTES), path))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a result.json, or is damaged: {error}.") from error
    if not isinstance(document, dict) or not {"format", "sections"} <= document.keys():
        raise InputError(f"{path} is not a result of polyopt's. Name a result.json.")
    if document["format"] != FORMAT:
        raise InputError(f"{path} has format {document['format']!r}, but this polyopt reads {FORMAT}. Upgrade polyopt.")
    with _damage(path):
        titles = [entry["title"] for entry in document["sections"]]
        if section is not None and section not in titles:
            raise InputError(f"{path} has no section {section!r}. {suggest(section, titles)}")
        items = [
            (s["title"], item) for s in document["sections"] if section in (None, s["title"]) for item in s["items"]
        ]
        found = next((own for kind in _KINDS if (own := [pair for pair in items if pair[1]["kind"] == kind])), [])
        if not found:
            raise InputError(f"{path} holds only text there. Name another section.")
        if len(found) > 1 and section is None:
            raise InputError(f"{path} holds several results. Name a section: {listing(repr(t) for t, _ in found)}.")
        model = (document.get("study") or {}).get("model", {})
        if process is None and model.get("name"):
            process = built_in(model["name"], model.get("options", {}), f"{path}: study.model")
    return Result(path, document, found[0][1], process and require_process(process))


def _frame(record: Mapping[str, Any]) -> pd.DataFrame:
    frame = pd.DataFrame(record["rows"], columns=range(len(record["columns"])))
    frame = frame.astype({column: float for column in frame if frame[column].isna().all()})
    levels = record.get("index", 0)
    if levels:
        frame = frame.set_index(list(range(levels))).rename_axis(record["columns"][:levels])
    return frame.set_axis(record["columns"][levels:], axis=1)


@contextmanager
def _damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise InputError(f"{path} is damaged or incomplete ({error!r}). Use another copy, or run it again.") from error
