"""Hamiltonian Monte Carlo for the network, with one chain in each lane. `HamiltonianRule` states the formulas."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrotor.ansatz.network.module import RotorNet, conformed
from torchrotor.backends.cpu.network import amplitude, layers
from torchrotor.backends.cpu.network.amplitude import Terms
from torchrotor.backends.cpu.network.evaluate import load_rotors, workspace
from torchrotor.backends.cpu.network.layers import Rows
from torchrotor.backends.cpu.network.plan import Network, flatten
from torchrotor.backends.cpu.simd.compiling import Array, inline_part, lean_part
from torchrotor.backends.cpu.simd.elementary import log, normal_pair, split_mix, uniform_pair
from torchrotor.backends.cpu.simd.lanes import LANES, rsqrt, where_greater
from torchrotor.backends.cpu.simd.launch import array, threaded
from torchrotor.backends.cpu.simd.tiles import add, get, put, zero
from torchrotor.backends.served import Served
from torchrotor.sampling.gradient_rules import JITTER, MAX_KICK


def trajectories(
    served: Served, x: Tensor, step_size: Tensor, keep: NDArray[np.bool_], seed: int, steps: int
) -> tuple[Tensor, Tensor]:
    net = served.ansatz
    assert isinstance(net, RotorNet)
    conformed(net, x)  # the kernel checks no bounds
    return run(flatten(net), None, x, step_size, keep, seed, steps)


def run(
    network: Network, terms: Terms | None, x: Tensor, step_size: Tensor, keep: NDArray[np.bool_], seed: int, steps: int
) -> tuple[Tensor, Tensor]:
    """With `terms`, the layers see those and not the rotors."""
    inner = layers.lay_out(network.plan, x.shape[2])
    rows = inner if terms is None else amplitude.outer_rows(inner, terms)
    kept, accepted = np.empty((np.count_nonzero(keep), *x.shape)), np.zeros(len(x))
    rooms = workspace(rows.end + 3 * x[0].numel(), len(x))
    axes, noise = (0,) * x.shape[2], np.empty((len(rooms), 1, 2, LANES), dtype=np.float32)
    model, moves = (network, inner, network.tiles), (array(step_size), keep, seed, steps, JITTER)
    _run(len(rooms), rooms, noise, model, terms, rows, axes, array(x), *moves, kept, accepted)
    return torch.from_numpy(kept), torch.from_numpy(accepted / len(keep))


@threaded
@lean_part
def _run(
    thread: int,
    rooms: Array,
    noise: Array,
    model: Any,
    terms: Any,
    rows: Rows,
    axes: Any,
    origin: Array,
    step_size: Array,
    keep: NDArray[np.bool_],
    seed: int,
    steps: int,
    jitter: float,
    kept: Array,
    accepted: Array,
) -> None:
    chains, size = len(origin), len(axes) * len(step_size)
    momentum, saved = rows.end, rows.end + size  # the saved rotors, then their gradient
    room, bits = rooms[thread], noise[thread]
    stream = split_mix(np.uint64(seed), np.uint64(0))
    for start in range(thread * LANES, chains, len(rooms) * LANES):
        load_rotors(room, rows.x, origin, start)
        current = proposed = _value_and_slope(room, model, terms, rows, axes)
        _settle(room, rows, size, saved, zero(room) + 1)
        count = 0
        for t in range(len(keep)):
            first = t * (size + 1) * chains + start
            stretch, chance = uniform_pair(stream, first, bits)
            _draw_normal(room, momentum, size, stream, first + chains, chains, bits)
            stretch = 1 + jitter * stretch
            before = _kick(room, rows, axes, momentum, step_size, stretch, np.int64(0))
            for step in range(steps):
                _kick(room, rows, axes, momentum, step_size, stretch, min(step + 1, 2))
                _drift(room, rows, axes, momentum, step_size, stretch)
                proposed = _value_and_slope(room, model, terms, rows, axes)
            gain = 2 * (proposed - current) + before
            gain -= _kick(room, rows, axes, momentum, step_size, stretch, np.int64(1))
            taken = where_greater(gain, log(chance), 1, 0)
            current = where_greater(taken, 0, proposed, current)
            _settle(room, rows, size, saved, taken)
            put(room, rows.spare, taken)
            _record(room, rows, start, kept, count if keep[t] else -1, accepted)
            count += keep[t]


@lean_part
def _value_and_slope(room: Array, model: Any, terms: Any, rows: Rows, axes: Any) -> Any:
    """Only the branch that is taken is compiled."""
    (plan, weights, couplings), inner, tiles = model
    if terms is None:
        return layers.value_and_slope(room, plan, weights, couplings, rows, axes, tiles, np.int64(0))
    return amplitude.value_and_slope(room, plan, weights, terms, inner, rows, axes, tiles)


@lean_part
def _draw_normal(room: Array, out: int, count: int, stream: np.uint64, first: int, stride: int, bits: Array) -> None:
    for k in range(0, count, 2):
        one, other = normal_pair(stream, first + k * stride, bits)
        put(room, out + k, one)
        if k + 1 < count:
            put(room, out + k + 1, other)


@inline_part
def _dot(room: Array, first: int, second: int, n: int, axes: Any) -> Any:
    total = zero(room)
    for a in range(len(axes)):
        total += get(room, first + a * n) * get(room, second + a * n)
    return total


@lean_part
def _kick(room: Array, rows: Rows, axes: Any, momentum: int, step_size: Array, stretch: Any, halves: int) -> Any:
    """Add so many half kicks to p, and make p tangent. Returns ½ Σ p²."""
    n, total = len(step_size), zero(room)
    for i in range(n):
        radial, step = _dot(room, rows.by_x + i, rows.x + i, n, axes), stretch * step_size[i]
        excess = (_dot(room, rows.by_x + i, rows.by_x + i, n, axes) - radial * radial) * (step * step / MAX_KICK**2)
        factor = halves * step * rsqrt(where_greater(excess, 1, excess, 1))
        for row in range(i, len(axes) * n, n):
            add(room, momentum + row, factor * get(room, rows.by_x + row))
        radial = _dot(room, momentum + i, rows.x + i, n, axes)
        for row in range(i, len(axes) * n, n):
            put(room, momentum + row, get(room, momentum + row) - radial * get(room, rows.x + row))
        total += _dot(room, momentum + i, momentum + i, n, axes)
    return 0.5 * total


@lean_part
def _drift(room: Array, rows: Rows, axes: Any, momentum: int, step_size: Array, stretch: Any) -> None:
    n = len(step_size)
    for i in range(n):
        half, square = stretch * (step_size[i] / 2), _dot(room, momentum + i, momentum + i, n, axes)
        tangent = half * (1 + half * half * square * (1 / 3))  # tan(angle/2) / ‖p‖
        double = 2 / (1 + tangent * tangent * square)
        cos, sin = double - 1, double * tangent
        scale = 1.5 - 0.5 * _dot(room, rows.x + i, rows.x + i, n, axes)  # keeps rounding from changing ‖x‖
        for row in range(i, len(axes) * n, n):
            x, p = scale * get(room, rows.x + row), get(room, momentum + row)
            put(room, rows.x + row, cos * x + sin * p)
            put(room, momentum + row, cos * p - sin * square * x)


@lean_part
def _settle(room: Array, rows: Rows, size: int, saved: int, taken: Any) -> None:
    """Save the rotors and their gradient where the move is taken, and restore them elsewhere."""
    for live, old in ((rows.x, saved), (rows.by_x, saved + size)):
        for row in range(size):
            value = where_greater(taken, 0, get(room, live + row), get(room, old + row))
            put(room, live + row, value)
            put(room, old + row, value)


@lean_part
def _record(room: Array, rows: Rows, start: int, kept: Array, draw: int, accepted: Array) -> None:
    """Count the moves that were taken. Unless `draw` is -1, copy out the chains, as unit vectors in float64."""
    _, chains, n, components = kept.shape
    for chain in range(start, min(start + LANES, chains)):
        accepted[chain] += room[rows.spare, chain - start]
        for i in range(n if draw >= 0 else 0):
            square = 0.0
            for a in range(components):
                square += np.float64(room[rows.x + a * n + i, chain - start]) ** 2
            for a in range(components):
                kept[draw, chain, i, a] = room[rows.x + a * n + i, chain - start] / math.sqrt(square)
