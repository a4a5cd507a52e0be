"""The manual's examples run, the public names exist, and imports run one way."""

import ast
import doctest
import re

import pytest

import polyopt as po
from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ENGINE = {"process", "solvers", "simulation", "collocation"}
MAY_IMPORT = {
    "process": set(),
    "solvers": set(),
    "simulation": {"process"},
    "collocation": ENGINE,
    "estimation": ENGINE,
    "optimization": ENGINE,
    "analysis": ENGINE | {"estimation", "optimization"},
    "tracking": ENGINE | {"estimation"},
    "models": {"process"},
}


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_examples(page, tmp_path, monkeypatch, capsys):
    """The blocks of a page run in turn. A `text` block right after one is what it prints."""
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, printed in re.findall(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", page.read_text(), re.DOTALL):
        exec(code, names)
        output, flags = capsys.readouterr().out, doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        assert not printed or doctest.OutputChecker().check_output(printed, output, flags), output
    assert names.keys() - {"__builtins__"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)[^)]*\)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_every_public_name_is_there_and_documented():
    manual = "".join(page.read_text() for page in PAGES)
    for module in (po, po.models):
        for name in module.__all__:
            assert getattr(module, name).__doc__
            assert name in manual


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_run_one_way(folder):
    for path in (ROOT / "polyopt" / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("polyopt."):
                assert node.module.split(".")[1] in {
                    folder,
                    "arrays",
                    "errors",
                    "figures",
                    "files",
                    *MAY_IMPORT[folder],
                }, path
