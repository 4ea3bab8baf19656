"""The hidden unit on lanes, for d = 1, 2 and 3, and for every ‖y‖ from 0 to infinity.

With s = ‖y‖², q = √(s + 9) and t = 3/q in (0, 1], the growth of the unit factors out and leaves smooth functions:

    exp 2u(s) = exp(2(q - 3)) · tᵈ · G(2t - 1),        φ(s) = t · F(2t - 1).

G and F are Chebyshev interpolants of the torch functions in `hidden_unit`. Of the offsets from 4 to 64, 9
converges fastest: degree 11 is good to 2e-7, for float32, and degree 35 to 1e-13, for float64.

A unit whose weights keep ‖y‖ below MILD_REACH takes half the work in a float32 sweep: there exp u itself is a
polynomial of degree 7 in s, to 1e-7.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from numpy.polynomial import Polynomial, chebyshev
from torch import Tensor

from torchrotor.ansatz import hidden_unit
from torchrotor.backends.cpu.simd.compiling import Array, inline_part, lean_part
from torchrotor.backends.cpu.simd.elementary import log
from torchrotor.backends.cpu.simd.lanes import at, binary_exponent, is_single, mantissa, polynomial, rsqrt, spread
from torchrotor.backends.cpu.simd.vectors import dot, load_vector, vector_at

COMPONENTS = (2, 3, 4)  # of a rotor on S¹, S² and S³
MILD_REACH = 5.0
Table = tuple[tuple[float, ...], ...]


def _interpolants(function: Callable[[Tensor, Tensor, int], Tensor], degree: int) -> Table:
    """Coefficients of function(s, t, d + 1) as a polynomial in 2t - 1, for each d."""

    def on_nodes(z: Any, components: int) -> Any:
        t = torch.from_numpy((z + 1) / 2)
        return function(9 / t**2 - 9, t, components).numpy()

    series = (chebyshev.chebinterpolate(on_nodes, degree, (components,)) for components in COMPONENTS)
    return tuple(tuple(chebyshev.cheb2poly(terms).tolist()) for terms in series)


def _damped_square(s: Tensor, t: Tensor, components: int) -> Tensor:
    r = s.sqrt()
    return (2 * (hidden_unit.log_unit_less_r(s, components) + 3 - 9 / (3 / t + r))).exp() / t ** (components - 1)


def _mild(components: int) -> tuple[float, ...]:
    def unit(s: Any) -> Any:
        return hidden_unit.log_unit(torch.from_numpy(s), components).exp().numpy()

    series: Any = chebyshev.Chebyshev.interpolate(unit, 7, (0, MILD_REACH**2))
    return tuple(series.convert(kind=Polynomial).coef.tolist())


_G32, _G64 = _interpolants(_damped_square, 11), _interpolants(_damped_square, 35)
_F32, _F64 = (_interpolants(lambda s, t, size: hidden_unit.response(s, size) / t, degree) for degree in (11, 35))
_MILD = tuple(map(_mild, COMPONENTS))
_LOG2 = math.log(2)


@inline_part
def field(weight: Array, bias: Array, x: Array, k: int, axes: Any) -> Any:
    """y_k = Σ_j a_kj x_j + b_k, for x of shape (sites, d + 1, LANES)."""
    y = vector_at(bias, k, axes)
    for j in range(weight.shape[1]):
        y += at(weight, (k, j)) * load_vector(x, j, axes)
    return y


@inline_part
def linear_field(
    visible_bias: Array, couplings: Array, offsets: Any, sites: Any, pairs: Any, x: Array, j: int, axes: Any
) -> Any:
    """c_j + Σ_i w_ij x_i, the slope in x_j of the terms without a hidden unit."""
    pull = vector_at(visible_bias, j, axes)
    for entry in range(offsets[j], offsets[j + 1]):
        pull += couplings[pairs[entry]] * load_vector(x, sites[entry], axes)
    return pull


@inline_part
def response(s: Any, axes: Any) -> Any:
    """φ(s)."""
    t, row = 3 * rsqrt(s + 9), len(axes) - 2
    return t * (polynomial(_F32[row], 2 * t - 1) if is_single(s) else polynomial(_F64[row], 2 * t - 1))


@inline_part
def _split_square(s: Any, axes: Any) -> Any:
    """q - 3 and tᵈ G."""
    inverse_q, row = rsqrt(s + 9), len(axes) - 2
    z = 6 * inverse_q - 1
    factor = polynomial(_G32[row], z) if is_single(s) else polynomial(_G64[row], z)
    for _ in range(len(axes) - 1):
        factor *= 3 * inverse_q
    return (s + 9) * inverse_q - 3, factor


@inline_part
def value(s: Any, axes: Any) -> Any:
    """u(s)."""
    linear, factor = _split_square(s, axes)
    return linear + 0.5 * log(factor)


@lean_part
def log_weight(y: Array, columns: Array, reach: Array, j: int, shift: Any, axes: Any) -> Any:
    """Σ_k 2u(‖y_k + a_kj shift‖²), for fields y of shape (hidden, d + 1, LANES) and columns = aᵀ. `reach` bounds ‖y_k‖.

    The factors are multiplied up and their binary exponent is set aside now and then, so the whole sum takes
    one logarithm. Each factor lies between about ‖y‖⁻ᵈ and 750, so a group cannot leave the floating-point range.
    """
    linear = exponent = spread(0, dot(shift, shift))
    product, group = linear + 1, 8 if len(axes) == 2 else 4
    for first in range(0, len(y), group):
        for k in range(first, min(first + group, len(y))):
            moved = load_vector(y, k, axes) + at(columns, (j, k)) * shift
            s = dot(moved, moved)
            if is_single(s) and at(reach, (k,)) < MILD_REACH:
                mean = polynomial(_MILD[len(axes) - 2], s)
                product *= mean * mean
            else:
                growth, factor = _split_square(s, axes)
                linear += growth
                product *= factor
        exponent += binary_exponent(product)
        product = mantissa(product)
    return 2 * linear + (exponent * _LOG2 + log(product))
