import os
from pathlib import Path

import pytest
from hypothesis import settings

# The first example may have to wait for the compiler, so there is no deadline.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    path = Path(os.environ.get("MSLL_DATA", default)).resolve()
    if not path.is_dir():
        pytest.skip(f"the reference data are not at {path}; set MSLL_DATA")
    return path
