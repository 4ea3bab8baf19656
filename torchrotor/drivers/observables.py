"""Observables that depend on the configuration alone. Each maps rotors (batch, sites, d + 1) to (batch, ...)."""

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrotor.problem.geometry import Geometry
from torchrotor.problem.graph import edge_ends
from torchrotor.problem.hamiltonian import RotorHamiltonian
from torchrotor.problem.manifold import angles, by_angle

Observable = Callable[[Tensor], Tensor]
Array = NDArray[np.float64]


def standard_observables(hamiltonian: RotorHamiltonian) -> dict[str, Observable]:
    """Those that this model and its lattice allow."""
    geometry = hamiltonian.graph.geometry
    found: dict[str, Observable] = {"potential_energy": hamiltonian.potential_energy}
    found["bond_cosines"] = partial(bond_cosines, hamiltonian.edges)
    if hamiltonian.graph.num_edges:
        found["bond_cosine"] = lambda x: bond_cosines(hamiltonian.edges, x).mean(1)
    found["squared_magnetisation"] = squared_magnetisation
    found["quartic_magnetisation"] = lambda x: squared_magnetisation(x).square()
    if geometry is not None and geometry.shape:
        found["structure_factor"] = partial(structure_factor, geometry)
    if geometry is not None and len(geometry.faces) and hamiltonian.manifold.dim == 1 and hamiltonian.phase is None:
        found["vortex_density"] = partial(vortex_density, torch.as_tensor(geometry.faces, device=hamiltonian.h.device))
    return found | (_of_general_model(hamiltonian) if hamiltonian.is_general else {})


def _of_general_model(hamiltonian: RotorHamiltonian) -> dict[str, Observable]:
    """A current is the derivative of a bond's or a term's energy by its angle."""
    found: dict[str, Observable] = {"cosines": lambda x: x[..., 0], "sines": lambda x: x[..., 1]}
    found["polarisation"] = polarisation
    found["squared_polarisation"] = lambda x: polarisation(x).square()
    if hamiltonian.graph.num_edges:
        found["currents"] = partial(currents, hamiltonian)
    if (weights := hamiltonian.term_weights) is not None:
        found["term_cosines"] = lambda x: hamiltonian.term_angles(x).cos()
        found["term_currents"] = lambda x: -weights * hamiltonian.term_angles(x).sin()
    return found


def polarisation(x: Tensor) -> Tensor:
    """The mean of cos θ over the rotors."""
    return x[..., 0].mean(1)


def currents(hamiltonian: RotorHamiltonian, x: Tensor) -> Tensor:
    """β V'(θ_j - θ_k - phase) on each edge. Another potential than the cosine gets a central difference."""
    first, second = (end.permute(2, 0, 1) for end in hamiltonian.bond_ends(x))
    sin, potential = by_angle(second, first), hamiltonian.potential
    if potential.is_cosine:
        return 2 * hamiltonian.beta * sin
    r = torch.atan2(sin, (first * second).sum(-1)).abs()
    high, low = (r + 1e-5).clamp(max=math.pi), (r - 1e-5).clamp(min=0)
    return hamiltonian.beta * sin.sign() * (potential.function(high) - potential.function(low)) / (high - low)


def bond_cosines(edges: Tensor, x: Tensor) -> Tensor:
    first, second = edge_ends(x, edges)
    return (first * second).sum(1).T


def squared_magnetisation(x: Tensor) -> Tensor:
    """m² = ‖Σ x_i / n‖²."""
    return x.mean(1).square().sum(-1)


def structure_factor(geometry: Geometry, x: Tensor) -> Tensor:
    """S(k) = ‖Σ_j exp(-ik·r_j) x_j‖² / n on the lattice's wavevectors, (batch, *shape)."""
    cells = x.mT.unflatten(-1, (*geometry.shape, -1))
    offsets = geometry.positions[: cells.shape[-1]]
    phases = torch.as_tensor(np.exp(-1j * geometry.wavevectors() @ offsets.T), device=x.device)
    amplitudes = (torch.fft.fftn(cells, dim=tuple(range(2, cells.ndim - 1))) * phases).sum(-1)
    return (amplitudes.real.square() + amplitudes.imag.square()).sum(1) / x.shape[1]


def vortex_density(faces: Tensor, x: Tensor) -> Tensor:
    """The mean over the plaquettes of |winding number|, with each bond's angle taken in (-π, π]."""
    turns = angles(x)[:, faces] / (2 * math.pi)
    return (turns - turns.roll(1, -1)).round().sum(-1).abs().mean(1)


def derived(hamiltonian: RotorHamiltonian, means: Mapping[str, Array]) -> dict[str, Array]:
    """Those that follow from the means of the standard ones, which have one leading axis."""
    geometry, components = hamiltonian.graph.geometry, hamiltonian.manifold.dim + 1
    found = {
        "binder_cumulant": binder_cumulant(means["squared_magnetisation"], means["quartic_magnetisation"], components)
    }
    if geometry is not None and max(geometry.shape, default=0) > 1:
        found["correlation_length"] = correlation_length(geometry, means["structure_factor"])
    return found


def binder_cumulant(squared: Array, quartic: Array, components: int) -> Array:
    """U = (N + 2)/2 - N ⟨m⁴⟩ / 2⟨m²⟩² for N components: 0 for a Gaussian m, and 1 in an ordered state."""
    return (components + 2) / 2 - components * quartic / (2 * squared**2)


def correlation_length(geometry: Geometry, factors: Array) -> Array:
    """ξ = √(S(Q)/S(Q + κ) - 1) / κ̂ from structure factors (..., *shape), in bonds.

    Q is where their mean peaks, ±κ the least steps along the longest sides, and κ̂ the lattice form of ‖κ‖. With two
    sites in a cell, S does not repeat with the grid, so only the step that stays on the grid is taken.
    """
    shape, longest = geometry.shape, max(geometry.shape)
    peak = np.array(np.unravel_index(factors.reshape(-1, math.prod(shape)).mean(0).argmax(), shape))
    signs = (1, -1) if len(geometry.positions) == math.prod(shape) else (1,)
    axes = [axis for axis, side in enumerate(shape) if side == longest]
    steps = [sign * np.eye(len(shape), dtype=int)[axis] for axis in axes for sign in signs]
    beside = np.mean([factors[..., *((peak + step) % shape)] for step in steps], axis=0)
    step = 2 * math.sin(math.pi / longest) * np.linalg.norm(np.linalg.inv(geometry.cell)[:, axes[0]])
    return np.sqrt(np.maximum(factors[..., *peak] / beside - 1, 0)) / step
