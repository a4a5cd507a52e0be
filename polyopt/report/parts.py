"""What each kind of result says, on the page and in the terminal."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from polyopt.errors import InputError, counted
from polyopt.plots.chart import Chart
from polyopt.plots.loops import loop_chart
from polyopt.plots.simulations import simulation_chart
from polyopt.process.process import Process
from polyopt.process.scenario import Scenario
from polyopt.report.record import too_large
from polyopt.report.tables import Shown, explained, held_fixed, shown
from polyopt.result import Result, in_unit, with_unit
from polyopt.rounding import number

if TYPE_CHECKING:
    from polyopt.analysis.result import Analysis
    from polyopt.control.closed_loop import ClosedLoop
    from polyopt.estimation.results.result import Fit
    from polyopt.optimization.result import Recipe
    from polyopt.tracking.track import Track

Picture = tuple[str, Callable[[], Chart | str | None]]  # a caption, and what makes a chart or an image's URI
_ROUTINE = ("The second-order check confirms", "Discretisation", "Replayed", "95 % intervals", "On replay")


@dataclass
class Part:
    """What one item shows.

    Attributes:
        facts: Sentences on how a result was found. The terminal leaves out those on checks that warn if they fail.
        pictures: It is called only once the numbers have been written.
    """

    verdict: str = ""
    warnings: list[str] = field(default_factory=list)
    facts: list[str] = field(default_factory=list)
    paragraphs: list[str] = field(default_factory=list)
    tables: list[Shown] = field(default_factory=list)
    pictures: Callable[[], Iterable[Picture]] | None = None

    @property
    def main_facts(self) -> list[str]:
        return [fact for fact in self.facts if not fact.startswith(_ROUTINE)]


@dataclass
class Simulation(Result):
    """A study's simulation, which is stored as its table."""

    kind = "simulation"
    process: Process
    scenario: Scenario
    table: pd.DataFrame


def fit_part(fit: Fit) -> Part:
    def pictures() -> Iterable[Picture]:
        from polyopt.plots.fits import FitPlots

        return FitPlots(fit).available.values()

    parameters = explained(fit.parameters, fit._meanings)
    groups = {"Parameters": parameters}
    if len(parameters) > 12 and (is_shared := parameters.index.isin(fit._spread.names)).any() and not is_shared.all():
        groups = {"Shared parameters": parameters[is_shared], "Local parameters": parameters[~is_shared]}
    tables = [shown(own, f"{name}, with 95 % intervals", is_main=True) for name, own in groups.items() if len(own)]
    findings = {
        "Estimated noise": fit.noise.dropna(axis=1, how="all"),
        "Faulty sensors": fit.faulty_sensors,
        "Suspect values": fit.suspects.dropna(axis=1, how="all"),
        "Distinct optima": fit.optima if len(fit.optima) > 1 else (),
    }
    tables += [shown(table, caption, most=10) for caption, table in findings.items() if len(table)]
    tables += _if_live(lambda: _held_in_fit(fit))
    tables.append(shown(fit.residual_tests, "Tests of the residuals, as p-values", most=0, digits=2))
    if len(fit.reconciled):
        inputs = explained(fit.reconciled.dropna(axis=1, how="all"), fit._meanings, fit.reconciled["name"])
        tables.append(shown(inputs.drop(columns="meaning"), "Reconciled inputs", most=0))
    return Part(fit._verdict(), fit.warnings, fit._headlines, tables=tables, pictures=pictures)


def _held_in_fit(fit: Fit) -> list[Shown]:
    runs = zip(fit._problem.runs, fit._problem.decisions, strict=True)
    return held_fixed((run.process, run.scenarios, decisions.numbers) for run, decisions in runs)


def _if_live(make: Callable[[], list[Shown]]) -> list[Shown]:
    """A result that was loaded without its model lacks these. The page says so in place of its figures."""
    try:
        return make()
    except InputError:
        return []


def recipe_part(recipe: Recipe) -> Part:
    def pictures() -> Iterable[Picture]:
        from polyopt.plots.recipes import recipe_chart

        return [("The policy and its effects, on replay", partial(recipe_chart, recipe))]

    def held() -> list[Shown]:
        free = {knob.quantity for knob in recipe._problem.knobs}
        return held_fixed([(recipe._problem.process, [recipe._block.solution.scenario], free)])

    meanings, policy, limits = recipe._meanings, recipe._shown_policy(), recipe._shown_constraints()
    policy = explained(policy, meanings) if policy.index.name == "control" else _with_units(policy, meanings)
    limits = explained(limits, meanings, limits["name"])
    active, limits = limits["active"], limits.drop(columns=["active", "violation"])
    tables = [shown(policy, "Policy", is_main=True)]
    if active.any():
        tables.append(shown(limits[active].reset_index(drop=True), "Active constraints", is_main=True))
    if not active.all():
        others = limits[~active].drop(columns="shadow_price").reset_index(drop=True)
        tables.append(shown(others, "Other constraints", most=0))
    if len(recipe.starts) > 1:
        searched = {"Distinct optima": recipe.optima, "Starts": recipe.starts}
        tables += [shown(table, caption, most=10, is_main=True) for caption, table in searched.items()]
    verdict = "An optimal policy was found, " + (
        f"but it needs care. {_read(recipe.warnings)}" if recipe.warnings else "and a separate simulation confirms it."
    )
    return Part(verdict, recipe.warnings, recipe._headlines, tables=tables + _if_live(held), pictures=pictures)


def track_part(track: Track, plotted: bool) -> Part:
    def pictures() -> Iterable[Picture]:
        from polyopt.plots.tracks import ensemble_chart, innovations_chart, track_chart

        yield "The estimates, as they were known at each time", partial(track_chart, track, names)
        yield "Innovations: each measured value, minus what was predicted for it", partial(innovations_chart, track)
        if track.ensemble is not None:
            yield "The members of the ensemble", partial(ensemble_chart, track)

    names = [name for name in dict.fromkeys([*track._meanings, *track.mean]) if name in track.mean]
    steps, noted = track.steps, track.steps[track.steps["note"] != ""]
    warnings = list(track.warnings)
    if failed := int(steps["failed"].sum()):
        warnings.insert(0, f"{failed} of {counted(len(steps), 'step')} failed. The model's prediction stands there.")
    meanings = {name: (unit, "") for name, unit in track.units.items()} | track._meanings
    last = pd.DataFrame({"mean": track.mean.iloc[-1], "std": track.std.iloc[-1]}).loc[names].rename_axis("name")
    caption = f"The last estimate, at {_moment(track.mean, meanings)}"
    tables = [shown(explained(last.dropna(axis=1, how="all"), meanings), caption, is_main=True)]
    if len(noted):
        tables.append(shown(noted, "Steps with a note", most=0))
    facts = [f"{track._effort}, with a median of {number(steps['seconds'].median(), 2)} s for each."]
    if not track._source and "ensemble" in too_large(track):
        facts.append("The ensemble is too large for result.json. To store it, give `ensemble_at` fewer times.")
    verdict = f"The estimates need care. {_read(warnings)}" if warnings else "No step failed, and none gave a warning."
    verdict = f"The tracker reached the end of the record. {verdict}"
    return Part(verdict, warnings, facts, tables=tables, pictures=pictures if plotted else None)


def loop_part(run: ClosedLoop, plotted: bool) -> Part:
    tables, meanings = [], run._meanings
    loops = {}
    for column, name in run._measured.items():
        errors = ((run.plant if name in run.plant else run.known)[name] - run.setpoints[column]).dropna()
        if len(errors):
            sizes = errors.iloc[-1], errors.pow(2).mean() ** 0.5, errors.abs().max()
            loops[column] = [run.setpoints[column].iloc[-1], *(float(f"{size:.3g}") for size in sizes)]
    if loops:
        columns = ["last set point", "last error", "rms error", "largest error"]
        table = pd.DataFrame.from_dict(loops, "index", columns=columns).rename_axis("name")
        tables.append(
            shown(explained(table, meanings, map(run._measured.__getitem__, loops)), "The plant minus its set points")
        )
    if len(run.inputs.columns):
        tables.append(shown(explained(_extremes(run.inputs), meanings), "Inputs"))
    tables.append(shown(_with_units(run.plant, meanings), "The plant", most=0))
    verdict = f"The loop ran to {_moment(run.plant, meanings)}. "
    verdict += _read(run.warnings) if run.warnings else "No controller failed."
    facts = [
        f"{counted(len(run.steps), 'step')}, with a median of {number(run.steps['seconds'].median(), 2)} s for each."
    ]
    pictures = [("The plant and its inputs", partial(loop_chart, run))] if plotted else []
    return Part(verdict, run.warnings, facts, tables=tables, pictures=lambda: pictures)


def simulation_part(run: Simulation) -> Part:
    process, table = run.process, run.table
    meanings = process._meanings([*table, table.index.name])
    if process._axes and len(table) > 1:
        verdict = f"The simulation ran to {_moment(table.sort_index(), meanings)}."
        # What the model derives, such as conversion, comes before its states, and what never changes comes last.
        order = sorted(table, key=lambda name: (table[name].nunique() < 2, bool(process._matches(name)[0].derivative)))
        table, outputs = table[order], explained(_extremes(table[order].sort_index()), meanings)
        tables = [shown(outputs, "Outputs, at the times asked for", is_main=True)]
        tables.append(shown(_with_units(table, meanings), "Every value", most=0))
    else:
        verdict = "The model was solved" + (f" at {_moment(table, meanings)}." if process._axes else ".")
        values = table.iloc[0].rename("value").rename_axis("name").to_frame()
        tables = [shown(explained(values, meanings), "Outputs", is_main=True)]
    tables += held_fixed([(process, [run.scenario], ())])
    return Part(verdict, tables=tables, pictures=lambda: [("", partial(simulation_chart, process, table))])


def analysis_part(analysis: Analysis) -> Part:
    meanings = getattr(getattr(analysis, "_fit", None), "_meanings", {})
    tables = [
        shown(explained(table, meanings) if table.index.name == "name" else table, caption)
        for caption, table in analysis._tables.items()
    ]
    return Part("", analysis.warnings, analysis._headlines, tables=tables, pictures=lambda: [("", analysis._chart)])


def _read(warnings: list[str]) -> str:
    return f"Read the {'warning' if len(warnings) == 1 else 'warnings'}."


def _extremes(table: pd.DataFrame) -> pd.DataFrame:
    columns = {"first": table.iloc[0], "last": table.iloc[-1], "lowest": table.min(), "highest": table.max()}
    return pd.DataFrame(columns).rename_axis("name")


def _unit(name: Any, meanings: Mapping[str, Any]) -> str:
    return meanings.get(name, ("",))[0]


def _moment(table: pd.DataFrame, meanings: Mapping[str, Any]) -> str:
    return f"{table.index.name or 'time'} = {in_unit(number(table.index[-1], 6), _unit(table.index.name, meanings))}"


def _with_units(table: pd.DataFrame, meanings: Mapping[str, Any]) -> pd.DataFrame:
    def labelled(name: Any) -> Any:
        return name and with_unit(name, _unit(name, meanings))

    return table.rename(columns=labelled).rename_axis(labelled(table.index.name))
