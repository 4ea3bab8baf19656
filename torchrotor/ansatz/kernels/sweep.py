"""Metropolis sweeps of single-rotor moves for a BoltzmannForm on the circle, with one chain in each lane."""

import math
from typing import Any

import numpy as np
import torch
from numba import prange
from numpy.typing import NDArray
from torch import Tensor

from torchrotor.ansatz.boltzmann import BoltzmannForm
from torchrotor.ansatz.kernels import unit
from torchrotor.ansatz.kernels.layout import gather, num_blocks, scratch
from torchrotor.simd.elementary import cos_sin, log, split_mix, uniform_pair
from torchrotor.simd.lanes import LANES, load, nearest_integer, spread, store, where_greater
from torchrotor.simd.launch import Array, array, kernel, kernel_part, torch_threads

# Rounding blurs log ψ by about 1e-7 of its size, which biases an average by at most that fraction of its
# spread. Past this bound on the hidden units' part of log ψ, the sweep runs in float64.
_FLOAT32_LIMIT = 2000.0
_REFRESH_SWEEPS = 8  # y is computed afresh this often, so that rounding in its updates never builds up
_TURN = 2 * math.pi


def sweep(
    form: BoltzmannForm, x: Tensor, step_size: Tensor, keep: NDArray[np.bool_], seed: int
) -> tuple[Tensor, Tensor]:
    """The fused form of `SingleRotorRule.run`, with the same arguments and results."""
    reach = np.abs(form.weight.numpy()).sum(1) + np.abs(form.hidden_bias.numpy()).sum(1)  # bounds each ‖y_k‖
    dtype = np.float32 if reach @ np.minimum(reach / 4, 1) < _FLOAT32_LIMIT else np.float64  # log I₀ ≤ min(r²/4, r)
    chains, sites = x.shape[:2]
    weight = array(form.weight, dtype)
    kept = np.empty((np.count_nonzero(keep), chains, sites, 2))
    accepted = np.zeros((sites, num_blocks(chains) * LANES), dtype=dtype)
    with torch_threads():
        _sweep(
            weight,
            weight.T.copy(),
            reach.astype(dtype),
            *(array(values, dtype) for values in (form.hidden_bias, form.visible_bias, form.couplings)),
            *form.neighbours(),
            array(step_size),
            keep,
            seed,
            array(x),
            kept,
            accepted,
        )
    acceptance = accepted[:, :chains].sum(1, dtype=np.float64) / (len(keep) * chains)
    return torch.from_numpy(kept), torch.from_numpy(acceptance)


@kernel
def _sweep(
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
    origin: Array,
    kept: Array,
    accepted: Array,
) -> None:
    m, n = weight.shape
    for block in prange(accepted.shape[1] // LANES):
        start = np.int64(block) * LANES
        stream = split_mix(np.uint64(seed), np.uint64(0))
        x, y, room = gather(origin, start, weight), scratch(m, weight), scratch(1, weight)
        current = zero = spread(0, load(x, (0, 0, 0)))
        count = 0
        for t in range(len(keep)):
            if t % _REFRESH_SWEEPS == 0:
                for k in range(m):
                    y0, y1 = unit.field(weight, bias, x, k)
                    store(y, (k, 0, 0), y0)
                    store(y, (k, 1, 0), y1)
                current = unit.log_weight(y, columns, reach, np.int64(0), zero, zero)
            for j in range(n):
                turn, chance = uniform_pair(stream, (t * n + j) * len(origin) + start, room)
                x0, x1 = load(x, (j, 0, 0)), load(x, (j, 1, 0))
                new0, new1 = _turned(x0, x1, turn * (step_size[j] / _TURN))
                d0, d1 = new0 - x0, new1 - x1

                pull0, pull1 = unit.linear_field(visible_bias, couplings, offsets, sites, pairs, x, j)
                proposed = unit.log_weight(y, columns, reach, j, d0, d1)
                gain, bar = proposed - current + 2 * (pull0 * d0 + pull1 * d1), log(chance)

                taken = where_greater(gain, bar, 1, 0)
                current = where_greater(gain, bar, proposed, current)
                store(x, (j, 0, 0), where_greater(gain, bar, new0, x0))
                store(x, (j, 1, 0), where_greater(gain, bar, new1, x1))
                store(accepted, (j, start), load(accepted, (j, start)) + taken)
                d0, d1 = taken * d0, taken * d1
                for k in range(m):  # the paper's incremental update
                    store(y, (k, 0, 0), load(y, (k, 0, 0)) + columns[j, k] * d0)
                    store(y, (k, 1, 0), load(y, (k, 1, 0)) + columns[j, k] * d1)
            if keep[t]:
                _record(x, kept, count, start)
                count += 1


@kernel_part
def _turned(x0: Any, x1: Any, turns: Any) -> Any:
    """The unit vector x after so many full turns. A Newton step keeps rounding from changing its length."""
    cos, sin = cos_sin(_TURN * (turns - nearest_integer(turns)))
    v0, v1 = cos * x0 - sin * x1, cos * x1 + sin * x0
    scale = 1.5 - 0.5 * (v0 * v0 + v1 * v1)
    return scale * v0, scale * v1


@kernel_part
def _record(x: Array, kept: Array, draw: int, start: int) -> None:
    """Copy a block of chains into the samples, as unit vectors to float64 precision."""
    for lane in range(min(LANES, kept.shape[1] - start)):
        for j in range(len(x)):
            x0, x1 = np.float64(x[j, 0, lane]), np.float64(x[j, 1, lane])
            scale = 1 / math.sqrt(x0 * x0 + x1 * x1)
            kept[draw, start + lane, j, 0] = scale * x0
            kept[draw, start + lane, j, 1] = scale * x1
