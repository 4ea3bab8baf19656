"""The RBM's Jacobian. `RotorRBM.jacobian` states the formulas."""

from typing import Any

import torch
from torch import Tensor

from torchrotor.ansatz.rbm import RotorRBM, has_factors
from torchrotor.backends.cpu.boltzmann import unit
from torchrotor.backends.cpu.simd.blocks import gather, jacobian_rows, num_blocks
from torchrotor.backends.cpu.simd.compiling import Array, kernel_part
from torchrotor.backends.cpu.simd.lanes import LANES, load, store
from torchrotor.backends.cpu.simd.launch import array, threaded
from torchrotor.backends.cpu.simd.vectors import component, dot, load_vector


def jacobian(rbm: RotorRBM, x: Tensor, dtype: torch.dtype) -> Tensor:
    return _blocks(
        rbm, x, tuple(value.requires_grad for value in (rbm.weight, rbm.hidden_bias, rbm.visible_bias)), dtype
    )


def jacobian_factors(rbm: RotorRBM, x: Tensor) -> tuple[Tensor, int, bool] | None:
    if not has_factors(rbm):
        return None
    vectors = _blocks(rbm, x, (False, True, True), torch.float32)  # the biases' columns are the factors
    return vectors.T.contiguous().view(-1, x.shape[2], len(x)), rbm.num_hidden, rbm.hidden_bias.requires_grad


def _blocks(rbm: RotorRBM, x: Tensor, wanted: tuple[bool, ...], dtype: torch.dtype) -> Tensor:
    """∂ log ψ / ∂(a, b, c), (batch, parameters), with those of the three blocks that are `wanted`."""
    form = rbm.boltzmann_form()
    assert form is not None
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
