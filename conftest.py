"""The examples in docstrings run in an empty folder, with `po`, `np`, `pd` and `pyo` imported."""

import pytest


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("POLYOPT_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def _examples(request):
    if isinstance(request.node, pytest.DoctestItem):
        import numpy
        import pandas
        import pyomo.environ

        import polyopt

        request.getfixturevalue("doctest_namespace").update(po=polyopt, np=numpy, pd=pandas, pyo=pyomo.environ)
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
