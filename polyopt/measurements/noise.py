"""Turn the user's sigmas and covariance matrix into a standard deviation for each reading."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from polyopt.arrays import Floats, Indices, finite_number, positive_number
from polyopt.errors import InputError, suggest
from polyopt.measurements.sigma import Sigma, UnknownSigma
from polyopt.measurements.table import Table
from polyopt.process.graph import Quantity
from polyopt.process.process import Process

# Noise-free data leave only rounding error, so the noise counts as at least this share of the data.
NOISE_FLOOR = 1e-7
FORMS = ("constant", "relative", "log", "power")


@dataclass(frozen=True)
class Estimated:
    """Readings that share one unknown sigma."""

    group: str
    form: str  # one of FORMS, or "correlated"
    correlation_time: float | str | None = None
    correlation_length: float | None = None


def require_mapping(sigma: object, context: str) -> Mapping[str, Any]:
    if sigma is not None and not isinstance(sigma, Mapping | pd.Series):
        raise InputError(f"{context} must be a dict of standard deviations by name, but is {sigma!r}.")
    return {} if sigma is None else dict(sigma.items())


def sigma_columns(sigmas: Iterable[Mapping[str, Any]]) -> set[str]:
    """The columns that hold standard deviations."""
    return {spec for sigma in sigmas for spec in sigma.values() if isinstance(spec, str)}


class Noise:
    """The measurement errors of one experiment. Later mappings in `sigmas` override earlier ones."""

    def __init__(
        self,
        process: Process,
        table: Table,
        sigmas: Iterable[Mapping[str, Any]],
        covariance: object,
        experiment: str = "",
    ) -> None:
        self._table = table
        self._specs: dict[Quantity, Any] = {}
        for own, sigma in enumerate(sigmas):
            specs = {name: _read_spec(name, spec, experiment, bool(own)) for name, spec in sigma.items()}
            self._specs.update(process._expand(specs, f"{table.context}: sigma"))
        self._places: dict[Quantity, int] = {}
        self._covariance = np.empty((0, 0))
        if isinstance(covariance, str) and covariance == "unknown":
            for column in table.measured:
                self._specs = dict.fromkeys(column.members, Estimated(column.name, "correlated")) | self._specs
        elif covariance is not None:
            self._read_covariance(process, covariance)

    def _read_covariance(self, process: Process, covariance: object) -> None:
        context = f"{self._table.context}: error_covariance"
        if not isinstance(covariance, pd.DataFrame) or sorted(map(str, covariance.index)) != sorted(
            map(str, covariance.columns)
        ):
            raise InputError(f"{context} must be 'unknown', or a DataFrame with the same names on both axes.")
        self._covariance = matrix = (
            covariance.loc[covariance.columns].apply(pd.to_numeric, errors="coerce").to_numpy(float)
        )
        if not (
            np.isfinite(matrix).all()
            and np.allclose(matrix, matrix.T, rtol=1e-9, atol=0)
            and np.linalg.eigvalsh(matrix)[0] > 0
        ):
            raise InputError(f"{context} must be symmetric and positive definite. Check its entries.")
        for place, name in enumerate(covariance.columns):
            for quantity in process._find(name, context):
                if quantity in self._specs:
                    raise InputError(f"{context}: {name!r} has a sigma too. Give its error in one place.")
                self._places[quantity] = place
                self._specs[quantity] = float(np.sqrt(matrix[place, place]))

    def __contains__(self, quantity: Quantity) -> bool:
        return quantity in self._specs

    @property
    def quantities(self) -> list[Quantity]:
        return list(self._specs)

    def spec(self, quantity: Quantity) -> Any:
        return self._specs.get(quantity)

    def is_log(self, quantity: Quantity) -> bool:
        spec = self._specs.get(quantity)
        return (isinstance(spec, Sigma) and spec.log is not None) or getattr(spec, "form", None) == "log"

    def of(self, quantity: Quantity, values: Floats, rows: Indices | None, is_input: bool) -> Floats:
        """The standard deviation of each value; `rows` is None for a condition. NaN marks an exact input."""
        spec, table = self._specs[quantity], self._table

        def refuse(bad: Any, problem: str) -> None:
            for i in np.flatnonzero(bad)[:1]:
                place = f"{table.context}, {quantity.name!r}" if rows is None else table.cell(rows[i], quantity.name)
                raise InputError(f"{place}: {problem}")

        if isinstance(spec, Estimated):
            if is_input:
                raise InputError(
                    f"{table.context}: {quantity.name!r} is an input, and the data cannot tell its error from those "
                    "of the outputs. Give its sigma as a number."
                )
            spec = {"log": Sigma(log=1.0), "constant": 1.0, "correlated": 1.0}.get(spec.form, Sigma(relative=1.0))
            if isinstance(spec, Sigma):
                refuse(
                    values == 0, "the value is 0, so only a constant sigma can weigh it. Blank it, or use that form."
                )
        if isinstance(spec, numbers.Real):
            return np.full(len(values), float(spec))
        if isinstance(spec, Sigma):
            if spec.log is not None:
                sigma = np.where(values == 0, 0.0, spec.log)
                refuse(values < 0, "a logarithmic sigma needs a positive value. Use an absolute sigma.")
            elif spec.of_prediction and not is_input:  # until there is one, no value may outweigh the rest
                sigma = spec._of(
                    np.maximum(np.abs(values), 0.1 * np.median(np.abs(values[values != 0])) if values.any() else 0.0)
                )
            else:
                sigma = spec._of(values)
            if is_input:
                return np.where(sigma > 0, sigma, np.nan)  # a stream that is off has no relative error
            refuse(
                sigma == 0, "the value is 0, so a relative or logarithmic sigma cannot weigh it. Give an absolute part."
            )
            return sigma
        if rows is None:
            raise InputError(f"{table.context}: {quantity.name!r} is not a column, so its sigma must be one number.")
        sigma = self._by_row(quantity, spec)[rows]
        cure = " Leave the sigma blank where the input is exact." if is_input else ""
        refuse(sigma <= 0, f"its sigma must be positive.{cure}")
        refuse(np.isnan(sigma) & (not is_input), "its sigma is blank. Fill it in, or blank the value too.")
        return sigma

    def typical(self, quantity: Quantity) -> float:
        """A sigma that is a number, or the median of one by row; NaN if the table has no such rows."""
        spec = self._specs[quantity]
        if isinstance(spec, numbers.Real):
            return float(spec)
        is_there = spec in self._table.frame.columns if isinstance(spec, str) else len(spec) == len(self._table.labels)
        return float(pd.Series(self._by_row(quantity, spec)).median()) if is_there else np.nan

    def _by_row(self, quantity: Quantity, spec: Any) -> Floats:
        table = self._table
        if isinstance(spec, str):
            if spec not in table.frame.columns:
                raise InputError(f"{table.context} has no column {spec!r}, which sigma[{quantity.name!r}] names.")
            return table.numbers(spec)
        if isinstance(spec, pd.Series) and spec.index.is_unique and table.labels.isin(spec.index).all():
            spec = spec.loc[table.labels]
        sigma = np.asarray(spec, dtype=float)
        if sigma.shape != (len(table.labels),) or np.isinf(sigma).any():
            raise InputError(
                f"{table.context}: sigma[{quantity.name!r}] needs a finite value for each of the {len(table.labels)} "
                "rows."
            )
        return sigma

    def correlated(self, quantity: Quantity) -> bool:
        return quantity in self._places

    def cholesky(self, quantities: list[Quantity]) -> Floats:
        """The factor of the covariance of the readings that one row has."""
        places = [self._places[quantity] for quantity in quantities]
        return np.linalg.cholesky(self._covariance[np.ix_(places, places)]).astype(float)


def _read_spec(name: str, spec: object, experiment: str, is_own: bool) -> object:
    if not isinstance(spec, UnknownSigma):
        check_sigma(spec, f"sigma[{name!r}]", is_in_time=True)
        return spec
    if spec.form not in FORMS:
        raise InputError(f"sigma[{name!r}]: there is no form {spec.form!r}. {suggest(spec.form, FORMS)}")
    group, what = f"{name}[{experiment}]" if spec.local or is_own else name, f"sigma[{name!r}]"
    return Estimated(group, spec.form, _checked_time(spec, what), spec.correlation_length)


def _checked_time(spec: Sigma | UnknownSigma, what: str) -> float | str | None:
    time, length = spec.correlation_time, spec.correlation_length
    if length is not None and (finite_number(length, f"{what}: correlation_length") < 0 or (length and time)):
        raise InputError(f"{what}: correlation_length must not be negative, nor stand beside a correlation_time.")
    return (
        time
        if time is None or time == "unknown"
        else positive_number(time, f"{what}: correlation_time, if it is not 'unknown',")
    )


def check_sigma(spec: object, what: str, is_in_time: bool = False) -> None:
    """Only a task that `is_in_time` can use errors that are correlated in time."""
    if isinstance(spec, Sigma):
        if _checked_time(spec, what) is not None and not is_in_time:
            raise InputError(f"{what}: only a fit takes a correlation_time. Leave it out, or make the drift a state.")
        if spec.correlation_length and not is_in_time:
            raise InputError(f"{what}: only a fit takes a correlation_length. Leave it out, and thin the trace.")
        if spec.of_prediction and not spec.relative:
            raise InputError(f"{what}: `of_prediction` needs a `relative` part. Give one, or leave it out.")
        parts = [part for part in (spec.absolute, spec.relative, spec.log) if part is not None]
        if not parts or (spec.log is not None and len(parts) > 1):
            raise InputError(f"{what}: a Sigma takes `absolute`, `relative` or both, or else `log` alone.")
        values = [finite_number(part, what) for part in parts]
        if min(values) < 0 or max(values) == 0:
            raise InputError(f"{what} must be positive, but is {spec}.")
    elif isinstance(spec, numbers.Real):
        if finite_number(spec, what) <= 0:
            raise InputError(f"{what} must be positive, but is {spec}. For an exact input, give no sigma.")
    elif not isinstance(spec, str):
        try:
            dimensions = np.asarray(spec, dtype=float).ndim
        except (TypeError, ValueError):
            dimensions = 0
        if dimensions != 1:
            raise InputError(f"{what} must be a number, a po.Sigma, a column's name or a value for each row.")
