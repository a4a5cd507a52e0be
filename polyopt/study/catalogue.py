"""What the commands `models` and `new` do: describe the built-in models, and start a study of one."""

from __future__ import annotations

import inspect
import tomllib
from importlib import resources
from pathlib import Path
from typing import Any

from polyopt.errors import InputError, suggest
from polyopt.models._catalogue import built_in, built_in_models, maker_of
from polyopt.runtime.files import Destination, write_texts

_STARTERS = resources.files("polyopt.study").joinpath("starters")


def _studies() -> dict[str, dict[str, Any]]:
    """The starters that are no built-in model, but a use of one."""
    folders = {own.name: own for own in _STARTERS.iterdir() if own.is_dir()}
    return {
        name: tomllib.loads(folders[name].joinpath("study.toml").read_text(encoding="utf-8"))
        for name in sorted(folders.keys() - built_in_models().keys())
    }


def list_models() -> str:
    makers = built_in_models()
    lines = [f"{name:19}{(inspect.getdoc(maker) or '').splitlines()[0]}" for name, maker in makers.items()]
    lines += ["", "Reaction schemes to start from:"]
    lines += [f"{name:19}{study['title']}." for name, study in _studies().items()]
    return "\n".join(
        [*lines, "", "`polyopt models NAME` lists a model's variables, and `polyopt new NAME DIR` starts a study."]
    )


def _known(name: str) -> str:
    """The name of a built-in model or of a starter, as it is spelled here."""
    names = [*built_in_models(), *_studies()]
    if name.lower() not in names:
        raise InputError(f"There is no built-in model {name!r}. {suggest(name, names)}")
    return name.lower()


def describe_model(name: str) -> str:
    name, studies = _known(name), _studies()
    maker = maker_of(studies[name]["model"]["name"] if name in studies else name)
    options, remark = {}, []
    if any(argument.default is argument.empty for argument in inspect.signature(maker).parameters.values()):
        study = tomllib.loads(_STARTERS.joinpath(name, "study.toml").read_text(encoding="utf-8"))
        options, remark = study["model"]["options"], [f"For the example of `polyopt new {name}`:"]
    process = built_in(maker.__name__, options, "model")
    table = process.variables.query("kind != 'derivative'")
    rows = [(axis.local_name, "axis", "", axis.position.unit, axis.position.doc) for axis in process._axes[:1]]
    for kind in ("input", "state", "algebraic", "expression", "constant"):
        # Zones laid end to end share their short names.
        rows += dict.fromkeys(
            (process._label(process._matches(label)[0]), kind, f"{value:.6g}".replace("nan", ""), unit, doc)
            for label, _, value, unit, doc in table[table["kind"] == kind].astype({"value": float}).itertuples()
        )
    rows.insert(0, ("name", "kind", "value", "unit", "meaning"))
    widths = [max(len(row[i]) for row in rows) for i in range(5)]
    lines = ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]
    # The sections from Returns on, with the examples, are for callers in Python.
    description = (inspect.getdoc(maker) or "").partition("\n\nReturns:")[0]
    return "\n".join([description, "", *remark, *lines])


def new_study(name: str, folder: Path) -> Path:
    own = _STARTERS.joinpath(_known(name))
    if not own.is_dir():
        raise InputError(
            f"The model {name!r} has no sample study. Start from another model's, and change its name there."
        )
    files: dict[Destination, str] = {folder / file.name: file.read_text(encoding="utf-8") for file in own.iterdir()}
    study = folder / "study.toml"
    for part in ("intro", "data", "fit"):  # the comments that all starters share
        text = _STARTERS.joinpath(f"{part}.txt").read_text(encoding="utf-8")
        files[study] = files[study].replace(f"#:{part}\n", text.replace("MODEL", name.lower()))
    write_texts(files, overwrite=False)
    return study
