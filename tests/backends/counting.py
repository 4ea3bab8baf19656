"""Counting what a GPU would be asked to do."""

from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class Counts(TorchDispatchMode):
    """Of the operations on the meta device. A read from it is a wait, and gets numbers that let the step go on."""

    def __init__(self):
        super().__init__()
        self.launches, self.kernels, self.waits, self.bytes_written = Counter(), [], 0, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.overloadpacket.__name__, kwargs or {}
        on_device = any(isinstance(value, torch.Tensor) and value.is_meta for value in tree_leaves(args))
        if on_device and (
            name == "_local_scalar_dense" or (name == "_to_copy" and kwargs.get("device") == torch.device("cpu"))
        ):
            self.waits += 1
            values = torch.linspace(1, 0, args[0].numel()).to(args[0].dtype).view(args[0].shape)
            return values if name == "_to_copy" else values.item()
        result = function(*args, **kwargs)
        results = [value for value in tree_leaves(result) if isinstance(value, torch.Tensor) and value.is_meta]
        if results and not (function.is_view or name in ("_unsafe_view", "squeeze_") or "empty" in name):
            self.launches[name] += 1
            self.bytes_written += sum(value.nbytes for value in results)
            self.waits += name == "_to_copy" and not on_device and not kwargs.get("non_blocking")
        return result
