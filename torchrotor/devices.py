"""Choosing where to compute."""

import torch

from torchrotor.errors import InputError


def resolve_device(name: str | torch.device) -> torch.device:
    """The CPU or a numbered CUDA device. "auto" prefers a GPU. Apple's has no float64, so it is not used."""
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
    return torch.device("cuda", int(index) if index else torch.cuda.current_device())
