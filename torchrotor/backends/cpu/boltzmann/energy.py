"""The local energy of a BoltzmannForm, in float64. `RotorRBM.derivatives` states the formulas."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrotor.ansatz.base import Ansatz, LocalValues
from torchrotor.backends.cpu.boltzmann import unit
from torchrotor.backends.cpu.simd.blocks import gather, num_blocks, scratch
from torchrotor.backends.cpu.simd.compiling import Array, kernel_part
from torchrotor.backends.cpu.simd.lanes import LANES, at, load, spread, store
from torchrotor.backends.cpu.simd.launch import array, threaded
from torchrotor.backends.cpu.simd.vectors import dot, load_vector, store_vector, vector_at
from torchrotor.problem.hamiltonian import RotorHamiltonian


def value_and_gradient(ansatz: Ansatz, x: Tensor) -> tuple[Tensor, Tensor]:
    return _evaluate(ansatz, None, x)[:2]


def local_energy(ansatz: Ansatz, hamiltonian: RotorHamiltonian, x: Tensor) -> Tensor:
    hamiltonian.check_configurations(x)
    return _evaluate(ansatz, hamiltonian, x, energy_only=True)[2]


def local_values(ansatz: Ansatz, hamiltonian: RotorHamiltonian, x: Tensor) -> LocalValues:
    hamiltonian.check_configurations(x)
    return LocalValues(*_evaluate(ansatz, hamiltonian, x))


def _evaluate(
    ansatz: Ansatz, hamiltonian: RotorHamiltonian | None, x: Tensor, *, energy_only: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """log ψ up to a constant, its gradient, and (Hψ)/ψ, for x of shape (batch, sites, d + 1). None stands for H = 0."""
    form = ansatz.boltzmann_form()
    assert form is not None
    log_psi, energy = np.empty((2, num_blocks(len(x)) * LANES))
    gradient = np.empty((0 if energy_only else len(x), *x.shape[1:]))
    h = np.zeros(x.shape[1]) if hamiltonian is None else array(hamiltonian.h)
    beta: Array = np.empty(0)
    edges: NDArray[np.int64] = np.empty((0, 2), dtype=np.int64)
    if hamiltonian is not None and hamiltonian.potential.is_cosine:
        beta, edges = array(hamiltonian.beta), hamiltonian.graph.edges
    _local_values(
        num_blocks(len(x)),
        *map(array, (form.weight, *form.biases(x), form.couplings)),
        *form.neighbours(),
        *(h, beta, edges),
        (0,) * x.shape[2],
        array(x.detach()),
        *(log_psi, gradient, energy),
    )
    total = torch.from_numpy(energy[: len(x)])
    if hamiltonian is not None and not hamiltonian.potential.is_cosine:
        total += hamiltonian.potential_energy(x.detach())
    return torch.from_numpy(log_psi[: len(x)]), torch.from_numpy(gradient), total


@threaded
@kernel_part
def _local_values(
    block: int,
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
    axes: Any,
    samples: Array,
    log_psi: Array,
    gradient: Array,
    energy: Array,
) -> None:
    (m, n), dim = weight.shape, len(axes) - 1
    start = block * LANES
    x, fields, units = gather(samples, start, weight), scratch(m + 1, len(axes), weight), scratch(m, 3, weight)
    total = value = spread(0, load(x, (0, 0, 0)))
    for k in range(m):
        y = unit.field(weight, bias, x, k, axes)
        s = dot(y, y)
        phi = unit.response(s, axes)
        bend = 1 - len(axes) * phi - s * phi * phi  # χ s
        store_vector(fields, k, y)
        store(units, (k, 0, 0), phi)
        store(units, (k, 1, 0), bend / (s + 1e-30))
        store(units, (k, 2, 0), dim * phi + bend)  # the trace of the Hessian, less φ
        if len(gradient):
            value += unit.value(s, axes)

    for j in range(n):
        here = load_vector(x, j, axes)
        slope = unit.linear_field(visible_bias, couplings, offsets, sites, pairs, x, j, axes)
        value += 0.5 * dot(here, slope + vector_at(visible_bias, j, axes))
        trace = spread(0, total)
        for k in range(m):
            entry = at(weight, (k, j))
            pull = entry * load_vector(fields, k, axes)
            along = dot(pull, here)
            slope += load(units, (k, 0, 0)) * pull
            trace += entry * entry * load(units, (k, 2, 0)) - load(units, (k, 1, 0)) * along * along
        radial = dot(slope, here)
        slope -= radial * here
        total -= 0.5 * h[j] * (trace - dim * radial + dot(slope, slope))
        store_vector(fields, m, slope)
        for sample in range(start, min(int(start) + LANES, len(gradient))):
            for a in range(len(axes)):
                gradient[sample, j, a] = fields[m, a, sample - start]

    for edge in range(len(beta)):
        cos = dot(load_vector(x, edges[edge, 0], axes), load_vector(x, edges[edge, 1], axes))
        total += beta[edge] * (2 - 2 * cos)
    store(energy, (start,), total)
    store(log_psi, (start,), value)
