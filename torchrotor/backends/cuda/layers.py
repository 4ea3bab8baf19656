"""The passes of `ansatz/network/passes.py`, as parts of kernels.

A program owns S samples, and goes through their sites T at a time, in tiles (samples, sites, components, channels)
that are padded with zeros. Between layers the vectors pass through its own part of the global memory. Any thread may
have written what another reads there, so each pass over the sites ends in a barrier.

`net` is the tuple (weights, couplings, links, strengths, sites, layers, shells, width) of `tables.Workspace`. `fields`
points at each sample's fields, as (S, 1, D, C), and `rotors` at its rotors and their gradient, as (S, 1, D, 1).
"""

import triton
import triton.language as tl

# For each layer: its input, u, and the adjoints of its output and of u.
V, U, BY_V, BY_U = tl.constexpr(0), tl.constexpr(1), tl.constexpr(2), tl.constexpr(3)


@triton.jit
def dot(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    return tl.sum(a * b, 2, keep_dims=True)


@triton.jit
def total_of(tile: tl.tensor) -> tl.tensor:
    """For each sample, of a tile with one component."""
    return tl.sum(tl.sum(tile, 3, keep_dims=True), 1, keep_dims=True)


@triton.jit
def field_of(fields: tl.tensor, net: tl.tensor, layer: tl.tensor, which: tl.constexpr) -> tl.tensor:
    return fields + (4 * layer + which) * net[4] * (fields.shape[2] * fields.shape[3])


@triton.jit
def weights_of(net: tl.tensor, layer: tl.tensor, C: tl.constexpr) -> tl.tensor:
    """Where the layer's matrices W start, its G, and its g or o of each site."""
    mix = net[0] + layer * ((net[6] + 1) * C * C + net[4] * C)
    return mix, mix + net[6] * C * C, mix + (net[6] + 1) * C * C


@triton.jit
def times(tile: tl.tensor, matrix: tl.tensor, TRANSPOSED: tl.constexpr) -> tl.tensor:
    """Spelt out, as `tl.dot` needs 16 channels and may round to TF32."""
    C: tl.constexpr = tile.shape[3]
    row, column = tl.arange(0, C)[None, None, None, :, None], tl.arange(0, C)[None, None, None, None, :]
    return tl.sum(tile[:, :, :, :, None] * tl.load(matrix + (column * C + row if TRANSPOSED else row * C + column)), 3)


@triton.jit
def outer(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    """Σ a_k b_c over the sites and the components, as (samples, 1, channels, channels)."""
    return tl.sum(tl.sum(a[:, :, :, :, None] * b[:, :, :, None, :], 2), 1, keep_dims=True)


@triton.jit
def gathered(source: tl.tensor, net: tl.tensor, shell: tl.tensor, site: tl.tensor, slots: tl.tensor) -> tl.tensor:
    """Σ_j A_ij v_j. The transposed shells follow the others. If `slots` is given, it says where each site's v lies."""
    _, _, links, strengths, n, _, shells, width = net
    total = tl.full([source.shape[0], site.shape[1], source.shape[2], source.shape[3]], 0, tl.float32)
    for link in range(tl.load(links + shell)):
        place = (shell * width + link) * n + site
        other = tl.load(links + 2 * shells + place, mask=site < n, other=0)
        strength = tl.load(strengths + place, mask=site < n, other=0)
        if slots is not None:
            other = tl.load(slots + other).to(tl.int32)
        cells = source + other * (source.shape[2] * source.shape[3])
        total += strength * tl.load(cells, mask=(strength != 0) & (other >= 0), other=0)
    return total


@triton.jit
def mixed(
    source: tl.tensor, net: tl.tensor, layer: tl.tensor, site: tl.tensor, slots: tl.tensor, BACK: tl.constexpr
) -> tl.tensor:
    """A layer's linear map at these sites, or its transpose."""
    C: tl.constexpr = source.shape[3]
    mix, _, _ = weights_of(net, layer, C)
    total = tl.full([source.shape[0], site.shape[1], source.shape[2], C], 0, tl.float32)
    for shell in range(net[6]):
        total += times(gathered(source, net, shell + BACK * net[6], site, slots), mix + shell * C * C, BACK)
    return total


@triton.jit
def scalars(u: tl.tensor, net: tl.tensor, layer: tl.tensor, site: tl.tensor) -> tl.tensor:
    """s, q, z and (1 + z²)^(-1/2). The last layer has G = 0, so its z is o."""
    C: tl.constexpr = u.shape[3]
    _, gate, bias = weights_of(net, layer, C)
    s = dot(u, u)
    z = tl.load(bias + site * C + tl.arange(0, C)[None, None, None, :], mask=site < net[4], other=0) + times(
        s, gate, False
    )
    return s, tl.rsqrt(1 + s), z, tl.rsqrt(1 + z * z)


@triton.jit
def adjoints(
    u: tl.tensor, by_v: tl.tensor, q: tl.tensor, z: tl.tensor, y: tl.tensor, net: tl.tensor, layer: tl.tensor
) -> tl.tensor:
    """Those of z or o, and of 2s. In the last layer `by_v` is 0."""
    _, gate, _ = weights_of(net, layer, u.shape[3])
    by_scale, last = dot(by_v, u) * q, layer == net[5] - 1
    by_z = by_scale * y * y * y
    by_s = 2 * times(by_z, gate, True) - by_scale * (1 + z * y) * q * q
    return tl.where(last, 1 / q, by_z), tl.where(last, z * q, by_s)


@triton.jit
def value_and_slope(fields: tl.tensor, rotors: tl.tensor, net: tl.tensor, T: tl.constexpr) -> tl.tensor:
    """log ψ at the rotors. Its gradient in the surrounding space goes behind them. A barrier must come before it."""
    S: tl.constexpr = fields.shape[0]
    D: tl.constexpr = fields.shape[2]
    C: tl.constexpr = fields.shape[3]
    _, couplings, _, _, n, layers, _, _ = net
    tile, channel = tl.arange(0, T)[None, :, None, None], tl.arange(0, C)[None, None, None, :]
    value = tl.full([S, 1, 1, 1], 0, tl.float32)
    for first in range(0, n, T):  # the first layer sees the rotors as its channel 0
        site = first + tile
        x = tl.load(rotors + site * D, mask=site < n, other=0)
        tl.store(fields + site * D * C, tl.where(channel == 0, x, 0), mask=site < n)
    tl.debug_barrier()
    for layer in range(layers):
        for first in range(0, n, T):
            site = first + tile
            u = mixed(field_of(fields, net, layer, V), net, layer, site, None, False)
            tl.store(field_of(fields, net, layer, U) + site * D * C, u, mask=site < n)
            _s, q, z, y = scalars(u, net, layer, site)
            if layer == layers - 1:
                value += total_of(z / q)
            else:
                tl.store(field_of(fields, net, layer + 1, V) + site * D * C, q * (1 + z * y) * u, mask=site < n)
        tl.debug_barrier()
    for back in range(layers):
        layer = layers - 1 - back
        for first in range(0, n, T):
            site = first + tile
            u = tl.load(field_of(fields, net, layer, U) + site * D * C, mask=site < n, other=0)
            by_v = tl.full([S, T, D, C], 0, tl.float32)
            if back > 0:
                by_v = mixed(field_of(fields, net, layer + 1, BY_U), net, layer + 1, site, None, True)
            _s, q, z, y = scalars(u, net, layer, site)
            _by_z, by_s = adjoints(u, by_v, q, z, y, net, layer)
            tl.store(field_of(fields, net, layer, BY_V) + site * D * C, by_v, mask=site < n)
            tl.store(
                field_of(fields, net, layer, BY_U) + site * D * C, q * (1 + z * y) * by_v + by_s * u, mask=site < n
            )
        tl.debug_barrier()
    for first in range(0, n, T):
        site = first + tile
        pulls = tl.full([S, T, D, C], 0, tl.float32)
        for start in range(0, n, C):  # the axis of the channels holds other sites here
            other = start + channel
            row = tl.load(couplings + site * n + other, mask=(site < n) & (other < n), other=0)
            pulls += row * tl.load(rotors + other * D, mask=other < n, other=0)
        pull = tl.sum(pulls, 3, keep_dims=True)
        value += 0.5 * total_of(dot(pull, tl.load(rotors + site * D, mask=site < n, other=0)))
        by_x = mixed(field_of(fields, net, 0, BY_U), net, 0, site, None, True)  # which is 0 in the other channels
        tl.store(rotors + (n + site) * D, pull + tl.sum(by_x, 3, keep_dims=True), mask=site < n)
    tl.debug_barrier()
    return value


@triton.jit
def carry_tangent(
    fields: tl.tensor, source: tl.tensor, slots: tl.tensor, net: tl.tensor, layer: tl.tensor, site: tl.tensor
) -> tl.tensor:
    """A tangent after these sites of a layer, and their part of the second derivative."""
    size: tl.constexpr = fields.shape[2] * fields.shape[3]
    u = tl.load(field_of(fields, net, layer, U) + site * size, mask=site < net[4], other=0)
    by_v = tl.load(field_of(fields, net, layer, BY_V) + site * size, mask=site < net[4], other=0)
    _s, q, z, y = scalars(u, net, layer, site)
    _by_z, by_s = adjoints(u, by_v, q, z, y, net, layer)
    _mix, gate, _bias = weights_of(net, layer, fields.shape[3])
    du = mixed(source, net, layer, site, slots, False)
    e = dot(u, du)
    dq, dz, phi, slope = -e * q * q * q, 2 * times(e, gate, False), 1 + z * y, y * y * y
    d_scale = dq * phi + q * slope * dz
    bends = dq * (2 * slope * dz - 3 * phi * q * q * e) - 3 * q * z * slope * y * y * dz * dz
    inner = 2 * d_scale * dot(by_v, du) + dot(by_v, u) * bends
    second = by_s * dot(du, du) + tl.where(layer == net[5] - 1, z * dq * e, inner)
    return q * phi * du + d_scale * u, total_of(second)


@triton.jit
def places(
    room: tl.tensor, net: tl.tensor, ARRAYS: tl.constexpr, S: tl.constexpr, D: tl.constexpr, C: tl.constexpr
) -> tl.tensor:
    """The program's samples, and their `fields` and `rotors`. The latter has room for so many arrays."""
    sample = (tl.program_id(0).to(tl.int64) * S + tl.arange(0, S))[:, None, None, None]
    axis, channel = tl.arange(0, D)[None, None, :, None], tl.arange(0, C)[None, None, None, :]
    own = room + sample * net[4] * D * (ARRAYS + 4 * net[5] * C)
    return sample, own + ARRAYS * net[4] * D + axis * C + channel, own + axis
