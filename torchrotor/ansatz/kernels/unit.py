"""The hidden unit on lanes, for every ‖y‖ from 0 to infinity.

With s = ‖y‖², q = √(s + 9) and t = 3/q in (0, 1], the growth of I₀ factors out and leaves smooth functions:

    I₀(‖y‖)² = exp(2(q - 3)) · t · G(2t - 1),        φ(s) = t · F(2t - 1).

G and F are Chebyshev interpolants of the torch functions in `hidden_unit`. Of the offsets from 4 to 64, 9
converges fastest: degree 11 is good to 2e-7, for float32, and degree 35 to 1e-13, for float64.

A unit whose weights keep ‖y‖ below MILD_REACH takes half the work in a float32 sweep: there I₀ itself is a
polynomial of degree 7 in s, to 1e-7.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.polynomial import Polynomial, chebyshev
from torch import Tensor

from torchrotor.ansatz import hidden_unit
from torchrotor.simd.elementary import log
from torchrotor.simd.lanes import binary_exponent, is_single, load, mantissa, polynomial, rsqrt, spread
from torchrotor.simd.launch import Array, kernel_part


def _interpolant(function: Callable[[Tensor, Tensor], Tensor], degree: int) -> tuple[float, ...]:
    """Coefficients of function(s, q) / t as a polynomial in 2t - 1."""

    def on_nodes(z: Any) -> Any:
        t = torch.from_numpy((z + 1) / 2)
        return (function(9 / t**2 - 9, 3 / t) / t).numpy()

    return tuple(map(float, chebyshev.cheb2poly(chebyshev.chebinterpolate(on_nodes, degree))))


def _damped_square(s: Tensor, q: Tensor) -> Tensor:
    r = s.sqrt()
    return (torch.special.i0e(r) * (3 - 9 / (q + r)).exp()).square()  # r - q = -9/(q + r) does not cancel


_G32, _G64 = _interpolant(_damped_square, 11), _interpolant(_damped_square, 35)
_F32, _F64 = (_interpolant(lambda s, q: hidden_unit.response(s), degree) for degree in (11, 35))
MILD_REACH = 5.0
_I0 = tuple(
    map(
        float,
        chebyshev.Chebyshev.interpolate(lambda s: np.i0(np.sqrt(s)), 7, (0, MILD_REACH**2))
        .convert(kind=Polynomial)
        .coef,
    )
)
_LOG2 = math.log(2)
_GROUP = 8  # each factor lies between 64/‖y‖ and 750, so a product of 8 cannot leave the floating-point range


@kernel_part
def field(weight: Array, bias: Array, x: Array, k: int) -> Any:
    """y_k = Σ_j a_kj x_j + b_k, for x of shape (sites, 2, LANES)."""
    like = load(x, (0, 0, 0))
    y0, y1 = spread(bias[k, 0], like), spread(bias[k, 1], like)
    for j in range(weight.shape[1]):
        y0 += weight[k, j] * load(x, (j, 0, 0))
        y1 += weight[k, j] * load(x, (j, 1, 0))
    return y0, y1


@kernel_part
def linear_field(visible_bias: Array, couplings: Array, offsets: Any, sites: Any, pairs: Any, x: Array, j: int) -> Any:
    """c_j + Σ_i w_ij x_i, the slope in x_j of the terms without a hidden unit."""
    like = load(x, (0, 0, 0))
    pull0, pull1 = spread(visible_bias[j, 0], like), spread(visible_bias[j, 1], like)
    for entry in range(offsets[j], offsets[j + 1]):
        pull0 += couplings[pairs[entry]] * load(x, (sites[entry], 0, 0))
        pull1 += couplings[pairs[entry]] * load(x, (sites[entry], 1, 0))
    return pull0, pull1


@kernel_part
def response(s: Any) -> Any:
    """φ(s)."""
    t = 3 * rsqrt(s + 9)
    return t * (polynomial(_F32, 2 * t - 1) if is_single(s) else polynomial(_F64, 2 * t - 1))


@kernel_part
def log_weight(y: Array, columns: Array, reach: Array, j: int, d0: Any, d1: Any) -> Any:
    """Σ_k log I₀(‖y_k + a_kj d‖)², for fields y of shape (hidden, 2, LANES) and columns = aᵀ. `reach` bounds ‖y_k‖.

    The factors are multiplied up and their binary exponent is set aside now and then, so the whole sum takes
    one logarithm.
    """
    single = is_single(d0)
    linear, exponent, product = spread(0, d0), spread(0, d0), spread(1, d0)
    for first in range(0, len(y), _GROUP):
        for k in range(np.uint64(first), np.uint64(min(first + _GROUP, len(y)))):
            y0 = load(y, (k, 0, 0)) + columns[j, k] * d0
            y1 = load(y, (k, 1, 0)) + columns[j, k] * d1
            if single and reach[k] < MILD_REACH:
                i0 = polynomial(_I0, y0 * y0 + y1 * y1)
                product *= i0 * i0
                continue
            q_squared = y0 * y0 + (y1 * y1 + 9)
            inverse_q = rsqrt(q_squared)
            z = 6 * inverse_q - 1
            linear += q_squared * inverse_q - 3
            product *= 3 * inverse_q * (polynomial(_G32, z) if single else polynomial(_G64, z))
        exponent += binary_exponent(product)
        product = mantissa(product)
    return 2 * linear + (exponent * _LOG2 + log(product))
