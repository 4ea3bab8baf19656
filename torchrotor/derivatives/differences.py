"""The kinetic energy by central differences, which unlike autograd see the kinks of log ψ."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchrotor.problem.hamiltonian import RotorHamiltonian
from torchrotor.problem.manifold import Sphere

# Of the width of a rotor's well. The kinetic term is then off by under 1%, and a trained energy by the square of that.
_STEP = 0.25


def local_energy(log_psi: Callable[[Tensor], Tensor], hamiltonian: RotorHamiltonian, x: Tensor) -> Tensor:
    """(H'ψ)/ψ, where H' has a second difference in place of each second derivative. It is bounded below, as H is."""
    sphere, here, energy = Sphere.holding(x), log_psi(x).double(), hamiltonian.potential_energy(x)
    tangents = sphere.tangent_basis(x)
    for site, (h, stiffness) in enumerate(zip(hamiltonian.h.tolist(), hamiltonian.stiffness().tolist(), strict=True)):
        for tangent in tangents if h else ():
            step = _STEP / math.sqrt(1 + 2 * math.sqrt(2 * stiffness / h))
            for angle in (step, -step):
                moved = x.clone()
                moved[:, site] = math.cos(angle) * x[:, site] + math.sin(angle) * tangent[:, site]
                energy -= h / (2 * step**2) * torch.expm1(log_psi(moved).double() - here)
    return energy
