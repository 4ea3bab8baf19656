"""Overlaps of vectors with their own shifted copies, from which every mean of a cosine follows."""

import numpy as np
import torch
from torch import Tensor

from torchrotor.exact.basis.partition import Basis, Halo
from torchrotor.exact.operators import kernels


def shifted_overlaps(basis: Basis, vector: Tensor, shifts: Tensor) -> Tensor:
    """Σ_key c(key)* c(key + shift) for each shift."""
    halo, rows, left = Halo(basis, -shifts), basis.keys.numpy(), vector.contiguous().numpy()
    others = halo.keys.numpy(), halo.extend(vector).contiguous().numpy(), shifts.numpy()
    parts = kernels.in_pieces(len(rows), lambda a, b: kernels.shifted_overlaps(rows[a:b], left[a:b], *others))
    return basis.ranks.sum(torch.from_numpy(np.sum(list(parts), axis=0)))


def between_levels(basis: Basis, vectors: Tensor, shifts: Tensor) -> Tensor:
    """Σ_key c_a(key)* c_b(key + shift), (shifts, levels, levels)."""
    halo, own = Halo(basis, -shifts), vectors.T.contiguous()
    extended, found = halo.extend(own), []
    for shift in shifts:
        places = torch.searchsorted(halo.keys, basis.keys + shift).clamp_(max=len(halo.keys) - 1)
        present = halo.keys[places] == basis.keys + shift
        found.append(own[present].mH @ extended[places[present]])
    return basis.ranks.sum(torch.stack(found))
