"""The Cholesky factor UᵀU of a matrix in the strips of `gram.py`. LAPACK's takes three times as long at this size."""

import math
from functools import cache

import numpy as np
import torch

from torchrotor.backends.cpu.simd.compiling import Array, kernel, lean_part
from torchrotor.backends.cpu.simd.lanes import LANES, load, store, total_of
from torchrotor.backends.cpu.simd.launch import on_threads, with_threads
from torchrotor.backends.cpu.simd.tiles import TILE, get, get_tile, overlaps, put, zero


def diagonal_index(gram: Array) -> tuple[np.ndarray, ...]:
    """Where the diagonal stands, with its padding."""
    return _diagonal_index(gram.shape[1])


@cache
def _diagonal_index(size: int) -> tuple[np.ndarray, ...]:
    rows = np.arange(size)
    return rows // LANES, rows, rows % LANES


def factor(gram: Array) -> bool:
    """Replace the matrix by U. Returns whether it was positive definite."""
    _factor(gram, torch.get_num_threads())
    return math.isfinite(gram[-1, -1, -1])  # a failed pivot leaves NaN in all that follows it


def substitute(upper: Array, target: Array) -> Array:
    """(UᵀU)⁻¹ target, in float32."""
    padded = np.zeros(upper.shape[1], dtype=np.float32)
    padded[: len(target)] = target
    _substitute(upper, padded)
    return padded[: len(target)]


@with_threads
@kernel
def _factor(gram: Array, threads: int) -> None:
    for level in range(-1, len(gram) - 1):
        on_threads(_finish_level, threads, (threads, gram, level))


@lean_part
def _finish_level(thread: int, threads: int, gram: Array, level: int) -> None:
    """The blocks to the right of a finished diagonal one. The first thread goes on to the next on the diagonal."""
    slots = len(gram) - level
    for right in range(level + 1, len(gram) if level >= 0 else 0):
        if (right - level if right > level + 1 else 0) * threads // slots == thread:
            _finish_block(gram, level, right)
    if thread == 0:
        _finish_block(gram, level + 1, level + 1)


@lean_part
def _finish_block(gram: Array, left: int, right: int) -> None:
    ours, theirs = right * gram.shape[1], left * gram.shape[1]
    for first in range(0, LANES, TILE):
        top = left * LANES + first
        put(gram, ours + top, get_tile(gram, ours + top) - overlaps(gram, theirs, first, ours, top, 1))
        for i in range(top, top + TILE):
            lane, row = i - left * LANES, get(gram, ours + i)
            for k in range(top, i):
                row -= gram[left, k, lane] * get(gram, ours + k)
            put(gram, ours + i, row)
            pivot = gram[left, i, lane]
            if left == right:
                pivot = np.float32(math.sqrt(pivot) if pivot > 0 else math.nan)
            put(gram, ours + i, row * (np.float32(1) / pivot))


@kernel
def _substitute(upper: Array, vector: Array) -> None:
    height = upper.shape[1]
    for strip in range(len(upper)):
        top, even, odd = strip * LANES, zero(upper), zero(upper)
        for k in range(0, top, 2):
            even += vector[k] * get(upper, strip * height + k)
            odd += vector[k + 1] * get(upper, strip * height + k + 1)
        store(vector, (top,), load(vector, (top,)) - even - odd)
        for i in range(top, top + LANES):
            value = vector[i] = vector[i] / upper[strip, i, i - top]
            for j in range(i + 1, top + LANES):
                vector[j] -= value * upper[strip, i, j - top]
    for strip in range(len(upper) - 1, -1, -1):
        top = strip * LANES
        for j in range(top + LANES - 1, top - 1, -1):
            value = vector[j] = vector[j] / upper[strip, j, j - top]
            for i in range(top, j):
                vector[i] -= value * upper[strip, i, j - top]
        solved = load(vector, (top,))
        for k in range(top):
            vector[k] -= total_of(solved * get(upper, strip * height + k))
