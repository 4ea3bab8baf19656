"""The RBM's Jacobian. `RotorRBM.jacobian` states the formulas."""

from typing import Any

import torch
from torch import Tensor

from torchrotor.ansatz.boltzmann import BoltzmannForm
from torchrotor.ansatz.kernels import unit
from torchrotor.ansatz.kernels.layout import gather, jacobian_rows, num_blocks
from torchrotor.simd.compiling import Array, kernel_part
from torchrotor.simd.lanes import LANES, load, store
from torchrotor.simd.launch import array, threaded
from torchrotor.simd.vectors import component, dot, load_vector


def jacobian(form: BoltzmannForm, x: Tensor, wanted: tuple[bool, ...], dtype: torch.dtype) -> Tensor:
    """∂ log ψ / ∂(a, b, c), (batch, parameters), with those of the three blocks that are `wanted`."""
    (m, n), (for_a, for_b, for_c) = form.weight.shape, wanted
    first_b = m * n * for_a
    first_c = first_b + x.shape[2] * m * for_b
    working = torch.float32 if dtype == torch.float32 else torch.float64
    rows = jacobian_rows(first_c + x.shape[2] * n * for_c, len(x), working)
    out = rows.numpy()
    _jacobian(
        num_blocks(len(x)),
        array(form.weight, out.dtype.type),
        array(form.biases(x)[0], out.dtype.type),
        (0,) * x.shape[2],
        array(x.detach()),
        out[:first_b],
        out[first_b:first_c],
        out[first_c:],
    )
    return rows.T[: len(x)].to(dtype)


@threaded
@kernel_part
def _jacobian(
    block: int, weight: Array, bias: Array, axes: Any, samples: Array, by_a: Array, by_b: Array, by_c: Array
) -> None:
    """Each output is (parameters, padded batch). One without rows is skipped."""
    m, n = weight.shape
    start = block * LANES
    x = gather(samples, start, weight)
    for k in range(m):
        y = unit.field(weight, bias, x, k, axes)
        pull = unit.response(dot(y, y), axes) * y
        for j in range(n if len(by_a) else 0):
            store(by_a, (k * n + j, start), dot(pull, load_vector(x, j, axes)))
        if len(by_b):
            for a in range(len(axes)):
                store(by_b, (len(axes) * k + a, start), component(pull, a))
    for row in range(len(by_c)):
        store(by_c, (row, start), load(x, (0, row, 0)))
