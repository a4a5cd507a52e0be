"""The command line."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import polyopt as po

BAD_INPUT = 2
FAILED_SOLVE = 3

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


@app.command()
def demo(
    out: Annotated[Path | None, typer.Option(help="Also write result.json and report.html to this folder.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result there.")] = False,
) -> None:
    """Fit the 13-zone LDPE reactor to six synthetic data sets, by errors in variables."""
    from polyopt.demo import fit_snapshots  # slow to import, and --help should not wait for it

    report = None if out is None else po.Report(out, "LDPE reactor: six synthetic data sets", overwrite=overwrite)
    print("Fitting the 13-zone LDPE reactor to six synthetic data sets.", flush=True)
    fit = fit_snapshots()
    print(fit.summary())
    # The table is long, so repeat what matters most where the reader ends up.
    print(f"\nThe kinetic constants, shared by all six sets (sum of squares {fit.sum_of_squares:.1f}, {fit.dof} dof):")
    print(
        fit.parameters.loc[list(fit.conditions())]
        .drop(columns="note")
        .rename_axis(None)
        .to_string(float_format="{:.6g}".format)
    )
    if report:
        report.add("Errors-in-variables fit", fit)
        print(f"\nWrote {report.write()}")


def main() -> None:
    try:
        app()
    except po.PolyoptError as error:
        print(f"polyopt: {error}", file=sys.stderr)
        sys.exit(FAILED_SOLVE if isinstance(error, po.SolveError) else BAD_INPUT)
