import os
import re
import shutil
from pathlib import Path

import pytest

if "PYTEST_XDIST_WORKER" in os.environ:  # workers side by side must not also compete for threads
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    os.environ["OMP_WAIT_POLICY"] = "passive"

if not shutil.which("nvidia-smi"):  # before anything imports Triton, as torch's optimisers do
    os.environ.setdefault("TRITON_INTERPRET", "1")


def pytest_addoption(parser):
    parser.addoption("--eight-lanes", action="store_true", help="compile the kernels as for a CPU without AVX-512")


def pytest_configure(config):
    if config.getoption("--eight-lanes"):
        from llvmlite.binding import get_host_cpu_features

        os.environ["NUMBA_CPU_FEATURES"] = re.sub(r"\+(avx512|avx10|evex)", r"-\1", get_host_cpu_features().flatten())
        from torchrotor.backends.cpu.simd.lanes import LANES

        assert LANES == 8


@pytest.fixture
def stored_run(tmp_path):
    """A copy of a run folder that release 0.1.0 wrote. Every later release must open it."""
    return shutil.copytree(Path(__file__).parent / "data/train_format_1", tmp_path / "run")
