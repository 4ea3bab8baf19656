"""The Hamiltonian of rotors on S² with the cosine potential, in products of spherical harmonics.

H = Σ ½ h_i l_i (l_i + 1) + Σ β_ij (2 - 2 x_i·x_j). Starting from l = 0 keeps Σ m = 0 and Σ l even, as in the
positive ground state. A state's key has the digits l_i and m_i + `highest`.
"""

from collections.abc import Iterator
from itertools import combinations, product

import numpy as np
import torch
from numpy.typing import NDArray

from torchrotor.exact.basis.partition import KEY_END
from torchrotor.problem.hamiltonian import RotorHamiltonian
from torchrotor.support.errors import InputError

Keys = NDArray[np.int64]
Reals = NDArray[np.float64]

MAX_ROTORS = 10


class SphereModel:
    def __init__(self, hamiltonian: RotorHamiltonian) -> None:
        n = self.num_sites = hamiltonian.num_sites
        if n > MAX_ROTORS:
            raise InputError(f"solve holds up to {MAX_ROTORS} rotors on S2, and this graph has {n}. Use train and dmc.")
        self.h, self.bonds = (
            hamiltonian.h.numpy(),
            list(zip(hamiltonian.graph.edges, hamiltonian.beta.tolist(), strict=True)),
        )
        self.highest = max(top for top in range(1, 1000) if ((top + 1) * (2 * top + 1)) ** n < KEY_END)
        self.width = 2 * self.highest + 1
        self.radix = (self.highest + 1) * self.width
        self.origin = np.array([sum(self.highest * self.radix**site for site in range(n))])

    def numbers(self, keys: Keys, site: int) -> tuple[Keys, Keys]:
        """l and m."""
        degree, order = np.divmod(keys // self.radix ** int(site) % self.radix, self.width)
        return degree, order - self.highest

    def diagonal(self, keys: Keys) -> Reals:
        degrees = (self.numbers(keys, site)[0] for site in range(self.num_sites))
        kinetic = sum(h / 2 * degree * (degree + 1) for h, degree in zip(self.h, degrees, strict=True))
        return np.asarray(kinetic + 2.0 * sum(beta for _, beta in self.bonds))

    def at_limit(self, keys: Keys) -> NDArray[np.bool_]:
        return np.any([self.numbers(keys, site)[0] == self.highest for site in range(self.num_sites)], axis=0)

    def cosine(self, keys: Keys, i: int, j: int) -> Iterator[tuple[Keys, Keys, Reals]]:
        """The terms of x_i·x_j = z z' + ½ (x₊ x₋' + x₋ x₊'): which keys each acts on, where to, and how strongly."""
        first, second = self.numbers(keys, i), self.numbers(keys, j)
        for up_i, up_j, turn in product((-1, 1), (-1, 1), (-1, 0, 1)):
            values = _element(*first, up_i, turn) * _element(*second, up_j, -turn) * (0.5 if turn else 1.0)
            shift = (up_i * self.width + turn) * self.radix ** int(i)
            shift += (up_j * self.width - turn) * self.radix ** int(j)
            acts = np.flatnonzero(values)
            yield acts, keys[acts] + shift, values[acts]

    def hops(self, keys: Keys) -> tuple[Keys, Keys, Reals]:
        """All off-diagonal entries of H in these columns."""
        terms = [(a, to, -2 * beta * values) for ends, beta in self.bonds for a, to, values in self.cosine(keys, *ends)]
        sources, targets, values = map(np.concatenate, zip((keys[:0], keys[:0], np.empty(0)), *terms, strict=True))
        return sources, targets, values

    def correlations(self, keys: Keys, vector: Reals) -> torch.Tensor:
        matrix = np.eye(self.num_sites)
        for i, j in combinations(range(self.num_sites), 2):
            for sources, targets, values in self.cosine(keys, i, j):
                places, inside = look_up(keys, targets)
                matrix[i, j] = matrix[j, i] = matrix[i, j] + (vector[places] * inside) @ (values * vector[sources])
        return torch.from_numpy(matrix)


def _element(degree: Keys, order: Keys, up: int, turn: int) -> Reals:
    """⟨l + up, m + turn| x |l, m⟩, where x is cos θ for turn = 0, and sin θ exp(±iφ) for turn = ±1."""
    upper = degree + max(up, 0)
    if turn:
        along = degree + up * turn * order + (2 if up > 0 else 0)
        square = along * (along - 1)
    else:
        square = upper**2 - order**2
    return (-up * turn or 1) * np.sqrt(np.maximum(square, 0) / abs(4.0 * upper**2 - 1))


def look_up(keys: Keys, targets: Keys) -> tuple[Keys, NDArray[np.bool_]]:
    """Where each target stands among the sorted keys, and whether it is there at all."""
    places = np.minimum(np.searchsorted(keys, targets), len(keys) - 1)
    return places, keys[places] == targets
