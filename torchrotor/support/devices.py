"""Choosing where to compute."""

import torch

from torchrotor.support.errors import InputError


def resolve_device(name: str | torch.device, local_rank: int | None = None) -> torch.device:
    """The CPU or a numbered CUDA device. "auto" prefers a GPU. Apple's has no float64, so it is not used.

    Ranks that name no GPU take those of their machine in turn.
    """
    text = str(name).lower()
    if text == "auto":
        text = "cuda" if torch.cuda.is_available() else "cpu"
    kind, _, index = text.replace("gpu", "cuda").partition(":")
    if text == "cpu":
        return torch.device("cpu")
    if kind != "cuda" or not (index == "" or index.isdigit()):
        raise InputError(f"The device must be auto, cpu, cuda or cuda:N, not {str(name)!r}.")
    if int(index or 0) >= torch.cuda.device_count():
        raise InputError(f"The device is {text}, but torch sees {torch.cuda.device_count()} GPUs. Use cpu or auto.")
    if local_rank is not None and not index:
        return torch.device("cuda", local_rank % torch.cuda.device_count())
    return torch.device("cuda", int(index) if index else torch.cuda.current_device())


def generator_for(x: torch.Tensor, seed: int) -> torch.Generator:
    """A seeded generator of random numbers on the device of x."""
    return torch.Generator("cpu" if x.is_meta else x.device).manual_seed(seed)
