"""The hidden unit of `hidden_unit` at complex s = y·y, without a conjugate. torch has no complex Bessel function.

F_b(s) = ₀F₁(; b; s/4) is entire, and F_1(s) = I₀(√s). Its Taylor series serves small |s|, and Hankel's expansion
with both of its exponentials (DLMF 10.40.5) the rest. Where they meet, both are good to about 1e-11.
"""

import math
from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

MAX_COMPONENTS = 12  # Hankel's terms first grow as (b²/2r)ᵏ/k!, which costs digits for large b
_SERIES_BELOW = 13.0**2
_SERIES_TERMS, _HANKEL_TERMS = 36, 24


def log_unit(s: Tensor, components: int) -> Tensor:
    """u(s) = log F_{D/2}(s), up to multiples of 2πi, which do not change ψ."""
    growth, rest = _split(s, components / 2)
    return growth + rest.log()


def response(s: Tensor, components: int) -> Tensor:
    """φ = 2 du/ds."""
    return _split(s, components / 2 + 1)[1] / (components * _split(s, components / 2)[1])


def curvature(s: Tensor, phi: Tensor, components: int) -> Tensor:
    """χ = 2 dφ/ds. A complex y can be long while s is 0, so Bessel's equation, which cancels there, will not do."""
    ratio = _split(s, components / 2 + 2)[1] / _split(s, components / 2)[1]
    return ratio / (components * (components + 2)) - phi * phi


def series_within(largest: float, components: int) -> NDArray[np.float64] | None:
    """The Taylor coefficients of F, φF and (χ + φ²)F that count for |s| ≤ largest, or None if they will not do."""
    if not largest < _SERIES_BELOW:
        return None
    rows = np.array([_coefficients(components / 2 + k)[0] for k in range(3)])
    terms = 1 + np.count_nonzero(rows[0] * largest ** np.arange(_SERIES_TERMS) > 1e-17)
    return rows[:, :terms] / np.array([[1], [components], [components * (components + 2)]])


def _split(s: Tensor, b: float) -> tuple[Tensor, Tensor]:
    """g and f with F_b(s) = f exp g. g does not depend on b."""
    small, (taylor, hankel) = s.abs() < _SERIES_BELOW, _coefficients(b)
    r = torch.where(small, _SERIES_BELOW, s).sqrt()
    turn = torch.where(r.imag < 0, -1j, 1j).to(s.dtype) * (math.pi * (b - 0.5))
    far = _polynomial(hankel, -1 / r) + (turn - 2 * r).exp() * _polynomial(hankel, 1 / r)
    far = far * r ** (0.5 - b) * (math.gamma(b) * 2 ** (b - 1.5) / math.sqrt(math.pi))
    return torch.where(small, 0, r), torch.where(small, _polynomial(taylor, torch.where(small, s, 0)), far)


@cache
def _coefficients(b: float) -> tuple[list[float], list[float]]:
    taylor, hankel = [1.0], [1.0]
    for k in range(1, _SERIES_TERMS):
        taylor.append(taylor[-1] / (4 * k * (b + k - 1)))
    for k in range(1, _HANKEL_TERMS):
        hankel.append(hankel[-1] * (4 * (b - 1) ** 2 - (2 * k - 1) ** 2) / (8 * k))
    return taylor, hankel


def _polynomial(coefficients: list[float], z: Tensor) -> Tensor:
    total = torch.zeros_like(z)
    for coefficient in z.new_tensor(coefficients[::-1]):
        total = torch.addcmul(coefficient, total, z)
    return total
