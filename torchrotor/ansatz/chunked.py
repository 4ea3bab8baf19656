"""Evaluating an ansatz a bounded number of samples at a time."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchrotor.ansatz import autodiff
from torchrotor.ansatz.base import Ansatz, Derivatives, LocalValues
from torchrotor.ansatz.boltzmann import BoltzmannForm
from torchrotor.ansatz.network.plan import Network
from torchrotor.problem.hamiltonian import RotorHamiltonian

_CPU_BYTES = 2**29
_SHARE_OF_GPU = 1 / 8


class Chunked(Ansatz):
    """The same wavefunction, which never sees more than `size` samples at once.

    The fused samplers pass through: their memory does not grow with the batch.
    """

    def __init__(self, ansatz: Ansatz, size: int) -> None:
        super().__init__()
        self.ansatz, self.size = ansatz, size

    @property
    def is_complex(self) -> bool:
        return self.ansatz.is_complex

    def forward(self, x: Tensor) -> Tensor:
        return self._joined(lambda part: (self.ansatz(part),), x)[0]

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        log_psi, gradient = self._joined(self.ansatz.value_and_gradient, x)
        return log_psi, gradient

    def derivatives(self, x: Tensor, h: Tensor) -> Derivatives:
        return Derivatives(*self._joined(lambda part: self.ansatz.derivatives(part, h), x))

    def local_energy(self, hamiltonian: RotorHamiltonian, x: Tensor) -> Tensor:
        return self._joined(lambda part: (self.ansatz.local_energy(hamiltonian, part),), x)[0]

    def local_values(self, hamiltonian: RotorHamiltonian, x: Tensor) -> LocalValues:
        return LocalValues(*self._joined(lambda part: self.ansatz.local_values(hamiltonian, part), x))

    def jacobian(self, x: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        return self._joined(lambda part: (self.ansatz.jacobian(part, dtype),), x)[0]

    def boltzmann_form(self) -> BoltzmannForm | None:
        return self.ansatz.boltzmann_form()

    def fused_network(self, x: Tensor) -> Network | None:
        return self.ansatz.fused_network(x)

    def _joined(self, function: Callable[[Tensor], tuple[Tensor, ...]], x: Tensor) -> tuple[Tensor, ...]:
        """Each chunk is written into the whole at once, so that a Jacobian is never held twice."""
        if len(x) <= self.size:
            return function(x)
        wholes: tuple[Tensor, ...] = ()
        for first in range(0, len(x), self.size):
            parts = function(x[first : first + self.size])
            wholes = wholes or tuple(part.new_empty(len(x), *part.shape[1:]) for part in parts)
            for whole, part in zip(wholes, parts, strict=True):
                whole[first : first + self.size] = part
        return wholes


def bytes_per_sample(ansatz: Ansatz, x: Tensor) -> int:
    """About what a sample's derivatives take: a few times its activations, and a few copies of its Jacobian."""
    activations = autodiff.saved_bytes(ansatz, x[:3]) - autodiff.saved_bytes(ansatz, x[:2])
    return 4 * activations + 24 * (sum(parameter.numel() for parameter in ansatz.parameters()) + x[0].numel())


def chunk_budget(device: torch.device) -> int:
    """The bytes that a chunk may take by default. They do not depend on what is free, so that runs repeat."""
    if device.type == "cuda":
        return int(_SHARE_OF_GPU * torch.cuda.get_device_properties(device).total_memory)
    return _CPU_BYTES


def default_chunk_size(sample_bytes: int, device: torch.device) -> int:
    size = max(1, chunk_budget(device) // sample_bytes)
    return size if size < 64 else size - size % 64  # whole blocks of the kernels
