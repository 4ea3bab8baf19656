"""Blocks of LANES samples, with the sample as the fastest index."""

import torch
from torch import Tensor

from torchrotor.backends.cpu.simd.compiling import Array, kernel_part
from torchrotor.backends.cpu.simd.lanes import LANES
from torchrotor.backends.cpu.simd.launch import aligned


@kernel_part
def scratch(rows: int, components: int, like: Array) -> Array:
    """Room for (rows, components, LANES)."""
    return aligned(rows * components * LANES, like).reshape((rows, components, LANES))


@kernel_part
def gather(x: Array, start: int, like: Array) -> Array:
    """The configurations x[start : start + LANES] as (sites, d + 1, LANES). Spare lanes repeat the last one."""
    block = scratch(x.shape[1], x.shape[2], like)
    for lane in range(LANES):
        sample = min(start + lane, len(x) - 1)
        for j in range(x.shape[1]):
            for a in range(x.shape[2]):
                block[j, a, lane] = x[sample, j, a]
    return block


def num_blocks(batch: int) -> int:
    return -(-batch // LANES)


def jacobian_rows(parameters: int, batch: int, dtype: torch.dtype) -> Tensor:
    """Room for the transpose of a Jacobian, with the batch padded to whole blocks."""
    # An odd number of blocks in a row: at a distance of 4096 bytes, all rows would compete for one cache set.
    return torch.empty(parameters, (num_blocks(batch) | 1) * LANES, dtype=dtype)
