"""Small matrix products on rows of lanes, TILE rows at a time, so that the sums stay in registers.

`room` is an array of shape (rows, LANES). Operands are runs of its rows, given by their first row.
"""

from typing import Any

from torchrotor.simd.lanes import LANES, at, load, spread, store
from torchrotor.simd.launch import Array, inline_part, lean_part

TILE = 8  # 16 AVX-512 registers


@inline_part
def get(room: Array, row: int) -> Any:
    return load(room, (0, row * LANES))  # a constant stride spares a multiplication


@inline_part
def put(room: Array, row: int, value: Any) -> None:
    store(room, (0, row * LANES), value)


@inline_part
def zero(room: Array) -> Any:
    return spread(0, load(room, (0, 0)))


@lean_part
def clear(room: Array, first: int, count: int) -> None:
    for row in range(first, first + count):
        put(room, row, zero(room))


@inline_part
def _put_tile(room: Array, row: int, tile: Any) -> None:
    for index, value in enumerate(tile):
        put(room, row + index, value)


@lean_part
def mix(room: Array, out: int, outputs: int, source: int, inputs: int, matrix: Array, place: Any) -> None:
    """Row out + c becomes Σ_k M_kc × row source + k. `outputs` is a multiple of TILE.

    With place = (start, down, across), M_kc is matrix[start + k·down + c·across].
    """
    start, down, across = place
    for first in range(0, outputs, TILE):
        t0 = t1 = t2 = t3 = t4 = t5 = t6 = t7 = zero(room)
        for k in range(inputs):
            value, entry = get(room, source + k), start + k * down + first * across
            t0 += at(matrix, (entry,)) * value
            t1 += at(matrix, (entry + across,)) * value
            t2 += at(matrix, (entry + 2 * across,)) * value
            t3 += at(matrix, (entry + 3 * across,)) * value
            t4 += at(matrix, (entry + 4 * across,)) * value
            t5 += at(matrix, (entry + 5 * across,)) * value
            t6 += at(matrix, (entry + 6 * across,)) * value
            t7 += at(matrix, (entry + 7 * across,)) * value
        _put_tile(room, out + first, (t0, t1, t2, t3, t4, t5, t6, t7))


@inline_part
def gather(room: Array, out: int, count: int, source: int, places: Array, factors: Array, begin: int, end: int) -> None:
    """Row out + c becomes Σ_e factors[e] × row source + places[e]·count + c, for begin ≤ e < end and c < count."""
    whole = count - count % TILE
    for first in range(0, whole, TILE):
        t0 = t1 = t2 = t3 = t4 = t5 = t6 = t7 = zero(room)
        for entry in range(begin, end):
            factor, row = at(factors, (entry,)), source + at(places, (entry,)) * count + first
            t0 += factor * get(room, row)
            t1 += factor * get(room, row + 1)
            t2 += factor * get(room, row + 2)
            t3 += factor * get(room, row + 3)
            t4 += factor * get(room, row + 4)
            t5 += factor * get(room, row + 5)
            t6 += factor * get(room, row + 6)
            t7 += factor * get(room, row + 7)
        _put_tile(room, out + first, (t0, t1, t2, t3, t4, t5, t6, t7))
    for c in range(whole, count):
        total = zero(room)
        for entry in range(begin, end):
            total += at(factors, (entry,)) * get(room, source + at(places, (entry,)) * count + c)
        put(room, out + c, total)
