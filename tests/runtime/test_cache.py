"""What is kept between runs is used only for the same inputs, and only if it is whole."""

import os
import subprocess
import sys

import pytest

import polyopt as po
from polyopt.runtime import cache


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("POLYOPT_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_an_entry_serves_the_same_inputs_and_code_alone(folder, monkeypatch):
    assert [cache.remembered(key, lambda n=n: n) for n, key in enumerate([b"a", b"b", b"a"])] == [0, 1, 0]
    monkeypatch.setattr(cache, "_code", lambda: b"another release")
    assert cache.remembered(b"a", lambda: 3) == 3


def test_a_damaged_entry_is_made_again(folder):
    cache.remembered(b"a", lambda: 1.0)
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:-3] + b"\1\1.")
    assert [cache.remembered(b"a", lambda x=x: x) for x in (2.0, 3.0)] == [2.0, 2.0]


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="there are no permissions to set")
def test_a_shared_folder_and_a_blank_name_switch_it_off(folder, monkeypatch):
    folder.mkdir()
    folder.chmod(0o777)
    for name in (str(folder), ""):
        monkeypatch.setenv("POLYOPT_CACHE", name)
        assert [cache.remembered(b"a", lambda n=n: n) for n in (1, 2)] == [1, 2]
    assert not list(folder.iterdir())


def test_old_entries_go_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    folder.mkdir(0o700)
    (folder / "notes.txt").write_bytes(bytes(9000))
    for key in range(5):
        cache.remembered(bytes([key]), lambda: bytes(1000))
    assert sorted(path.suffix for path in folder.iterdir()) == [".compiled", ".compiled", ".txt"]


def test_a_plant_from_the_cache_is_the_plant_that_was_asked_for(folder):
    def outlet(diameter):
        plant = po.models.ldpe(po.models.ldpe_zones()[:1], diameter=diameter)
        return po.simulate(plant, [100], outputs=["T"]).iloc[0, 0]

    fresh, wider, again = outlet(0.06), outlet(0.07), outlet(0.06)
    assert again == fresh != wider
    assert len(list(folder.iterdir())) == 2


@pytest.mark.slow
def test_the_command_line_leaves_out_what_it_does_not_use_and_can_still_load_it():
    script = (
        "import sys; from polyopt.runtime.startup import load_libraries; load_libraries()\n"
        "assert 'pyomo.environ' in sys.modules and 'scipy.stats' not in sys.modules\n"
        "from pyomo.common.dependencies import scipy; print(scipy.stats.norm.cdf(0))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "0.5\n"
