"""The collective operations that the solvers need, for one process or for a torch.distributed group."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import torch
import torch.distributed as dist
from torch import Tensor

from torchrotor.errors import ComputationError, InputError

Result = TypeVar("Result")


class Ranks:
    """Every rank must make the same calls in the same order. Buffers are made contiguous, as gloo needs."""

    def __init__(self, group: "dist.ProcessGroup | None" = None) -> None:
        self.group = group
        self.rank, self.size = (0, 1) if group is None else (dist.get_rank(group), dist.get_world_size(group))

    def sum(self, values: Tensor) -> Tensor:
        """The elementwise sum over all ranks."""
        if self.size > 1:
            values = values.clone(memory_format=torch.contiguous_format)
            self._call(dist.all_reduce, values)
        return values

    def total(self, value: float) -> float:
        return value if self.size == 1 else float(self.sum(torch.tensor(value, dtype=torch.float64)))

    def dot(self, a: Tensor, b: Tensor) -> float:
        return self.total(float(a @ b))

    def gather(self, values: Tensor) -> Tensor:
        """Every rank's values, stacked. They must have the same shape on all."""
        if self.size == 1:
            return values[None]
        parts = values.new_empty(self.size, *values.shape)
        self._call(dist.all_gather, list(parts.unbind()), values.contiguous())
        return parts

    def share(self, value: Any) -> Any:
        """Rank 0's value, on all ranks."""
        box = [value]
        if self.size > 1:
            self._call(dist.broadcast_object_list, box, group_src=0)
        return box[0]

    def from_root(self, work: Callable[[], Result]) -> Result:
        """Do the work on rank 0 alone. All ranks return its result, or raise its InputError."""
        try:
            outcome = work() if self.rank == 0 else None
        except InputError as error:
            self.share(error)
            raise
        outcome = self.share(outcome)
        if isinstance(outcome, InputError):
            raise outcome
        return cast(Result, outcome)

    def wait(self) -> None:
        """Return once all ranks have got here."""
        self.sum(torch.zeros(1))

    def counts_to_receive(self, to_send: Sequence[int]) -> list[int]:
        return self.exchange(torch.tensor(to_send), [1] * self.size, [1] * self.size).tolist()

    def exchange(self, values: Tensor, to_send: Sequence[int], to_receive: Sequence[int]) -> Tensor:
        """Send consecutive runs of `values` to the ranks in order, and join what they send."""
        if self.size == 1:
            return values
        received = values.new_empty(sum(to_receive), *values.shape[1:])
        self._call(dist.all_to_all_single, received, values.contiguous(), list(to_receive), list(to_send))
        return received

    def _call(self, collective: Callable[..., Any], *arguments: Any, **options: Any) -> None:
        try:
            collective(*arguments, group=self.group, **options)
        except RuntimeError as error:
            cause = str(error).splitlines()[0].split("] ")[-1].split(". ")[0]
            raise ComputationError(f"Rank {self.rank} lost contact with another rank: {cause}.") from error
