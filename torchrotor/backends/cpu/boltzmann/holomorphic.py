"""A BoltzmannForm with complex weights, in float64. `RotorRBM.derivatives` states the formulas.

A complex number is a pair of lanes, and a complex vector a pair of vectors.
"""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrotor.ansatz import complex_unit
from torchrotor.ansatz.base import Ansatz, LocalValues, values_from
from torchrotor.ansatz.hidden_unit import log_area
from torchrotor.backends.cpu.boltzmann import unit
from torchrotor.backends.cpu.simd.blocks import gather, num_blocks, scratch
from torchrotor.backends.cpu.simd.compiling import Array, inline_part, kernel_part
from torchrotor.backends.cpu.simd.elementary import log
from torchrotor.backends.cpu.simd.lanes import LANES, at, load, rsqrt, spread, store
from torchrotor.backends.cpu.simd.launch import array, threaded
from torchrotor.backends.cpu.simd.vectors import dot, load_vector, store_vector, vector_at
from torchrotor.problem.hamiltonian import RotorHamiltonian

_GROUP = 8  # units are multiplied up between logarithms. Each is below e¹³ in the series' range.


def value_and_gradient(ansatz: Ansatz, x: Tensor) -> tuple[Tensor, Tensor]:
    found = _within_range(ansatz, x, None)
    return found[:2] if found else ansatz.value_and_gradient(x)


def local_values(ansatz: Ansatz, hamiltonian: RotorHamiltonian, x: Tensor) -> LocalValues:
    hamiltonian.check_configurations(x)
    found = _within_range(ansatz, x, hamiltonian.h)
    return values_from(hamiltonian, x, *found) if found else ansatz.local_values(hamiltonian, x)


def _within_range(ansatz: Ansatz, x: Tensor, h: Tensor | None) -> tuple[Tensor, Tensor, Tensor] | None:
    """log ψ, its gradient, and with h its Laplacian. None if a field can leave the series' range."""
    form = ansatz.complex_form()
    assert form is not None
    biases = form.biases(x)
    reach = (np.abs(form.weight.numpy()).sum(1) + np.abs(biases[0].numpy()).sum(1)).max(initial=0)
    if (series := complex_unit.series_within(reach**2, x.shape[2])) is None:
        return None
    weights = [array(part) for value in (form.weight, *biases, form.couplings) for part in _parts(value)]
    scalars, gradient = np.empty((6, num_blocks(len(x)) * LANES)), np.empty((*x.shape, 2))
    inputs = series, np.empty(0) if h is None else array(h), (0,) * x.shape[2], array(x.detach())
    _evaluate(num_blocks(len(x)), *weights, *form.neighbours(), *inputs, scalars, gradient)
    modulus, phase, cos, sin, *laplacian = torch.from_numpy(scalars)[:, : len(x)]
    log_psi = torch.complex(modulus + len(form.weight) * log_area(x.shape[2]), phase + sin.atan2(cos))
    return log_psi, torch.view_as_complex(torch.from_numpy(gradient)), torch.complex(*laplacian)


def _parts(value: Tensor) -> tuple[Tensor, Tensor]:
    return (value.real, value.imag) if value.is_complex() else (value, torch.zeros_like(value))


@inline_part
def _times(a: Any, b: Any) -> Any:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inline_part
def _sum_series(series: Array, row: int, s: Any) -> Any:
    """Real coefficients allow a real recurrence, at half the cost of Horner's (Knuth, TAOCP 2, section 4.6.4)."""
    twice, square = 2 * s[0], s[0] * s[0] + s[1] * s[1]
    last = before = spread(0, square)
    for k in range(series.shape[1] - 1, 0, -1):
        last, before = twice * last + (at(series, (row, k)) - square * before), last
    return s[0] * last + (at(series, (row, 0)) - square * before), s[1] * last


@inline_part
def _get(units: Array, k: int, place: int) -> Any:
    return load(units, (k, 2 * place, 0)), load(units, (k, 2 * place + 1, 0))


@inline_part
def _put(units: Array, k: int, place: int, value: Any) -> None:
    store(units, (k, 2 * place, 0), value[0])
    store(units, (k, 2 * place + 1, 0), value[1])


@threaded
@kernel_part
def _evaluate(
    block: int,
    a_real: Array,
    a_imag: Array,
    b_real: Array,
    b_imag: Array,
    c_real: Array,
    c_imag: Array,
    w_real: Array,
    w_imag: Array,
    offsets: NDArray[np.int64],
    sites: NDArray[np.int64],
    pairs: NDArray[np.int64],
    series: Array,
    h: Array,
    axes: Any,
    samples: Array,
    scalars: Array,
    gradient: Array,
) -> None:
    """`scalars` gets log |ψ|, the linear terms' phase, the cosine and sine of the units' phase, and the Laplacian."""
    (m, n), dim = a_real.shape, len(axes) - 1
    start = block * LANES
    x, fields, units = gather(samples, start, h), scratch(2 * m + 2, len(axes), h), scratch(m, 6, h)
    modulus = phase = sin = lap_real = lap_imag = zero = spread(0, load(x, (0, 0, 0)))
    cos = zero + 1
    for k in range(m):
        real, imag = unit.field(a_real, b_real, x, k, axes), unit.field(a_imag, b_imag, x, k, axes)
        store_vector(fields, 2 * k, real)
        store_vector(fields, 2 * k + 1, imag)
        s = dot(real, real) - dot(imag, imag), 2 * dot(real, imag)
        f = _sum_series(series, np.int64(0), s)
        scale = 1 / (f[0] * f[0] + f[1] * f[1])
        inverse, (cos, sin) = (f[0] * scale, (0 - f[1]) * scale), _times((cos, sin), f)
        if k % _GROUP == _GROUP - 1 or k == m - 1:
            scale = rsqrt(cos * cos + sin * sin)
            modulus, cos, sin = modulus - log(scale), cos * scale, sin * scale
        phi = _times(_sum_series(series, np.int64(1), s), inverse)
        _put(units, k, 0, phi)
        if len(h):
            ratio, phi_squared = _times(_sum_series(series, np.int64(2), s), inverse), _times(phi, phi)
            chi = ratio[0] - phi_squared[0], ratio[1] - phi_squared[1]
            bend = _times(chi, s)
            _put(units, k, 1, chi)
            _put(units, k, 2, (dim * phi[0] + bend[0], dim * phi[1] + bend[1]))

    for j in range(n):
        here = load_vector(x, j, axes)
        real = unit.linear_field(c_real, w_real, offsets, sites, pairs, x, j, axes)
        imag = unit.linear_field(c_imag, w_imag, offsets, sites, pairs, x, j, axes)
        modulus += 0.5 * dot(here, real + vector_at(c_real, j, axes))
        phase += 0.5 * dot(here, imag + vector_at(c_imag, j, axes))
        trace_real = trace_imag = zero
        for k in range(m):
            weight = at(a_real, (k, j)), at(a_imag, (k, j))
            y = load_vector(fields, 2 * k, axes), load_vector(fields, 2 * k + 1, axes)
            pull = _times(_times(weight, _get(units, k, 0)), y)
            real, imag = real + pull[0], imag + pull[1]
            if len(h):
                along, whole = (dot(y[0], here), dot(y[1], here)), _get(units, k, 2)
                lost = _times(_get(units, k, 1), _times(along, along))
                term = _times(_times(weight, weight), (whole[0] - lost[0], whole[1] - lost[1]))
                trace_real, trace_imag = trace_real + term[0], trace_imag + term[1]
        radial = dot(real, here), dot(imag, here)
        if len(h):
            lap_real += h[j] * (trace_real - dim * radial[0])
            lap_imag += h[j] * (trace_imag - dim * radial[1])
        store_vector(fields, 2 * m, real - radial[0] * here)
        store_vector(fields, 2 * m + 1, imag - radial[1] * here)
        for sample in range(start, min(int(start) + LANES, len(gradient))):
            for a in range(len(axes)):
                gradient[sample, j, a, 0] = fields[2 * m, a, sample - start]
                gradient[sample, j, a, 1] = fields[2 * m + 1, a, sample - start]
    for row, value in enumerate((modulus, phase, cos, sin, lap_real, lap_imag)):
        store(scalars, (row, start), value)
