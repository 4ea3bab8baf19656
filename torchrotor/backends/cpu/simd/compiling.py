"""Compiling kernels and their parts, and keeping the builds on disk."""

import sys
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path
from typing import Any, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

Array = NDArray[np.floating]
Function = Callable[..., Any]

PART = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: Function, home: str | None = None) -> Function:
    """Compile a function that Python calls, and that Python threads can run side by side.

    numba would reuse a build after a change to any file but the function's own. So the name under which it is kept
    holds a checksum of this folder and of the one with the file `home`, which is by default the function's.
    """
    folders = Path(__file__).parent, Path(home or function.__code__.co_filename).parent
    function.__qualname__ += f"_{_checksum(*folders):08x}"
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # no cache folder is writable
        return numba.njit(function, **options)


def kernel_part(function: Function) -> Function:
    """Compile a part of a kernel."""
    return numba.njit(function, **PART)


def lean_part(function: Function) -> Function:
    """Compile a part that allocates nothing. It then counts no references, which would clog an inner loop."""
    return numba.njit(function, _nrt=False, **PART)


def inline_part(function: Function) -> Function:
    """A lean part that is too small to be worth a call."""
    return numba.njit(function, _nrt=False, forceinline=True, **PART)


def announcing() -> AbstractContextManager[object]:
    """A block that says so on standard error, once, if a kernel is not in the cache."""
    return cast(AbstractContextManager[object], event.install_listener("numba:compile", _Announcer()))


class _Announcer(event.Listener):
    announced = False

    def on_start(self, _: object) -> None:
        if not self.announced:
            self.announced = True
            print("Compiling the CPU kernels. Later runs load them from the cache.", file=sys.stderr)

    def on_end(self, _: object) -> None:
        pass


@cache
def _checksum(*folders: Path) -> int:
    return zlib.crc32(b"".join(path.read_bytes() for folder in folders for path in sorted(folder.glob("*.py"))))
