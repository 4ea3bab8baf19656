"""Metropolis sweeps of single-rotor moves for a BoltzmannForm, with one chain in each lane."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrotor.ansatz.base import Ansatz
from torchrotor.backends.cpu.boltzmann import unit
from torchrotor.backends.cpu.simd.blocks import gather, num_blocks, scratch
from torchrotor.backends.cpu.simd.compiling import Array, inline_part, kernel_part
from torchrotor.backends.cpu.simd.elementary import cos_sin, log, normal_pair, split_mix, uniform_pair
from torchrotor.backends.cpu.simd.lanes import LANES, at, load, nearest_integer, rsqrt, spread, store, where_greater
from torchrotor.backends.cpu.simd.launch import array, threaded
from torchrotor.backends.cpu.simd.vectors import component, dot, load_vector, store_vector, with_component, zero_vector

# Rounding blurs log ψ by about 1e-7 of its size, which biases an average by at most that fraction of its
# spread. Past this bound on the terms that a move changes, the sweep runs in float64.
_FLOAT32_LIMIT = 2000.0
_REFRESH_SWEEPS = 8  # y is computed afresh this often, so that rounding in its updates never builds up
_TURN = 2 * math.pi


def sweeps(ansatz: Ansatz, x: Tensor, step_size: Tensor, keep: NDArray[np.bool_], seed: int) -> tuple[Tensor, Tensor]:
    form = ansatz.boltzmann_form()
    assert form is not None
    biases = form.biases(x)
    reach = np.abs(form.weight.numpy()).sum(1) + np.abs(biases[0].numpy()).sum(1)  # bounds each ‖y_k‖
    linear = max(np.abs(values.numpy()).max(initial=0) for values in (biases[1], form.couplings))
    size = linear + reach @ np.minimum(reach / 4, 1)  # u ≤ min(r²/4, r)
    dtype = np.float32 if size < _FLOAT32_LIMIT else np.float64
    chains, sites = x.shape[:2]
    weight = array(form.weight, dtype)
    kept = np.empty((np.count_nonzero(keep), *x.shape))
    accepted = np.zeros((sites, num_blocks(chains) * LANES), dtype=dtype)
    _sweep(
        num_blocks(chains),
        weight,
        weight.T.copy(),
        reach.astype(dtype),
        *(array(values, dtype) for values in (*biases, form.couplings)),
        *form.neighbours(),
        array(step_size),
        keep,
        seed,
        (0,) * x.shape[2],
        array(x),
        kept,
        accepted,
    )
    acceptance = accepted[:, :chains].sum(1, dtype=np.float64) / (len(keep) * chains)
    return torch.from_numpy(kept), torch.from_numpy(acceptance)


@threaded
@kernel_part
def _sweep(
    block: int,
    weight: Array,
    columns: Array,
    reach: Array,
    bias: Array,
    visible_bias: Array,
    couplings: Array,
    offsets: NDArray[np.int64],
    sites: NDArray[np.int64],
    pairs: NDArray[np.int64],
    step_size: Array,
    keep: NDArray[np.bool_],
    seed: int,
    axes: Any,
    origin: Array,
    kept: Array,
    accepted: Array,
) -> None:
    m, n = weight.shape
    start = block * LANES
    stream = split_mix(np.uint64(seed), np.uint64(0))
    x, y, room = gather(origin, start, weight), scratch(m, len(axes), weight), scratch(1, 2, weight)
    current, count = spread(0, load(x, (0, 0, 0))), 0
    for t in range(len(keep)):
        if t % _REFRESH_SWEEPS == 0:
            for k in range(m):
                store_vector(y, k, unit.field(weight, bias, x, k, axes))
            current = unit.log_weight(y, columns, reach, np.int64(0), zero_vector(y, axes), axes)
        for j in range(n):
            first, old = (t * n + j) * len(origin) + start, load_vector(x, j, axes)
            turn, chance = uniform_pair(stream, first, room)
            heading = _heading(old, stream, first, len(keep) * n * len(origin), room, axes)
            new = _turned(old, heading, turn * (step_size[j] / _TURN))
            shift = new - old

            pull = unit.linear_field(visible_bias, couplings, offsets, sites, pairs, x, j, axes)
            proposed = unit.log_weight(y, columns, reach, j, shift, axes)
            gain, bar = proposed - current + 2 * dot(pull, shift), log(chance)

            taken = where_greater(gain, bar, 1, 0)
            current = where_greater(gain, bar, proposed, current)
            store_vector(x, j, where_greater(gain, bar, new, old))
            store(accepted, (j, start), load(accepted, (j, start)) + taken)
            shift = where_greater(gain, bar, shift, 0)
            for k in range(m):  # the paper's incremental update
                store_vector(y, k, load_vector(y, k, axes) + at(columns, (j, k)) * shift)
        if keep[t]:
            _record(x, kept, count, start)
            count += 1


@inline_part
def _heading(x: Any, stream: np.uint64, first: int, stride: int, room: Array, axes: Any) -> Any:
    """A unit tangent at x: the anticlockwise one on the circle, and a uniformly random one elsewhere."""
    if len(axes) == 2:
        return with_component(with_component(x, 0, 0 - component(x, 1)), 1, component(x, 0))
    noise = x
    for a in range(0, len(axes), 2):
        one, other = normal_pair(stream, first + (1 + a) * stride, room)
        noise = with_component(with_component(noise, min(a + 1, len(axes) - 1), other), a, one)
    for _ in range(2):  # twice, in case the noise is nearly along x
        noise -= dot(noise, x) * x
    return noise * rsqrt(dot(noise, noise))


@inline_part
def _turned(x: Any, heading: Any, turns: Any) -> Any:
    """The unit vector x after so many full turns. A Newton step keeps rounding from changing its length."""
    cos, sin = cos_sin(_TURN * (turns - nearest_integer(turns)))
    new = cos * x + sin * heading
    return (1.5 - 0.5 * dot(new, new)) * new


@kernel_part
def _record(x: Array, kept: Array, draw: int, start: int) -> None:
    """Copy a block of chains into the samples, as unit vectors to float64 precision."""
    for lane in range(min(LANES, kept.shape[1] - start)):
        for j in range(len(x)):
            square = 0.0
            for a in range(x.shape[1]):
                square += np.float64(x[j, a, lane]) ** 2
            scale = 1 / math.sqrt(square)
            for a in range(x.shape[1]):
                kept[draw, start + lane, j, a] = scale * x[j, a, lane]
