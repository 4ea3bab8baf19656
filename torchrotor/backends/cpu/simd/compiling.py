"""Compiling kernels and their parts, and keeping the builds on disk."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from torchrotor.backends.cpu.simd.caching import SharedCache
from torchrotor.backends.cpu.simd.linking import KernelCompiler, PartCompiler

Array = NDArray[np.floating]
Function = Callable[..., Any]

PART = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "pipeline_class": PartCompiler}


def kernel(function: Function, home: str | None = None) -> Function:
    """Compile a function that Python calls, and that Python threads can run side by side.

    numba would reuse a build after a change to any file but the function's own. So the name under which it is kept
    holds a checksum of this folder and of the one with the file `home`, which is by default the function's.
    """
    folders = Path(__file__).parent, Path(home or function.__code__.co_filename).parent
    function.__qualname__ += f"_{_checksum(*folders):08x}"
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "pipeline_class": KernelCompiler}
    compiled = numba.njit(function, **options)
    with suppress(RuntimeError):  # no cache folder is writable
        compiled._cache = SharedCache(function)
    return compiled


def kernel_part(function: Function) -> Function:
    """Compile a part of a kernel."""
    return numba.njit(function, **PART)


def lean_part(function: Function) -> Function:
    """Compile a part that allocates nothing. It then counts no references, which would clog an inner loop."""
    return numba.njit(function, _nrt=False, **PART)


def inline_part(function: Function) -> Function:
    """A lean part that is too small to be worth a call."""
    return numba.njit(function, _nrt=False, forceinline=True, **PART)


@cache
def _checksum(*folders: Path) -> int:
    return zlib.crc32(b"".join(path.read_bytes() for folder in folders for path in sorted(folder.glob("*.py"))))
