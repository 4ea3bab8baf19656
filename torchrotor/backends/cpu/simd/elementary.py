"""Elementary functions and random numbers on lanes. LLVM would call libm once for each lane."""

import math
from typing import Any

import numpy as np

from torchrotor.backends.cpu.simd.compiling import Array, kernel_part
from torchrotor.backends.cpu.simd.lanes import (
    LANES,
    binary_exponent,
    is_single,
    load,
    mantissa,
    polynomial,
    rsqrt,
    where_greater,
)

_ATANH32, _ATANH64 = (tuple(2 / (2 * k + 1) for k in range(terms)) for terms in (4, 9))
_COS, _SIN = (tuple((-1) ** k / math.factorial(2 * k + odd) for k in range(11)) for odd in (0, 1))
_SQRT2, _LOG2 = math.sqrt(2), math.log(2)
_GOLDEN, _MIX1, _MIX2 = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))


@kernel_part
def log(value: Any) -> Any:
    """The logarithm of a normal value > 0, from log(f/√2) = 2 atanh((f - √2)/(f + √2)) for its mantissa f."""
    fraction = mantissa(value)
    z = (fraction - _SQRT2) / (fraction + _SQRT2)
    series = polynomial(_ATANH32, z * z) if is_single(z) else polynomial(_ATANH64, z * z)
    return (binary_exponent(value) + 0.5) * _LOG2 + z * series


@kernel_part
def cos_sin(angle: Any) -> Any:
    """Taylor series for |angle| ≤ π, good to 1e-10. They are exactly even and odd, as detailed balance needs."""
    square = angle * angle
    return polynomial(_COS, square), angle * polynomial(_SIN, square)


@kernel_part
def split_mix(seed: np.uint64, index: np.uint64) -> np.uint64:
    """Number `index` of the SplitMix64 sequence (Steele, Lea and Flood, 2014) that starts from `seed`."""
    z = seed + (index + np.uint64(1)) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * _MIX1
    z = (z ^ (z >> np.uint64(27))) * _MIX2
    return z ^ (z >> np.uint64(31))


@kernel_part
def uniform_pair(seed: np.uint64, first: int, room: Array) -> Any:
    """Two uniform numbers for each lane, from the numbers `first` onwards: one in (-1, 1), one in (0, 1).

    Any number of the sequence is reached directly, so a chain's moves do not depend on the threads.
    `room` is scratch of shape (1, 2, LANES).
    """
    for lane in range(LANES):
        bits = split_mix(seed, np.uint64(first + lane))
        room[0, 0, lane] = np.int32(bits >> np.uint64(32))
        room[0, 1, lane] = np.int32(bits & np.uint64(0x7FFFFFFF))
    return (load(room, (0, 0, 0)) + 0.5) * 2.0**-31, (load(room, (0, 1, 0)) + 0.5) * 2.0**-31


@kernel_part
def normal_pair(seed: np.uint64, first: int, room: Array) -> Any:
    """Two standard normal numbers for each lane, from `uniform_pair`, by the method of Box and Muller."""
    turn, chance = uniform_pair(seed, first, room)
    square = -2 * log(chance)
    radius = where_greater(square, 0, square * rsqrt(square), 0)
    cos, sin = cos_sin(math.pi * turn)
    return radius * cos, radius * sin
