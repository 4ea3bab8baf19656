"""The RBM's Jacobian. `RotorRBM.jacobian` states the formulas."""

import numpy as np
import torch
from numba import prange
from torch import Tensor

from torchrotor.ansatz.boltzmann import BoltzmannForm
from torchrotor.ansatz.kernels import unit
from torchrotor.ansatz.kernels.layout import gather, num_blocks
from torchrotor.simd.lanes import LANES, load, store
from torchrotor.simd.launch import Array, array, kernel, torch_threads


def jacobian(form: BoltzmannForm, x: Tensor, wanted: tuple[bool, ...], dtype: torch.dtype) -> Tensor:
    """∂ log ψ / ∂(a, b, c), (batch, parameters), with those of the three blocks that are `wanted`."""
    (m, n), (for_a, for_b, for_c) = form.weight.shape, wanted
    first_b = m * n * for_a
    first_c = first_b + 2 * m * for_b
    working = torch.float32 if dtype == torch.float32 else torch.float64
    # An odd number of blocks in a row: at a distance of 4096 bytes, all rows would compete for one cache set.
    rows = torch.empty(first_c + 2 * n * for_c, (num_blocks(len(x)) | 1) * LANES, dtype=working)
    out = rows.numpy()
    with torch_threads():
        _jacobian(
            array(form.weight, out.dtype.type),
            array(form.hidden_bias, out.dtype.type),
            array(x.detach()),
            out[:first_b],
            out[first_b:first_c],
            out[first_c:],
        )
    return rows.T[: len(x)].to(dtype)


@kernel
def _jacobian(weight: Array, bias: Array, samples: Array, by_a: Array, by_b: Array, by_c: Array) -> None:
    """Each output is (parameters, padded batch). One without rows is skipped."""
    m, n = weight.shape
    for block in prange((len(samples) + LANES - 1) // LANES):
        start = np.int64(block) * LANES
        x = gather(samples, start, weight)
        for k in range(m):
            y0, y1 = unit.field(weight, bias, x, k)
            phi = unit.response(y0 * y0 + y1 * y1)
            pull0, pull1 = phi * y0, phi * y1
            for j in range(n if len(by_a) else 0):
                store(by_a, (k * n + j, start), pull0 * load(x, (j, 0, 0)) + pull1 * load(x, (j, 1, 0)))
            if len(by_b):
                store(by_b, (2 * k, start), pull0)
                store(by_b, (2 * k + 1, start), pull1)
        for row in range(len(by_c)):
            store(by_c, (row, start), load(x, (row // 2, row % 2, 0)))
