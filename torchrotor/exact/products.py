"""The sparse product and the conjugate-gradient update, each as one threaded pass over its vectors.

torch's own CSR product is tuned for long rows. On ours, of 5 to 25 entries, it takes two to three times as long.
"""

import numpy as np
from numba import prange
from numpy.typing import NDArray

from torchrotor.simd.launch import kernel, kernel_part

Reals = NDArray[np.float64]

_ONE = np.uint64(1)
_STRETCH = 2048  # rows; sums are taken stretch by stretch, so they do not depend on the number of threads


@kernel
def csr_product(
    offsets: NDArray[np.unsignedinteger],
    columns: NDArray[np.unsignedinteger],
    entries: Reals,
    x: Reals,
    own: Reals,
    shift: float,
    out: Reals,
) -> float:
    """out = matrix·x - shift·own, where `own` is the part of x that belongs to these rows. Returns own·out."""
    sums = np.empty((len(out) + _STRETCH - 1) // _STRETCH)
    for stretch in prange(len(sums)):
        first, overlap = np.int64(stretch) * _STRETCH, 0.0
        entry = np.uint64(offsets[first])
        for row in range(np.uint64(first), np.uint64(np.minimum(first + _STRETCH, len(out)))):
            even, odd, end = -shift * own[row], 0.0, np.uint64(offsets[row + _ONE])
            while entry + _ONE < end:  # two sums, so that neither waits for the other
                even += entries[entry] * x[columns[entry]]
                odd += entries[entry + _ONE] * x[columns[entry + _ONE]]
                entry += _ONE + _ONE
            if entry < end:
                even += entries[entry] * x[columns[entry]]
            out[row], entry = even + odd, end
            overlap += (even + odd) * own[row]
        sums[stretch] = overlap
    return _total(sums)


@kernel
def cg_update(step: float, direction: Reals, image: Reals, scale: Reals, x: Reals, residual: Reals) -> float:
    """x += step·direction and residual -= step·image. Returns Σ scale·residual²."""
    sums = np.empty((len(x) + _STRETCH - 1) // _STRETCH)
    for stretch in prange(len(sums)):
        first, size = np.int64(stretch) * _STRETCH, 0.0
        for row in range(np.uint64(first), np.uint64(np.minimum(first + _STRETCH, len(x)))):
            x[row] += step * direction[row]
            residual[row] -= step * image[row]
            size += scale[row] * residual[row] * residual[row]
        sums[stretch] = size
    return _total(sums)


@kernel_part
def _total(sums: Reals) -> float:
    total = 0.0
    for value in sums:
        total += value
    return total
