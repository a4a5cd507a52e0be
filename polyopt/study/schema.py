"""The keys that a study's tasks share; docs/reference/studies.md describes the format."""

from __future__ import annotations

import datetime
from typing import Annotated, Any, ClassVar, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainValidator, model_validator

from polyopt.errors import listing, suggest


def _value(given: object) -> object:
    if isinstance(given, bool) or not isinstance(given, int | float | str):
        raise ValueError(f'it must be a number, or one with its unit such as "70 degC", but is {given!r}')
    return given if isinstance(given, str) else float(given)  # NumPy cannot compute with an integer beyond 64 bits


def _stamps(given: object) -> object:
    if isinstance(given, dict):
        return {name: _stamps(stamp) for name, stamp in given.items()}
    return given.isoformat() if isinstance(given, datetime.date | datetime.time) else given


Item = TypeVar("Item")
Value = Annotated[Any, PlainValidator(_value)]
Several = Annotated[list[Item], BeforeValidator(lambda given: given if isinstance(given, list) else [given])]


class Section(BaseModel):
    """A TOML table. A plain value in its place stands for the key `short`, and a list for the keys `pair`."""

    model_config = ConfigDict(strict=True, defer_build=True, protected_namespaces=())
    short: ClassVar[str] = ""
    pair: ClassVar[tuple[str, ...]] = ()

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if isinstance(given, list) and cls.pair and len(given) == len(cls.pair):
            return dict(zip(cls.pair, given, strict=True))
        if not isinstance(given, dict):
            if not cls.short:
                raise ValueError(
                    f"it must be a table with keys such as {listing(cls.model_fields, 4)}, but is {given!r}"
                )
            return {cls.short: given}
        for key in given.keys() - cls.model_fields.keys():
            if key in ("format", "title", "estimates"):
                raise ValueError(f"there is no key {key!r}. It belongs at the top of the file, before any [table].")
            raise ValueError(f"there is no key {key!r}. {suggest(key, cls.model_fields)}")
        return given


class SettingKeys(Section):
    short = "values"
    times: list[Value] | None = None
    values: Several[Value]
    ramp: bool = False


class ModelKeys(Section):
    short = "name"
    name: str | None = None
    file: str | None = None
    object: str = "model"
    options: dict[str, Any] = {}


class EventKeys(Section):
    time: Value
    add: dict[str, Value] = {}
    multiply: dict[str, Value] = {}


class TraceKeys(Section):
    short = "files"
    files: dict[str, str] | str
    calibration: list[float] | list[list[float]] | None = None
    baseline: list[float] | None = None
    columns: list[str] | None = None
    tank: int | None = None
    names: Several[str] = []
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None


class DataKeys(Section):
    short = "file"
    file: Several[str] = []
    traces: TraceKeys | None = None
    name: str | None = None
    model: ModelKeys | None = None
    conditions: dict[str, SettingKeys] = {}
    conditions_file: str | None = None
    events: Several[EventKeys] = []
    ramp: Several[str] | None = None
    names: Several[str] = []
    columns: dict[str, str] = {}
    ignore: Several[str] = []
    missing: Several[Value] = []
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    day_first: bool | None = None
    start: Annotated[Any, BeforeValidator(_stamps)] = None


class NoiseKeys(Section):
    short = "plain"
    plain: Value = None
    absolute: Value = None
    relative: Value = None
    log: float | None = None
    unknown: str | None = None
    local: bool = False
    of_prediction: bool = False
    correlation_time: Value = None
    correlation_length: float | None = None


class RangeKeys(Section):
    short, pair = "value", ("lower", "upper")
    value: Value = None
    lower: Value = None
    upper: Value = None


class BeliefKeys(Section):
    pair = ("mean", "std")
    mean: Value
    std: Value


def _solver_options(value: Any) -> Any:
    if isinstance(value, str) and value.lower() != "ipopt":
        raise ValueError(f'{value!r} is no solver. Write "ipopt", or leave the key out for the default')
    return {} if isinstance(value, str) else value


class StudyKeys(Section):
    """The keys at the top of a study. Each task adds its own table."""

    format: int
    title: str | None = None
    estimates: str | None = None
    model: ModelKeys
    conditions: dict[str, SettingKeys] = {}
    events: Several[EventKeys] = []
    data: Several[DataKeys] = []
    sigma: dict[str, NoiseKeys] = {}
    mesh: dict[str, Any] = {}
    solver: Annotated[dict[str, Any], BeforeValidator(_solver_options)] = {}

    @model_validator(mode="before")
    @classmethod
    def _first_model(cls, given: dict[str, Any]) -> dict[str, Any]:
        """Where all data have a model of their own, the first stands for the study's."""
        data = given.get("data") or [None]
        entries = data if isinstance(data, list) else [data]
        if all(isinstance(entry, dict) and "model" in entry for entry in entries):
            return {"model": entries[0]["model"], **given}
        return given
