"""A hidden rotor on S^d, integrated out. For the field y on it, with s = ‖y‖² = r² and D = d + 1,

    u(s) = log ⟨exp(y·z)⟩_z = log ₀F₁(; D/2; s/4),

which is log cosh r for a spin, log I₀(r) on the circle and log(sinh r / r) on S².

Everything is a function of s, in which u is smooth. Through r, autograd would find a zero Hessian at y = 0, where it
is I/D. torch has Bessel functions for the circle alone. Elsewhere, with q = √(s + c²) and t = c/q in (0, 1], the
growth of u factors out and leaves a smooth function of t, which a Chebyshev series follows to rounding level.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from torchrotor.ansatz import complex_unit

# Below this s the Taylor series takes over from torch's Bessel functions, whose derivatives with respect
# to s lose digits as 1/s. The first term that the series omits is 1e-22 there.
_SERIES_BELOW = 0.04
_I0_SERIES = [1 / (4**k * math.factorial(k) ** 2) for k in range(1, 7)]
_DEGREE = 44


def log_area(components: int) -> float:
    """Of the sphere: the constant by which the integral over a hidden rotor exceeds its mean."""
    return math.log(2) + components / 2 * math.log(math.pi) - math.lgamma(components / 2)


def log_unit(s: Tensor, components: int = 2) -> Tensor:
    """u(s), which autograd can differentiate twice for every s ≥ 0."""
    if s.is_complex():
        return complex_unit.log_unit(s, components)
    if components != 2:
        return log_unit_value(s, components)
    small = s < _SERIES_BELOW
    near = torch.where(small, s, 0)
    total = torch.zeros_like(s)
    for coefficient in reversed(_I0_SERIES):
        total = (total + coefficient) * near
    return torch.where(small, total.log1p(), log_unit_value(torch.where(small, 1, s)))


def log_unit_value(s: Tensor, components: int = 2) -> Tensor:
    """u(s) in fewer operations, for callers that take no derivative at s = 0."""
    if components == 2:
        return s.sqrt() + log_unit_less_r(s)
    offset = series(components).offset
    q = (s + offset**2).sqrt()
    return s / (q + offset) + _damped(q, components)


def log_unit_less_r(s: Tensor, components: int = 2) -> Tensor:
    """u(s) - √s, which keeps its digits at large s."""
    if components == 2:
        return torch.special.i0e(s.sqrt()).log()
    offset = series(components).offset
    q = (s + offset**2).sqrt()
    return offset**2 / (q + s.sqrt()) - offset + _damped(q, components)


def _damped(q: Tensor, components: int) -> Tensor:
    """u - (q - c)."""
    offset, rest, _ = series(components)
    return (components - 1) / 2 * (offset / q).log() + _clenshaw(rest, 2 * offset / q - 1)


def response(s: Tensor, components: int = 2) -> Tensor:
    """φ(s) = 2 du/ds, so that ∇_y u = φ y. It falls from 1/D at s = 0 to 1/r."""
    if s.is_complex():
        return complex_unit.response(s, components)
    if components == 2:
        r = s.clamp(min=1e-30).sqrt()
        return torch.special.i1e(r) / (r * torch.special.i0e(r))
    offset, _, ratio = series(components)
    t = offset * (s + offset**2).rsqrt()
    return t * _clenshaw(ratio, 2 * t - 1)


def curvature(s: Tensor, phi: Tensor, components: int = 2) -> Tensor:
    """χ(s) = 2 dφ/ds, so that ∇²_y u = φ I + χ y yᵀ. Bessel's equation gives it from φ.

    The numerator cancels as s → 0, but χ only ever multiplies y yᵀ, which keeps the error at rounding level.
    """
    if s.is_complex():
        return complex_unit.curvature(s, phi, components)
    return (1 - components * phi - s * phi * phi) / s.clamp(min=1e-30)


class _Series(NamedTuple):
    offset: float
    """c."""
    rest: list[float]
    """u - (q - c) - (d/2) log t, as a Chebyshev series in 2t - 1."""
    ratio: list[float]
    """φ/t, likewise."""


@cache
def series(components: int) -> _Series:
    """The Chebyshev series for a rotor with so many components."""
    from scipy.special import ive  # slow to import, and only an RBM gets here

    order, offset = components / 2 - 1, max(3.0, 0.75 * components)

    def on_nodes(z: Any) -> Any:
        t = (z + 1) / 2
        r = offset * np.sqrt(1 - t * t) / t
        scaled = np.log(ive(order, r)) + math.lgamma(order + 1) - order * np.log(r / 2)  # u - r
        rest = scaled + offset - offset**2 / (r + offset / t) - (components - 1) / 2 * np.log(t)
        return np.column_stack([rest, ive(order + 1, r) / (ive(order, r) * r * t)])

    return _Series(offset, *chebyshev.chebinterpolate(on_nodes, _DEGREE).T.tolist())


def _clenshaw(coefficients: list[float], z: Tensor) -> Tensor:
    twice, last, before = 2 * z, torch.zeros_like(z), torch.zeros_like(z)
    for coefficient in coefficients[:0:-1]:
        last, before = torch.addcmul(coefficient - before, twice, last), last
    return z * last - before + coefficients[0]
