"""The derivatives of a complex log ψ, from those of its real and its imaginary part."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchrotor.derivatives import traced
from torchrotor.support.errors import InputError


def of_both(module: nn.Module, derive: Callable[[nn.Module], tuple[Tensor, ...]]) -> list[Tensor]:
    """What `derive` gives for a real module, for a complex one."""
    real, imaginary = map(derive, _parts(module))
    return [one + 1j * other for one, other in zip(real, imaginary, strict=True)]


def jacobian(module: nn.Module, x: Tensor) -> Tensor:
    """∂ log ψ / ∂θ. A complex parameter must enter holomorphically, or it would have no single derivative."""
    real, imaginary = (traced.jacobian(part, x).dense() for part in _parts(module))
    if not real.is_complex():
        return real + 1j * imaginary
    kinds = [torch.full((p.numel(),), p.is_complex()) for p in module.parameters() if p.requires_grad]
    own = torch.cat(kinds).to(x.device)
    if (imaginary - 1j * real)[:, own].abs().max() > 1e-3 * real.abs().max():  # Cauchy and Riemann's condition
        raise InputError(
            "log ψ is not holomorphic in its complex parameters, as after `.real`, `.conj()` or `.abs()`. Hold their "
            "real and imaginary parts as real parameters, and join the result with torch.complex."
        )
    return torch.where(own, real.conj(), real + 1j * imaginary)


def _parts(module: nn.Module) -> tuple["Part", "Part"]:
    """They are kept, as a trace is, but not as submodules."""
    if "_parts" not in vars(module) or vars(module)["_parts"][0].whole is not module:
        vars(module)["_parts"] = Part(module, 0), Part(module, 1)
    return tuple(vars(module)["_parts"])


class Part(nn.Module):
    """A trace holds real numbers alone. So a module that only joins two real results at its end is kept from that."""

    def __init__(self, whole: nn.Module, index: int) -> None:
        super().__init__()
        self.whole, self.index = whole, index
        self._title = f"The {('real', 'imaginary')[index]} part of {type(getattr(whole, 'module', whole)).__name__}"
        self._untraceable: str | None = None

    def forward(self, x: Tensor) -> Tensor:
        if self._untraceable is None:
            with suppress(TypeError, AttributeError, RuntimeError), _KeepingApart():
                if isinstance(pair := self.whole(x), _Pair):
                    return pair.parts[self.index].reshape(len(x))
            self._untraceable = "it computes with complex numbers, and does not only join two real results at its end"
        value = self.whole(x)
        return (value.imag if self.index else value.real) * 1


class _Pair:
    """Two real tensors that stand for a complex one, in sums and reshapings. Any other use raises an error."""

    def __init__(self, real: Tensor, imaginary: Tensor) -> None:
        self.parts = torch.broadcast_tensors(real, imaginary)

    def __add__(self, other: Any) -> "_Pair":
        if isinstance(other, _Pair):
            return _Pair(*map(torch.add, self.parts, other.parts))
        if torch.as_tensor(other).is_complex():
            raise TypeError("a pair cannot take up a complex tensor")
        return _Pair(self.parts[0] + other, self.parts[1])

    __radd__ = __add__

    def __getitem__(self, index: Any) -> "_Pair":
        return _Pair(*(part[index] for part in self.parts))

    def __getattr__(self, name: str) -> Any:
        if name not in ("sum", "mean", "squeeze", "flatten", "reshape", "view"):
            raise AttributeError(name)
        return lambda *arguments, **options: _Pair(*(getattr(part, name)(*arguments, **options) for part in self.parts))


class _KeepingApart(TorchFunctionMode):
    """Turns `torch.complex(a, b)` and `a + 1j * b` into pairs."""

    def __torch_function__(self, function: Any, _: Any, arguments: Any = (), options: Any = None) -> Any:
        name = getattr(function, "__name__", "").strip("_")
        first, second = list[Any]([*arguments, None, None])[:2]
        if function is torch.complex and not options:
            return _Pair(first, second)
        if name in ("mul", "rmul") and isinstance(second, complex) and not first.is_complex():
            return _Pair(second.real * first, second.imag * first)
        if name == "add" and isinstance(second, _Pair) and not options:
            return second + first
        return function(*arguments, **(options or {}))
