"""The command line."""

import io
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

import polyopt as po
from polyopt.runtime.startup import load_libraries

BAD_INPUT = 2
FAILED_SOLVE = 3
INTERRUPTED = 130

# Each command imports what it needs when it runs, since the solvers take seconds to load.
Study = Annotated[Path, typer.Argument(help="The study's TOML file.", show_default=False)]


class Solver(StrEnum):
    IPOPT = "ipopt"


SolverOption = Annotated[
    Solver | None, typer.Option(case_sensitive=False, help="Let IPOPT take every step, on the whole problem at once.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result in that folder.")]

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"polyopt {po.__version__}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Parameter estimation and optimisation of polymer reactors."""
    if "--help" not in sys.argv:
        load_libraries()


@app.command()
def models(name: Annotated[str | None, typer.Argument(help="A model to describe.")] = None) -> None:
    """List the built-in models, or the variables and constants of one."""
    from polyopt.study import catalogue

    print(catalogue.list_models() if name is None else catalogue.describe_model(name))


@app.command()
def new(
    model: Annotated[str, typer.Argument(help="A name from `polyopt models`.")],
    folder: Annotated[Path, typer.Argument(help="Where to put it.")],
) -> None:
    """Start a study of a built-in model or reaction scheme, with sample data."""
    from polyopt.study import catalogue

    study = catalogue.new_study(model, folder)
    print(f"Wrote {study} and its synthetic data. Next: polyopt run {study} --out {folder / 'result'}")


@app.command()
def check(
    study: Study,
    equations: Annotated[
        bool, typer.Option("--equations", help="Also print the balances derived from a reaction scheme.")
    ] = False,
) -> None:
    """Read a study and its data, and say what was found. Nothing is solved."""
    from polyopt.study import commands

    print(commands.check(study, equations))


@app.command()
def run(
    study: Study,
    out: Annotated[
        Path | None,
        typer.Option(help="The folder for result.json and report.html; by default a new one, by the study."),
    ] = None,
    overwrite: Overwrite = False,
    tables: Annotated[str | None, typer.Option(metavar="csv|xlsx", help="Also write the tables in this form.")] = None,
    workers: Annotated[
        str | None,
        typer.Option(metavar="N|ADDRESS", help="Share a fit or search among N local Dask workers, or a scheduler's."),
    ] = None,
    checkpoint: Annotated[
        Path | None, typer.Option(help="Keep a fit's progress in this file, and resume from it.")
    ] = None,
    progress: Annotated[bool | None, typer.Option(help="Report on the solve; by default on a terminal only.")] = None,
    solver: SolverOption = None,
) -> None:
    """Run a study, and write its result and report."""
    from polyopt.study import commands

    cluster = int(workers) if workers and workers.lstrip("-").isdecimal() else workers
    how = {"progress": progress, "workers": cluster, "checkpoint": checkpoint}
    print(commands.run(study, out, overwrite, tables, how, by_ipopt=solver is not None))


@app.command()
def demo(
    out: Annotated[
        Path | None, typer.Option(help="The folder for result.json and report.html; by default a new polyopt-demo.")
    ] = None,
    overwrite: Overwrite = False,
    solver: SolverOption = None,
) -> None:
    """Fit the 13-zone LDPE reactor to six synthetic data sets, by errors in variables."""
    from polyopt.demo import run_demo

    print(run_demo(out, overwrite, solver=None if solver is None else po.Ipopt()))


def main() -> None:
    """Typer itself ends with INTERRUPTED at Ctrl-C, and with BAD_INPUT for a wrong argument."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name from a file may not fit the terminal's code page
    try:
        app()
    except po.PolyoptError as error:
        print(f"polyopt: {error}", file=sys.stderr)
        sys.exit(FAILED_SOLVE if isinstance(error, po.SolveError) else BAD_INPUT)
