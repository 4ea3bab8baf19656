"""log |ψ| of the network on the terms and its gradient, on lanes, for the trajectories. `TermNet` has the formulas."""

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array

from torchrotor.ansatz.terms import quadratic
from torchrotor.ansatz.terms.module import TermNet, radii
from torchrotor.backends.cpu.network import layers
from torchrotor.backends.cpu.network.layers import Rows
from torchrotor.backends.cpu.network.plan import Indices, Plan, padded
from torchrotor.backends.cpu.simd.compiling import Array, lean_part
from torchrotor.backends.cpu.simd.elementary import log
from torchrotor.backends.cpu.simd.lanes import at
from torchrotor.backends.cpu.simd.tiles import TILE, add, get, mix, put, zero, zero_tile


class Terms(NamedTuple):
    rotors: int
    offsets: Indices
    """With `sites` and `multiples`, the moves as a CSR matrix."""
    sites: Indices
    multiples: Indices
    numbers: Array
    """For each term: the cosine and the sine of its shift, the two fields, and r."""
    of_cosines: Array
    of_sines: Array
    of_rotors: Array
    """Three matrices, flat, with their rows padded to whole tiles."""
    mirrored: bool
    """Whether ψ is complex, so that log |ψ| is the mean of F over both signs."""


@torch.no_grad()
def tables(net: TermNet) -> Terms:
    (matrices, fields), moves = quadratic.term_couplings(net), csr_array(net.moves.numpy())
    fields[1] *= not net.is_complex
    numbers = torch.stack(
        [net.shifts.cos(), net.shifts.sin(), *fields, radii(net) if net.is_complex else 0 * net.shifts], dim=1
    )
    flat = [
        torch.nn.functional.pad(each, (0, -len(each) % TILE)).flatten()
        for each in (*matrices, quadratic.rotor_couplings(net))
    ]
    offsets, sites, multiples = (part.astype(np.int32) for part in (moves.indptr, moves.indices, moves.data))
    reals = [each.float().numpy() for each in (numbers, *flat)]
    return Terms(net.num_sites, offsets, sites, multiples, reals[0], reals[1], reals[2], reals[3], net.is_complex)


def outer_rows(rows: Rows, terms: Terms) -> Rows:
    """Behind the layers' rows: the rotors `x`, the terms' cosines and sines `v`, and the adjoints of both."""
    count, by_x = padded(len(terms.numbers)), rows.end + 2 * terms.rotors
    v = by_x + padded(2 * terms.rotors)
    return rows._replace(x=rows.end, by_x=by_x, v=v, by_v=v + 2 * count, end=v + 4 * count)


@lean_part
def value_and_slope(
    room: Array, plan: Plan, weights: Array, terms: Terms, rows: Rows, outer: Rows, axes: Any, tiles: Any
) -> Any:
    n, count = terms.rotors, len(terms.numbers)
    cos, sin, by_cos, by_sin = outer.v, (outer.v + outer.by_v) // 2, outer.by_v, (outer.by_v + outer.end) // 2
    _turn(room, terms, outer.x, cos, sin)
    total = _form(room, by_cos, cos, count, terms.of_cosines) + _form(room, by_sin, sin, count, terms.of_sines)
    total += _form(room, outer.by_x, outer.x, 2 * n, terms.of_rotors)
    share, first, last = 0.5 if terms.mirrored else 1.0, plan.sites - n - 1, plan.sites - 1
    for a in range(2):
        for t in range(first):
            put(room, rows.x + a * plan.sites + t, get(room, (sin if a else cos) + t))
        for i in range(n):
            put(room, rows.x + a * plan.sites + first + i, get(room, outer.x + a * n + i))
    for sign in range(1, -2 if terms.mirrored else 0, -2):
        put(room, rows.x + last, zero(room) + 1)
        put(room, rows.x + plan.sites + last, zero(room) + sign)
        total += share * layers.value_and_slope(room, plan, weights, weights[:0], rows, axes, tiles, np.int64(0))
        for a in range(2):
            for t in range(first):
                add(room, (by_sin if a else by_cos) + t, share * get(room, rows.by_x + a * plan.sites + t))
            for i in range(n):
                add(room, outer.by_x + a * n + i, share * get(room, rows.by_x + a * plan.sites + first + i))
    for t in range(count):
        c, s = get(room, cos + t), get(room, sin + t)
        even, odd, r = at(terms.numbers, (t, 2)), at(terms.numbers, (t, 3)), at(terms.numbers, (t, 4))
        square = (1 + r * c) * (1 + r * c) + (r * s) * (r * s) + 1e-30
        total += even * c + odd * s + 0.5 * log(square)
        slope = c * (get(room, by_sin + t) + odd) - s * (get(room, by_cos + t) + even + r / square)
        for entry in range(terms.offsets[t], terms.offsets[t + 1]):
            i, pull = terms.sites[entry], np.float32(terms.multiples[entry]) * slope
            add(room, outer.by_x + i, 0 - pull * get(room, outer.x + n + i))
            add(room, outer.by_x + n + i, pull * get(room, outer.x + i))
    return total


@lean_part
def _turn(room: Array, terms: Terms, x: int, cos: int, sin: int) -> None:
    """exp(iα), as a product of powers of the rotors."""
    for t in range(len(terms.numbers)):
        c, s = zero(room) + at(terms.numbers, (t, 0)), zero(room) + at(terms.numbers, (t, 1))
        for entry in range(terms.offsets[t], terms.offsets[t + 1]):
            u, v = get(room, x + terms.sites[entry]), get(room, x + terms.rotors + terms.sites[entry])
            v = v if terms.multiples[entry] > 0 else 0 - v
            for _ in range(abs(terms.multiples[entry])):
                c, s = c * u - s * v, c * v + s * u
        put(room, cos + t, c)
        put(room, sin + t, s)


@lean_part
def _form(room: Array, out: int, source: int, count: int, matrix: Array) -> Any:
    """½ zᵀ matrix z, with its gradient in the rows `out`."""
    width, total = count + -count % TILE, zero(room)
    for first in range(0, width, TILE):
        put(room, out + first, mix(zero_tile(room), room, source, count, matrix, first, width, 1))
    for i in range(count):
        total += 0.5 * get(room, out + i) * get(room, source + i)
    return total
