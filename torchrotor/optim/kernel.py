"""The parameter-space solve as one CPU kernel, in float32.

For a few hundred parameters the library calls spend more time on copies and on waking threads than on
arithmetic, and torch has no symmetric product. Here one register tile serves both the upper triangle of
the Gram matrix and its Cholesky factor. The right-hand side rides along as one more column through both.
"""

import math

import numba
import numpy as np
import torch
from numba import prange
from torch import Tensor

from torchrotor.optim.linear import Solution
from torchrotor.simd.lanes import LANES, at, load, spread, store
from torchrotor.simd.launch import Array, aligned, array, kernel, kernel_part, torch_threads

MAX_PARAMETERS = 1024  # beyond this the library calls are as fast, and their factorisation uses all threads
_ROWS = 8  # of a tile: with LANES columns, 16 AVX-512 registers
_DEPTH = 128  # samples at a time, so that two panels stay in the first-level cache


def solve_fused(jacobian: Tensor, target: Tensor, prior: Tensor, shift: float) -> Solution | None:
    """`linear.solve` in parameter space and float32, or None if the matrix is indefinite or not finite."""
    count, size = jacobian.shape
    rows, stride = _flat_rows(jacobian.T)
    panels = torch.empty((size // LANES + 1) * count, LANES, dtype=torch.float32)
    vectors, scalars = np.zeros((2, size)), np.full(2, math.nan)
    with torch_threads():
        _solve(
            rows, stride, array(target), array(prior), shift, torch.get_num_threads(), panels.numpy(), vectors, scalars
        )
    distance, trace = scalars.tolist()
    if not math.isfinite(distance):
        return None
    return Solution(torch.from_numpy(vectors[0]), torch.from_numpy(vectors[1]), distance, trace)


def _flat_rows(matrix: Tensor) -> tuple[Array, int]:
    """The matrix as a flat array and the distance between its rows, which spares padded rows a copy."""
    if matrix.dtype != torch.float32 or matrix.stride(1) != 1:
        matrix = matrix.new_empty(matrix.shape, dtype=torch.float32).copy_(matrix)
    stride = matrix.stride(0)
    return matrix.as_strided(((len(matrix) - 1) * stride + matrix.shape[1],), (1,)).numpy(), stride


@kernel
def _solve(
    rows: Array,
    stride: int,
    target: Array,
    prior: Array,
    shift: float,
    threads: int,
    panels: Array,
    vectors: Array,
    scalars: Array,
) -> None:
    """`panels` is room for [A b], centred, in strips of LANES columns that lie below each other."""
    count, size = len(target), len(prior)
    strips = size // LANES + 1
    gram = aligned(strips * LANES * strips * LANES, panels).reshape((strips * LANES, strips * LANES))
    for strip in prange(strips):
        _pack(rows, stride, target, size, panels, np.int64(strip))
    for thread in prange(threads):
        _gram_share(gram, panels, count, size, np.int64(thread), threads)
    _factor_and_solve(gram, prior, shift, vectors, scalars)


@kernel_part
def _pack(rows: Array, stride: int, target: Array, size: int, panels: Array, strip: int) -> None:
    count, first = len(target), strip * LANES
    columns = min(LANES, size - first)
    panel = panels[strip * count : (strip + 1) * count]
    for begin in range(0, count, _DEPTH):
        piece = panel[begin : begin + _DEPTH]
        for lane in range(columns):
            source = rows[(first + lane) * stride + begin :]
            origin = rows[(first + lane) * stride]  # taken off first, so that float32 sums lose nothing to the mean
            for k in range(len(piece)):
                piece[k, lane] = source[k] - origin
    for k in range(count if columns < LANES else 0):
        for lane in range(np.uint64(columns), np.uint64(LANES)):
            panel[k, lane] = 0
        panel[k, columns] = target[k]
    total = load(panel, (0, 0))
    for k in range(1, count):
        total += load(panel, (k, 0))
    mean = total / count
    for k in range(count):
        store(panel, (k, 0), load(panel, (k, 0)) - mean)


@kernel_part
def _gram_share(gram: Array, panels: Array, count: int, size: int, thread: int, threads: int) -> None:
    """This thread's run of the blocks on and above the diagonal."""
    strips = len(gram) // LANES
    blocks, block = strips * (strips + 1) // 2, 0
    for right in range(strips):
        for left in range(right + 1):
            if block * threads // blocks == thread:
                for row in range(left * LANES, (left + 1) * LANES):
                    for column in range(right * LANES, (right + 1) * LANES):
                        gram[row, column] = 0
                for begin in range(0, count, _DEPTH):
                    end = min(begin + _DEPTH, count)
                    a, b = panels[left * count + begin : left * count + end], panels[right * count + begin :]
                    for row in range(0, min(LANES, size - left * LANES), _ROWS):
                        _add_tile(gram, left * LANES + row, right * LANES, 1.0, a, row, b, np.int64(0))
            block += 1


@kernel_part
def _add_tile(out: Array, row: int, column: int, sign: float, a: Array, first: int, b: Array, start: int) -> None:
    """out[row + r, column + l] += sign · Σ_k a[k, first + r] b[k, start + l], for r < 8 and l < LANES."""
    t0 = t1 = t2 = t3 = t4 = t5 = t6 = t7 = spread(0, load(out, (row, column)))
    for k in range(len(a)):
        v = load(b, (k, start))
        t0 += at(a, (k, first)) * v
        t1 += at(a, (k, first + 1)) * v
        t2 += at(a, (k, first + 2)) * v
        t3 += at(a, (k, first + 3)) * v
        t4 += at(a, (k, first + 4)) * v
        t5 += at(a, (k, first + 5)) * v
        t6 += at(a, (k, first + 6)) * v
        t7 += at(a, (k, first + 7)) * v
    for r, total in enumerate((t0, t1, t2, t3, t4, t5, t6, t7)):
        store(out, (row + r, column), load(out, (row + r, column)) + sign * total)


@kernel_part
def _factor_and_solve(gram: Array, prior: Array, shift: float, vectors: Array, scalars: Array) -> None:
    """Overwrite the shifted Gram matrix with U, where UᵀU is that matrix, and solve. On failure, just return."""
    size, width = len(prior), len(gram)
    trace = 0.0
    for i in range(size):
        trace += gram[i, i]
        vectors[1, i] = gram[i, size]
        gram[i, i] += shift
        gram[i, size] += shift * prior[i]
    for top in range(0, size, _ROWS):
        left = top // LANES * LANES
        for column in range(left, width, LANES):
            _add_tile(gram, top, column, -1.0, gram[:top], top, gram, column)
        for i in range(top, min(top + _ROWS, size)):
            pivot = np.float64(gram[i, i])
            for k in range(top, i):
                pivot -= np.float64(gram[k, i]) ** 2
            if not pivot > 0:
                return
            scale = 1 / math.sqrt(pivot)
            for column in range(left, width, LANES):
                v = load(gram, (i, column))
                for k in range(top, i):
                    v -= gram[k, i] * load(gram, (k, column))
                store(gram, (i, column), v * scale)
    squared = 0.0  # ‖Aδ‖² = ‖Uδ‖² - λ‖δ‖², and column `size` now holds Uδ
    for i in range(size - 1, -1, -1):
        value = np.float64(gram[i, size])
        squared += value * value
        vectors[0, i] = (value - _dot(gram[i, i + 1 : size], vectors[0, i + 1 :])) / gram[i, i]
        squared -= shift * vectors[0, i] ** 2
    scalars[0], scalars[1] = math.sqrt(abs(squared)), trace


@numba.njit(fastmath={"reassoc", "contract"})  # free to reorder the sum, so that it is vectorised
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total
