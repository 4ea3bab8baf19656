"""Complex parameters for any real ansatz."""

import copy

import torch
from torch import Tensor

from torchrotor.ansatz.base import Ansatz, Derivatives, LocalValues, values_from
from torchrotor.problem.hamiltonian import RotorHamiltonian


class SplitComplex(Ansatz):
    """log ψ = ½(1 + i) f(Re θ + Im θ) + ½(1 - i) f(Re θ - Im θ), for a real ansatz f with the parameters θ.

    To first order in Im θ this is the analytic continuation of f, and for an f that is linear in θ it is that
    exactly. Unlike the continuation of a network, it never meets a pole or a branch point, and it needs only real
    arithmetic. It keeps the two real sets of parameters, in the copies `plus` and `minus` of f.
    """

    def __init__(self, real: Ansatz) -> None:
        super().__init__()
        self.plus, self.minus = copy.deepcopy(real), copy.deepcopy(real)

    @property
    def is_complex(self) -> bool:
        return True

    def forward(self, x: Tensor) -> Tensor:
        return _joined(self.plus(x), self.minus(x))

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        log_psi, gradient = map(_joined, self.plus.value_and_gradient(x), self.minus.value_and_gradient(x))
        return log_psi, gradient

    def derivatives(self, x: Tensor, h: Tensor) -> Derivatives:
        return Derivatives(*map(_joined, self.plus.derivatives(x, h), self.minus.derivatives(x, h)))

    @torch.no_grad()
    def local_values(self, hamiltonian: RotorHamiltonian, x: Tensor) -> LocalValues:
        """A real part's Laplacian follows from its local energy, which is the cheaper of the two to get."""
        potential, parts = hamiltonian.potential_energy(x), []
        for part in (self.plus, self.minus):
            log_psi, gradient, energy = part.local_values(hamiltonian, x)
            parts.append(
                (log_psi, gradient, 2 * (potential - energy + hamiltonian.kinetic_energy(gradient, 0 * energy)))
            )
        return values_from(hamiltonian, x, *map(_joined, *parts))

    def jacobian(self, x: Tensor, dtype: torch.dtype = torch.complex128) -> Tensor:
        """By the real parameters of both copies."""
        return torch.cat([part.jacobian(x) / factor for part, factor in self.independent_parts()], dim=1).to(
            dtype.to_complex()
        )

    def independent_parts(self) -> list[tuple[Ansatz, complex]]:
        return [(self.plus, 1 - 1j), (self.minus, 1 + 1j)]


Ansatz._split_complex = SplitComplex


def _joined(plus: Tensor, minus: Tensor) -> Tensor:
    return torch.complex(plus + minus, plus - minus) / 2
