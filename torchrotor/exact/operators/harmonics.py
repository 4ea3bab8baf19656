"""How many Fourier components of a potential on the circle a solve needs."""

import torch
from torch import Tensor

from torchrotor.problem.hamiltonian import RotorHamiltonian
from torchrotor.support.errors import InputError

MAX_HARMONIC = 256


def harmonics_within(hamiltonian: RotorHamiltonian, tol: float, most: int) -> tuple[Tensor, float]:
    """v_0 … v_K for the least K ≤ most whose omitted terms shift a level by at most tol, and that shift.

    On a bond, the harmonic k shifts a level by 2 β² v_k² / (h̄ k²) in second order, times the density of the bond's
    angle where V is rough, relative to a uniform one. That is taken at its largest: the peak in a V-shaped well.
    """
    if hamiltonian.potential.is_cosine:
        return hamiltonian.potential.harmonics(1), 0.0
    values = hamiltonian.potential.harmonics(2 * MAX_HARMONIC)
    h, stiffness = (by_site[hamiltonian.edges].mean(1) for by_site in (hamiltonian.h, hamiltonian.stiffness()))
    density = 1 + 6 * (stiffness / h) ** (1 / 3)
    shifts = (
        float((2 * hamiltonian.beta.square() * density / h).sum()) * (values[1:] / torch.arange(1, len(values))) ** 2
    )
    tails = shifts.flip(0).cumsum(0).flip(0)  # tails[K] is of the harmonics above K
    most = min(most, MAX_HARMONIC)
    if tails[most] > tol:
        raise InputError(
            f"The {hamiltonian.potential} potential needs more than {most} harmonics here, the most that a solve of "
            f"{hamiltonian.num_sites} rotors can hold. Raise solver.tol above {4 * float(tails[most]):.1e}."
        )
    highest = max(1, int((tails > tol).sum()))
    return values[: highest + 1], float(tails[highest])
