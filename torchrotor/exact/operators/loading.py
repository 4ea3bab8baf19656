"""Compiling the exact solvers' kernels before their clock starts."""

import time

import numpy as np

from torchrotor.backends.cpu.simd.building import build
from torchrotor.exact.operators import kernels, products


def load_kernels(method: str, announce: bool, *, is_complex: bool = False) -> float:
    """Returns the seconds that it took."""
    started = time.perf_counter()
    keys, reals, offsets = np.zeros(1, np.int64), np.ones(1), np.zeros(2, np.uint32)
    values = np.ones(1, complex if is_complex else float)
    jobs = [
        lambda: kernels.outside_residuals(0, 1, keys, values[None], keys, values),
        lambda: products.csr_product((offsets, offsets, values), values, values, 0.0, values),
        lambda: kernels.weigh(keys, values[None], reals, reals > 0, reals, reals, 1.0),
        lambda: kernels.kinetic_energies(keys, 3, reals, reals[None], 1),
        lambda: kernels.matrix_rows(keys, reals, keys, keys, values),
        lambda: kernels.shifted_overlaps(keys, values, keys, values, keys),
    ]
    if method == "inverse_power":
        jobs.append(lambda: products.cg_update(0.0, reals, reals, reals, reals, reals))
    build(jobs, announce)
    return time.perf_counter() - started
