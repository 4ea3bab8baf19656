"""Whether a module is a wavefunction at all."""

import torch
from torch import Tensor

from torchrotor.ansatz.base import Ansatz
from torchrotor.support.errors import InputError


@torch.no_grad()
def check_wavefunction(ansatz: Ansatz, x: Tensor) -> None:
    """Raise an InputError unless `ansatz` gives one finite, repeatable log ψ for each row of x."""
    try:
        log_psi = ansatz(x)
    except (RuntimeError, IndexError) as error:
        raise InputError(
            f"The ansatz fails on configurations of shape (batch, sites, d + 1) = {tuple(x.shape)} and type "
            f"{x.dtype}. Was it built for {x.shape[1]} rotors? It raised: {error}"
        ) from error
    if not isinstance(log_psi, Tensor) or log_psi.shape != (len(x),):
        found = tuple(log_psi.shape) if isinstance(log_psi, Tensor) else type(log_psi).__name__
        raise InputError(f"The ansatz must return log ψ with shape (batch,) = ({len(x)},), not {found}.")
    if not (log_psi.is_floating_point() or ansatz.is_complex):
        raise InputError(f"The ansatz returns {log_psi.dtype}. The ground state is positive: return a real log ψ.")
    if not log_psi.isfinite().all():
        raise InputError("The ansatz returns NaN or infinity. It must return a finite log ψ, not ψ itself.")
    half = len(x) // 2
    if (ansatz(x[:half]) - log_psi[:half]).abs().max() > 1e-4 * (1 + log_psi.abs().max()):
        raise InputError(
            "The ansatz gives different values for one configuration, so it is no wavefunction. "
            "Remove dropout, batch normalisation and any other random or batch-wide operation."
        )
