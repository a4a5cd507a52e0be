"""The result of an optimisation."""

from __future__ import annotations

import os
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from polyopt.errors import InputError, SolveError, counted
from polyopt.optimization.block import ScenarioBlock
from polyopt.optimization.curvature import Shape
from polyopt.optimization.export import export_recipe
from polyopt.optimization.multistart import Survey
from polyopt.optimization.problem import RecipeProblem
from polyopt.optimization.replay import Replay
from polyopt.optimization.search import Found
from polyopt.optimization.tables import constraint_table, policy_table
from polyopt.process.graph import Role
from polyopt.result import Result, about_starts, in_unit, notebook_html
from polyopt.rounding import number
from polyopt.runtime.deadline import CUT_SHORT
from polyopt.runtime.files import write_texts
from polyopt.simulation.checks import about_unmet, unmet, unresolved
from polyopt.simulation.simulate import default_table

_CONFIRMED = {
    Shape.PINNED: "It is a strict local optimum: the active constraints leave no freedom.",
    Shape.STRICT: "It is a strict local optimum: the second-order conditions hold.",
    Shape.AT_SWITCH: "It lies where the sequence of the model's switches or events would change. Nothing better was "
    "found just beyond, but a start with another sequence may do better.",
    Shape.FLAT: "The second-order conditions hold, but some moves hardly change the objective: other policies do "
    "about as well.",
}
_DOUBTS = {
    Shape.SADDLE: "The policy is a stationary point but no optimum: a move nearby does better, yet solving again from "
    "there settled on no optimum. Bound the controls, or start elsewhere.",
    Shape.UNKNOWN: "The second-order conditions could not be checked, so the policy may be a stationary point that is "
    "no optimum. Compare the results of other starts.",
}


class Recipe(Result):
    """An optimal policy, confirmed on the adaptive integrator. `po.optimize` makes it.

    Values are in the model's units. `conditions()` gives the policy ready for `po.simulate`. A recipe can be pickled.

    Attributes:
        objective: At the optimum, with any move penalties counted against it.
        gap: The objective on replay, minus `objective`.
        duration: The length of the run; None for an algebraic model.
        policy: The controls, by time. A stepped value holds from its row to the next; the last row marks the end.
        constraints: A row for each side of each constraint and bound: its worst `value` on replay (over all
            scenarios), its relative `violation`, whether it is `active`, and its `shadow_price`, the change
            in the objective for each unit by which the bound rises.
        statistics: The size of the problem, IPOPT's iterations and the seconds taken.
        warnings: What to know before relying on the policy.

    Examples:
        >>> model, rest = po.models.transfer_function(1), {"u": 1, "x[1]": 1}  # at rest, y = gain
        >>> goal = {"maximize": po.Term("y", weight=3), "constraints": {"y": (None, 2)}}
        >>> best = po.optimize(model, {"gain": po.Control(1)}, conditions=rest, **goal)
        >>> best.constraints[["name", "value", "shadow_price"]].round(3).values.tolist()
        [['y', 2.0, 3.0]]
        >>> best.holds(pd.DataFrame({"u": [0.9, 1.1]}))["y"].tolist()
        [True, False]
    """

    kind = "recipe"
    _found: Found
    _tolerance: float
    _block: ScenarioBlock
    _problem: RecipeProblem
    _survey = Survey()  # earlier files have none

    def __init__(self, found: Found, tolerance: float, seconds: float, survey: Survey) -> None:
        self._survey = survey
        self._found = found
        self._tolerance = tolerance
        self._block = block = found.blocks[0]
        self._problem = problem = block.problem
        self.objective: float = problem.sense * block.objective
        self.gap: float = problem.sense * (found.replays[0].total(problem.objective) + block.penalties) - self.objective
        self.policy: pd.DataFrame = policy_table(block)
        self.duration: float | None = float(np.ptp(self.policy.index)) if block.grids else None
        self.constraints: pd.DataFrame = constraint_table(found.blocks, found.prices, found.replays)
        self.statistics: dict[str, float] = {
            "decisions": sum(int((knob.lower < knob.upper).sum()) for knob in problem.knobs),
            "scenarios": len(found.replays) - 1,
            "scenarios_in_the_program": len(found.blocks) - 1,
            "variables": sum(b.equations.rows for b in found.blocks) + len(block.slots),
            "elements": sum(grid.elements for grid in block.grids.values()),
            "iterations": found.iterations,
            "seconds": seconds,
        }
        self.warnings: list[str] = [
            f"On replay the policy misses the constraint on {row.name} by {row.violation:.2g} of its bound. Allow "
            "refinement."
            for row in self.constraints.itertuples()
            if row.violation > tolerance
        ]
        if not abs(self.gap) <= tolerance * found.objective_scale:
            self.warnings.append(
                f"On replay the objective is {self.objective + self.gap:.6g}, not {self.objective:.6g}. The mesh is "
                "too coarse, or the process is too unstable to run without feedback."
            )
        replay = found.replays[0]
        self.warnings += about_unmet(unmet(replay.solution, replay.positions, are_imposed=True), "The recipe")
        self.warnings += unresolved(
            replay.solution, {axis: own[[len(own) // 2, -1]] for axis, own in replay.positions.items()}
        )
        if found.shape in _DOUBTS:
            self.warnings.append(_DOUBTS[found.shape])
        if survey.is_cut_short:
            self.warnings.insert(0, CUT_SHORT)

    def __repr__(self) -> str:
        return f"Recipe(objective={self.objective:.6g}, controls: {', '.join(self.policy.columns)})"

    @cached_property
    def trajectory(self) -> pd.DataFrame:
        """Every variable on replay, as `po.simulate` gives them."""
        replay = self._found.replays[0]
        times = [grid.split(4).edges for grid in self._block.grids.values()]
        return default_table(
            self._problem.process, replay.solution, np.unique(np.concatenate(times)) if times else None
        )

    @cached_property
    def optima(self) -> pd.DataFrame:
        """The distinct optima that `search` found, best first; empty without one.

        Each has the number of `starts` that reached it, its `objective`, what that is `worse_by`, whether it
        `is_optimum` by the second-order conditions and on replay, and each control's mean over its stages.
        """
        return self._survey.optima.copy()

    @cached_property
    def starts(self) -> pd.DataFrame:
        """The starts of `search`, the given one first; empty without one.

        Each has the `optimum` that it reached and its `objective`, and each control's mean at the start. One that
        failed has the optimum 0, and the reason as its `note`.
        """
        return self._survey.starts.copy()

    @cached_property
    def _conditions(self) -> dict[str, Any]:
        settings = self._block.solution.scenario.chosen
        return {quantity.name: value for quantity, value in settings.items() if quantity.role is not Role.POSITION}

    def holds(self, scenarios: pd.DataFrame) -> pd.DataFrame:
        """Whether the policy meets each constraint in each scenario.

        Args:
            scenarios: A row of constants for each, as `fit.sample` gives.

        Returns:
            Scenarios by constraints. A scenario that cannot be run meets none.

        Raises:
            InputError: If a column is a control, or is no constant, input or initial value.
        """
        block, limits = self._block, self._problem.limits
        rows = []
        for changes in self._problem.read_scenarios(scenarios):
            try:
                replay = Replay(block.solution.scenario.changed(changes), block.grids, block.solution.scalars)
                rows.append([max(replay.violations(limit)) <= self._tolerance for limit in limits])
            except SolveError:
                rows.append([False] * len(limits))
        names = [f"{limit.name} along the run" if limit.path else limit.name for limit in limits]
        return pd.DataFrame(rows, index=scenarios.index, columns=names, dtype=bool)

    @cached_property
    def _headlines(self) -> list[str]:
        statistics = self.statistics
        lines = [
            self._goal(),
            f"Converged in {counted(statistics['iterations'], 'iteration')} on "
            f"{counted(statistics['variables'], 'variable')}, by IPOPT.",
            f"On replay the objective differs by {self.gap:.1g}, and the largest relative violation is "
            f"{np.max(self.constraints['violation'].to_numpy(), initial=0.0):.1g}.",
        ]
        if self._found.shape in _CONFIRMED:
            lines.append(_CONFIRMED[self._found.shape])
        if escapes := self._found.escapes:
            lines.append(f"The search left {counted(escapes, 'stationary point')} for a better one.")
        if len(self.starts) > 1:
            counts = self.optima["starts"].tolist()
            more = " More starts may find a better one." if counts[0] == 1 else ""
            lines.append(about_starts(counts, len(self.starts) - sum(counts)) + more)
        if statistics["scenarios"]:
            lines.append(
                f"The constraints hold in the nominal case and in {counted(statistics['scenarios'], 'scenario')}."
            )
        return lines

    def _goal(self) -> str:
        """The objective is named if it is one plain quantity."""
        problem, value = self._problem, number(self.objective, 6)
        for term in problem.objective if len(problem.objective) == 1 and not self._block.penalties else ():
            if term.weight == problem.sense and term.target is None and not (term.integral or term.quantity.is_hidden):
                value = f"{problem.process._label(term.quantity)} = {in_unit(value, term.quantity.unit)}"
        text = f"{'Minimum' if problem.sense > 0 else 'Maximum'} {value}"
        if self.duration and len(self._block.grids) == 1:
            text += f", over a run of {in_unit(number(self.duration, 6), next(iter(self._block.grids)).position.unit)}"
        return text + "."

    @cached_property
    def _meanings(self) -> dict[str, tuple[str, str]]:
        """Unit and meaning of the names in `policy` and `constraints`."""
        time = self.policy.index.name
        found = self._problem.process._meanings([time, *self.policy, *self.constraints["name"]])
        return ({"duration": (found[time][0], "Length of the run")} if time in found else {}) | found

    def _at_bounds(self, name: str, values: pd.Series) -> pd.Series:
        """A control's values, but for the solver's last gap to an active bound, by which a closed valve reads 4e-9."""
        own = self.constraints.query("kind == 'control'")
        own = own[own["name"] == name]
        gap = max(1e-6 * self.policy[name].abs().max(), 1e-8 * np.max(own["bound"].abs().to_numpy(), initial=0.0))
        for bound in own.loc[own["active"], "bound"]:
            values = values.mask((values - bound).abs() <= gap, bound)
        return values

    def _shown_policy(self) -> pd.DataFrame:
        """Settings that hold throughout read better one to a row."""
        policy = pd.DataFrame(
            {name: self._at_bounds(name, own) for name, own in self.policy.items()}, self.policy.index
        )
        if (self.policy.nunique() > 1).any():
            return policy
        return policy.iloc[0].rename("value").rename_axis("control").to_frame()

    def _shown_constraints(self) -> pd.DataFrame:
        table = self.constraints.copy()
        for name in self.policy:
            own = (table["name"] == name) & (table["kind"] == "control")
            if own.any():
                table.loc[own, "value"] = self._at_bounds(name, table.loc[own, "value"])
        return table

    def summary(self) -> str:
        """The verdict, the policy, the active constraints and what a search found, as text."""
        parts = ["\n".join(self._headlines), *(f"Warning: {warning}" for warning in self.warnings)]
        parts.append(self._shown_policy().to_string(float_format="{:.6g}".format, max_rows=40))
        active = self._shown_constraints()[self.constraints["active"]].drop(columns=["active", "violation"])
        if len(active):
            parts.append("Active constraints:\n" + active.to_string(index=False, float_format="{:.6g}".format))
        if len(self.starts) > 1:
            for title, table in (("Distinct optima", self.optima), ("Starts", self.starts.drop(columns="note"))):
                parts.append(
                    f"{title}:\n" + table.to_string(float_format="{:.6g}".format, max_rows=20, na_rep="failed")
                )
        return "\n\n".join(parts)

    def plot(self) -> Any:
        """A Matplotlib figure of the policy on replay, with limits (red) and targets (crosses, or dotted).

        Raises:
            InputError: If nothing in the recipe changes along a ContinuousSet.
        """
        from polyopt.plots.recipes import recipe_chart

        chart = recipe_chart(self)
        if chart is None:
            raise InputError("Nothing in this recipe changes along a ContinuousSet. See `policy` for its values.")
        return chart.figure()

    def _repr_html_(self) -> str:
        return notebook_html(self._headlines, self.warnings, [self._shown_policy()])

    def save_policy(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write `policy` as CSV.

        Args:
            path: The file.
            overwrite: Whether to replace an existing file.

        Raises:
            InputError: If the file exists without `overwrite`, or cannot be written.
        """
        write_texts({path: self.policy.to_csv(index=self.duration is not None, lineterminator="\n")}, overwrite)

    def to_pyomo(self) -> Any:
        """The optimisation as a plain Pyomo model, discretised by pyomo.dae and loaded with the solution.

        `scenario[0]` is the nominal run, and holds the controls; further blocks are the scenarios that bind.
        """
        return export_recipe(self._found.blocks)
