"""Finite simple graphs."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array
from torch import Tensor

from torchrotor.problem.geometry import Geometry
from torchrotor.support.checks import require_count
from torchrotor.support.errors import InputError


class Graph:
    """Sites 0 … num_sites - 1 and undirected edges between them, without self-loops or repeats.

    `edges` has shape (num_edges, 2) and keeps the order given, which is the order of the weights β.
    A lattice also has a `geometry`. `labels` are the sites' own names, if the graph came with any.
    """

    labels: list[Hashable] | None = None

    def __init__(
        self,
        num_sites: int,
        edges: ArrayLike = (),
        geometry: Geometry | None = None,
        *,
        labels: Sequence[Hashable] | None = None,
    ) -> None:
        self.geometry = geometry
        self.num_sites = require_count("The number of sites", num_sites)
        self.edges = _as_pairs(edges)
        check_edges(self.edges, self.num_sites)
        if labels is not None:
            self.labels = list(labels)
            if not len(self.labels) == len(set(self.labels)) == self.num_sites:
                raise InputError(f"Give {self.num_sites} different labels, one for each site.")

    @classmethod
    def from_networkx(cls, graph: Any) -> "Graph":
        """Sites and edges are numbered in the order of `graph.nodes` and `graph.edges`, whatever their labels."""
        number = {node: site for site, node in enumerate(graph.nodes)}
        return cls(len(number), [(number[one], number[other]) for one, other in graph.edges()], labels=list(number))

    @property
    def num_edges(self) -> int:
        return len(self.edges)

    def components(self) -> NDArray[np.int32]:
        """The number of each site's connected component."""
        from scipy.sparse import csgraph  # slow to import, and most runs never get here

        return csgraph.connected_components(self.adjacency(), directed=False)[1]

    def distances(self) -> NDArray[np.float64]:
        """The number of edges between any two sites, which is infinite between components."""
        from scipy.sparse import csgraph

        return csgraph.shortest_path(self.adjacency(), unweighted=True)

    def adjacency(self, weights: NDArray[np.float64] | None = None) -> csr_array:
        """The symmetric matrix with these weights, or with ones, on the edges."""
        weights = np.ones(self.num_edges) if weights is None else weights
        half = csr_array((weights, tuple(self.edges.T.astype(np.int32))), shape=(self.num_sites,) * 2)
        return csr_array(half + half.T)

    def __repr__(self) -> str:
        return f"Graph({self.num_sites} sites, {self.num_edges} edges)"


def edge_ends(x: Tensor, edges: Tensor) -> tuple[Tensor, Tensor]:
    """The rotors x, (batch, sites, d + 1), at the two ends of every edge, each (edges, d + 1, batch)."""
    by_site = x.permute(1, 2, 0).contiguous()  # whole rows are gathered much faster than pairs of numbers
    return by_site.index_select(0, edges[:, 0]), by_site.index_select(0, edges[:, 1])


def distinct_edges(pairs: NDArray[np.int64]) -> NDArray[np.int64]:
    """The pairs as sorted edges i < j, without repeats and self-loops."""
    edges = np.unique(np.sort(pairs, axis=1), axis=0)
    return edges[edges[:, 0] != edges[:, 1]]


def _as_pairs(edges: ArrayLike) -> NDArray[np.int64]:
    problem = "Edges must be pairs of whole site numbers, such as [(0, 1), (1, 2)]."
    try:
        pairs = np.array(edges)
    except ValueError:
        raise InputError(problem) from None
    if pairs.size == 0:
        return np.empty((0, 2), dtype=np.int64)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iu":
        raise InputError(problem)
    return pairs.astype(np.int64)


def check_edges(edges: NDArray[np.int64], num_sites: int, place: Callable[[int], str] = str) -> None:
    """Raise an InputError unless the edges make a simple graph. `place` names an edge by its index."""

    def name(index: int) -> str:
        return f"{place(index)} ({edges[index, 0]}, {edges[index, 1]})"

    _check_range(edges, num_sites, name)
    _check_simple(edges, num_sites, name)


def _check_range(edges: NDArray[np.int64], num_sites: int, name: Callable[[int], str]) -> None:
    outside = np.flatnonzero(((edges < 0) | (edges >= num_sites)).any(axis=1))
    if len(outside):
        one_based = edges.min() == 1 and edges.max() == num_sites
        remedy = (
            "The list looks 1-based: subtract 1 from every site."
            if one_based
            else "Correct the edge or the number of sites."
        )
        raise InputError(f"Edge {name(outside[0])} leaves the sites 0 to {num_sites - 1}. {remedy}")


def _check_simple(edges: NDArray[np.int64], num_sites: int, name: Callable[[int], str]) -> None:
    loops = np.flatnonzero(edges[:, 0] == edges[:, 1])
    if len(loops):
        raise InputError(f"Edge {name(loops[0])} is a self-loop. Remove it.")
    keys = edges.min(axis=1) * num_sites + edges.max(axis=1)
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    repeats = np.flatnonzero(first[group] != np.arange(len(edges)))
    if len(repeats):
        raise InputError(
            f"Edge {name(repeats[0])} repeats edge {name(first[group[repeats[0]]])}. "
            "Edges have no direction: list the pair once, with the sum of its weights."
        )
