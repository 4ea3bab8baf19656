"""An ansatz as the drivers evaluate it: through a back end's kernels, and in bounded memory."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrotor.ansatz.base import Ansatz, Derivatives, LocalValues
from torchrotor.ansatz.boltzmann import BoltzmannForm
from torchrotor.problem.hamiltonian import RotorHamiltonian
from torchrotor.sampling.operations import Kernels, WithKernels


class Served(WithKernels):
    """The same wavefunction, with the same parameters. `choice.serve` makes one.

    Attributes:
        backend: The name of the back end that serves all of it.
        declined: Why that is plain torch, if a faster one was tried.
        size: The most samples that it sees at once, or None for any number. The kernels of the moves need no such
            limit, as their memory does not grow with the batch.
    """

    def __init__(
        self,
        ansatz: Ansatz,
        size: int | None = None,
        kernels: Kernels | None = None,
        backend: str = "torch",
        declined: str | None = None,
    ) -> None:
        super().__init__()
        self.ansatz, self.size = ansatz, size
        self.kernels, self.backend, self.declined = kernels or {}, backend, declined

    @property
    def is_complex(self) -> bool:
        return self.ansatz.is_complex

    def is_holomorphic(self) -> bool:
        return self.ansatz.is_holomorphic()

    def boltzmann_form(self) -> BoltzmannForm | None:
        return self.ansatz.boltzmann_form()

    def complex_form(self) -> BoltzmannForm | None:
        return self.ansatz.complex_form()

    def forward(self, x: Tensor) -> Tensor:
        return self._joined(lambda part: (self.ansatz(part),), x)[0]

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        log_psi, gradient = self._joined(self._fastest(self.ansatz.value_and_gradient), x)
        return log_psi, gradient

    def derivatives(self, x: Tensor, h: Tensor) -> Derivatives:
        derivatives = self._fastest(self.ansatz.derivatives)
        return Derivatives(*self._joined(lambda part: derivatives(part, h), x))

    def local_energy(self, hamiltonian: RotorHamiltonian, x: Tensor) -> Tensor:
        local_energy = self._fastest(self.ansatz.local_energy)
        return self._joined(lambda part: (local_energy(hamiltonian, part),), x)[0]

    def local_values(self, hamiltonian: RotorHamiltonian, x: Tensor) -> LocalValues:
        return LocalValues(*self._joined(partial(self._fastest(self.ansatz.local_values), hamiltonian), x))

    def jacobian(self, x: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        jacobian = self._fastest(self.ansatz.jacobian)
        return self._joined(lambda part: (jacobian(part, dtype),), x)[0]

    def jacobian_factors(self, x: Tensor) -> tuple[Tensor, int, bool] | None:
        """Only a back end that has a kernel for the factors has a solve that gains by them. They need no chunks."""
        return self._fastest(self.ansatz.jacobian_factors)(x) if self.kernels else None

    def _fastest(self, method: Callable[..., Any]) -> Callable[..., Any]:
        """The kernel that is listed for a method of the ansatz, or else that method."""
        kernel = self.kernels.get(getattr(method, "__func__", method))
        return method if kernel is None else partial(kernel, self.ansatz)

    def _joined(self, function: Callable[[Tensor], tuple[Tensor, ...]], x: Tensor) -> tuple[Tensor, ...]:
        """Each chunk is written into the whole at once, so that a Jacobian is never held twice."""
        if self.size is None or len(x) <= self.size:
            return function(x)
        wholes: tuple[Tensor, ...] = ()
        for first in range(0, len(x), self.size):
            parts = function(x[first : first + self.size])
            wholes = wholes or tuple(part.new_empty(len(x), *part.shape[1:]) for part in parts)
            for whole, part in zip(wholes, parts, strict=True):
                whole[first : first + self.size] = part
        return wholes
