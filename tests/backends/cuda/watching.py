"""Watching kernels: every access to memory under the interpreter, and every launch and wait on the meta device."""

from collections import Counter
from contextlib import contextmanager
from unittest import mock

import numpy as np
import torch

from tests.backends.counting import Counts
from torchrotor.backends import choice
from torchrotor.backends.cuda import launching


class Accesses:
    """Finds what would be a data race on a GPU, if any thread of a program could make any of its accesses."""

    def __init__(self):
        self.races, self.bytes_written = Counter(), 0

    def start(self, name, tensors):
        self.name, self.programs, self.program = name, {}, None
        self.ranges = np.array([(t.data_ptr(), t.data_ptr() + t.nbytes) for t in tensors], np.uint64)
        self.barrier()

    def barrier(self):
        self.read, self.written = set(), set()

    def access(self, program, pointers, mask, store):
        if program != self.program:
            self.program = program
            self.barrier()
        used = pointers.data[np.broadcast_to(mask.data.astype(bool), pointers.data.shape)].reshape(-1, 1)
        addresses, (read, written) = set(used.ravel().tolist()), self.programs.setdefault(program, (set(), set()))
        self.note("out of bounds", not ((self.ranges[:, 0] <= used) & (used < self.ranges[:, 1])).any(1).all())
        if store:
            self.bytes_written += len(used) * pointers.get_element_ty().primitive_bitwidth // 8
            self.note("one store writes an address twice", len(addresses) < len(used))
            self.note(
                "a write follows a read or a write without a barrier",
                not (addresses.isdisjoint(self.read) and addresses.isdisjoint(self.written)),
            )
        else:
            self.note("a read follows a write without a barrier", not addresses.isdisjoint(self.written))
        (self.written if store else self.read).update(addresses)
        (written if store else read).update(addresses)

    def finish(self):
        for program, (_, written) in self.programs.items():
            others = (part for other, parts in self.programs.items() if other != program for part in parts)
            self.note("a program writes what another uses", not all(map(written.isdisjoint, others)))

    def note(self, race, found):
        if found:
            self.races[f"{self.name}: {race}"] += 1


@contextmanager
def accesses(races=True):
    """Kernels run in the tiles that a GPU would get."""
    from triton.runtime.interpreter import interpreter_builder as builder

    seen, launch, load, store = Accesses(), launching.launch, builder.create_masked_load, builder.create_masked_store

    def watched(function, grid, warps, *arguments, **constants):
        seen.start(function.__name__, [value for value in arguments if isinstance(value, torch.Tensor)])
        launch(function, grid, warps, *arguments, **constants)
        seen.finish()

    def loading(pointers, mask, *rest):
        if races:
            seen.access(builder.grid_idx, pointers, mask, store=False)
        return load(pointers, mask, *rest)

    def storing(pointers, values, mask, *rest):
        seen.access(builder.grid_idx, pointers, mask, store=True)
        return store(pointers, values, mask, *rest)

    with (
        mock.patch.multiple(
            builder, create_masked_load=loading, create_masked_store=storing, create_barrier=seen.barrier
        ),
        mock.patch.multiple(launching, launch=watched, samples_per_program=lambda x, on_gpu=1: on_gpu),
    ):
        yield seen


@contextmanager
def counts():
    """Triton serves the meta device, where its kernels are noted and not run."""
    seen = Counts()

    def noted(function, grid, warps, *arguments, **constants):
        seen.launches[function.__name__] += 1
        seen.kernels.append((function, warps, arguments, constants))

    with mock.patch.object(launching, "launch", noted), mock.patch.object(choice._triton(), "interpreted", True):
        yield seen
