"""What every case shares: its command line, and where the data lie."""

import argparse
from pathlib import Path

import polyopt as po

DATA = Path(__file__).resolve().parents[1] / "data"


def open_report(description):
    """A report in the folder that --out names, titled with the first line of the case's description."""
    title, _, text = description.partition("\n\n")
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", required=True, help="the folder for result.json and report.html")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result there")
    arguments = parser.parse_args()
    try:
        report = po.Report(arguments.out, title.rstrip("."), overwrite=arguments.overwrite)
    except po.InputError as error:
        parser.error(str(error))
    report.add("About", text)
    return report
