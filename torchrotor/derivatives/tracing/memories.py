"""The id of each number in the memories of a trace."""

import weakref
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchrotor.derivatives.tracing.program import Ids, Instruction, Program
from torchrotor.derivatives.tracing.recording import Trace, Untraceable, Window
from torchrotor.derivatives.tracing.sums import add_up

Value = tuple[Ids, ...]
"""The ids of a tensor, and if it is complex, also those of its imaginary part."""

_SPARSE = 0.25  # the most that is not 0, as a share


class Memories:
    """Attributes:
    inputs: The instruction that stands for each constant whose values are data, by its number.
    structure: A copy of each constant whose values are built into the program, as indices and masks are.
    """

    def __init__(self, program: Program, trace: Trace, constants: Sequence[Tensor]) -> None:
        self.program, self.layouts, self.constants = program, trace.constants, constants
        self.inputs: dict[int, Instruction] = {}
        self.structure: dict[int, Tensor] = {}
        self._ids: dict[int, Tensor] = {}
        self._widths: dict[int, int] = {}
        self._written: set[int] = set()
        self._seen: dict[int, tuple[Callable[[], Tensor | None], int]] = {}

    def varies(self, window: Window) -> bool:
        return window.memory < 0 or window.memory in self._written

    def read(self, window: Window) -> Value:
        parts = [part.numpy().copy() for part in self._through(window).unbind(-1)]
        for index in range(len(parts)):
            if window.negated != (window.conjugated and index == 1):
                ids = parts[index]
                parts[index] = add_up(self.program, [(ids.ravel(), np.arange(ids.size), -1.0)], ids.size).reshape(
                    ids.shape
                )
        return tuple(parts)

    def write(self, window: Window, value: Value) -> None:
        """A real window takes the real part, and a complex one fills up with 0."""
        if window.negated or window.conjugated:
            raise Untraceable("it writes to a conjugated view")
        parts = [*value, np.zeros_like(value[0])][: _parts(window)]
        self._through(window).copy_(torch.from_numpy(np.stack(parts, -1).reshape(*window.shape, len(parts))))
        self._written.add(window.memory)

    def fixed(self, window: Window) -> Tensor:
        """The values of a constant, on the CPU. The program holds only as long as they stay the same."""
        base, layout = self.constants[window.memory], self.layouts[window.memory]
        if base.is_meta:
            raise Untraceable("its indices cannot be read on the meta device")
        kept = self.structure.setdefault(window.memory, base.detach().clone())
        return kept.cpu().flatten()[self._cells(window, self._laid_out(layout, 0))[..., 0]]

    def is_mostly_zero(self, window: Window) -> bool:
        """Whether it is a real constant that is not trained, and that is better kept as its entries that are not 0."""
        if self.varies(window) or window.dtype not in (torch.float32, torch.float64):
            return False
        base = self.constants[window.memory]
        plain = base.dtype == window.dtype and not (base.requires_grad or base.is_meta)
        return plain and 0 < int(base.count_nonzero()) <= _SPARSE * base.numel()

    def fit(self, constants: Sequence[Tensor]) -> bool:
        """Whether the program holds for these constants."""
        return all(self._is_unchanged(number, constants[number]) for number in self.structure)

    def _is_unchanged(self, number: int, constant: Tensor) -> bool:
        """Comparing values would wait for a GPU, so there a tensor that autograd has seen no write to is trusted."""
        seen, version = self._seen.get(number, (lambda: None, 0))
        if constant.requires_grad:
            return False
        if constant.is_cpu or seen() is not constant or constant._version != version:
            if not torch.equal(constant, self.structure[number]):
                return False
            self._seen[number] = weakref.ref(constant), 0 if constant.is_cpu else constant._version
        return True

    def _through(self, window: Window) -> Tensor:
        """(*shape, 1), or (*shape, 2) if it is complex."""
        memory, width = window.memory, window.dtype.itemsize // _parts(window)
        if memory not in self._ids:
            layout = window if memory < 0 else self.layouts[memory]
            size = int(np.prod(layout.shape)) * _parts(layout)
            if memory >= 0 and size:
                self.inputs[memory] = self.program.input(size, shared=True)
            self._ids[memory] = self._laid_out(layout, self.inputs[memory].first if memory in self.inputs else 0)
            self._widths[memory] = layout.dtype.itemsize // _parts(layout)
        if width != self._widths[memory]:
            raise Untraceable("it reads the bits of a tensor as another type")
        return self._cells(window, self._ids[memory])

    def _laid_out(self, layout: Window, first: int) -> Tensor:
        """A memory in which the numbers of this window count up from `first`."""
        extent = (
            layout.offset + 1 + sum(max(n - 1, 0) * step for n, step in zip(layout.shape, layout.strides, strict=True))
        )
        memory = torch.from_numpy(np.zeros(extent * _parts(layout), np.int64))
        places = self._cells(layout, torch.from_numpy(np.arange(len(memory)))).flatten()
        memory[places] = torch.from_numpy(np.arange(len(places))) + first
        return memory

    @staticmethod
    def _cells(window: Window, memory: Tensor) -> Tensor:
        parts = _parts(window)
        strides = [parts * stride for stride in window.strides]
        return memory.as_strided((*window.shape, parts), (*strides, 1), parts * window.offset)


def _parts(window: Window) -> int:
    return 2 if window.dtype.is_complex else 1
