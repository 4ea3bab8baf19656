"""A user's own module as an ansatz."""

from itertools import chain

from torch import Tensor, nn

from torchrotor.ansatz.base import Ansatz
from torchrotor.support.errors import InputError


class WrappedModule(Ansatz):
    """Calls a plain module in the precision of its own parameters, so that a float32 network runs as it is."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, x: Tensor) -> Tensor:
        tensors = chain(self.module.parameters(), self.module.buffers())
        dtype = next((tensor.dtype for tensor in tensors if tensor.is_floating_point()), x.dtype)
        log_psi = self.module(x.to(dtype))
        return log_psi[:, 0] if isinstance(log_psi, Tensor) and log_psi.shape == (len(x), 1) else log_psi


def as_ansatz(module: nn.Module) -> Ansatz:
    """`module` if it is an Ansatz, or else an Ansatz that shares its parameters."""
    if not isinstance(module, nn.Module):
        raise InputError(f"An ansatz must be an instance of torch.nn.Module, not {module!r}.")
    return module if isinstance(module, Ansatz) else WrappedModule(module)
