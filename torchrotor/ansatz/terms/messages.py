"""The fixed linear maps between the sites of the layers, in the network on the terms.

Each site holds a vector in the plane. First come the cosines, with (cos α, sin α), if they take part. Then come the
rotors. The last site holds the constant (1, ±1), and only sends. Whatever is odd enters through its second component.
"""

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]


def between_terms(overlaps: Reals, strengths: Reals) -> Reals:
    """For the sines. The cosines get the same without its signs."""
    near = overlaps * strengths
    return np.asarray(near * 1.5 / np.hypot(0.25, abs(near).sum(1, keepdims=True)))


def between_rotors(moves: Reals, shifts: Reals, strengths: Reals, odd: Reals) -> tuple[Reals, Reals]:
    """Cosines of one or two angles as 2 × 2 blocks: between rotors, (2, 2, n, n), and from the constant, (2, 2, n).

    cos(θ_i - θ_j - φ) is x_i·R x_j for a rotation R, and cos(θ_i + θ_j - φ) the same with a reflection.
    """
    n, largest = moves.shape[1], abs(odd).max(initial=0) or 1
    couplings, fields = np.zeros((2, 2, n, n)), np.zeros((2, 2, n))
    for move, shift, strength, drive in zip(moves, shifts, strengths, odd, strict=True):
        i, *other = np.flatnonzero(move)
        wave = strength * np.exp(1j * shift) * np.array([1, 1j * move[i]])  # times x_i, it is strength × exp(iα)
        for j in other:
            block = np.outer(wave, [1, 1j * move[j]]).real
            couplings[:, :, i, j] += block
            couplings[:, :, j, i] += block.T
        if not other:
            fields[:, :, i] += np.column_stack([wave.real, wave.imag * drive / largest])
    return couplings.round(14), fields.round(14)


def laplacian(couplings: Reals) -> Reals:
    """Of the rotors' graph, (2n, 2n)."""
    return np.asarray(np.diag(np.tile(_totals(couplings), 2)) - _matrix(couplings))


def shells(near: Reals, odd: Reals, couplings: Reals, fields: Reals) -> Reals:
    """(2, 2, shells, sites, sites): a site itself, its neighbours, a rotor's second neighbours, and the constant."""
    terms, n = slice(len(near)), couplings.shape[-1]
    rotors, size = slice(len(near), -1), len(near) + n + 1
    maps = np.zeros((2, 2, 4, size, size))
    for axis, (between, constant) in enumerate([(abs(near), 1), (near, odd / (abs(odd).max(initial=0) or 1))]):
        maps[axis, axis, 0], maps[axis, axis, 1, terms, terms], maps[axis, axis, 3, terms, -1] = (
            np.eye(size),
            between,
            constant,
        )
    scales = 1.5 / np.hypot(0.5, _totals(couplings) + np.hypot(*fields[:, 0]))
    first = maps[:, :, 1, rotors, rotors] = couplings * scales[:, None]
    second = (_matrix(first) @ _matrix(first)).reshape(2, n, 2, n).transpose(0, 2, 1, 3)
    maps[:, :, 2, rotors, rotors], maps[:, :, 3, rotors, -1] = (second * (1 - np.eye(n))).round(14), fields * scales
    return maps


def _totals(couplings: Reals) -> Reals:
    """The sizes of each rotor's blocks, added up."""
    return np.asarray(np.sqrt(np.square(couplings).sum((0, 1)) / 2).sum(1))


def _matrix(blocks: Reals) -> Reals:
    return blocks.transpose(0, 2, 1, 3).reshape(2 * blocks.shape[-1], -1)
