"""`po.load`: a result.json, back as the results that it was written from."""

from __future__ import annotations

import inspect
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import polyopt
from polyopt.analysis.result import Analysis
from polyopt.errors import InputError, PolyoptError, listing, suggest
from polyopt.estimation.problem.prior import Knowledge
from polyopt.estimation.results.goodness import LackOfFit
from polyopt.estimation.results.result import Fit
from polyopt.estimation.results.sampling import Spread
from polyopt.measurements.roots import Roots
from polyopt.models._catalogue import built_in
from polyopt.optimization.result import Recipe
from polyopt.process.graph import Role
from polyopt.process.process import Process, require_process
from polyopt.process.profile import Profile
from polyopt.report.poses import posed_fit, posed_recipe
from polyopt.report.record import FORMAT
from polyopt.report.values import decoded, table_from
from polyopt.result import Result
from polyopt.runtime.files import decode, read_bytes
from polyopt.tracking.track import Track

MOST_BYTES = 2_000_000_000
_KINDS = ("fit", "recipe", "track", "iterate", "analysis", "table")  # in the order of interest
_SIDES = {"lower": -np.inf, "upper": np.inf}
Models = Process | Mapping[str, Process] | None


@dataclass
class ResultFile:
    """One item of a result.json, with the models that the user has given."""

    path: Path
    document: dict[str, Any]
    item: dict[str, Any]
    models: Models

    def opened(self) -> Any:
        """A result of its own class, with the stored values in place of those that it would compute."""
        item, kind = self.item, _class_of(self.item)
        result = kind.__new__(kind)
        with _damage(self.path):
            values = {name: _read(name, item) for name in item} | decoded(item.get("members", {}))
            values = {name: value for name, value in values.items() if not callable(getattr(kind, name, None))}
            vars(result).update(values, document=self.document)
            vars(result).update(self._behind(result), _headlines=item.get("headlines", [item.get("text", "")]))
            vars(result)["_meanings"] = dict(item.get("meanings", {}))
            if isinstance(result, Fit | Recipe):  # a value of the wrong type shows now, while the file can be named
                with suppress(AttributeError):  # an old file lacks some
                    repr(result), result.summary()
        vars(result).update(_source=self)
        return result

    def _behind(self, result: Any) -> dict[str, Any]:
        """What the result's own methods need."""
        item = self.item
        if item["kind"] == "fit":
            return self._behind_fit(result)
        if item["kind"] == "analysis":
            fit = item.get("fit")
            if fit and "section" in fit:
                fit = self.document["sections"][fit["section"]]["items"][fit["item"]]
            return {"_tables": result.tables, "_fit": fit and replace(self, item=fit).opened()}
        if item["kind"] == "track":
            names = item.get("tracked") or list(filter(self._may_be_tracked, result.mean))
            return {"_conditions": result.mean[names].iloc[-1].to_dict()}
        return (
            {"table": table_from(item)} if item["kind"] == "table" else {"_conditions": _settings(item["conditions"])}
        )

    def _behind_fit(self, fit: Fit) -> dict[str, Any]:
        item, shared = self.item, self.item["shared"]
        for name in self._by_experiment.keys() - item["experiments"].keys():
            raise InputError(f"{self.path} has no experiment {name!r}. {suggest(name, item['experiments'])}")
        names, values, logs = shared["names"], np.array(shared["values"], float), np.array(shared["logs"], bool)
        slopes = np.where(logs, values, 1.0)
        covariance = fit.covariance.loc[names, names].to_numpy() / np.outer(slopes, slopes)
        draws = np.array(shared.get("draws", covariance), dtype=float).reshape(covariance.shape)
        lower, upper = (np.nan_to_num(np.array(shared[side], float), nan=far) for side, far in _SIDES.items())
        undetermined = fit.parameters.loc[names, "note"].str.startswith("not determined").to_numpy(dtype=bool)
        root = np.array(shared["root"], dtype=float).reshape(len(shared["root"]), len(names))
        return {
            "_experiments": dict.fromkeys(item["experiments"]) | decoded(item.get("pose", {}).get("experiments", {})),
            "_conditions": _settings(item["conditions"]),
            "_own_conditions": {name: _settings(own["conditions"]) for name, own in item["experiments"].items()},
            "_local_names": item["local"],
            "_sigma": item["settings"]["sigma"],
            "_spread": Spread(names, values, logs, draws, lower, upper, undetermined),
            "_knowledge": Knowledge(names, values, logs, root, shared.get("bent", [])),
            "_roots": Roots(**item.get("roots", {})),
        }

    def _may_be_tracked(self, name: str) -> bool:
        """The files of polyopt 0.1.0 do not say which columns are outputs."""
        matches = self.process()._matches(name) if self.models else []
        return all(quantity.derivative or quantity.role is Role.FIXED for quantity in matches)

    @property
    def _by_experiment(self) -> Mapping[str, Process]:
        return self.models if isinstance(self.models, Mapping) else {}

    def process(self, experiment: str | None = None) -> Process:
        if isinstance(self.models, Process):
            return self.models
        if not self.models:
            raise InputError(f"{self.path} does not hold its model. Give it, as in po.load(path, process).")
        own = self.item.get("pose", {}).get("own_models", ())
        return self.models.get(experiment or "") or self.models[min(self.models, key=lambda name: name in own)]

    @cached_property
    def live(self) -> Any:
        kind = self.item["kind"]
        if "members" not in self.item:
            raise InputError(
                f"{self.path} was written by an earlier polyopt, which stored too little of the {kind} for this. "
                "Run it again, and store the new result."
            )
        if "pose" not in self.item:
            raise InputError(
                f"{self.path} holds too little of the {kind} for this. See its report.html, or run it again."
            )
        process, stored = self.process(), self.opened()
        with _damage(self.path):
            pose = decoded(self.item["pose"])
            if missing := [name for name in pose.get("own_models", ()) if name not in self._by_experiment]:
                raise InputError(
                    f"In {self.path}, the experiments {listing(map(repr, missing))} had models of their own. Give "
                    "po.load a dict of models by experiment."
                )
            try:
                if kind == "fit":
                    return posed_fit(stored, pose, process, self._by_experiment)
                return posed_recipe(stored, pose, process)
            except PolyoptError as error:
                reason = "It has other unknowns." if "checkpoint of a fit" in str(error) else error
                raise InputError(
                    f"The {kind} in {self.path} is not found again with this model, so it was made with another "
                    f"model. Give po.load that one, or run it again with this one. {reason}"
                ) from error


def _class_of(item: Mapping[str, Any]) -> Any:
    if item["kind"] != "analysis":
        return {"fit": Fit, "recipe": Recipe, "track": Track}.get(item["kind"], Result)
    named = getattr(polyopt, item["analysis"]) if item.get("analysis") in dir(polyopt) else None
    return named if inspect.isclass(named) and issubclass(named, Analysis) else Analysis


def _read(name: str, item: Mapping[str, Any]) -> Any:
    if name == "covariance":
        names = pd.Index(item["covariance_names"], name="name")
        return pd.DataFrame(item[name], names, names, dtype=float)
    if name == "lack_of_fit":
        return item[name] and LackOfFit(**item[name])
    if name == "tables":
        return {caption: table_from(table) for caption, table in item[name].items()}
    return table_from(item[name]) if isinstance(item[name], dict) and "rows" in item[name] else item[name]


def _settings(named: Mapping[str, Any]) -> dict[str, Any]:
    return {name: Profile(**value) if isinstance(value, dict) else float(value) for name, value in named.items()}


def load(path: str | os.PathLike[str], process: Models = None, *, section: str | None = None) -> Any:
    """Read a result.json, or the one in a folder. It is plain data: loading it runs no code of the file's.

    Args:
        path: The file, or its folder.
        process: The model, for whatever is not in the file. A study's built-in model is made again without it.
            Where experiments had models of their own, a dict of models by experiment.
        section: The title of the section to take, where the file holds several fits, recipes or tracks.

    Returns:
        A result of the class that was stored; see `Result`. Of several kinds, the first among fit, recipe, track,
        last iterate, analysis and table.

    Raises:
        InputError: If the file is missing, damaged or of a later format, or no single result is meant.

    Examples:
        >>> run = po.Experiment({"f1_0": [0.2, 0.5, 0.8], "conversion": 0.1, "F1_cum": [0.2, 0.42, 0.62]})
        >>> fit = po.fit(po.models.mayo_lewis(), run, {"r1": 0.5, "r2": 0.5}, {"F1_cum": 0.01})
        >>> report = po.Report("ratios")
        >>> report.add("Fit", fit)
        >>> _ = report.write()
        >>> po.load("ratios").parameters["estimate"].round(2).to_dict()
        {'r1': 0.22, 'r2': 0.77}
    """
    path = Path(path) / "result.json" if os.path.isdir(path) else Path(path)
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
    for given in () if process is None else process.values() if isinstance(process, Mapping) else [process]:
        require_process(given)
    return ResultFile(path, document, found[0][1], process).opened()


@contextmanager
def _damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, OverflowError, RecursionError) as error:
        raise InputError(f"{path} is damaged or incomplete ({error!r}). Use another copy, or run it again.") from error
