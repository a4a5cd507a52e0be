"""Print pip constraints that hold each requirement of pyproject.toml at its floor, for `make test-oldest`."""

import re
import sys
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    for requirement in sum(project["optional-dependencies"].values(), project["dependencies"]):
        if floor := re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", requirement):
            print(f"{floor[1]}=={floor[2]}")
        elif requirement in project["dependencies"]:
            sys.exit(f"pyproject.toml: {requirement!r} has no floor. Add one, as in name>=1.2.")
