"""The deep ansatz as the tables that its kernels read, and the memory in which they work."""

from typing import Any, NamedTuple

import numpy as np
import torch
import triton
from scipy.sparse import csr_array, eye_array
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchrotor.ansatz.network.module import RotorNet
from torchrotor.backends.cuda import launching
from torchrotor.backends.cuda.launching import padded

MOST_NUMBERS = 4096  # of one site's components times a matrix of weights, beyond which it would not fit in registers
_TILE_NUMBERS = 2048

_KNOWN = WeakIdKeyDictionary()  # by a network's `shells`, for as long as it has those


class Tables(NamedTuple):
    """All that does not change in training."""

    sources: Tensor
    """For each padded weight, its parameter, or one past the last for a 0. A layer has W, G, and g or o by site."""
    by_parameter: Tensor
    """The padded weights of one parameter after the other, from `starts` on."""
    starts: Tensor
    links: Tensor
    """The most neighbours in each shell and in each transposed one, and then those, as (shells, width, sites)."""
    strengths: Tensor
    width: int
    cones: Tensor
    """(layers, rotors, 1 + reach): how many sites of a layer depend on the rotor, and which."""
    slots: Tensor
    """(layers, rotors, sites): where a site stands among those of the layer before, or -1."""


def tile_size(net: RotorNet, components: int) -> int:
    return padded(components) * padded(net.channels) ** 2


def tables_of(net: RotorNet) -> Tables:
    if (known := _KNOWN.get(net.shells)) is None:
        with torch.inference_mode(False):
            known = _KNOWN[net.shells] = make_tables(net, net.shells.device)
    return Tables(*known)


def make_tables(net: RotorNet, device: torch.device) -> Tables:
    shells, n, size = net.layout.shells, net.num_sites, padded(net.channels)
    parts, count = [], 0
    for parameter in (net.entry, net.mix, net.gate, net.gate_bias, net.readout):
        parts.append(np.arange(count, count := count + parameter.numel()).reshape(parameter.shape))
    entry, mix, gate, gate_bias, readout = parts
    sources, real = np.full((net.layers, (len(shells) + 1) * size + n, size), count), slice(net.channels)
    matrices = sources[:, : (len(shells) + 1) * size].reshape(net.layers, -1, size, size)
    matrices[0, :-1, 0, real] = entry
    matrices[1:, :-1, real, real] = mix.reshape(net.layers - 1, len(shells), net.channels, net.channels)
    matrices[:-1, -1, real, real] = gate
    sources[:, -n:, real] = np.concatenate([gate_bias, readout[None]])[:, net.sharing.sites.labels]
    order = sources.ravel().argsort(kind="stable")
    starts = sources.ravel()[order].searchsorted(np.arange(count + 1))

    both = np.concatenate([shells, shells.swapaxes(1, 2)])
    widths = np.count_nonzero(both, axis=2).max(1)
    others = (both == 0).argsort(axis=2, kind="stable")[..., : widths.max()]
    strengths = np.take_along_axis(both, others, 2).swapaxes(1, 2)

    step, cone = csr_array(shells.any(0).T), eye_array(n, dtype=bool, format="csr")
    reached = np.array([cone.toarray(), *((cone := cone @ step).toarray() for _ in range(net.layers))])
    sizes = reached[1:].sum(2, keepdims=True)
    cones = np.concatenate([sizes, (~reached[1:]).argsort(axis=2, kind="stable")[..., : sizes.max()]], axis=2)
    slots = np.where(reached[:-1], reached[:-1].cumsum(2) - 1, -1)

    def put(values: Any, dtype: type = np.int32) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(values, dtype)).to(device)

    indices = sources.ravel(), order[: starts[-1]], starts[:-1], np.append(widths, others.swapaxes(1, 2))
    first, second, third, links = map(put, indices)
    return Tables(
        first, second, third, links, put(strengths, np.float32), int(widths.max()), put(cones), put(slots, np.int16)
    )


class Workspace:
    """The network with its present weights, and room for the samples x. Each has `arrays` arrays of rotors too."""

    @torch.no_grad()
    def __init__(self, net: RotorNet, x: Tensor, arrays: int) -> None:
        self.tables = tables = tables_of(net)
        (_, n, components), size = x.shape, tile_size(net, x.shape[2])
        sites = min(padded(n), max(1, _TILE_NUMBERS // size))
        samples = min(launching.samples_per_program(x), 2**19 // (sites * size))
        self.tiles = {"AXES": components, "S": samples, "T": sites, "D": padded(components), "C": padded(net.channels)}
        self.programs = triton.cdiv(len(x), samples)
        self.warps = min(max(sites * size * padded(components) // 1024, 1), 8)  # the numbers at which none spills
        local = [parameter.flatten() for parameter in net.parameters()][:5]
        weights = torch.cat([*local, net.entry.new_zeros(1)]).float().index_select(0, tables.sources)
        per_sample = n * padded(components) * (arrays + 4 * net.layers * padded(net.channels))
        self.room = x.new_empty(self.programs * samples, per_sample, dtype=torch.float32)
        self.net = (
            weights,
            net.couplings().float(),
            tables.links,
            tables.strengths,
            n,
            net.layers,
            len(net.shells),
            tables.width,
        )

    def launch(self, function: Any, *arguments: Any, lanes: int = 1) -> None:
        launching.launch(function, (self.programs, lanes), self.warps, self.room, *self.net, *arguments, **self.tiles)
