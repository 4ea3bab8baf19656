"""Which device each rank takes."""

import torch

from torchrotor.parallel.environment import local_rank
from torchrotor.parallel.ranks import Ranks
from torchrotor.support.devices import resolve_device
from torchrotor.support.errors import InputError


def rank_device(name: str | torch.device, ranks: Ranks) -> torch.device:
    """All ranks raise an InputError if two would share a GPU, which NCCL cannot do.

    GPUs are told apart by their identity, as a launcher may show each rank its own GPU as number 0.
    """
    device = resolve_device(name, local_rank() if ranks.size > 1 else None)
    if device.type == "cuda" and ranks.size > 1:
        with torch.cuda.device(device):
            identities = ranks.objects(str(torch.cuda.get_device_properties(device).uuid))
        if (distinct := len(set(identities))) < ranks.size:
            raise InputError(
                f"{ranks.size} ranks have only {distinct} GPUs among them, and each needs its own. Start one rank for "
                "each GPU and name no GPU's number, or use the device cpu."
            )
    return device
