"""The deep ansatz's value, gradient, Laplacian and Jacobian, in float32.

One kernel leaves each layer's vectors and adjoints in a workspace, and the others read them there.
"""

import torch
import triton.language as tl
from torch import Tensor

from torchrotor.ansatz.base import Derivatives, LocalValues, values_from
from torchrotor.ansatz.network.layered import trainable_columns
from torchrotor.ansatz.network.module import RotorNet, by_mode, by_pair, conformed
from torchrotor.backends.cuda import layers
from torchrotor.backends.cuda.launching import kernel
from torchrotor.backends.cuda.layers import BY_U, BY_V, U, V
from torchrotor.backends.cuda.tables import Workspace
from torchrotor.problem.hamiltonian import RotorHamiltonian

LANES = 8  # programs that share a sample's rotors for the Laplacian


def value_and_gradient(net: RotorNet, x: Tensor) -> tuple[Tensor, Tensor]:
    return _evaluated(net, x)[1:]


def derivatives(net: RotorNet, x: Tensor, h: Tensor) -> Derivatives:
    work, _, gradient = _evaluated(net, x)
    return Derivatives(gradient, _laplacian(work, x, h))


@torch.no_grad()
def local_values(net: RotorNet, hamiltonian: RotorHamiltonian, x: Tensor) -> LocalValues:
    hamiltonian.check_configurations(x)
    work, log_psi, gradient = _evaluated(net, x)
    return values_from(hamiltonian, x, log_psi, gradient, _laplacian(work, x, hamiltonian.h))


def local_energy(net: RotorNet, hamiltonian: RotorHamiltonian, x: Tensor) -> Tensor:
    return local_values(net, hamiltonian, x).energy


@torch.no_grad()
def jacobian(net: RotorNet, x: Tensor, dtype: torch.dtype) -> Tensor:
    work, x = _evaluated(net, x)[0], conformed(net, x)
    by_weight = work.room.new_empty(len(work.room), len(work.tables.sources))
    work.launch(_weight_slopes, by_weight)
    local = torch.embedding_bag(by_weight[: len(x)].T.contiguous(), work.tables.by_parameter, work.tables.starts)[0]
    return trainable_columns(net, torch.cat([local, by_pair(net, x).T.float(), by_mode(net, x).T.float()]).T).to(dtype)


def _evaluated(net: RotorNet, x: Tensor) -> tuple[Workspace, Tensor, Tensor]:
    conformed(net, x[:0])
    work, log_psi, gradient = Workspace(net, x, arrays=2), x.new_empty(len(x)), x.new_empty(x.shape)
    work.launch(_evaluate, x.detach().contiguous(), len(x), log_psi, gradient)
    return work, log_psi, gradient


def _laplacian(work: Workspace, x: Tensor, h: Tensor) -> Tensor:
    lanes, reach, tiles = min(LANES, -(-x.shape[1] // 4)), work.tables.cones.shape[2] - 1, work.tiles
    tangents = work.room.new_empty(len(work.room), lanes, 2, reach, tiles["D"], tiles["C"])
    parts = x.new_empty(len(work.room), lanes)
    work.launch(_curvature, h.contiguous(), work.tables.cones, work.tables.slots, reach, tangents, parts, lanes=lanes)
    return parts[: len(x)].sum(1)


@kernel
def _evaluate(
    room: tl.tensor,
    weights: tl.tensor,
    couplings: tl.tensor,
    links: tl.tensor,
    strengths: tl.tensor,
    n: int,
    depth: int,
    shells: int,
    width: int,
    origin: tl.tensor,
    samples: int,
    log_psi: tl.tensor,
    gradient: tl.tensor,
    AXES: tl.constexpr,
    S: tl.constexpr,
    T: tl.constexpr,
    D: tl.constexpr,
    C: tl.constexpr,
) -> None:
    net = (weights, couplings, links, strengths, n, depth, shells, width)
    sample, fields, rotors = layers.places(room, net, 2, S, D, C)
    tile, axis = tl.arange(0, T)[None, :, None, None], tl.arange(0, D)[None, None, :, None]
    for first in range(0, n, T):
        site = first + tile
        real = (sample < samples) & (site < n) & (axis < AXES)
        tl.store(
            rotors + site * D, tl.load(origin + (sample * n + site) * AXES + axis, mask=real, other=0), mask=site < n
        )
    tl.debug_barrier()
    tl.store(log_psi + sample, layers.value_and_slope(fields, rotors, net, T), mask=sample < samples)
    for first in range(0, n, T):
        site = first + tile
        place, real = (sample * n + site) * AXES + axis, (sample < samples) & (site < n) & (axis < AXES)
        x, slope = tl.load(origin + place, mask=real, other=0), tl.load(rotors + (n + site) * D, mask=site < n, other=0)
        tl.store(gradient + place, slope - layers.dot(slope, x) * x, mask=real)


@kernel
def _curvature(
    room: tl.tensor,
    weights: tl.tensor,
    couplings: tl.tensor,
    links: tl.tensor,
    strengths: tl.tensor,
    n: int,
    depth: int,
    shells: int,
    width: int,
    h: tl.tensor,
    cones: tl.tensor,
    slots: tl.tensor,
    reach: int,
    tangents: tl.tensor,
    parts: tl.tensor,
    AXES: tl.constexpr,
    S: tl.constexpr,
    T: tl.constexpr,
    D: tl.constexpr,
    C: tl.constexpr,
) -> None:
    """A layer carries a rotor's tangent only to the sites that depend on it. Two buffers take turns in holding it."""
    net = (weights, couplings, links, strengths, n, depth, shells, width)
    sample, fields, rotors = layers.places(room, net, 2, S, D, C)
    tile, axis = tl.arange(0, T)[None, :, None, None], tl.arange(0, D)[None, None, :, None]
    channel, own = tl.arange(0, C)[None, None, None, :], sample * tl.num_programs(1) + tl.program_id(1)
    buffers, total = tangents + own * 2 * reach * D * C + axis * C + channel, tl.full([S, 1, 1, 1], 0, tl.float64)
    for j in range(tl.program_id(1), n, tl.num_programs(1)):
        x = tl.load(rotors + j * D)
        second = (1 - AXES) * layers.dot(x, tl.load(rotors + (n + j) * D))
        lead = layers.dot(x, tl.where(axis == 0, 1.0, 0.0))  # the reflection of `Sphere.tangent_basis`
        mirror = (x + tl.where(axis == 0, tl.where(lead > 0, 1.0, -1.0), 0.0)) / (1 + tl.abs(lead))
        for a in range(1, AXES):
            unit = tl.where(axis == a, 1.0, 0.0)
            tl.store(buffers, tl.where(channel == 0, unit - layers.dot(x, unit) * mirror, 0.0))
            tl.debug_barrier()
            for layer in range(depth):
                source, target = buffers + (layer % 2) * reach * D * C, buffers + (1 - layer % 2) * reach * D * C
                cone = cones + (layer * n + j) * (1 + reach)
                count = tl.load(cone)
                for first in range(0, count, T):
                    slot = first + tile
                    site = tl.load(cone + 1 + slot, mask=slot < count, other=n)
                    dv, part = layers.carry_tangent(fields, source, slots + (layer * n + j) * n, net, layer, site)
                    tl.store(target + slot * D * C, dv, mask=slot < tl.where(layer < depth - 1, count, 0))
                    second += part
                tl.debug_barrier()
        total += tl.load(h + j) * second
    tl.store(parts + own, total)


@kernel
def _weight_slopes(
    room: tl.tensor,
    weights: tl.tensor,
    couplings: tl.tensor,
    links: tl.tensor,
    strengths: tl.tensor,
    n: int,
    depth: int,
    shells: int,
    width: int,
    slopes: tl.tensor,
    AXES: tl.constexpr,
    S: tl.constexpr,
    T: tl.constexpr,
    D: tl.constexpr,
    C: tl.constexpr,
) -> None:
    """Each sample's derivative by each padded weight. It reads nothing that it writes."""
    net = (weights, couplings, links, strengths, n, depth, shells, width)
    sample, fields, _rotors = layers.places(room, net, 2, S, D, C)
    tile, channel = tl.arange(0, T)[None, :, None, None], tl.arange(0, C)[None, None, None, :]
    matrix, size = tl.arange(0, C)[None, None, :, None] * C + channel, (shells + 1) * C * C + n * C
    for layer in range(depth):
        out = slopes + (sample * depth + layer) * size
        for shell in range(shells):
            by_mix = tl.full([S, 1, C, C], 0, tl.float32)
            for first in range(0, n, T):
                site = first + tile
                by_u = tl.load(layers.field_of(fields, net, layer, BY_U) + site * D * C, mask=site < n, other=0)
                by_mix += layers.outer(
                    layers.gathered(layers.field_of(fields, net, layer, V), net, shell, site, None), by_u
                )
            tl.store(out + shell * C * C + matrix, by_mix)
        by_gate = tl.full([S, 1, C, C], 0, tl.float32)
        for first in range(0, n, T):
            site = first + tile
            u = tl.load(layers.field_of(fields, net, layer, U) + site * D * C, mask=site < n, other=0)
            by_v = tl.load(layers.field_of(fields, net, layer, BY_V) + site * D * C, mask=site < n, other=0)
            s, q, z, y = layers.scalars(u, net, layer, site)
            by_z, _by_s = layers.adjoints(u, by_v, q, z, y, net, layer)
            by_gate += layers.outer(s, by_z)
            tl.store(out + (shells + 1) * C * C + site * C + channel, by_z, mask=site < n)
        tl.store(out + shells * C * C + matrix, by_gate)
