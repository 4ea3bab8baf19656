"""Compiling kernels, and handing them tensors and threads."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
import numpy as np
import torch
from numba.core import event
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[np.floating]
Function = Callable[..., Any]

_PART = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function whose `prange` runs on threads."""
    return _cached(function, parallel=True)


def serial_kernel(function: Function) -> Function:
    """Compile a function that Python threads can run side by side."""
    return _cached(function, parallel=False)


def _cached(function: Function, parallel: bool) -> Function:
    options = {"parallel": parallel, "nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # no cache folder is writable
        return numba.njit(function, **options)


def kernel_part(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a part of a kernel."""
    return numba.njit(function, **_PART)


def lean_part(function: Function) -> Function:
    """Compile a part that allocates nothing. It then counts no references, which would clog an inner loop."""
    return numba.njit(function, _nrt=False, **_PART)


def inline_part(function: Function) -> Function:
    """A lean part that is too small to be worth a call."""
    return numba.njit(function, _nrt=False, forceinline=True, **_PART)


@kernel_part
def aligned(size: int, like: Array) -> Array:
    """Room for `size` numbers that starts on a cache line: a vector that straddles two loads half as fast."""
    room = np.empty(size + 16, dtype=like.dtype)
    skip = np.int64((64 - room.ctypes.data % 64) % 64) // room.itemsize
    return room[skip : skip + size]


@contextmanager
def torch_threads() -> Iterator[None]:
    """Run kernels on as many threads as torch uses, and leave both libraries' settings as they were."""
    wanted = torch.get_num_threads()
    before = numba.get_num_threads()
    if torch.get_num_threads() != wanted:  # numba's pool shares torch's OpenMP runtime, and resets it on start
        torch.set_num_threads(wanted)
    if before == wanted:
        yield
        return
    numba.set_num_threads(min(wanted, numba.config.NUMBA_NUM_THREADS))
    try:
        yield
    finally:
        numba.set_num_threads(before)


@contextmanager
def announcing_compilation(enabled: bool) -> Iterator[None]:
    """Say so once, on standard error, if a kernel inside the block is not in the cache and must be compiled."""

    class Listener(event.Listener):
        announced = not enabled

        def on_start(self, _: object) -> None:
            if not self.announced:
                self.announced = True
                print("Compiling the CPU kernels. Later runs load them from the cache.", file=sys.stderr)

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


def array(tensor: Tensor, dtype: type[np.floating] = np.float64) -> Array:
    """A C-contiguous array with the values of a tensor that needs no gradient, sharing memory where it can."""
    return np.ascontiguousarray(tensor.numpy(), dtype=dtype)
