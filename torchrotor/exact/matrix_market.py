"""A state as cnqs writes it: one dense MatrixMarket column over the hypercube, with rotor 0 varying fastest."""

import os
from pathlib import Path

import torch

from torchrotor.exact.state import FourierState
from torchrotor.support.errors import InputError
from torchrotor.support.files import atomic_write
from torchrotor.support.memory import require_memory


def check_cube_file(path: Path, max_freq: int | None, num_sites: int) -> None:
    """Raise now, and not after the solve, the InputError that writing would."""
    if max_freq is None:
        raise InputError("--ground-state-file-name writes the hypercube, so it needs --max-freq.")
    if path.is_dir() or not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise InputError(f"--ground-state-file-name: cannot write {path}. Name a file in a folder that exists.")
    require_memory(8 * float(2 * max_freq + 1) ** min(num_sites, 40), "The dense state", "Lower --max-freq.")


def write_cube_file(path: Path, state: FourierState, max_freq: int) -> None:
    """The lowest level, normalised. All ranks call this together."""
    from scipy.io import mmwrite

    ranks, side = state.ranks, 2 * max_freq + 1
    counts = ranks.lengths(state.frequencies)
    places = ranks.join((state.frequencies.long() + max_freq) @ side ** torch.arange(state.num_sites), counts)
    values = ranks.join(state.coefficients[0], counts)
    if ranks.rank == 0:
        column = values.new_zeros(side**state.num_sites).index_copy_(0, places, values)
        with atomic_write(path) as stream:
            mmwrite(stream, column.numpy()[:, None], symmetry="general")
