"""`po.sobol`: which constants an output's variance comes from, through SALib."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from polyopt.analysis.result import Analysis
from polyopt.arrays import Floats, finite_number, seed_number, whole_number
from polyopt.errors import InputError, SolveError, counted, listing
from polyopt.estimation.problem.unknowns import Parameter
from polyopt.estimation.solve.dispatch import team_of
from polyopt.process.process import Process, require_process
from polyopt.process.scenario import Conditions, known_for, read_conditions, require_settable
from polyopt.runtime.host import ignored_warnings
from polyopt.runtime.progress import Progress
from polyopt.simulation.boundary import solve_scenario
from polyopt.simulation.simulate import Request

TOLERANCE = 1e-8
FEWEST_ROWS = 8
_COLUMNS = {"first": "S1", "first_error": "S1_conf", "total": "ST", "total_error": "ST_conf"}
Scores = Mapping[str, Callable[[pd.DataFrame], float]]


class SobolIndices(Analysis):
    """The result of `po.sobol`.

    Attributes:
        indices: By output and name: the `first`-order and `total` index, each with the half-width of its 95 %
            interval. With several `times`, an output is named like `X at 60`.
        failures: The values at which a simulation failed, and a `note` on why. Its sample is left out whole.
        warnings: What to know before relying on the indices.

    Examples:
        In a product of two factors around zero, neither has an effect alone.

        >>> m = pyo.ConcreteModel()
        >>> m.c = pyo.Param(["a", "b"], initialize=1.0, mutable=True)
        >>> m.y = pyo.Expression(expr=m.c["a"] * m.c["b"])
        >>> found = po.sobol(po.Process(m), {"c": (-1, 1)}, ["y"], samples=64)
        >>> found.indices.loc[("y", "c[a]"), ["first", "total"]].abs().round().to_dict()
        {'first': 0.0, 'total': 1.0}
    """

    def __init__(self, indices: pd.DataFrame, failures: pd.DataFrame, used: int, samples: int) -> None:
        self.indices: pd.DataFrame = indices
        self.failures: pd.DataFrame = failures
        self._used = used
        self.warnings = []
        if len(failures):
            self.warnings.append(
                f"{counted(len(failures), 'simulation')} failed, which leaves out {samples - used} of the {samples} "
                "samples. The "
                "indices describe only the part of the ranges in which the model can be solved: see `failures`."
            )
        steady = indices["total"].isna().groupby("output", sort=False).all()
        if steady.any():
            self.warnings.append(f"Nothing changes {listing(steady.index[steady])}.")

    @cached_property
    def _headlines(self) -> list[str]:
        return [
            f"Sobol indices from {self._used:,} samples: the share of each output's variance that a constant causes "
            "alone (first), and with its interactions (total)."
        ]

    @cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"Sobol indices": self.indices}

    def plot(self) -> Any:
        """A Matplotlib figure with bars for each output."""
        return self._chart().figure()

    def _chart(self) -> Any:
        from polyopt.plots.analyses import sobol_chart

        return sobol_chart(self)


def sobol(
    process: Process,
    ranges: Mapping[str, tuple[float, float] | Parameter],
    outputs: Sequence[str],
    times: ArrayLike | None = None,
    conditions: Conditions | None = None,
    *,
    derived: Scores | None = None,
    samples: int = 256,
    seed: int = 0,
    workers: Any = None,
    progress: bool | None = None,
) -> SobolIndices:
    """Variance-based sensitivities of outputs to constants, inputs or initial values.

    Args:
        process: The model.
        ranges: By name, (lower, upper) in the model's units, to sample evenly; or a `Parameter` with both bounds, to
            sample in the logarithm if it has `log=True`.
        outputs: Vars and Expressions.
        times: Where to read them. The default is the end of the run.
        conditions: Whatever else the simulations need.
        derived: Numbers to study in place of the outputs, by name; each a function of the simulated table.
        samples: A power of two, from 8. Each takes two simulations, and one more for every name in `ranges`.
        seed: The same seed gives the same samples.
        workers: Share the work out with Dask, as for `po.fit`.
        progress: Whether to report on standard error. By default a long run does, on a terminal.

    Returns:
        A `SobolIndices`. SALib draws the samples and analyses them.

    Raises:
        InputError: If a name, a range or the number of samples is invalid.
        ModelError: If the model's equations do not determine its variables.
        SolveError: If failed simulations spoil all but a few samples.

    Examples:
        Twice the slope causes four times the variance.

        >>> m = pyo.ConcreteModel()
        >>> m.c = pyo.Param(["a", "b"], initialize=1.0, mutable=True)
        >>> m.y = pyo.Expression(expr=m.c["a"] + 2 * m.c["b"])
        >>> po.sobol(po.Process(m), {"c": (0, 1)}, ["y"], samples=64).indices["total"].round(1).tolist()
        [0.2, 0.8]
    """
    from SALib.analyze.sobol import analyze  # slow to import
    from SALib.sample.sobol import sample

    count, seed = whole_number(samples, "samples", least=FEWEST_ROWS, most=10_000_000), seed_number(seed)
    if count & (count - 1):
        raise InputError(f"samples must be a power of two, such as {1 << count.bit_length()}, but is {count}.")
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError("`ranges` must be a dict of (lower, upper) by name.")
    varied = require_process(process)._expand(
        {name: _range(name, given) for name, given in ranges.items()}, "ranges", sets=True
    )
    given = read_conditions(process, conditions, "conditions")
    for quantity in varied:
        require_settable(quantity, "ranges")
        if quantity in given:
            raise InputError(f"{quantity.name!r} is both in `ranges` and in `conditions`. Keep one.")
    names, (lower, upper, logs) = [q.name for q in varied], np.array(list(varied.values())).T
    space = {"num_vars": len(names), "names": names, "bounds": [[0.0, 1.0]] * len(names)}
    shares = sample(space, count, calc_second_order=False, seed=seed)
    factors = np.divide(upper, lower, out=np.ones(len(names)), where=logs > 0)
    points = np.where(logs > 0, lower * factors**shares, lower + shares * (upper - lower))
    if times is None and process._axes:
        times = [max(axis.last for axis in process._axes)]
    middle = {q.name: value for q, value in given.items()} | dict(zip(names, points[0].tolist(), strict=True))
    request, reporter = Request.read(process, times, middle, outputs), Progress(progress)
    labels = list(derived or ()) or [
        f"{name} at {time:g}" if len(request.index) > 1 else name for name in request.columns for time in request.index
    ]
    values, reasons = np.full((len(points), len(labels)), np.nan), {}
    context = (request, list(map(known_for, varied)), derived)
    with reporter.interruptible(), team_of(workers, [process]) as team:
        for i, outcome in enumerate(team.map(_simulated, context, points.tolist())):
            reporter.tick(f"simulation {i + 1} of {len(points)}")
            if isinstance(outcome, str):
                reasons[i] = outcome
            else:
                values[i] = outcome
    # SALib compares the simulations of one sample with each other, so they stand or fall together.
    by_sample = values.reshape(count, -1, len(labels))
    complete = by_sample[np.isfinite(by_sample).all(axis=(1, 2))]
    if len(complete) < FEWEST_ROWS:
        raise SolveError(
            f"{len(reasons)} of {len(points)} simulations failed, which leaves too few samples. Narrow the ranges. "
            f"The first: {next(iter(reasons.values()))}"
        )
    tables = {}
    for label, column in zip(labels, complete.reshape(-1, len(labels)).T, strict=True):
        tables[label] = pd.DataFrame(np.nan, pd.Index(names), list(_COLUMNS))
        if np.ptp(column) > 10 * TOLERANCE * np.abs(column).max():
            with ignored_warnings():
                found = analyze(space, (column - column.mean()) / column.std(), calc_second_order=False, seed=seed + 1)
            tables[label] = tables[label].assign(**{ours: found[theirs] for ours, theirs in _COLUMNS.items()})
    failures = pd.DataFrame(points[list(reasons)], columns=names).assign(note=list(reasons.values()))
    return SobolIndices(pd.concat(tables, names=["output", "name"]), failures, len(complete), count)


def _range(name: str, given: object) -> tuple[float, float, bool]:
    ends, log = ((given.lower, given.upper), given.log) if isinstance(given, Parameter) else (given, False)
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise InputError(f"ranges[{name!r}] must be (lower, upper), but is {given!r}.")
    lower, upper = (finite_number(end, f"Each end of ranges[{name!r}]") for end in ends)
    if lower >= upper or (log and lower <= 0):
        rise = "rise from above 0" if log else "rise"
        raise InputError(f"ranges[{name!r}] must {rise}, but runs from {lower:g} to {upper:g}.")
    return lower, upper, log


def _simulated(context: tuple[Request, list[Any], Scores | None], point: list[float]) -> Floats | str:
    """The outputs, or why there are none."""
    request, varied, derived = context
    wanted = {axis: np.unique(positions) for axis, positions in request.positions.items()}
    try:
        solution = solve_scenario(request.scenario.changed(dict(zip(varied, point, strict=True))), TOLERANCE, wanted)
    except SolveError as error:
        return str(error)
    table = request.table(solution)
    if derived:
        values = np.array([_score(name, function, table) for name, function in derived.items()])
    else:
        values = table.to_numpy().T.ravel()
    return values if np.isfinite(values).all() else "An output is NaN or infinite."


def _score(name: str, function: Callable[[pd.DataFrame], float], table: pd.DataFrame) -> float:
    try:
        return float(np.asarray(function(table), dtype=float).item())
    except (KeyError, AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"derived[{name!r}] must be a function that turns a table of {', '.join(table.columns)} into one number, "
            f"but failed with {error!r}."
        ) from error
