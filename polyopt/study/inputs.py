"""What every task of a study shares: its model, conditions, sigmas and data."""

from __future__ import annotations

import hashlib
import os
from pathlib import Path
from typing import Any

import pandas as pd

from polyopt.collocation.mesh import Mesh
from polyopt.errors import InputError, counted, listing, suggest
from polyopt.measurements.experiment import Experiment, require_fit_size
from polyopt.measurements.readings import applicable
from polyopt.models._catalogue import built_in
from polyopt.process.process import Process
from polyopt.process.summary import census
from polyopt.report.loading import MOST_BYTES, Result, load
from polyopt.runtime.files import read_bytes
from polyopt.runtime.options import build
from polyopt.solvers.ipopt import Ipopt
from polyopt.study import model, schema
from polyopt.study.values import Values
from polyopt.tables.preview import preview
from polyopt.tables.reader import TableReader
from polyopt.tables.traces import TraceReader


class Setup:
    """The shared parts of a study, read and checked.

    Attributes:
        account: What was read, in sentences.
        notes: What was left out or assumed on the way.
        previews: The first rows of each table, as they were understood.
        inputs: Each file that was read, with its checksum.
    """

    def __init__(self, path: Path, study: schema.StudyKeys, task: str) -> None:
        self.study, self._task, self._folder = study, task, path.parent
        self.account: list[str] = []
        self.notes: list[str] = []
        self.previews: list[str] = []
        self.said: list[str] = []  # warnings that the result shows itself, and so need no note
        self.inputs: list[dict[str, str]] = []
        self._runs = self._numbers = 0
        self._record(path)
        self.process = self._model(study.model)
        self._own_models = {
            f"data[{i}]": self.process if data.model == study.model else self._model(data.model, f"data[{i}].model")
            for i, data in enumerate(study.data, 1)
            if data.model
        }
        if self._own_models and task != "fit":
            raise InputError(f"{next(iter(self._own_models))}.model: only a fit takes several models. Remove it.")
        self.processes = [self.process, *self._own_models.values()]
        self.values = values = Values(self.process, self._own_models.values())
        self.conditions = values.each(study.conditions, values.setting, "conditions")
        self.events = values.events(study.events, "events")
        self.sigma = values.each(study.sigma, values.sigma, "sigma")
        self.settings = {"mesh": build(Mesh, study.mesh, "mesh"), "solver": None}
        if "solver" in study.model_fields_set:
            self.settings["solver"] = build(Ipopt, study.solver, "solver")
        self.earlier = None if study.estimates is None else self.result(study.estimates, "estimates")

    def _path(self, written: str) -> Path:
        """Relative to the study, so that a folder can move, also between Windows and other systems."""
        return self._folder / os.path.expanduser(written.replace("\\", "/"))

    def _record(self, path: Path) -> None:
        digest = hashlib.sha256(read_bytes(path, MOST_BYTES)).hexdigest()
        shown = path.relative_to(self._folder) if path.is_relative_to(self._folder) else path
        self.inputs.append({"path": shown.as_posix(), "sha256": digest})

    def _model(self, chosen: schema.ModelKeys, key: str = "model") -> Process:
        if (chosen.name is None) == (chosen.file is None):
            raise InputError(f"{key}: give either the `name` of a built-in model, or your own Python `file`.")
        if chosen.name is not None:
            process = built_in(chosen.name, chosen.options, key)
        else:
            process = model.from_file(file := self._path(chosen.file or ""), chosen.object, chosen.options, key)
            self._record(file)
        self.account.append(f"Model {chosen.name or chosen.file}: {census(process.variables['kind'])}.")
        return process

    def result(self, written: str, key: str) -> Result:
        try:
            result = load(self._path(written), self.process)
        except InputError as error:
            raise InputError(f"{key}: {error}") from error
        self._record(result._source.path)
        self.account.append(f"{key}: the {result.kind} in {written}.")
        return result

    def with_estimates(self, but: Any = ()) -> dict[str, Any]:
        """The conditions, and an earlier result's values for whatever neither they nor `but` name."""
        earlier = {} if self.earlier is None else self.earlier.conditions()
        unknown = [name for name in earlier if not any(process._matches(name) for process in self.processes)]
        if unknown and self.earlier and self.earlier.kind != "iterate":
            self.notes.append(f"estimates: left out {listing(unknown)}, which this model does not have.")
        named, found = dict.fromkeys([*self.conditions, *but]), dict[str, Any]()
        for process in self.processes:
            taken = process._expand(applicable(process, named), "conditions", sets=True)
            settable = {  # a track's last estimate holds outputs too
                name: value
                for name, value in applicable(process, earlier).items()
                if process._matches(name)[0].role.value in ("fixed", "free")
            }
            found |= {q.name: value for q, value in process._expand(settable, "estimates").items() if q not in taken}
        return found | self.conditions

    def experiments(self, time: str | None = None) -> list[Experiment]:
        if not self.study.data:
            raise InputError(f'data: a study with [{self._task}] needs some, as in [[data]] with file = "run.csv".')
        return [run for i, data in enumerate(self.study.data, 1) for run in self._data(data, f"data[{i}]", time)]

    def _data(self, data: schema.DataKeys, path: str, time: str | None) -> list[Experiment]:
        choices = data.model_dump(
            exclude={"file", "traces", "name", "model", "conditions", "conditions_file", "events", "ramp"}
        )
        own = self._own_models.get(path)
        values = Values(own or self.process)
        reader = TableReader(own or self.process, time=time, **choices)
        reader.admit = lambda numbers: self._admit(f"{path}.file", numbers=numbers)
        if not (data.file or data.traces):
            raise InputError(f"{path}.file: this key is missing. Add it.")
        table = reader.read([self._path(file) for file in data.file]) if data.file else None
        if data.traces:
            table = self._with_traces(table, data.traces, own or self.process, f"{path}.traces")
        assert table is not None
        conditions = values.each(data.conditions, values.setting, f"{path}.conditions")
        sources = table.attrs["sources"]
        reader.admit = None
        self._admit(f"{path}.file", runs=len(sources))
        if data.name is not None:
            if len(sources) > 1:
                raise InputError(f"{path}.name: the data hold {listing(map(repr, sources))}, so one name does not fit.")
            table.attrs["sources"] = sources = {data.name: next(iter(sources.values()))}
        experiments = Experiment.from_table(
            table, conditions, events=self.events + values.events(data.events, f"{path}.events"), ramp=data.ramp
        )
        self.previews.append(preview(table, reader.headers, path))
        if data.conditions_file is not None:
            reader.sheet = None
            self._add_conditions(experiments, reader.read(self._path(data.conditions_file)), f"{path}.conditions_file")
        reader.finish()
        for file in dict.fromkeys(reader.paths):
            self._record(file)
        self.notes += reader.notes
        for run in experiments:
            run.process = own
            counts = listing((f"{name} ({count})" for name, count in run.table.count().items()), 12)
            given = f"; {counted(len(run.conditions), 'condition')}" if run.conditions else ""
            given += f"; {counted(len(run.events), 'event')}" if run.events else ""
            rows = counted(len(run.table), "row")
            self.account.append(f"{run.name!r}, from {sources[run.name]}: {rows} of {counts}{given}.")
        for (name, unit), factor in reader.converted.items():
            target = reader.headers.model_unit(name)
            target = "fractions" if target == "-" else target
            self.account.append(f"Converted {name} from {unit} to {target}.")
            for sigma in {name, name.split("[")[0]} & self.study.sigma.keys() if factor != 1 else ():
                if any(
                    isinstance(getattr(self.study.sigma[sigma], part), int | float) for part in ("plain", "absolute")
                ):
                    self.notes.append(f"sigma.{sigma} has no unit, so it is in {target} like the model, not in {unit}.")
        return experiments

    def _with_traces(
        self, table: pd.DataFrame | None, keys: schema.TraceKeys, process: Process, path: str
    ) -> pd.DataFrame:
        if table is not None and "experiment" in table:
            raise InputError(f"{path}: `file` holds several experiments. Give each its own [[data]], with its traces.")
        written = keys.files if isinstance(keys.files, dict) else {"": keys.files}
        files = [self._path(file) for file in written.values()]
        times = [Values(process).time(time, f"{path}.files") for time in written if isinstance(keys.files, dict)]
        if len(set(times)) < len(times):
            raise InputError(f"{path}.files: two traces have the same time. Give a replicate its own [[data]].")
        reader = TraceReader(process, **keys.model_dump(exclude={"files"}))
        try:
            traces = reader.read(dict(zip(times, files, strict=True)) if isinstance(keys.files, dict) else files[0])
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        for file in files:
            self._record(file)
        named = [f"{file} at {time}" if time else file for time, file in written.items()]
        self.account.append(f"{path}: {counted(len(files), 'SEC trace')}, from {listing(named, 12)}.")
        self.notes += reader.notes
        joined = traces if table is None else pd.concat([table, traces])
        joined.attrs = {"sources": {files[0].stem: str(files[0])}} if table is None else table.attrs
        return joined

    def _admit(self, path: str, runs: int = 0, numbers: int = 0) -> None:
        """Refuse too many data as soon as that shows, since reading them all takes long."""
        self._runs, self._numbers = self._runs + runs, self._numbers + numbers
        if self._task == "fit":
            try:
                require_fit_size(self._runs, self._numbers)
            except InputError as error:
                raise InputError(f"{path}: {error}") from error
        elif self._task == "track" and self._runs > 1:
            raise InputError(f"data: tracking follows one record, but there are {self._runs}. Keep one, or join them.")

    def _add_conditions(self, experiments: list[Experiment], table: pd.DataFrame, path: str) -> None:
        rows = {str(run.name).casefold(): run for run in Experiment.from_table(table)}
        for experiment in experiments:
            own = rows.get(str(experiment.name).casefold())
            if own is None:
                raise InputError(
                    f"{path} has no row for {experiment.name!r} in its column `experiment`. "
                    + suggest(experiment.name, table.attrs["sources"])
                )
            if len(own.table) > 1:
                raise InputError(f"{path} has {len(own.table)} rows for {experiment.name!r}. Keep one.")
            values = own.table.iloc[0].dropna().to_dict()
            for name in values.keys() & dict(experiment.conditions or {}).keys():
                raise InputError(f"{path}: {name!r} is in the study's `conditions` for these data too. Keep one.")
            experiment.conditions = {**values, **(experiment.conditions or {})}
