"""Vectors of small integers as int64 keys, one bit field for each rotor, with rotor 0 in the lowest."""

import torch
from torch import Tensor

from torchrotor.exact.basis.partition import KEY_BITS, even_cuts
from torchrotor.parallel.ranks import Ranks

_MOST_BITS = 24


class Codec:
    """Stores each entry's distance from `centre`, which may be up to `reach`, and one more for a neighbour.

    With `fixed_sum`, all vectors have the sum of `centre`, so the last entry needs no field.
    """

    def __init__(self, centre: Tensor, *, fixed_sum: bool) -> None:
        self.centre = centre
        self.num_fields = len(centre) - fixed_sum
        self.bits = min(_MOST_BITS, KEY_BITS // max(1, self.num_fields))
        self.half = 2**self.bits // 2
        self.reach = self.half - 2
        self.strides = torch.zeros_like(centre)
        self.strides[: self.num_fields] = 2 ** (self.bits * torch.arange(self.num_fields))

    def encode(self, vectors: Tensor) -> Tensor:
        return ((vectors - self.centre + self.half) * self.strides).sum(-1)

    def decode(self, keys: Tensor) -> Tensor:
        """(keys, rotors) in int32."""
        columns = [
            ((keys >> self.bits * field) & (2 * self.half - 1)).int() - self.half for field in range(self.num_fields)
        ]
        if self.num_fields < len(self.centre):
            columns.append(-sum(columns, torch.zeros_like(keys, dtype=torch.int32)))
        return torch.stack(columns).add_(self.centre[:, None].int()).T

    def box(self, lowest: int, count: int, ranks: Ranks) -> Tensor:
        """This rank's share of the sorted keys whose stored entries each take `count` values from `lowest` on."""
        index = torch.arange(*even_cuts(count**self.num_fields, ranks.size)[ranks.rank : ranks.rank + 2])
        keys = torch.full_like(index, int(self.encode(torch.full_like(self.centre, lowest))))
        for stride in self.strides[: self.num_fields].tolist():
            keys.add_(index % count, alpha=stride)
            index //= count
        return keys
