"""Blocks of LANES samples, with the sample as the fastest index."""

from torchrotor.simd.lanes import LANES
from torchrotor.simd.launch import Array, aligned, kernel_part


@kernel_part
def scratch(rows: int, like: Array) -> Array:
    """Room for (rows, 2, LANES)."""
    return aligned(rows * 2 * LANES, like).reshape((rows, 2, LANES))


@kernel_part
def gather(x: Array, start: int, like: Array) -> Array:
    """The configurations x[start : start + LANES] as (sites, 2, LANES). Spare lanes repeat the last one."""
    block = scratch(x.shape[1], like)
    for lane in range(LANES):
        sample = min(start + lane, len(x) - 1)
        for j in range(x.shape[1]):
            block[j, 0, lane] = x[sample, j, 0]
            block[j, 1, lane] = x[sample, j, 1]
    return block


def num_blocks(batch: int) -> int:
    return -(-batch // LANES)
