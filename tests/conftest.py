import os
import shutil
from pathlib import Path

import pytest

if "PYTEST_XDIST_WORKER" in os.environ:  # workers side by side must not also compete for threads
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    os.environ["OMP_WAIT_POLICY"] = "passive"


@pytest.fixture
def stored_run(tmp_path):
    """A copy of a run folder that release 0.1.0 wrote. Every later release must open it."""
    return shutil.copytree(Path(__file__).parent / "data/train_format_1", tmp_path / "run")
