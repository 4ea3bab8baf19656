"""A vector in each lane, so that one kernel serves every sphere. Arithmetic works component by component.

`axes` is any tuple with one entry for each component. Its length is part of its type, so numba compiles a kernel
for each dimension, with every component in registers. Arrays of vectors have the shape (rows, components, LANES).
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchrotor.backends.cpu.simd.compiling import Array, inline_part
from torchrotor.backends.cpu.simd.lanes import FLAGS, Lanes, Vectors, at, component_of, row_addresses, spread


@intrinsic
def zero_vector(_: Any, array: Any, axes: Any) -> Any:
    """In the precision of the array."""
    kind = Vectors(array.dtype, len(axes))
    return kind(array, axes), lambda context, *_: ir.Constant(context.get_value_type(kind), None)


def _slot(context: Any, builder: Any, kind: Vectors, vector: Any, index: Any) -> tuple[Any, Any]:
    """Memory that holds the vector, and the address of one component. Unrolling turns it back into registers."""
    with builder.goto_entry_block():
        room = builder.alloca(context.get_value_type(kind))
    builder.store(vector, room)
    return room, builder.gep(room, [index.type(0), index])


@intrinsic
def component(_: Any, vector: Any, index: Any) -> Any:
    def codegen(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_slot(context, builder, vector, *values)[1])

    return Lanes(vector.dtype)(vector, types.intp), codegen


@intrinsic
def with_component(_: Any, vector: Any, index: Any, value: Any) -> Any:
    def codegen(context: Any, builder: Any, _: Any, values: Any) -> Any:
        room, address = _slot(context, builder, vector, *values[:2])
        builder.store(values[2], address)
        return builder.load(room)

    return vector(vector, types.intp, Lanes(vector.dtype)), codegen


@intrinsic
def dot(_: Any, a: Any, b: Any) -> Any:
    def codegen(_: Any, builder: Any, __: Any, values: Any) -> Any:
        total = None
        for index in range(a.components):
            term = builder.fmul(*(component_of(builder, value, index) for value in values), flags=FLAGS)
            total = term if total is None else builder.fadd(total, term, flags=FLAGS)
        return total

    return (Lanes(a.dtype)(a, b), codegen) if a == b else None


@intrinsic
def load_vector(_: Any, array: Any, row: Any, axes: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = row_addresses(context, builder, signature, values, len(axes), unit=len(axes))
        return cgutils.pack_array(builder, [builder.load(address, align=4) for address in addresses])

    return Vectors(array.dtype, len(axes))(array, row, axes), codegen


@intrinsic
def store_vector(_: Any, array: Any, row: Any, vector: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        size = vector.components
        for index, address in enumerate(row_addresses(context, builder, signature, values, size, unit=size)):
            builder.store(component_of(builder, values[2], index), address, align=4)
        return context.get_dummy_value()

    return (types.void(array, row, vector), codegen) if vector.dtype == array.dtype else None


@inline_part
def vector_at(matrix: Array, row: int, axes: Any) -> Any:
    """The row of a matrix, in every lane."""
    vector = zero_vector(matrix, axes)
    for a in range(len(axes)):
        vector = with_component(vector, a, spread(at(matrix, (row, a)), component(vector, 0)))
    return vector
