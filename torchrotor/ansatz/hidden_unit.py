"""A hidden planar rotor, integrated out: u = log I₀(r) for the field y on it, with r = ‖y‖.

Everything is a function of s = r², in which u is smooth. Through r, autograd would find a zero Hessian
at y = 0, where it is ½·I.
"""

import math

import torch
from torch import Tensor

# Below this s the Taylor series takes over from torch's Bessel functions, whose derivatives with respect
# to s lose digits as 1/s. The first term that the series omits is 1e-22 there.
_SERIES_BELOW = 0.04
_I0_SERIES = [1 / (4**k * math.factorial(k) ** 2) for k in range(1, 7)]


def log_i0(s: Tensor) -> Tensor:
    """u(s) = log I₀(√s), which autograd can differentiate twice for every s ≥ 0."""
    small = s < _SERIES_BELOW
    near = torch.where(small, s, 0)
    series = torch.zeros_like(s)
    for coefficient in reversed(_I0_SERIES):
        series = (series + coefficient) * near
    return torch.where(small, series.log1p(), log_i0_value(torch.where(small, 1, s)))


def log_i0_value(s: Tensor) -> Tensor:
    """u(s) in fewer operations, for callers that take no derivative at s = 0."""
    r = s.sqrt()
    return r + torch.special.i0e(r).log()


def response(s: Tensor) -> Tensor:
    """φ(s) = I₁(r) / (r I₀(r)), so that ∇_y u = φ y. It falls from ½ at s = 0 to 1/r."""
    r = s.clamp(min=1e-30).sqrt()
    return torch.special.i1e(r) / (r * torch.special.i0e(r))


def curvature(s: Tensor, phi: Tensor) -> Tensor:
    """χ(s) = 2 dφ/ds, so that ∇²_y u = φ I + χ y yᵀ. Bessel's equation gives it from φ.

    The numerator cancels as s → 0, but χ only ever multiplies y yᵀ, which keeps the error at rounding level.
    """
    return (1 - 2 * phi - s * phi * phi) / s.clamp(min=1e-30)
