"""Sweeps and local values of a BoltzmannForm.

A program keeps its samples' rotors and fields in registers, as tiles (samples, components, sites or hidden units) that
are padded with zeros. It reads nothing that the kernel writes, so it needs no barrier.

Each works in float32 while no field ‖y_k‖ can pass `_FLOAT32_REACH`, and else in float64. It decides that itself, so
the host need not wait. A move's gain is summed from each unit's change, so its rounding does not grow with log ψ.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from numpy.typing import NDArray
from torch import Tensor

from torchrotor.ansatz import hidden_unit
from torchrotor.ansatz.base import Ansatz, LocalValues, values_from
from torchrotor.ansatz.boltzmann import BoltzmannForm
from torchrotor.backends.cuda import launching
from torchrotor.backends.cuda.launching import kernel, padded
from torchrotor.problem.hamiltonian import RotorHamiltonian

MOST_NUMBERS = 4096  # in a tile of one sample, beyond which it would not fit in the registers
_FLOAT32_REACH = tl.constexpr(100.0)
_REFRESH_SWEEPS = tl.constexpr(8)  # y is computed afresh this often, so that rounding in its updates never builds up


def tile_size(form: BoltzmannForm, components: int) -> int:
    return padded(components) * padded(max(form.weight.shape))


def sweeps(ansatz: Ansatz, x: Tensor, step_size: Tensor, keep: NDArray[np.bool_], seed: int) -> tuple[Tensor, Tensor]:
    chains, sites, components = x.shape
    normal = (len(keep) * (components > 2), *x.shape)
    return sweeps_with(ansatz, x, step_size, keep, *launching.noise(seed, (2, len(keep), sites, chains), normal, x))


def sweeps_with(
    ansatz: Ansatz, x: Tensor, step_size: Tensor, keep: NDArray[np.bool_], uniform: Tensor, normal: Tensor
) -> tuple[Tensor, Tensor]:
    kept, accepted = x.new_empty(int(keep.sum()), *x.shape), x.new_empty(x.shape[:2])
    random = uniform, normal if normal.numel() else uniform
    _launch(_sweeps, ansatz, x, step_size.contiguous(), launching.draws(keep, x), len(keep), *random, kept, accepted)
    return kept, accepted.mean(0)


def value_and_gradient(ansatz: Ansatz, x: Tensor) -> tuple[Tensor, Tensor]:
    return _evaluate(ansatz, x, x.new_zeros(x.shape[1]))[:2]


def local_values(ansatz: Ansatz, hamiltonian: RotorHamiltonian, x: Tensor) -> LocalValues:
    hamiltonian.check_configurations(x)
    return values_from(hamiltonian, x, *_evaluate(ansatz, x, hamiltonian.h))


def local_energy(ansatz: Ansatz, hamiltonian: RotorHamiltonian, x: Tensor) -> Tensor:
    return local_values(ansatz, hamiltonian, x).energy


def _evaluate(ansatz: Ansatz, x: Tensor, h: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    log_psi, gradient, laplacian = x.new_empty(len(x)), x.new_empty(x.shape), x.new_empty(len(x))
    _launch(_values, ansatz, x, h.contiguous(), log_psi, gradient, laplacian)
    return log_psi, gradient, laplacian


def _launch(function: Any, ansatz: Ansatz, x: Tensor, *arguments: Any) -> None:
    form = ansatz.boltzmann_form()
    assert form is not None
    (hidden, sites), components, x = form.weight.shape, x.shape[2], x.detach().contiguous()
    hidden_bias, visible_bias = form.biases(x)
    couplings = x  # a table that is not read still needs an address
    if len(form.pairs):
        places = launching.on_device((form.pairs @ [[sites, 1], [1, sites]]).T, x)
        couplings = form.couplings.new_zeros(sites * sites).index_add_(0, places, form.couplings.repeat(2))
    units = (form.weight.T.contiguous(), hidden_bias.contiguous()) if hidden else (x, x)
    size, (series, terms) = tile_size(form, components), _series(components, x.device)
    samples = launching.samples_per_program(x, on_gpu=max(1, 64 // size))
    samples = min(samples, 2**19 // size)
    launching.launch(
        function,
        (triton.cdiv(len(x), samples),),
        min(max(size // 128, 1), 8),
        *(x, *units, visible_bias.contiguous(), couplings, series, terms, len(x), sites, hidden, *arguments),
        AXES=components,
        COUPLED=len(form.pairs) > 0,
        S=samples,
        D=padded(components),
        N=padded(sites),
        M=padded(hidden),
    )


@lru_cache
def _series(components: int, device: torch.device) -> tuple[Tensor, int]:
    """The offset c, and then the terms of both series of `hidden_unit` in turns. Also how many float32 needs."""
    offset, *both = hidden_unit.series(components)
    terms = np.array(both).T
    with torch.inference_mode(False):
        table = torch.tensor([offset, *terms.ravel()], dtype=torch.float64).to(device)
    return table, int(np.flatnonzero(abs(terms).max(1) > 2e-8)[-1]) + 1


_ALL_TERMS = tl.constexpr(len(hidden_unit.series(2).rest))


@triton.jit
def _unit(s: tl.tensor, series: tl.tensor, terms: tl.tensor, WHICH: tl.constexpr, AXES: tl.constexpr) -> tl.tensor:
    """q = √(s + c²), and either u - (q - c) or φ."""
    offset = tl.load(series).to(s.dtype)
    q = tl.sqrt(s + offset * offset)
    t = offset / q
    last, before = s * 0, s * 0
    for back in range(1, terms):
        term = tl.load(series + 1 + 2 * (terms - back) + WHICH).to(s.dtype)
        last, before = term - before + (4 * t - 2) * last, last
    total = (2 * t - 1) * last - before + tl.load(series + 1 + WHICH).to(s.dtype)
    return q, t * total if WHICH else total + (AXES - 1) * 0.5 * tl.log(t)


@triton.jit
def _dot(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    return tl.sum(a * b, 1, keep_dims=True)


@triton.jit
def _at(x: tl.tensor, site: tl.tensor, j: tl.tensor) -> tl.tensor:
    """Rotor j of a tile, (samples, components, 1)."""
    return tl.sum(tl.where(site == j, x, 0), 2, keep_dims=True)


@triton.jit
def _needs_double(
    columns: tl.tensor, bias: tl.tensor, n: tl.tensor, m: tl.tensor, AXES: tl.constexpr, M: tl.constexpr
) -> tl.tensor:
    unit = tl.arange(0, M)
    reach = tl.full([M], 0, tl.float32)
    for a in range(AXES):
        reach += tl.abs(tl.load(bias + unit * AXES + a, mask=unit < m, other=0).to(tl.float32))
    for j in range(tl.where(m > 0, n, 0)):
        reach += tl.abs(tl.load(columns + j * m + unit, mask=unit < m, other=0).to(tl.float32))
    return tl.max(reach, 0) > _FLOAT32_REACH


@triton.jit
def _fields(
    x: tl.tensor,
    columns: tl.tensor,
    bias: tl.tensor,
    n: tl.tensor,
    m: tl.tensor,
    axis: tl.tensor,
    site: tl.tensor,
    unit: tl.tensor,
    AXES: tl.constexpr,
    KIND: tl.constexpr,
) -> tl.tensor:
    """y_k = Σ_j a_kj x_j + b_k."""
    y = tl.load(bias + unit * AXES + axis, mask=(unit < m) & (axis < AXES), other=0).to(KIND) + _at(x, site, -1).to(
        KIND
    )
    for j in range(tl.where(m > 0, n, 0)):
        y += tl.load(columns + j * m + unit, mask=unit < m, other=0).to(KIND) * _at(x, site, j).to(KIND)
    return y


@triton.jit
def _linear_field(
    x: tl.tensor,
    visible: tl.tensor,
    couplings: tl.tensor,
    n: tl.tensor,
    j: tl.tensor,
    axis: tl.tensor,
    site: tl.tensor,
    AXES: tl.constexpr,
    COUPLED: tl.constexpr,
) -> tl.tensor:
    """c_j + Σ_i w_ij x_i. Like the rotors it is in float64, which costs little and serves any stiffness."""
    pull = tl.load(visible + j * AXES + axis, mask=axis < AXES, other=0).to(tl.float64)
    if COUPLED:
        pull = pull + tl.sum(tl.load(couplings + j * n + site, mask=site < n, other=0) * x, 2, keep_dims=True)
    return pull


@kernel
def _sweeps(
    origin: tl.tensor,
    columns: tl.tensor,
    bias: tl.tensor,
    visible: tl.tensor,
    couplings: tl.tensor,
    series: tl.tensor,
    terms: int,
    chains: int,
    n: int,
    m: int,
    step_size: tl.tensor,
    draws: tl.tensor,
    count: int,
    uniform: tl.tensor,
    normal: tl.tensor,
    kept: tl.tensor,
    accepted: tl.tensor,
    AXES: tl.constexpr,
    COUPLED: tl.constexpr,
    S: tl.constexpr,
    D: tl.constexpr,
    N: tl.constexpr,
    M: tl.constexpr,
) -> None:
    form, moves = (
        (origin, columns, bias, visible, couplings, series),
        (step_size, draws, uniform, normal, kept, accepted),
    )
    if _needs_double(columns, bias, n, m, AXES, M):
        _sweeps_in(form, moves, terms, chains, n, m, count, tl.float64, AXES, COUPLED, S, D, N, M)
    else:
        _sweeps_in(form, moves, terms, chains, n, m, count, tl.float32, AXES, COUPLED, S, D, N, M)


@triton.jit
def _sweeps_in(
    form: tl.tensor,
    moves: tl.tensor,
    terms: tl.tensor,
    chains: tl.tensor,
    n: tl.tensor,
    m: tl.tensor,
    count: tl.tensor,
    KIND: tl.constexpr,
    AXES: tl.constexpr,
    COUPLED: tl.constexpr,
    S: tl.constexpr,
    D: tl.constexpr,
    N: tl.constexpr,
    M: tl.constexpr,
) -> None:
    origin, columns, bias, visible, couplings, series = form
    step_size, draws, uniform, normal, kept, accepted = moves
    own = (tl.program_id(0).to(tl.int64) * S + tl.arange(0, S))[:, None, None]
    axis, site, unit = tl.arange(0, D)[None, :, None], tl.arange(0, N)[None, None, :], tl.arange(0, M)[None, None, :]
    chain, real = tl.minimum(own, chains - 1), (axis < AXES) & (site < n)  # spare chains repeat the last one
    x = tl.load(origin + (chain * n + site) * AXES + axis, mask=real, other=0).to(tl.float64)
    taken_so_far = tl.full([S, 1, N], 0, tl.int32)
    for first in range(0, count, _REFRESH_SWEEPS):
        y = _fields(x, columns, bias, n, m, axis, site, unit, AXES, KIND)
        _q, rest = _unit(_dot(y, y).to(tl.float32), series, terms, 0, AXES)
        for t in range(first, tl.minimum(first + _REFRESH_SWEEPS, count)):
            for j in range(n):
                old, place = _at(x, site, j), (t * n + j) * chains + chain
                if AXES == 2:
                    heading = (tl.sum(old, 1, keep_dims=True) - old) * (2 * axis - 1)
                else:
                    heading = tl.load(normal + ((t * chains + chain) * n + j) * AXES + axis, mask=axis < AXES, other=0)
                    heading = heading - _dot(heading, old) * old
                    heading = heading / tl.sqrt(_dot(heading, heading))
                angle = (2 * tl.load(uniform + place).to(tl.float32) - 1) * tl.load(step_size + j).to(tl.float32)
                new = tl.cos(angle) * old + tl.sin(angle) * heading
                new = new / tl.sqrt(_dot(new, new))
                entry, shift = tl.load(columns + j * m + unit, mask=unit < m, other=0).to(KIND), (new - old).to(KIND)
                growth = entry * (2 * _dot(y, shift) + entry * _dot(shift, shift))  # of ‖y‖²
                s, offset = _dot(y, y), tl.load(series).to(KIND)
                moved = tl.maximum(s + growth, 0)
                _new_q, new_rest = _unit(
                    moved.to(tl.float32), series, terms, 0, AXES
                )  # which only grows as a logarithm
                both = tl.sqrt(s + offset * offset) + tl.sqrt(moved + offset * offset)
                gain = tl.sum(growth / both + (new_rest - rest), 2, keep_dims=True)
                linear = _dot(_linear_field(x, visible, couplings, n, j, axis, site, AXES, COUPLED), new - old)
                taken = 2 * (gain + linear) > tl.log(tl.load(uniform + count * n * chains + place).to(tl.float32))
                x, y = tl.where(taken & (site == j), new, x), y + entry * tl.where(taken, shift, 0)
                rest = tl.where(taken, new_rest, rest)
                taken_so_far += (taken & (site == j)).to(tl.int32)
            draw = tl.load(draws + t) + 0 * own  # a tile, as the interpreter makes no mask from a lone number
            wanted = real & (own < chains) & (draw >= 0)
            tl.store(kept + ((draw * chains + own) * n + site) * AXES + axis, x, mask=wanted)
    tl.store(accepted + own * n + site, taken_so_far.to(tl.float64) / count, mask=(own < chains) & (site < n))


@kernel
def _values(
    origin: tl.tensor,
    columns: tl.tensor,
    bias: tl.tensor,
    visible: tl.tensor,
    couplings: tl.tensor,
    series: tl.tensor,
    terms: int,
    samples: int,
    n: int,
    m: int,
    h: tl.tensor,
    log_psi: tl.tensor,
    gradient: tl.tensor,
    laplacian: tl.tensor,
    AXES: tl.constexpr,
    COUPLED: tl.constexpr,
    S: tl.constexpr,
    D: tl.constexpr,
    N: tl.constexpr,
    M: tl.constexpr,
) -> None:
    form, results = (origin, columns, bias, visible, couplings, series), (h, log_psi, gradient, laplacian)
    if _needs_double(columns, bias, n, m, AXES, M):
        _values_in(form, results, _ALL_TERMS, samples, n, m, tl.float64, AXES, COUPLED, S, D, N, M)
    else:
        _values_in(form, results, terms, samples, n, m, tl.float32, AXES, COUPLED, S, D, N, M)


@triton.jit
def _values_in(
    form: tl.tensor,
    results: tl.tensor,
    terms: tl.tensor,
    samples: tl.tensor,
    n: tl.tensor,
    m: tl.tensor,
    KIND: tl.constexpr,
    AXES: tl.constexpr,
    COUPLED: tl.constexpr,
    S: tl.constexpr,
    D: tl.constexpr,
    N: tl.constexpr,
    M: tl.constexpr,
) -> None:
    """`RotorRBM.derivatives` states the formulas."""
    origin, columns, bias, visible, couplings, series = form
    h, log_psi, gradient, laplacian = results
    own = (tl.program_id(0).to(tl.int64) * S + tl.arange(0, S))[:, None, None]
    axis, site, unit = tl.arange(0, D)[None, :, None], tl.arange(0, N)[None, None, :], tl.arange(0, M)[None, None, :]
    x = tl.load(origin + (own * n + site) * AXES + axis, mask=(own < samples) & (axis < AXES) & (site < n), other=0)
    x = x.to(tl.float64)
    y = _fields(x, columns, bias, n, m, axis, site, unit, AXES, KIND)
    s = _dot(y, y)
    q, rest = _unit(s, series, terms, 0, AXES)
    value = tl.sum((s / (q + tl.load(series).to(KIND)) + rest).to(tl.float64), 2, keep_dims=True)
    _, phi = _unit(s, series, terms, 1, AXES)
    chi = (1 - AXES * phi - s * phi * phi) / (s + 1e-30)
    total = value * 0
    for j in range(n):
        here, entry = _at(x, site, j), tl.load(columns + j * m + unit, mask=unit < m, other=0).to(KIND)
        along = _dot(y, here.to(KIND))
        trace = tl.sum(entry * entry * ((AXES - 1) * phi + chi * (s - along * along)), 2, keep_dims=True)
        pull = _linear_field(x, visible, couplings, n, j, axis, site, AXES, COUPLED)
        value += 0.5 * _dot(here, pull + tl.load(visible + j * AXES + axis, mask=axis < AXES, other=0))
        slope = pull + tl.sum(entry * phi * y, 2, keep_dims=True)
        radial = _dot(slope, here)
        total += tl.load(h + j) * (trace - (AXES - 1) * radial)
        tl.store(gradient + (own * n + j) * AXES + axis, slope - radial * here, mask=(own < samples) & (axis < AXES))
    tl.store(log_psi + own, value, mask=own < samples)
    tl.store(laplacian + own, total, mask=own < samples)
