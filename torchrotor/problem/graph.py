"""Finite simple graphs."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from torchrotor.checks import require_count
from torchrotor.errors import InputError


class Graph:
    """Sites 0 … num_sites - 1 and undirected edges between them, without self-loops or repeats.

    `edges` has shape (num_edges, 2) and keeps the order given, which is the order of the weights β.
    """

    def __init__(self, num_sites: int, edges: ArrayLike = ()) -> None:
        self.num_sites = require_count("The number of sites", num_sites)
        self.edges = _as_pairs(edges)
        _check_range(self.edges, self.num_sites)
        _check_simple(self.edges, self.num_sites)

    @property
    def num_edges(self) -> int:
        return len(self.edges)

    def components(self) -> NDArray[np.int32]:
        """The number of each site's connected component."""
        from scipy.sparse import coo_array, csgraph  # slow to import, and most runs never get here

        adjacency = coo_array((np.ones(self.num_edges), self.edges.T), shape=(self.num_sites,) * 2)
        return csgraph.connected_components(adjacency, directed=False)[1]

    def __repr__(self) -> str:
        return f"Graph({self.num_sites} sites, {self.num_edges} edges)"


def edge_ends(x: Tensor, edges: Tensor) -> tuple[Tensor, Tensor]:
    """The rotors x, (batch, sites, d + 1), at the two ends of every edge, each (edges, d + 1, batch)."""
    by_site = x.permute(1, 2, 0).contiguous()  # whole rows are gathered much faster than pairs of numbers
    return by_site.index_select(0, edges[:, 0]), by_site.index_select(0, edges[:, 1])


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


def _name(edges: NDArray[np.int64], index: int) -> str:
    return f"{index} ({edges[index, 0]}, {edges[index, 1]})"


def _check_range(edges: NDArray[np.int64], num_sites: int) -> None:
    outside = np.flatnonzero(((edges < 0) | (edges >= num_sites)).any(axis=1))
    if len(outside):
        one_based = edges.min() == 1 and edges.max() == num_sites
        remedy = (
            "The list looks 1-based: subtract 1 from every site."
            if one_based
            else "Correct the edge or the number of sites."
        )
        raise InputError(f"Edge {_name(edges, outside[0])} leaves the sites 0 to {num_sites - 1}. {remedy}")


def _check_simple(edges: NDArray[np.int64], num_sites: int) -> None:
    loops = np.flatnonzero(edges[:, 0] == edges[:, 1])
    if len(loops):
        raise InputError(f"Edge {_name(edges, loops[0])} is a self-loop. Remove it.")
    keys = edges.min(axis=1) * num_sites + edges.max(axis=1)
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    repeats = np.flatnonzero(first[group] != np.arange(len(edges)))
    if len(repeats):
        raise InputError(
            f"Edge {_name(edges, repeats[0])} repeats edge {_name(edges, first[group[repeats[0]]])}. "
            "Edges have no direction: list the pair once, with the sum of its weights."
        )
