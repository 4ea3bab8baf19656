"""The kernels that serve any ansatz: the linear part of a trace, and a leapfrog step."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrotor.ansatz.base import Ansatz
from torchrotor.backends.cpu.simd.compiling import Array, inline_part, kernel, lean_part
from torchrotor.backends.cpu.simd.lanes import LANES, at, load, rsqrt, store, where_greater
from torchrotor.backends.cpu.simd.launch import on_threads, with_threads
from torchrotor.backends.cpu.simd.vectors import component, dot, load_vector, store_vector, with_component, zero_vector
from torchrotor.derivatives.tracing.fusing import Table
from torchrotor.sampling import gradient_rules

_REGISTERS = (0,) * 4  # for one sum, which is as many as hide the latency of an addition
_WORTH_THREADS = 2000  # terms times tiles


def sums_of_products(table: Table, rows: Tensor) -> Callable[[], object]:
    stages, linear, *terms = (part.numpy() for part in table)
    tiles = rows.shape[1] // (len(_REGISTERS) * LANES)
    return partial(_stages, stages, linear, (rows.numpy(), *terms), tiles, torch.get_num_threads())


@with_threads
@kernel
def _stages(stages: Array, linear: Array, data: Any, tiles: int, threads: int) -> None:
    starts = data[2]
    for stage in range(len(linear)):
        first, end = np.int64(stages[stage]), np.int64(stages[stage + 1])
        if threads > 1 and (starts[end] - starts[first]) * tiles > _WORTH_THREADS:
            on_threads(_sums, threads, (threads, first, end, linear[stage], tiles, data))
        else:
            _sums(np.int64(0), np.int64(1), first, end, linear[stage], tiles, data)


@lean_part
def _sums(thread: int, threads: int, first: int, end: int, linear: int, tiles: int, data: Any) -> None:
    """Each thread takes a run of the pairs of a tile and a sum, so that it keeps its tiles from stage to stage."""
    (rows, targets, starts, a, b, weights), count = data, end - first
    begin, stop = thread * count * tiles // threads, (thread + 1) * count * tiles // threads
    for tile in range(tiles):
        for index in range(first + max(begin - tile * count, 0), first + min(stop - tile * count, count)):
            total = zero_vector(rows, _REGISTERS)
            terms = range(np.int64(at(starts, (index,))), np.int64(at(starts, (index + 1,))))
            if linear:
                for term in terms:
                    total += at(weights, (term,)) * load_vector(rows, at(a, (term,)) * tiles + tile, _REGISTERS)
            else:
                for term in terms:
                    left = at(weights, (term,)) * load_vector(rows, at(a, (term,)) * tiles + tile, _REGISTERS)
                    total += left * load_vector(rows, at(b, (term,)) * tiles + tile, _REGISTERS)
            store_vector(rows, at(targets, (index,)) * tiles + tile, total)


def leap(
    ansatz: Ansatz, x: Tensor, momentum: Tensor, force: Tensor, step: Tensor, halves: int
) -> tuple[Tensor, Tensor]:
    """The arguments lie with the chains innermost, so nothing is copied."""
    if len(x) < LANES:
        return gradient_rules.leap(Ansatz(), x, momentum, force, step, halves)
    arrays = [np.ascontiguousarray(part.numpy().transpose(1, 2, 0), np.float64) for part in (x, momentum, force, step)]
    results = np.empty((2, *arrays[0].shape))
    _leap(*arrays, float(halves), gradient_rules.MAX_KICK, (0,) * x.shape[2], results[0], results[1])
    turned, kicked = (torch.from_numpy(part.transpose(2, 0, 1)).to(x.dtype) for part in results)
    return turned, kicked


@kernel
def _leap(
    x: Array,
    momentum: Array,
    force: Array,
    step: Array,
    halves: float,
    limit: float,
    axes: Any,
    turned: Array,
    kicked: Array,
) -> None:
    for i in range(len(x)):
        for start in range(0, x.shape[2], LANES):
            chain = min(start, x.shape[2] - LANES)  # the last lanes overlap
            size, old, pull = load(step, (i, 0, chain)), _gathered(x, i, chain, axes), _gathered(force, i, chain, axes)
            steepness = dot(pull, pull) * size * size * (1 / limit**2)
            pushed = (
                _gathered(momentum, i, chain, axes)
                + halves * size * rsqrt(where_greater(steepness, 1, steepness, 1)) * pull
            )
            square = dot(pushed, pushed)
            tangent = 0.5 * size * (1 + size * size * square * (1 / 12))
            double = 2 / (1 + tangent * tangent * square)
            new = (double - 1) * old + double * tangent * pushed
            new, pushed = new * (1.5 - 0.5 * dot(new, new)), (double - 1) * pushed - double * tangent * square * old
            for a in range(len(axes)):
                store(turned, (i, a, chain), component(new, a))
                store(kicked, (i, a, chain), component(pushed, a))


@inline_part
def _gathered(vectors: Array, site: int, chain: int, axes: Any) -> Any:
    vector = zero_vector(vectors, axes)
    for a in range(len(axes)):
        vector = with_component(vector, a, load(vectors, (site, a, chain)))
    return vector
