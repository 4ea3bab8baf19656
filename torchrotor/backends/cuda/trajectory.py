"""Hamiltonian Monte Carlo for the deep ansatz: all trajectories of a step in one launch."""

import numpy as np
import triton
import triton.language as tl
from numpy.typing import NDArray
from torch import Tensor

from torchrotor.ansatz.base import Ansatz
from torchrotor.ansatz.network.module import RotorNet, conformed
from torchrotor.backends.cuda import launching, layers
from torchrotor.backends.cuda.launching import kernel
from torchrotor.backends.cuda.tables import Workspace
from torchrotor.sampling import gradient_rules

_JITTER, _MAX_KICK = tl.constexpr(gradient_rules.JITTER), tl.constexpr(gradient_rules.MAX_KICK)
# After the rotors and their gradient: the momenta, and the rotors and the gradient that were last accepted.
_MOMENTA, _SAVED, _ARRAYS = tl.constexpr(2), tl.constexpr(3), tl.constexpr(5)


def trajectories(
    ansatz: Ansatz, x: Tensor, step_size: Tensor, keep: NDArray[np.bool_], seed: int, steps: int
) -> tuple[Tensor, Tensor]:
    noise = launching.noise(seed, (len(keep), 2, len(x)), (len(keep), *x.shape[1:], len(x)), x)
    return trajectories_with(ansatz, x, step_size, keep, steps, *noise)


def trajectories_with(
    ansatz: Ansatz, x: Tensor, step_size: Tensor, keep: NDArray[np.bool_], steps: int, uniform: Tensor, normal: Tensor
) -> tuple[Tensor, Tensor]:
    net = next(module for module in ansatz.modules() if isinstance(module, RotorNet))
    conformed(net, x[:0])
    kept, accepted = x.new_empty(int(keep.sum()), *x.shape), x.new_empty(len(x))
    moves = step_size.contiguous(), launching.draws(keep, x), len(keep), steps, uniform, normal
    Workspace(net, x, _ARRAYS.value).launch(_trajectories, x.contiguous(), len(x), *moves, kept, accepted)
    return kept, accepted


@triton.jit
def _kicked(rotors: tl.tensor, n: tl.tensor, site: tl.tensor, step: tl.tensor, halves: tl.tensor) -> tl.tensor:
    """The rotors at these sites, and their tangent momenta after so many half kicks."""
    D: tl.constexpr = rotors.shape[2]
    x = tl.load(rotors + site * D, mask=site < n, other=0)
    slope = tl.load(rotors + (n + site) * D, mask=site < n, other=0)
    kick = step * (slope - layers.dot(slope, x) * x)
    momentum = tl.load(rotors + (_MOMENTA * n + site) * D, mask=site < n, other=0)
    momentum += halves * kick * tl.rsqrt(tl.maximum(layers.dot(kick, kick) / (_MAX_KICK * _MAX_KICK), 1.0))
    return x, momentum - layers.dot(momentum, x) * x


@kernel
def _trajectories(
    room: tl.tensor,
    weights: tl.tensor,
    couplings: tl.tensor,
    links: tl.tensor,
    strengths: tl.tensor,
    n: int,
    depth: int,
    shells: int,
    width: int,
    origin: tl.tensor,
    chains: int,
    step_size: tl.tensor,
    draws: tl.tensor,
    count: int,
    steps: int,
    uniform: tl.tensor,
    normal: tl.tensor,
    kept: tl.tensor,
    accepted: tl.tensor,
    AXES: tl.constexpr,
    S: tl.constexpr,
    T: tl.constexpr,
    D: tl.constexpr,
    C: tl.constexpr,
) -> None:
    """Several threads may hold one number of a small tile. So a barrier also stands before each overwriting store."""
    net = (weights, couplings, links, strengths, n, depth, shells, width)
    own, fields, rotors = layers.places(room, net, _ARRAYS, S, D, C)
    tile, axis = tl.arange(0, T)[None, :, None, None], tl.arange(0, D)[None, None, :, None]
    chain = tl.minimum(own, chains - 1)  # spare chains repeat the last one
    for first in range(0, n, T):
        site = first + tile
        start = tl.load(origin + (chain * n + site) * AXES + axis, mask=(site < n) & (axis < AXES), other=0)
        tl.store(rotors + site * D, start, mask=site < n)
    tl.debug_barrier()
    current, moves = tl.full([S, 1, 1, 1], 0, tl.float32), tl.full([S, 1, 1, 1], 0, tl.int32)
    for done in range(count + 1):  # the first pass only evaluates the start, so that the layers are compiled once
        t = tl.maximum(done - 1, 0)
        stretch = 1 + _JITTER * (2 * tl.load(uniform + 2 * t * chains + chain).to(tl.float32) - 1)
        proposed, lost = current, current * 0
        for leap in range(tl.where(done > 0, steps, 1)):
            for first in range(0, tl.where(done > 0, n, 0), T):
                site = first + tile
                step = stretch * tl.load(step_size + site, mask=site < n, other=0).to(tl.float32)
                if leap == 0:
                    x = tl.load(rotors + site * D, mask=site < n, other=0)
                    place = ((t * n + site) * AXES + axis) * chains + chain
                    drawn = tl.load(normal + place, mask=(site < n) & (axis < AXES), other=0).to(tl.float32)
                    drawn -= layers.dot(drawn, x) * x
                    lost += layers.total_of(layers.dot(drawn, drawn))
                    tl.store(rotors + (_MOMENTA * n + site) * D, drawn, mask=site < n)
                    tl.debug_barrier()
                old, momentum = _kicked(rotors, n, site, step, tl.where(leap == 0, 1.0, 2.0))
                square = layers.dot(momentum, momentum)
                tangent = 0.5 * step * (1 + step * step * square / 12)
                double = 2 / (1 + tangent * tangent * square)
                new = (double - 1) * old + double * tangent * momentum
                new *= 1.5 - 0.5 * layers.dot(new, new)  # keeps rounding from changing ‖x‖
                momentum = (double - 1) * momentum - double * tangent * square * old
                tl.debug_barrier()
                tl.store(rotors + site * D, new, mask=site < n)
                tl.store(rotors + (_MOMENTA * n + site) * D, momentum, mask=site < n)
            tl.debug_barrier()
            proposed = layers.value_and_slope(fields, rotors, net, T)
        for first in range(0, tl.where(done > 0, n, 0), T):
            site = first + tile
            step = stretch * tl.load(step_size + site, mask=site < n, other=0).to(tl.float32)
            _x, final = _kicked(rotors, n, site, step, 1.0)
            lost -= layers.total_of(layers.dot(final, final))
        bar = tl.log(tl.load(uniform + (2 * t + 1) * chains + chain).to(tl.float32))
        taken = (2 * (proposed - current) + lost / 2 > bar) | (done == 0)
        current, moves = tl.where(taken, proposed, current), moves + (taken & (done > 0)).to(tl.int32)
        draw = tl.where(done > 0, tl.load(draws + t), -1) + 0 * own  # a tile, so that it can make a mask
        for first in range(0, n, T):
            site = first + tile
            source = rotors + (tl.where(taken, 0, _SAVED) * n + site) * D
            target = rotors + (tl.where(taken, _SAVED, 0) * n + site) * D
            settled, slope = tl.load(source, mask=site < n, other=1), tl.load(source + n * D, mask=site < n, other=0)
            tl.debug_barrier()
            tl.store(target, settled, mask=site < n)
            tl.store(target + n * D, slope, mask=site < n)
            exact = settled.to(tl.float64)
            wanted = (own < chains) & (site < n) & (axis < AXES) & (draw >= 0)
            place = ((draw * chains + own) * n + site) * AXES + axis
            tl.store(kept + place, exact / tl.sqrt(layers.dot(exact, exact)), mask=wanted)
        tl.debug_barrier()
    tl.store(accepted + own, moves.to(tl.float64) / count, mask=own < chains)
