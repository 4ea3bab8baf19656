"""Compiling the exact solvers' kernels before their clock starts."""

import time
from contextlib import nullcontext

import numpy as np

from torchrotor.backends.cpu.simd.compiling import announcing
from torchrotor.exact.operators import kernels, products


def load_kernels(method: str, announce: bool) -> float:
    """Returns the seconds that it took."""
    started = time.perf_counter()
    with announcing() if announce else nullcontext():
        _run_kernels(method)
    return time.perf_counter() - started


def _run_kernels(method: str) -> None:
    keys, reals, offsets = np.zeros(1, np.int64), np.ones(1), np.zeros(2, np.uint32)
    kernels.matrix_rows(keys, reals, keys, keys, reals)
    kernels.shifted_overlaps(keys, reals, keys, reals, keys)
    kernels.outside_residuals(0, 1, keys, np.ones((1, 1)), keys, reals)
    kernels.kinetic_energies(keys, 3, keys, reals, 1)
    kernels.weigh(keys, np.ones((1, 1)), reals, reals > 0, reals, reals, 1.0)
    products.csr_product((offsets, offsets, reals), reals, reals, 0.0, reals)
    if method == "inverse_power":
        products.cg_update(0.0, reals, reals, reals, reals, reals)
