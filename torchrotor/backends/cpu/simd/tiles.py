"""Rows of lanes, and small matrix products on TILE of them at a time, so that the sums stay in registers.

`room` is a C-contiguous array, taken as rows of LANES numbers. A tile is TILE consecutive rows, and arithmetic works
on it row by row. Bounds are not checked.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchrotor.backends.cpu.simd.compiling import Array, inline_part
from torchrotor.backends.cpu.simd.lanes import LANES, Lanes, Vectors, at, row_addresses, splat

TILE = 8


@intrinsic
def get(_: Any, room: Any, row: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(*row_addresses(context, builder, signature, values, 1), align=4)

    return Lanes(room.dtype)(room, row), codegen


@intrinsic
def get_tile(_: Any, room: Any, row: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = row_addresses(context, builder, signature, values, TILE)
        return cgutils.pack_array(builder, [builder.load(address, align=4) for address in addresses])

    return Vectors(room.dtype, TILE)(room, row), codegen


@intrinsic
def put(_: Any, room: Any, row: Any, value: Any) -> Any:
    """Store lanes or a tile."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows = cgutils.unpack_tuple(builder, values[2]) if isinstance(value, Vectors) else values[2:]
        for lanes, address in zip(rows, row_addresses(context, builder, signature, values, len(rows)), strict=True):
            builder.store(lanes, address, align=4)
        return context.get_dummy_value()

    return (types.void(room, row, value), codegen) if value.dtype == room.dtype else None


@intrinsic
def zero(_: Any, room: Any) -> Any:
    return _nothing(Lanes(room.dtype), room)


@intrinsic
def zero_tile(_: Any, room: Any) -> Any:
    return _nothing(Vectors(room.dtype, TILE), room)


def _nothing(kind: Any, room: Any) -> Any:
    return kind(room), lambda context, *_: ir.Constant(context.get_value_type(kind), None)


@intrinsic
def factors(_: Any, matrix: Any, start: Any, step: Any) -> Any:
    """The tile whose row c holds the number matrix.flat[start + c·step] in every lane."""

    def codegen(context: Any, builder: Any, _: Any, values: Any) -> Any:
        first = builder.gep(context.make_array(matrix)(context, builder, values[0]).data, [values[1]])
        addresses = (builder.gep(first, [builder.mul(values[2], values[2].type(c))]) for c in range(TILE))
        return cgutils.pack_array(builder, [splat(builder, builder.load(address)) for address in addresses])

    return Vectors(matrix.dtype, TILE)(matrix, types.intp, types.intp), codegen


@intrinsic
def transposed(_: Any, matrix: Any, start: Any, stride: Any, lanes: Any) -> Any:
    """The tile whose row c holds matrix.flat[start + c + l·stride] in lane l. From `lanes` on, the last one repeats."""

    def codegen(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data, (begin, step, count) = context.make_array(matrix)(context, builder, values[0]).data, values[1:]

        def shuffled(a: Any, b: Any, indices: list[int]) -> Any:
            return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), len(indices))(indices))

        def run_of(lane: int) -> Any:
            known = builder.icmp_signed("<", count.type(lane), count)
            source = builder.select(known, count.type(lane), builder.sub(count, count.type(1)))
            address = builder.gep(data, [builder.add(begin, builder.mul(source, step))])
            return builder.load(builder.bitcast(address, ir.VectorType(data.type.pointee, TILE).as_pointer()), align=4)

        def joined(runs: list[Any]) -> Any:
            half = len(runs) // 2
            return shuffled(joined(runs[:half]), joined(runs[half:]), [*range(len(runs) * TILE)]) if half else runs[0]

        # Each run of TILE lanes holds a square. Swapping one bit of the row with that of the lane thrice turns it.
        rows = [joined([run_of(lane) for lane in range(row, LANES, TILE)]) for row in range(TILE)]
        for bit in (1, 2, 4):
            rows = [
                shuffled(
                    rows[row & ~bit],
                    rows[row | bit],
                    [(lane & ~bit | row & bit) + LANES * bool(lane & bit) for lane in range(LANES)],
                )
                for row in range(TILE)
            ]
        return cgutils.pack_array(builder, rows)

    return Vectors(matrix.dtype, TILE)(matrix, types.intp, types.intp, types.intp), codegen


@inline_part
def add(room: Array, row: int, value: Any) -> None:
    put(room, row, get(room, row) + value)


@inline_part
def clear(room: Array, first: int, count: int) -> None:
    for row in range(first, first + count):
        put(room, row, zero(room))


@inline_part
def mix(total: Any, room: Array, source: int, inputs: int, matrix: Array, start: int, down: int, across: int) -> Any:
    """The tile `total`, plus in its row c: Σ_k matrix.flat[start + k·down + c·across] × row source + k."""
    for k in range(inputs):
        total += factors(matrix, start + k * down, across) * get(room, source + k)
    return total


@inline_part
def overlaps(room: Array, left: int, lane: int, right: int, depth: int, step: int) -> Any:
    """In row c: Σ_k (lane + c of row left + k·step) × row right + k·step. It is a tile of a Gram matrix."""
    total = zero_tile(room)
    for k in range(depth):
        total += factors(room, (left + k * step) * LANES + lane, 1) * get(room, right + k * step)
    return total


@inline_part
def gather(room: Array, source: int, stride: int, places: Array, weights: Array, begin: int, end: int) -> Any:
    """Σ_e weights[e] × the tile at source + places[e]·stride, for begin ≤ e < end."""
    total = zero_tile(room)
    for entry in range(begin, end):
        total += at(weights, (entry,)) * get_tile(room, source + at(places, (entry,)) * stride)
    return total
