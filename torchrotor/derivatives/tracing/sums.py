"""Sums with fixed factors, from any elements to any others: a sparse matrix."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrotor.derivatives.tracing import pointwise
from torchrotor.derivatives.tracing.program import ONE, ZERO, Entries, Ids, Products, Program, Terms, Weights, writing

Term = tuple[Ids, Ids, Weights]
"""Numbers, the places to which they are added, and their factors."""


def add_up(program: Program, terms: Sequence[Term], size: int) -> Ids:
    """The sum at each of `size` places. A place that gets nothing holds ZERO."""
    result = np.full(size, ZERO)
    if not terms:
        return result
    ids, places, factors = (
        np.concatenate([np.broadcast_to(term[k], term[0].shape).ravel() for term in terms]) for k in range(3)
    )
    live = np.flatnonzero((ids != ZERO) & (factors != 0))
    live = live[places[live].argsort(kind="stable")]
    ids, places, factors = ids[live], places[live], factors[live].astype(float)
    opens = np.diff(places, prepend=-1) != 0
    if opens.all() and (factors == 1).all():
        result[places] = ids
    else:
        result[places[opens]] = _sums(program, ids, opens.cumsum() - 1, factors)
    return result


def total_of(program: Program, products: Products) -> Term:
    """As a term at the place 0. Products with one weight are added up before they are weighted."""
    a, b, weights = (ids[products.weights != ZERO] for ids in products[:3])
    weights, places = np.unique(weights, return_inverse=True)
    totals = add_up(program, [(pointwise.multiply(program, a, b), places, 1.0)], len(weights))
    terms = pointwise.multiply(program, totals, weights)
    return add_up(program, [(terms, np.zeros_like(terms), 1.0)], 1), np.zeros(1, np.int64), products.factor


def times_matrix(program: Program, matrix: NDArray[np.float64], ids: Ids) -> Ids:
    """A fixed (groups, rows, inner) times (groups, inner, columns), without the terms that are 0."""
    (group, row, inner), shape = matrix.nonzero(), (*matrix.shape[:2], ids.shape[2])
    places = np.arange(np.prod(shape)).reshape(shape)
    terms = ids[group, inner], places[group, row], matrix[group, row, inner, None]
    return add_up(program, [terms], places.size).reshape(shape)


def _sums(program: Program, ids: Ids, places: Ids, factors: NDArray[np.float64]) -> Ids:
    """The places are sorted, and each has a term."""
    counts, rule = np.bincount(places), _Sum(ids, places, factors)
    size, plain = len(counts), bool((factors == 1).all())
    if plain and (counts == 2).all() and pointwise.can_read_in_place(program, [ids[::2], ids[1::2]]):
        return pointwise.add(program, ids[::2], ids[1::2])
    offsets, weights = program.tensor(counts.cumsum() - counts), None if plain else program.tensor(factors)

    def product(rows: Tensor, picks: Tensor) -> Tensor:
        # A bag of embeddings is a sparse matrix times a dense one. It also beats torch's `sum` over a short axis.
        return torch.embedding_bag(rows, picks, offsets, per_sample_weights=weights)[0]

    return program.emit_picking(writing(product), ids, size, lambda picks: Terms.of(places, picks, ONE, factors), rule)


class _Sum:
    def __init__(self, ids: Ids, places: Ids, factors: NDArray[np.float64]) -> None:
        self.operands: tuple[Ids, ...] = (ids,)
        self.places, self.factors = places, factors

    def is_curved(self, moving: Sequence[bool]) -> bool:
        return False

    def pull(self, program: Program, index: int, adjoint: Ids) -> tuple[Ids, Weights]:
        return adjoint[self.places], self.factors

    def push(self, program: Program, tangents: Sequence[Entries]) -> Iterator[tuple[Entries, Weights]]:
        (entries,) = tangents
        yield entries._replace(place=self.places[entries.place]), self.factors[entries.place]

    def curvature(self, program: Program, adjoint: Ids, tangents: Sequence[Entries]) -> Iterator[Products]:
        yield from ()
