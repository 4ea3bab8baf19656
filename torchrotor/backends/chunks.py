"""How many samples an ansatz may see at once."""

import torch
from torch import Tensor

from torchrotor.ansatz.base import Ansatz
from torchrotor.derivatives import autodiff

_CPU_BYTES = 2**29
_SHARE_OF_GPU = 1 / 8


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
