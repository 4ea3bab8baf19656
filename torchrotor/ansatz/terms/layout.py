"""All that the network on the terms takes from its Hamiltonians.

Write each cosine as -w_t cos α_t, with α_t = m_t·θ + const. In these angles the kinetic matrix is G = m h mᵀ, and the
offset charges act as the drive m h (q - n₀) on each, where n₀ are the cheapest charges. Phases and flux appear in
neither. The sign of each α_t is a convention, so whatever is odd in it comes with the signs of G or of the drive.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from torchrotor.ansatz.network import stencil
from torchrotor.ansatz.network.sharing import Indices, sharing_on
from torchrotor.problem.charges import cheapest_charges
from torchrotor.problem.graph import Graph
from torchrotor.problem.hamiltonian import RotorHamiltonian
from torchrotor.problem.terms import Cosines
from torchrotor.support.errors import InputError

Reals = NDArray[np.float64]

MAX_TERMS = 4096  # its matrices are dense
_WEAKEST = 0.05  # overlap of two cosines, G_tu / √(G_tt G_uu), that still carries a message


class TermLayout(NamedTuple):
    """The layers have a site for each cosine, and a last one that holds the constant vector (1, 1)."""

    moves: Reals
    """m: (terms, rotors)."""
    shifts: Reals
    """α at θ = 0."""
    winding: Reals
    """n₀."""
    shells: Reals
    """For the cosines and for the sines: (2, shells, terms + 1, terms + 1)."""
    site_classes: Indices
    strengths: Reals
    """A first guess at the weight of each cos α in log ψ."""
    sides: Reals
    """The sign of each drive, or 0."""
    resonances: Reals
    """A first guess at artanh r, in the factors 1 + r exp(±iα)."""
    pairs: Indices
    pair_classes: Indices
    pair_signs: Reals
    modes: Reals
    """Of the cosines and of the sines, as columns: (2, terms, terms)."""
    decays: Reals
    rotor_modes: Reals
    """The same for the rotors' own cosines and sines, which come in that order."""
    rotor_decays: Reals

    @classmethod
    def of(cls, hamiltonians: Sequence[RotorHamiltonian]) -> "TermLayout":
        """With the cosines of them all, and only the symmetries that they share. The first sets the angles."""
        moves, amplitudes = _cosines(hamiltonians)
        first = amplitudes[(amplitudes != 0).argmax(0), np.arange(len(moves))]
        weights, charging = abs(amplitudes).max(0), [each.charging() for each in hamiltonians]
        winding, mixture = cheapest_charges(*charging[0]), np.sqrt(np.arange(2, 2 + len(hamiltonians)))
        metric = moves @ sum(share * matrix for share, (matrix, _) in zip(mixture, charging, strict=True)) @ moves.T
        metric /= mixture.sum()
        costs = metric.diagonal()
        drives = np.array([moves @ matrix @ (offset - winding) / costs for matrix, offset in charging])
        turned = amplitudes * first.conj() / (abs(first) * weights)  # its imaginary part is an odd potential
        strengths = weights / np.sqrt(costs**2 / 4 + costs * weights)
        overlaps = metric / np.sqrt(np.outer(costs, costs)) - np.eye(len(moves))
        overlaps[abs(overlaps) < _WEAKEST] = 0
        near = overlaps * strengths
        near *= 1.5 / np.hypot(0.25, abs(near).sum(1, keepdims=True))
        odd = (mixture @ drives + mixture[::-1] @ turned.imag).round(12)
        odd = (odd + near @ odd / np.e).round(12)  # a neighbour's drive breaks the symmetry too

        edges = np.argwhere(np.triu(overlaps))
        marks = weights, costs, abs(odd), mixture @ turned.real
        sharing = sharing_on(
            Graph(len(moves) + 1, edges), abs(overlaps[*edges.T]), *(np.append(m, 0) for m in marks), reach=2
        )
        shells = np.zeros((2, 3, len(moves) + 1, len(moves) + 1))
        shells[:, 0], shells[:, 1, :-1, :-1] = np.eye(len(moves) + 1), (abs(near), near)
        shells[0, 2, :-1, -1], shells[1, 2, :-1, -1] = 1, odd / (abs(odd).max(initial=0) or 1)
        paths = np.where(overlaps != 0, overlaps, overlaps @ overlaps)[*sharing.ends.T].round(12)
        roots = np.sqrt(weights / weights.max(initial=1e-300))
        spectra = [_heat_kernels(roots[:, None] * part * roots) for part in (_unsigned(metric), metric)]
        return cls(
            moves,
            np.angle(-first),
            winding.astype(float),
            shells,
            sharing.sites.labels,
            strengths,
            np.sign(odd),
            np.sign(odd * drives[0]) * _resonances(weights / costs, abs(drives[0])),
            sharing.ends,
            sharing.pairs.labels,
            np.sign(paths),
            np.array([roots[:, None] * vectors for vectors, _ in spectra]),
            np.array([decays for _, decays in spectra]),
            *_heat_kernels(_between_rotors(moves, -first / abs(first) * strengths)),
        )


def _cosines(hamiltonians: Sequence[RotorHamiltonian]) -> tuple[Reals, NDArray[np.complex128]]:
    """The distinct moves, and their amplitudes in each Hamiltonian."""
    each = [hamiltonian.cosines().merged() for hamiltonian in hamiltonians]
    moves, which, values = Cosines.total(each).distinct()
    if max(moves.shape) > MAX_TERMS:
        raise InputError(f"TermNet holds up to {MAX_TERMS:,} cosines and rotors, not {max(moves.shape):,}.")
    amplitudes = np.zeros((len(each), moves.shape[0]), complex)
    amplitudes[np.repeat(np.arange(len(each)), [len(part.amplitudes) for part in each]), which] = values
    return moves.toarray().astype(float), amplitudes


def _resonances(weights: Reals, drives: Reals) -> Reals:
    """The lesser of the values for a lone weak cosine and for a lone stiff one. Both are in units of G_tt."""
    drives = drives.clip(max=0.499)
    return np.arctanh(np.minimum(4 * weights * drives / (1 - 4 * drives**2), drives / (1 - drives)).clip(max=0.9))


def _unsigned(metric: Reals) -> Reals:
    """The Laplacian of the graph of the cosines."""
    return np.diag(abs(metric).sum(1)) - abs(metric)


def _between_rotors(moves: Reals, weights: NDArray[np.complex128]) -> Reals:
    """The Laplacian Λ with xᵀΛx / 2 = Σ |w| - Re(w exp(im·θ)), over the cosines with two multiples of ±1."""
    n, listed = moves.shape[1], csr_array(moves)
    matrix = np.zeros((2, n, 2, n))
    for term in np.flatnonzero((np.diff(listed.indptr) == 2) & (abs(moves).sum(1) == 2)):
        i, j = listed.indices[listed.indptr[term] : listed.indptr[term + 1]]
        block = (weights[term] * np.outer([1, 1j * moves[term, i]], [1, 1j * moves[term, j]])).real
        for one, other, part in ((i, j, block), (j, i, block.T)):
            matrix[:, one, :, other] -= part
            matrix[:, one, :, one] += abs(weights[term]) * np.eye(2)
    return matrix.reshape(2 * n, 2 * n)


def _heat_kernels(laplacian: Reals) -> tuple[Any, Any]:
    """Its eigenvectors, and exp(-tΛ) on each, as in `stencil.modes`."""
    values, vectors = np.linalg.eigh(laplacian)
    values = 2 * (values - values[:1]) / (abs(values).max(initial=0) or 1)
    return vectors, np.exp(-np.outer(values, stencil.DIFFUSION_TIMES))
