"""Compiling the exact solvers' kernels before their clock starts."""

import time

import numpy as np

from torchrotor.backends.cpu.simd.building import build
from torchrotor.exact.operators import kernels, products


def load_kernels(method: str, announce: bool) -> float:
    """Returns the seconds that it took."""
    started = time.perf_counter()
    keys, reals, offsets = np.zeros(1, np.int64), np.ones(1), np.zeros(2, np.uint32)
    jobs = [
        lambda: kernels.outside_residuals(0, 1, keys, np.ones((1, 1)), keys, reals),
        lambda: products.csr_product((offsets, offsets, reals), reals, reals, 0.0, reals),
        lambda: kernels.weigh(keys, np.ones((1, 1)), reals, reals > 0, reals, reals, 1.0),
        lambda: kernels.kinetic_energies(keys, 3, keys, reals, 1),
        lambda: kernels.matrix_rows(keys, reals, keys, keys, reals),
        lambda: kernels.shifted_overlaps(keys, reals, keys, reals, keys),
    ]
    if method == "inverse_power":
        jobs.append(lambda: products.cg_update(0.0, reals, reals, reals, reals, reals))
    build(jobs, announce)
    return time.perf_counter() - started
