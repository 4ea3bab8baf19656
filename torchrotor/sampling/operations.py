"""How a move that is written in plain torch gives way to a kernel, without knowing any."""

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, TypeVar, cast

from torchrotor.ansatz.base import Ansatz

Function = TypeVar("Function", bound=Callable[..., Any])
Kernels = Mapping[Callable[..., Any], Callable[..., Any]]
"""From a definition in plain torch to a faster function with the same arguments and results."""


class WithKernels(Ansatz):
    """An ansatz for which a back end has been chosen."""

    kernels: Kernels
    helpers: Kernels


def replaceable(definition: Function) -> Function:
    """For a function whose first argument is an ansatz: if that brings a kernel for it, the kernel runs."""

    @wraps(definition)
    def operation(ansatz: Ansatz, *arguments: Any) -> Any:
        kernels = {**ansatz.helpers, **ansatz.kernels} if isinstance(ansatz, WithKernels) else {}
        return kernels.get(operation, definition)(ansatz, *arguments)

    return cast(Function, operation)
