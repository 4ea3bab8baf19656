"""Cosines of whole multiples of the angles. On the circle, every potential is a sum of them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array, vstack

from torchrotor.support.errors import InputError

MAX_MULTIPLE = 1000
_ROUNDING = 1e-14


class Term(NamedTuple):
    """weight · cos(Σ_s m_s θ_s - phase), over the `sites` s with their `multiples` m. With no site it is constant."""

    weight: float
    sites: Sequence[int] = ()
    multiples: Sequence[int] | None = None
    """Whole numbers, which are 1 by default."""
    phase: float = 0.0


class Cosines(NamedTuple):
    """V = constant + Σ_t Re(a_t exp(i m_t·θ)). A cosine moves the charges by ±m_t."""

    moves: csr_array
    """m: (cosines, sites)."""
    amplitudes: NDArray[np.complex128]
    constant: float = 0.0

    @classmethod
    def of(cls, num_sites: int, sites: Any, multiples: Any, amplitudes: Any, constant: float = 0.0) -> "Cosines":
        """From sites and multiples (cosines, width), in which a multiple of 0 pads a row."""
        rows, values = np.indices(sites.shape)[0].ravel(), np.broadcast_to(multiples, sites.shape).ravel()
        moves = csr_array((values, (rows, sites.ravel())), shape=(len(sites), num_sites), dtype=np.int64)
        moves.eliminate_zeros()
        return cls(moves, np.asarray(amplitudes, dtype=complex), constant)

    @classmethod
    def total(cls, parts: Sequence["Cosines"]) -> "Cosines":
        moves = vstack([part.moves for part in parts], format="csr")
        return cls(moves, np.concatenate([part.amplitudes for part in parts]), sum(part.constant for part in parts))

    def distinct(self) -> tuple[csr_array, NDArray[np.int64], NDArray[np.complex128]]:
        """The distinct moves, each with a positive first entry, which one each cosine has, and its amplitude then."""
        moves = self.moves.sorted_indices()
        signs = np.sign(np.append(moves.data, 1)[moves.indptr[:-1]])
        moves = csr_array(diags_array(signs, dtype=np.int64) @ moves).sorted_indices() if len(signs) else moves
        spans, known = map(slice, moves.indptr[:-1], moves.indptr[1:]), dict[bytes, int]()
        keys = (moves.indices[span].tobytes() + moves.data[span].tobytes() for span in spans)
        which = np.array([known.setdefault(key, len(known)) for key in keys], dtype=np.int64)
        firsts = np.unique(which, return_index=True)[1]
        return moves[firsts], which, np.where(signs < 0, self.amplitudes.conj(), self.amplitudes)

    def merged(self) -> "Cosines":
        """With one cosine for each move, and none that vanishes or is constant."""
        moves, which, amplitudes = self.distinct()
        sums, sizes = np.zeros(moves.shape[0], complex), np.bincount(which, abs(amplitudes), moves.shape[0])
        np.add.at(sums, which, amplitudes)
        sums = np.where(abs(sums.imag) > _ROUNDING * sizes, sums, sums.real)  # sin π is not quite 0
        moving = np.diff(moves.indptr) > 0
        kept = np.flatnonzero(moving & (abs(sums) > _ROUNDING * sizes))
        return Cosines(moves[kept], sums[kept], self.constant + float(sums[~moving].real.sum()))


def term_table(given: Iterable[Any], num_sites: int) -> dict[str, NDArray]:
    """Checked terms as four arrays, of which the sites and the multiples are padded with zeros."""
    if isinstance(given, Term | Mapping | str) or not isinstance(given, Iterable):
        raise InputError(f"terms must be a list, as in [Term(-1.0, [0])], not {given!r}.")
    terms = [_checked(index, term, num_sites) for index, term in enumerate(given)]
    sites, multiples = np.zeros((2, len(terms), max([1, *(len(term.sites) for term in terms)])), dtype=np.int64)
    for row, term in enumerate(terms):
        sites[row, : len(term.sites)], multiples[row, : len(term.sites)] = term.sites, term.multiples or 0
    weights, phases = (np.array([term[field] for term in terms], dtype=np.float64) for field in (0, 3))
    return {"term_weights": weights, "term_sites": sites, "term_multiples": multiples, "term_phases": phases}


def _checked(index: int, given: Any, num_sites: int) -> Term:
    try:
        term = Term(**given) if isinstance(given, Mapping) else Term(*given)
        sites = list(term.sites)
        multiples = [1] * len(sites) if term.multiples is None else list(term.multiples)
    except TypeError:
        raise InputError(
            f"Term {index} must have a weight, a list of sites, and perhaps a list of multiples and a phase, as in "
            f"Term(0.5, [1, 2], [1, -2], 0.4), not {given!r}."
        ) from None
    if not all(isinstance(value, Real) and math.isfinite(value) for value in (term.weight, term.phase)):
        raise InputError(f"The weight and the phase of term {index} must be finite real numbers.")
    if not all(isinstance(site, Integral) and 0 <= int(site) < num_sites for site in sites):
        raise InputError(f"Term {index} has the sites {sites}, but the rotors are numbered from 0 to {num_sites - 1}.")
    if len(set(sites)) < len(sites):
        raise InputError(f"Term {index} lists a site twice. List it once, with the sum of its multiples.")
    if len(multiples) != len(sites) or not all(
        isinstance(each, Integral) and 0 < abs(int(each)) <= MAX_MULTIPLE for each in multiples
    ):
        raise InputError(
            f"Term {index} needs one multiple for each of its {len(sites)} sites, not {multiples}. They must be whole "
            f"numbers other than 0 and within ±{MAX_MULTIPLE}, so that the term is periodic."
        )
    return Term(term.weight, sites, multiples, term.phase)
