import os
from pathlib import Path

import pytest
from hypothesis import settings

ROOT = Path(__file__).parents[1]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def benchmark_data():
    """Public benchmark files, which the project may not redistribute (see docs/validation.md)."""
    folder = Path(os.environ.get("POLYOPT_BENCHMARK_DATA", ROOT.parent / "shared" / "data" / "benchmarks"))
    if not folder.is_dir():
        pytest.skip("the public benchmark files are absent: set POLYOPT_BENCHMARK_DATA to their folder")
    return folder
