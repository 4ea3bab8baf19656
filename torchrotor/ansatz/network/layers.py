"""The passes of `passes.py` on lanes, for a block of LANES samples.

All numbers of a block lie in one array `room` of rows. A field of vectors has the row
(a·sites + i)·channels + c for component a, site i and channel c; the rotors themselves have one channel.
`axes` is a tuple of length d + 1, so that its loops are unrolled.
"""

from typing import Any, NamedTuple

from torchrotor.ansatz.network.plan import Plan, padded
from torchrotor.simd.lanes import at, rsqrt, where_greater
from torchrotor.simd.launch import Array, inline_part, lean_part
from torchrotor.simd.tiles import TILE, clear, gather, get, mix, put, zero


class Rows(NamedTuple):
    """Where things start in `room`. Layer l's part of a field starts l·field rows further on."""

    field: int
    x: int
    """The rotors, which the outputs v' of the layers follow at `x + lead`."""
    by_x: int
    """The same for their adjoints."""
    dx: int
    """The same for their tangents."""
    lead: int
    u: int
    scalars: int
    """q, z, and the adjoint of 2s, in three consecutive rows for each layer, site and channel."""
    spare: int
    """Room for one site's intermediate results."""
    end: int


def lay_out(plan: Plan, components: int) -> Rows:
    field, lead = components * plan.sites * plan.channels, components * plan.sites + TILE
    inputs = lead + (plan.layers - 1) * field
    scalars = 3 * inputs + plan.layers * field
    spare = scalars + 3 * plan.layers * plan.sites * plan.channels
    end = spare + max((components + 2 + plan.shells) * plan.channels, padded(plan.sites))
    return Rows(field, 0, inputs, 2 * inputs, lead, 3 * inputs, scalars, spare, end)


@inline_part
def _input(plan: Plan, rows: Rows, layer: int) -> tuple[int, int]:
    """How far the layer's input lies behind the rotors, and its number of channels."""
    return (rows.lead + (layer - 1) * rows.field, plan.channels) if layer else (0, 1)


@lean_part
def _gather_shells(room: Array, plan: Plan, out: int, source: int, width: int, i: int) -> None:
    for r in range(plan.shells):
        begin, end = at(plan.offsets, (r * plan.sites + i,)), at(plan.offsets, (r * plan.sites + i + 1,))
        gather(room, out + r * width, width, source, plan.sources, plan.strengths, begin, end)


@inline_part
def _gate(z: Any) -> Any:
    y = rsqrt(1 + z * z)
    slope = y * y * y
    return 1 + z * y, slope, -3 * (z * y) * (slope * y)


@lean_part
def forward(room: Array, plan: Plan, weights: Array, rows: Rows, axes: Any) -> Any:
    """The layers' part of log ψ."""
    n, size, total = plan.sites, plan.channels, zero(room)
    squares, z, gathered = rows.spare, rows.spare + size, rows.spare + 2 * size
    for layer in range(plan.layers):
        (source, width), first = _input(plan, rows, layer), layer * plan.layer_size
        for i in range(n):
            u, v = rows.u + layer * rows.field + i * size, rows.x + rows.lead + layer * rows.field + i * size
            scalars = rows.scalars + 3 * (layer * n + i) * size
            bias = first + plan.bias_start + at(plan.classes, (i,)) * size
            for a in range(len(axes)):
                _gather_shells(room, plan, gathered, rows.x + source + a * n * width, width, i)
                mix(room, u + a * n * size, size, gathered, plan.shells * width, weights, (first, size, 1))
            here = zero(room)
            for c in range(size):
                s = zero(room)
                for a in range(len(axes)):
                    s += get(room, u + a * n * size + c) * get(room, u + a * n * size + c)
                q = rsqrt(1 + s)
                put(room, squares + c, s)
                put(room, scalars + 3 * c, q)
                here += at(weights, (bias + c,)) * (q + q * s)
            if layer == plan.layers - 1:
                total += here
                continue
            mix(room, z, size, squares, size, weights, (first + plan.gate_start, size, 1))
            for c in range(size):
                shifted = get(room, z + c) + at(weights, (bias + c,))
                put(room, scalars + 3 * c + 1, shifted)
                scale = get(room, scalars + 3 * c) * _gate(shifted)[0]
                for a in range(len(axes)):
                    put(room, v + a * n * size + c, scale * get(room, u + a * n * size + c))
    return total


@lean_part
def backward(room: Array, plan: Plan, weights: Array, rows: Rows, axes: Any, by_weight: int) -> None:
    """The adjoints, after `forward`. Unless `by_weight` is 0, each weight's derivative is added to the rows there."""
    n, size = plan.sites, plan.channels
    by_z, by_u = rows.spare, rows.spare + 2 * size
    parts = by_u + size
    clear(room, rows.by_x, rows.dx - rows.by_x)
    for layer in range(plan.layers - 1, -1, -1):
        (source, width), first = _input(plan, rows, layer), layer * plan.layer_size
        last, inputs = layer == plan.layers - 1, plan.shells * width
        for i in range(n):
            u, by_v = rows.u + layer * rows.field + i * size, rows.by_x + rows.lead + layer * rows.field + i * size
            scalars = rows.scalars + 3 * (layer * n + i) * size
            bias = first + plan.bias_start + at(plan.classes, (i,)) * size
            scale = by_z + size
            for c in range(size):
                q = get(room, scalars + 3 * c)
                if last:
                    put(room, by_z + c, 1 / q)
                    put(room, scalars + 3 * c + 2, at(weights, (bias + c,)) * q)
                    continue
                phi, slope, _ = _gate(get(room, scalars + 3 * c + 1))
                by_scale = zero(room)
                for a in range(len(axes)):
                    by_scale += get(room, by_v + a * n * size + c) * get(room, u + a * n * size + c)
                put(room, by_z + c, by_scale * q * slope)
                put(room, scale + c, q * phi)
                put(room, scalars + 3 * c + 2, by_scale * (q * phi) * (q * q))
            if not last:
                mix(room, by_u, size, by_z, size, weights, (first + plan.gate_start, 1, size))
                for c in range(size):
                    put(room, scalars + 3 * c + 2, 2 * get(room, by_u + c) - get(room, scalars + 3 * c + 2))
            for c in range(size if by_weight else 0):
                put(room, by_weight + bias + c, get(room, by_weight + bias + c) + get(room, by_z + c))
                s = zero(room)
                for a in range(len(axes)):
                    s += get(room, u + a * n * size + c) * get(room, u + a * n * size + c)
                _add_multiple(room, by_weight + first + plan.gate_start + c * size, by_z, 0 if last else size, s)
            for a in range(len(axes)):
                for c in range(size):
                    value = get(room, scalars + 3 * c + 2) * get(room, u + a * n * size + c)
                    if not last:
                        value += get(room, scale + c) * get(room, by_v + a * n * size + c)
                    put(room, by_u + c, value)
                mix(room, parts, inputs + -inputs % TILE, by_u, size, weights, (first, 1, size))
                _scatter_shells(room, plan, rows.by_x + source + a * n * width, parts, width, i)
                if by_weight:
                    _gather_shells(room, plan, parts, rows.x + source + a * n * width, width, i)
                    for k in range(inputs):
                        _add_multiple(room, by_weight + first + k * size, by_u, size, get(room, parts + k))


@inline_part
def _add_multiple(room: Array, out: int, source: int, count: int, factor: Any) -> None:
    for c in range(count):
        put(room, out + c, get(room, out + c) + factor * get(room, source + c))


@lean_part
def _scatter_shells(room: Array, plan: Plan, out: int, source: int, width: int, i: int) -> None:
    """The transpose of `_gather_shells`, added to the rows."""
    for r in range(plan.shells):
        for entry in range(at(plan.offsets, (r * plan.sites + i,)), at(plan.offsets, (r * plan.sites + i + 1,))):
            target, strength = out + at(plan.sources, (entry,)) * width, at(plan.strengths, (entry,))
            _add_multiple(room, target, source + r * width, width, strength)


@lean_part
def value_and_slope(room: Array, plan: Plan, weights: Array, couplings: Array, rows: Rows, axes: Any, by: int) -> Any:
    """log ψ, and in the rows `by_x` its gradient in the surrounding space. `by` is `by_weight` of `backward`."""
    n, total = plan.sites, forward(room, plan, weights, rows, axes)
    backward(room, plan, weights, rows, axes, by)
    width = n + -n % TILE
    for a in range(len(axes)):
        mix(room, rows.spare, width, rows.x + a * n, n, couplings, (0, width, 1))
        for i in range(n):
            pull = get(room, rows.spare + i)
            total += 0.5 * pull * get(room, rows.x + a * n + i)
            put(room, rows.by_x + a * n + i, get(room, rows.by_x + a * n + i) + pull)
    return total


@lean_part
def curvature(room: Array, plan: Plan, weights: Array, rows: Rows, axes: Any, j: int) -> Any:
    """Σ_a t_aᵀ (∇² log ψ) t_a over the tangents of rotor j. The rows of the tangents are 0 before and after.

    A layer carries the tangent only to the sites that depend on rotor j, so the cost does not grow with the lattice.
    """
    n, size, total = plan.sites, plan.channels, zero(room)
    x0 = get(room, rows.x + j)
    pole = x0 + where_greater(x0, 0, 1, -1)  # the reflection of `Sphere.tangent_basis`
    inverse = 1 / where_greater(pole, 0, pole, 0 - pole)
    for tangent in range(1, len(axes)):
        factor = get(room, rows.x + tangent * n + j) * inverse
        for a in range(len(axes)):
            put(room, rows.dx + a * n + j, (a == tangent) - factor * (get(room, rows.x + a * n + j) if a else pole))
        for layer in range(plan.layers):
            for entry in range(plan.cone_offsets[layer * n + j], plan.cone_offsets[layer * n + j + 1]):
                total += _carry_tangent(room, plan, weights, rows, axes, layer, plan.cones[entry] + 0)
    for a in range(len(axes)):
        clear(room, rows.dx + a * n + j, 1)
        for layer in range(plan.layers - 1):
            for entry in range(plan.cone_offsets[layer * n + j], plan.cone_offsets[layer * n + j + 1]):
                clear(room, rows.dx + rows.lead + layer * rows.field + (a * n + plan.cones[entry]) * size, size)
    return total


@inline_part
def _carry_tangent(room: Array, plan: Plan, weights: Array, rows: Rows, axes: Any, layer: int, i: int) -> Any:
    """Take the tangent through site i of a layer. Returns that step's part of the second derivative."""
    n, size, total = plan.sites, plan.channels, zero(room)
    (source, width), first, here = _input(plan, rows, layer), layer * plan.layer_size, layer * rows.field + i * size
    u, by_v, dv = rows.u + here, rows.by_x + rows.lead + here, rows.dx + rows.lead + here
    scalars, last = rows.scalars + 3 * (layer * n + i) * size, layer == plan.layers - 1
    dots, half_dz, du = rows.spare, rows.spare + size, rows.spare + 2 * size
    gathered = du + len(axes) * size
    for a in range(len(axes)):
        _gather_shells(room, plan, gathered, rows.dx + source + a * n * width, width, i)
        mix(room, du + a * size, size, gathered, plan.shells * width, weights, (first, size, 1))
    for c in range(size):
        e = square = zero(room)
        for a in range(len(axes)):
            change = get(room, du + a * size + c)
            e += change * get(room, u + a * n * size + c)
            square += change * change
        if last:
            scaled = get(room, scalars + 3 * c) * e
            square -= scaled * scaled
        put(room, dots + c, e)
        total += get(room, scalars + 3 * c + 2) * square
    if last:
        return total
    mix(room, half_dz, size, dots, size, weights, (first + plan.gate_start, size, 1))
    for c in range(size):
        q, dz = get(room, scalars + 3 * c), 2 * get(room, half_dz + c)
        phi, slope, bend = _gate(get(room, scalars + 3 * c + 1))
        shrink, d_phi = q * q * get(room, dots + c), slope * dz  # -dq/q, and dφ
        scale, d_scale = q * phi, q * (d_phi - shrink * phi)
        along_u = along_du = zero(room)
        for a in range(len(axes)):
            value, change = get(room, u + a * n * size + c), get(room, du + a * size + c)
            along_u += get(room, by_v + a * n * size + c) * value
            along_du += get(room, by_v + a * n * size + c) * change
            put(room, dv + a * n * size + c, scale * change + d_scale * value)
        total += 2 * d_scale * along_du + along_u * q * (shrink * (3 * phi * shrink - 2 * d_phi) + bend * dz * dz)
    return total
