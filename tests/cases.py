"""Run a case as a user does, and read its result.json."""

import json
import subprocess
import sys

import pandas as pd

from tests.conftest import ROOT


def run(name, folder, *options):
    command = [sys.executable, ROOT / "cases" / f"{name}.py", "--out", folder, *map(str, options)]
    return subprocess.run(command, capture_output=True, text=True, cwd=folder, timeout=400)


def results(name, folder, *options):
    """The fits and tables of each section, by its title."""
    finished = run(name, folder, *options)
    assert (finished.returncode, finished.stderr) == (0, "")
    assert "<figure>" in (folder / "report.html").read_text(encoding="utf-8")
    result = json.loads((folder / "result.json").read_text())
    assert result["format"] == 1
    return {
        section["title"]: [frame(item) if item["kind"] == "table" else item for item in section["items"]]
        for section in result["sections"]
    }


def frame(table):
    return pd.DataFrame(table["rows"], columns=table["columns"]).set_index(table["columns"][0])
