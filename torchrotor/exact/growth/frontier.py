"""The states just outside a basis: what they would add to the energy, and which of them to take in."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrotor.exact.basis.partition import Basis, Halo
from torchrotor.exact.operators import kernels
from torchrotor.exact.operators.fourier import FourierModel
from torchrotor.parallel.ranks import Ranks

_BINS_PER_OCTAVE, _BINS = 4, 1024


class Frontier(NamedTuple):
    """A state a outside lowers a level by about |(Hψ)_a|² / (H_aa - E): Epstein and Nesbet's second order."""

    gains: Tensor
    """That sum over all outside states on all ranks, for each level."""
    blocked: float
    """The part of the weighted gains from states whose frequencies are too high for the keys."""
    keys: Tensor
    """This rank's candidates, whose weighted gain is above the floor."""
    weights: Tensor
    amplitudes: Tensor
    """Their first-order coefficients, (candidates, levels)."""


def survey(
    model: FourierModel, basis: Basis, energies: Tensor, vectors: Tensor, importance: Tensor, floor: float
) -> Frontier:
    """Look at every neighbour of the basis. A state's weight is the sum of its gains times the levels' importance."""
    halo = Halo(basis, model.shifts, open_ended=True)
    own, (low, high) = basis.keys.numpy(), halo.interval
    zero = model.shifts.new_zeros(1)
    sources = (
        halo.keys,
        halo.extend(vectors.T.contiguous()),
        torch.cat([zero, model.shifts]),
        torch.cat([zero, model.values]).to(vectors.dtype),
    )
    arguments = [source.numpy() for source in sources]
    codec, levels = model.codec, (energies.numpy() - model.constant, importance.numpy())

    def piece(first: int, end: int) -> tuple[np.ndarray, ...]:
        interval = int(own[first]) if first else low, int(own[end]) if end < len(own) else high
        keys, residuals = kernels.outside_residuals(*interval, *arguments)
        kinetic, reach = kernels.kinetic_energies(keys, *model.layout)
        return kernels.weigh(keys, residuals, kinetic, reach <= codec.reach, *levels, floor)

    totals, *candidates = (
        torch.from_numpy(np.concatenate(parts)) for parts in zip(*kernels.in_pieces(len(own), piece), strict=True)
    )
    totals = basis.ranks.sum(totals.view(-1, len(energies) + 1).sum(0))
    return Frontier(totals[:-1], float(totals[-1]), *candidates)


def choose(frontier: Frontier, floor: float, wanted_gain: float, most: int, ranks: Ranks) -> Tensor:
    """A mask of the heaviest candidates: enough for `wanted_gain`, but hardly more than `most` on all ranks.

    The cut falls on the edge of a bin of weights, so it is the same for any number of ranks.
    """
    bins = ((frontier.weights / floor).log2() * _BINS_PER_OCTAVE).long().clamp_(0, _BINS - 1)
    histograms = torch.zeros(2, _BINS, dtype=torch.float64)
    histograms[0].index_add_(0, bins, frontier.weights)
    histograms[1] = torch.bincount(bins, minlength=_BINS)
    gains, counts = ranks.sum(histograms).flip(1).cumsum(1)
    taken = int(((gains < wanted_gain) & (counts < most)).sum()) + 1
    return bins >= _BINS - taken


def extended(basis: Basis, vectors: Tensor, frontier: Frontier, chosen: Tensor) -> tuple[Basis, Tensor]:
    """The basis with the chosen states, and the vectors with their first-order coefficients."""
    new_keys, order = map(torch.from_numpy, _sorted(frontier.keys[chosen].numpy()))
    places = torch.searchsorted(basis.keys, new_keys) + torch.arange(len(new_keys))
    is_old = torch.ones(len(basis.keys) + len(new_keys), dtype=torch.bool).index_fill_(0, places, False)
    keys = (
        torch.empty(len(is_old), dtype=torch.int64).masked_scatter_(is_old, basis.keys).index_copy_(0, places, new_keys)
    )
    guess = vectors.new_empty(len(vectors), len(keys)).masked_scatter_(is_old, vectors)
    return Basis.balanced(keys, guess.index_copy_(1, places, frontier.amplitudes[chosen][order].T), basis.ranks)


def _sorted(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = keys.argsort()
    return keys[order], order
