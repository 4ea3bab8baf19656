"""The sparse product and the conjugate-gradient update, each as one threaded pass over its vectors.

torch's own CSR product is tuned for long rows. On ours, of 5 to 25 entries, it takes two to three times as long.
"""

import numpy as np
from numpy.typing import NDArray

from torchrotor.backends.cpu.simd.compiling import lean_part
from torchrotor.backends.cpu.simd.launch import threaded

Reals = NDArray[np.float64]

_ONE = np.uint64(1)
_STRETCH = 2048  # rows; sums are taken stretch by stretch, so they do not depend on the number of threads


def csr_product(matrix: tuple[NDArray, NDArray, Reals], x: Reals, own: Reals, shift: float, out: Reals) -> float:
    """out = matrix·x - shift·own, where `own` is the part of x that belongs to these rows. Returns Re own·out."""
    sums = np.empty(-(-len(out) // _STRETCH))
    _csr_product(len(sums), *matrix, x, own, shift, out, sums)
    return float(sums.sum())


def cg_update(step: float, direction: Reals, image: Reals, scale: Reals, x: Reals, residual: Reals) -> float:
    """x += step·direction and residual -= step·image. Returns Σ scale·residual²."""
    sums = np.empty(-(-len(x) // _STRETCH))
    _cg_update(len(sums), step, direction, image, scale, x, residual, sums)
    return float(sums.sum())


@threaded
@lean_part
def _csr_product(
    stretch: int,
    offsets: NDArray[np.unsignedinteger],
    columns: NDArray[np.unsignedinteger],
    entries: Reals,
    x: Reals,
    own: Reals,
    shift: float,
    out: Reals,
    sums: Reals,
) -> None:
    first, overlap = stretch * _STRETCH, 0.0
    entry = np.uint64(offsets[first])
    for row in range(np.uint64(first), np.uint64(min(first + _STRETCH, len(out)))):
        even, odd, end = -shift * own[row], 0 * own[row], np.uint64(offsets[row + _ONE])
        while entry + _ONE < end:  # two sums, so that neither waits for the other
            even += entries[entry] * x[columns[entry]]
            odd += entries[entry + _ONE] * x[columns[entry + _ONE]]
            entry += _ONE + _ONE
        if entry < end:
            even += entries[entry] * x[columns[entry]]
        out[row], entry = even + odd, end
        overlap += ((even + odd) * own[row].conjugate()).real
    sums[stretch] = overlap


@threaded
@lean_part
def _cg_update(
    stretch: int, step: float, direction: Reals, image: Reals, scale: Reals, x: Reals, residual: Reals, sums: Reals
) -> None:
    first, size = stretch * _STRETCH, 0.0
    for row in range(np.uint64(first), np.uint64(min(first + _STRETCH, len(x)))):
        x[row] += step * direction[row]
        residual[row] -= step * image[row]
        size += scale[row] * residual[row] * residual[row]
    sums[stretch] = size
