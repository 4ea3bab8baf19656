"""The local energy of a BoltzmannForm on the circle, in float64. `RotorRBM.derivatives` states the formulas."""

import numpy as np
import torch
from numba import prange
from numpy.typing import NDArray
from torch import Tensor

from torchrotor.ansatz.boltzmann import BoltzmannForm
from torchrotor.ansatz.kernels import unit
from torchrotor.ansatz.kernels.layout import gather, num_blocks, scratch
from torchrotor.problem.hamiltonian import RotorHamiltonian
from torchrotor.simd.lanes import LANES, load, spread, store
from torchrotor.simd.launch import Array, array, kernel, torch_threads


def local_energy(form: BoltzmannForm, hamiltonian: RotorHamiltonian, x: Tensor) -> Tensor:
    """(Hψ)(x) / ψ(x) for x of shape (batch, sites, 2)."""
    energy = np.empty(num_blocks(len(x)) * LANES)
    with torch_threads():
        _local_energy(
            *map(array, (form.weight, form.hidden_bias, form.visible_bias, form.couplings)),
            *form.neighbours(),
            array(hamiltonian.h),
            array(hamiltonian.beta),
            hamiltonian.graph.edges,
            array(x.detach()),
            energy,
        )
    return torch.from_numpy(energy[: len(x)])


@kernel
def _local_energy(
    weight: Array,
    bias: Array,
    visible_bias: Array,
    couplings: Array,
    offsets: NDArray[np.int64],
    sites: NDArray[np.int64],
    pairs: NDArray[np.int64],
    h: Array,
    beta: Array,
    edges: NDArray[np.int64],
    samples: Array,
    energy: Array,
) -> None:
    m, n = weight.shape
    for block in prange(len(energy) // LANES):
        start = np.int64(block) * LANES
        x, units = gather(samples, start, weight), scratch(2 * m, weight)
        for k in range(m):
            y0, y1 = unit.field(weight, bias, x, k)
            s = y0 * y0 + y1 * y1
            phi = unit.response(s)
            store(units, (2 * k, 0, 0), y0)
            store(units, (2 * k, 1, 0), y1)
            store(units, (2 * k + 1, 0, 0), phi)
            store(units, (2 * k + 1, 1, 0), (1 - 2 * phi - s * phi * phi) / (s + 1e-30))

        total = spread(0, load(x, (0, 0, 0)))
        for j in range(n):
            x0, x1 = load(x, (j, 0, 0)), load(x, (j, 1, 0))
            pull0, pull1 = unit.linear_field(visible_bias, couplings, offsets, sites, pairs, x, j)
            first, second = pull1 * x0 - pull0 * x1, 0 - pull0 * x0 - pull1 * x1
            for k in range(m):
                a, y0, y1 = weight[k, j], load(units, (2 * k, 0, 0)), load(units, (2 * k, 1, 0))
                phi, chi = load(units, (2 * k + 1, 0, 0)), load(units, (2 * k + 1, 1, 0))
                along, across = y0 * x0 + y1 * x1, a * (y1 * x0 - y0 * x1)
                first += phi * across
                second += a * phi * (a - along) + chi * across * across
            total -= 0.5 * h[j] * (second + first * first)

        for edge in range(len(edges)):
            i, j = edges[edge, 0], edges[edge, 1]
            cos = load(x, (i, 0, 0)) * load(x, (j, 0, 0)) + load(x, (i, 1, 0)) * load(x, (j, 1, 0))
            total += beta[edge] * (2 - 2 * cos)
        store(energy, (start,), total)
