"""`po.read_traces`: SEC exports as rows of a table, at the masses of a model."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from polyopt.arrays import Floats, finite_number
from polyopt.errors import InputError, listing
from polyopt.process.process import Process, require_process
from polyopt.tables.chromatograms import (
    Calibration,
    baseline_at,
    calibrated,
    calibration_curve,
    has_flat_ends,
    is_single,
    resampled,
)
from polyopt.tables.header_units import tidy, unit_in
from polyopt.tables.reader import TableReader
from polyopt.tables.units import conversion

File = str | os.PathLike[str]
FEWEST_POINTS = 8
BEYOND = 0.05  # of a trace, outside the calibration's standards
DIP = 0.05  # of the peak, below zero
_ELUTION = re.compile(r"(?i)vol|elut|retention|\btime|\brt\b|\bv[er]?\b|\bml\b|\bmin\b")
_MASS = re.compile(r"(?i)^(slice )?((log|lg|ln)(10)?[ _(]*)?(m[wm]?|mol(ar|ecular|\.)?[ _]?(mass|weight|wt))\b")
_DENSITY = re.compile(r"(?i)d[ (]?wt?f?\)?[ _/]*\(?d[ (]?(log|lg|ln)|w\(? ?(log|lg)|\bm[wm]d\b")
_BY_MASS = re.compile(r"(?i)d[ (]?wt?f?\)?[ _/]*\(?d[ (]?m[wm]?\b|\bw\(m\)")
_AVERAGES = [
    name + end for name in ("Mn", "Mw", "Mp", "Mz", "Mz+1", "Mv", "PD", "PDI", "Đ", "Mw/Mn") for end in ("", ":")
]
_OTHER_KIND = re.compile(r"(?i)cum|integr|\bdn\b|number|\bn\(")


def read_traces(
    files: File | Mapping[float, File],
    process: Process,
    *,
    calibration: Calibration | None = None,
    baseline: Sequence[float] | None = None,
    columns: Sequence[str] | None = None,
    tank: int | None = None,
    names: Sequence[str] = (),
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read SEC exports as measurements of a model's `trace[j]`: resampled at its masses, and normalised over them.

    A file holds dw/dlog M or dw/dM against the molar mass or its logarithm; or, with a `calibration`, a concentration
    detector's signal against the elution volume or time. Whatever had to be assumed gives a warning.

    Args:
        files: A path for each sample's time, in the model's unit; or one path, for a model without time.
        process: A model with a `po.models.SEC`.
        calibration: The coefficients of log10(M) as a polynomial in the file's volume or time, the constant one
            first. Or the standards, as pairs of a volume and a mass in g/mol, through which a cubic is fitted.
        baseline: Two places on the file's axis, beside the peak. The line through the signal there is subtracted.
            With a `calibration`, the default is the two ends of the file.
        columns: The headers of the axis and of the signal, if the file has others too.
        tank: Of a train, the one that was sampled. The default is the last.
        names: As for `po.read_table`.
        sheet: Likewise.
        decimal: Likewise.
        encoding: Likewise.

    Returns:
        A row for each trace. Give it to `po.Experiment`, alone or joined to other samples by `pd.concat`.

    Raises:
        InputError: If a file cannot be read or understood, or does not cover the model's masses.

    Examples:
        >>> masses = np.geomspace(1e3, 1e6, 200)
        >>> pd.DataFrame({"M": masses, "dw/dlogM": masses**2 * np.exp(-masses / 2e4)}).to_csv("sec.csv", index=False)
        >>> model = po.models.flory_sites(po.models.SEC([2e3, 3e5], count=12), sites=1)
        >>> print(po.read_traces("sec.csv", model).round(1).max(axis=None))
        1.2
    """
    reader = TraceReader(
        require_process(process), calibration, baseline, columns, tank, names, sheet, decimal, encoding
    )
    table = reader.read(files)
    if reader.notes:
        warnings.warn("\n".join(reader.notes), stacklevel=2)
    return table


@dataclass
class TraceReader:
    """The arguments of `po.read_traces`, and notes on what was read."""

    process: Process
    calibration: Calibration | None
    baseline: Sequence[float] | None
    columns: Sequence[str] | None
    tank: int | None
    names: Sequence[str]
    sheet: str | None
    decimal: str | None
    encoding: str | None
    notes: list[str] = field(default_factory=list)

    def read(self, files: File | Mapping[float, File]) -> pd.DataFrame:
        axes = self.process._axes
        if isinstance(files, Mapping) != bool(axes) or not files:
            form = f"a path for each {axes[0].local_name}, as in {{60: 'sec.csv'}}" if axes else "one path"
            raise InputError(f"For this model, the traces' `files` must be {form}.")
        if self.columns is not None and (isinstance(self.columns, str) or len(set(self.columns)) != 2):
            raise InputError("The traces' `columns` must be two headers: of the axis, and of the signal.")
        outputs = self._outputs()
        names, logs = list(outputs), np.array(list(outputs.values()))
        paths = list(files.values()) if isinstance(files, Mapping) else [files]
        table = pd.DataFrame([self._trace(path, logs) for path in paths], columns=names)
        if isinstance(files, Mapping):
            table.insert(0, axes[0].local_name, [finite_number(time, "The time of a trace") for time in files])
        table.index = pd.Index([Path(path).name for path in paths], name="row")
        table.attrs["notes"] = list(self.notes)
        return table

    def _outputs(self) -> dict[str, float]:
        """Their places in log10(M), by name."""
        found = {q.name: q.abscissa for q in self.process._matches("trace") if q.abscissa is not None}
        if not found:
            raise InputError("The model has no SEC trace. Build it with `sec=po.models.SEC(...)`.")
        tanks = list(dict.fromkeys(name[len("trace[") :].rpartition(",")[0] for name in found))
        tank = tanks[-1] if self.tank is None or (tanks, self.tank) == ([""], 1) else str(self.tank)
        if tank not in tanks:
            raise InputError(f"The model has no tank {self.tank!r}. Its last is {tanks[-1] or 1}.")
        return {name: log for name, log in found.items() if not tank or name.startswith(f"trace[{tank},")}

    def _trace(self, path: File, logs: Floats) -> Floats:
        what = str(path)
        axis, signal = self._record(path)
        places, values = axis.to_numpy(), signal.to_numpy()
        turns = len(set(np.sign(np.diff(values))) - {0}) == 2
        if _OTHER_KIND.search(str(signal.name)) or not turns:
            raise InputError(
                f"{what}: {signal.name!r} is no distribution by weight with a peak; it may be cumulative. Export "
                "dw/dlog M, or name it in `columns`."
            )
        if self.baseline is not None or self.calibration is not None:
            values = self._above_baseline(axis, values, what)
        if self.calibration is None:
            places = self._logs_of(axis, what)
            values = values * 10**places if _BY_MASS.search(str(signal.name)) else values
            if not (_BY_MASS.search(str(signal.name)) or _DENSITY.search(str(signal.name))):
                self.notes.append(f"{what}: took {signal.name!r} for dw/dlog M. A raw signal needs a `calibration`.")
        elif _MASS.match(str(axis.name)):
            raise InputError(f"{what}: {axis.name!r} is a molar mass already. Leave `calibration` out.")
        else:
            places, values = calibrated(places, values, calibration_curve(self.calibration), logs, what)
        values = self._normalised(resampled(places, values, logs, what), logs, what)
        if np.ndim(self.calibration) == 2:  # type: ignore[arg-type]
            masses = np.array(self.calibration, dtype=float)[:, 1]
            beyond = values[(10**logs < masses.min()) | (10**logs > masses.max())].sum() / values.sum()
            if beyond > BEYOND:
                self.notes.append(
                    f"{what}: {beyond:.0%} of it lies beyond the standards, {masses.min():.3g} to {masses.max():.3g} "
                    "g/mol, where the calibration is extrapolated. Add standards, or narrow the model's `masses`."
                )
        return values

    def _above_baseline(self, axis: pd.Series, values: Floats, what: str) -> Floats:
        places = axis.to_numpy()
        anchors = places[[0, -1]] if self.baseline is None else [finite_number(x, "baseline") for x in self.baseline]
        # A detector drifts with time, and so with the logarithm of the mass.
        along = self._logs_of(axis, what) if self.calibration is None else places
        values = values - baseline_at(places, along, values, list(anchors), what)
        if self.baseline is None:
            doubt = "" if has_flat_ends(values) else ", which are not flat, so that the trace is doubtful"
            self.notes.append(f"{what}: drew the baseline between its two ends{doubt}; `baseline` sets other places.")
        return values

    def _normalised(self, values: Floats, logs: Floats, what: str) -> Floats:
        area = float((np.diff(logs) * (values[1:] + values[:-1])).sum() / 2)
        if not area > 0.5 * np.abs(values).max() * np.diff(logs).min():
            raise InputError(
                f"{what} has no peak above its baseline from {10 ** logs[0]:.3g} to {10 ** logs[-1]:.3g} g/mol. Check "
                "the masses, their unit, the baseline and the signal's sign."
            )
        if values.min() < -DIP * values.max():
            share, mass = -values.min() / values.max(), 10 ** logs[values.argmin()]
            self.notes.append(f"{what}: it dips to -{share:.0%} of its peak at {mass:.3g} g/mol. Check the `baseline`.")
        return values / area

    def _record(self, path: File) -> tuple[pd.Series, pd.Series]:
        """Its axis, rising, and its signal."""
        chosen = {header: tidy(header) for header in self.columns or ()}
        reader = TableReader(
            None,
            chosen,
            ["*"] * bool(chosen),
            _AVERAGES,  # in a footer
            self.sheet,
            self.decimal,
            self.encoding,
            None,
            None,
            None,
            self.names,
        )
        try:
            table = reader.read(path)
        except InputError as error:  # a trace has no such option
            raise InputError(str(error).replace("list it in `missing`", "leave the cell blank")) from None
        reader.finish()
        if len(table.attrs["sources"]) > 1:
            raise InputError(f"{path} holds several traces. Name the `sheet`, or save each in a file of its own.")
        self.notes += [note for note in reader.notes if re.search("hidden|blank|summary", note)]
        headers = list(chosen.values()) or self._recognised([str(header) for header in table], str(path))
        if missing := [header for header in headers if header not in table]:
            raise InputError(f"{path} has no numbers under {missing[0]!r}. Check `columns`.")
        pair = table[headers].apply(pd.to_numeric, errors="coerce").dropna()
        if len(pair) >= FEWEST_POINTS and not is_single(*pair.to_numpy().T):
            raise InputError(
                f"{path} seems to hold several traces: {headers[0]!r} passes the same values more than once. Save each "
                "in a file of its own, in the order of that column."
            )
        pair = pair.groupby(headers[0], as_index=False).mean()
        if len(pair) < FEWEST_POINTS:
            raise InputError(f"{path}: a trace needs at least {FEWEST_POINTS} points, but it has {len(pair)}.")
        return pair[headers[0]].rename(reader.headers.spelled[headers[0]] if chosen else headers[0]), pair[headers[1]]

    def _recognised(self, headers: list[str], what: str) -> list[str]:
        axes = [own for own in headers if (_ELUTION.search if self.calibration is not None else _MASS.match)(own)]
        signals = [own for own in headers if own not in axes]
        if len(headers) == 2:
            return [*axes[:1], *(own for own in headers if own not in axes[:1])]
        signals = [own for own in signals if self.calibration is None and _DENSITY.search(own)]
        if not axes or len(signals) != 1:
            raise InputError(
                f"{what} has the columns {listing(map(repr, headers))}. Name the axis and the signal in `columns`."
            )
        return [axes[0], signals[0]]

    def _logs_of(self, axis: pd.Series, what: str) -> Floats:
        """Of masses in g/mol."""
        header, values = str(axis.name), axis.to_numpy()
        inside = re.sub(r"(?i)^(?:log|lg|ln)(?:10)? ?\(M[wm]? ?/ ?\(?([^()]+)\)?\)$", r"mass [\1]", header)
        unit = unit_in(re.sub(r"\bMW\b", "mass", inside), "g/mol")[0]
        is_log = bool(re.match(r"(?i)(slice )?(log|lg|ln)", header))
        if not _MASS.match(header) and (_ELUTION.search(header) or 9 < values[-1] < 300):
            raise InputError(
                f"{what}: {header!r} is no molar mass. Give the `calibration`, or name the mass in `columns`."
            )
        if values[0] <= 0 and not is_log:
            raise InputError(f"{what}: {header!r} must be positive, but reaches {values[0]:g}.")
        has_unit = bool(unit) and not _MASS.fullmatch(unit)
        factor = conversion(unit, "g/mol", f"{what}, column {header!r}").factor if has_unit else 1.0
        if is_log or (values[-1] < 9 and not has_unit):
            return values / (np.log(10) if header.lower().startswith("ln") else 1.0) + np.log10(factor)
        return np.log10(factor * values)
