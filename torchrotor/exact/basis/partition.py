"""A basis split over the ranks, and the halo through which a rank sees its neighbours' entries.

A basis state is an int64 key, and every off-diagonal term of an operator adds a constant, its shift, to the key.
Keys are sorted across the ranks, so each rank owns one interval of them.
"""

import copy

import numpy as np
import torch
from torch import Tensor

from torchrotor.parallel.ranks import Ranks

KEY_BITS = 62  # a key plus a shift then still fits in int64
KEY_END = 2**KEY_BITS


def even_cuts(total: int, parts: int) -> list[int]:
    """Where parts of nearly equal size begin, and the end."""
    return [total * part // parts for part in range(parts + 1)]


class Basis:
    """This rank's sorted keys. Rank r owns the keys from bounds[r] up to bounds[r + 1], and may hold none."""

    def __init__(self, keys: Tensor, ranks: Ranks) -> None:
        self.keys, self.ranks = keys, ranks
        own = [len(keys), int(keys[0]), int(keys[-1]) + 1] if len(keys) else [0, KEY_END, 0]
        sizes, firsts, ends = ranks.gather(torch.tensor(own)).T
        self.size = int(sizes.sum())
        self.bounds = torch.cat([firsts, ends.max()[None]]).flip(0).cummin(0).values.flip(0)

    def random_vector(self, seed: int = 0) -> Tensor:
        """Uniform numbers in (-1, 1) that depend on the keys and the seed, and so not on the number of ranks."""
        bits = self.keys.numpy().astype(np.uint64)
        for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            bits = ((bits ^ (bits >> np.uint64(29))) + np.uint64(seed)) * np.uint64(multiplier)
        return torch.from_numpy(bits.view(np.int64) / 2.0**63)

    @classmethod
    def balanced(cls, keys: Tensor, vectors: Tensor, ranks: Ranks) -> tuple["Basis", Tensor]:
        """Even out the ranks' shares of keys that are already in order, and move the columns of `vectors` along."""
        if ranks.size > 1:
            sizes = ranks.gather(torch.tensor(len(keys)))
            cuts = torch.tensor(even_cuts(int(sizes.sum()), ranks.size)) - sizes[: ranks.rank].sum()
            to_send = cuts.clamp(0, len(keys)).diff().tolist()
            to_receive = ranks.counts_to_receive(to_send)
            keys = ranks.exchange(keys, to_send, to_receive)
            vectors = ranks.exchange(vectors.T, to_send, to_receive).T.contiguous()
        return cls(keys, ranks), vectors


class Halo:
    """The states of other ranks that some shift takes into this rank's interval.

    With `open_ended`, the first and the last interval reach on to keys beyond the basis.
    """

    def __init__(self, basis: Basis, shifts: Tensor, *, open_ended: bool = False) -> None:
        self.ranks = ranks = basis.ranks
        bounds = basis.bounds.clone()
        if open_ended:
            bounds[0], bounds[-1] = 0, KEY_END
        self.interval: list[int] = bounds[ranks.rank : ranks.rank + 2].tolist()
        # A shift keeps the order, so the states that it takes to one rank are a run of consecutive ones.
        runs = torch.searchsorted(basis.keys, bounds[:, None] - shifts)
        rows = [_union(runs[peer], runs[peer + 1] if peer != ranks.rank else runs[peer]) for peer in range(ranks.size)]
        self._rows = torch.cat(rows)
        self._to_send = [len(part) for part in rows]
        self._to_receive = ranks.counts_to_receive(self._to_send)
        self.num_below = sum(self._to_receive[: ranks.rank])
        self.keys = self.extend(basis.keys)

    def on(self, device: torch.device) -> "Halo":
        """A copy that extends vectors on this device."""
        moved = copy.copy(self)
        moved._rows = self._rows.to(device)
        return moved

    def extend(self, vector: Tensor) -> Tensor:
        """This rank's entries of a vector between those of its halo, in the order of `keys`."""
        if self.ranks.size == 1:
            return vector
        ghosts = self.ranks.exchange(vector.index_select(0, self._rows), self._to_send, self._to_receive)
        return torch.cat([ghosts[: self.num_below], vector, ghosts[self.num_below :]])


def _union(firsts: Tensor, ends: Tensor) -> Tensor:
    """The sorted indices that lie in any of the ranges firsts[i] : ends[i]."""
    pieces, reached = [torch.empty(0, dtype=torch.int64)], 0
    for first, end in sorted(zip(firsts.tolist(), ends.tolist(), strict=True)):
        if end > max(first, reached):
            pieces.append(torch.arange(max(first, reached), end))
            reached = end
    return torch.cat(pieces)
