"""Which sites and pairs share their weights: those whose surroundings look alike.

Colour refinement (Weisfeiler and Leman) gives each site a hash of the weighted graph around it. Sites that a
symmetry maps onto each other get the same hash, so no lattice has to declare its group, and disorder simply
leaves every site on its own. A hash means the same on every graph, which lets weights move between sizes.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, eye_array, triu

from torchrotor.problem.graph import Graph
from torchrotor.problem.hamiltonian import RotorHamiltonian

# Both are part of the checkpoint format, as they set the shapes of the parameters.
_ROUNDS = 4  # sites differ if their surroundings do within so many bonds
_PAIR_RANGE = 3  # pairs up to so many bonds apart have Jastrow weights of their own

Hashes = NDArray[np.uint64]
Indices = NDArray[np.int64]


class Classes(NamedTuple):
    """Items, sorted into classes that share a weight."""

    hashes: Hashes
    """(radii, items): the surroundings of each item, from the nearest to the widest."""
    labels: Indices
    """The class of each item. Classes are numbered in the order of their first members."""
    members: Indices
    """The first member of each class."""

    @classmethod
    def of(cls, hashes: Hashes, keys: Indices | None = None) -> "Classes":
        """Items with the same key share a class. By default that is their widest hash."""
        _, first, inverse = np.unique(hashes[-1] if keys is None else keys, return_index=True, return_inverse=True)
        members = np.sort(first)
        return cls(hashes, np.searchsorted(members, first[inverse]), members)

    def nearest_in(self, other: "Classes") -> Indices:
        """For each class, that class of `other` whose surroundings agree the farthest out, or -1 if none do."""
        nearest = np.full(len(self.members), -1)
        for ours, theirs in zip(self.hashes[:, self.members].tolist(), other.hashes.tolist(), strict=True):
            known = dict(zip(theirs, other.labels.tolist(), strict=True))
            nearest = np.array([known.get(key, label) for key, label in zip(ours, nearest, strict=True)], dtype=int)
        return nearest


class Sharing(NamedTuple):
    sites: Classes
    pairs: Classes
    ends: Indices
    """The sites i < j of each pair, (pairs, 2)."""

    def refined_by(self, other: "Sharing") -> tuple["Sharing", Indices, Indices]:
        """Items share a weight only if they do in both. The pairs are those of either, and the hashes the other's.

        Also returns, for each new class of sites and of pairs, its class here, or -1 for pairs that are new.
        """
        count = len(self.sites.labels)
        sites = Classes.of(other.sites.hashes, self.sites.labels * count + other.sites.labels)
        keys = [sharing.ends @ [count, 1] for sharing in (self, other)]
        union = np.concatenate([keys[0], keys[1][~np.isin(keys[1], keys[0])]])
        order = union.argsort()
        there = order[np.searchsorted(union, keys[1], sorter=order)]
        ours, theirs = np.full((2, len(union)), -1)
        ours[: len(self.ends)], theirs[there] = self.pairs.labels, other.pairs.labels
        hashes = np.zeros((len(other.pairs.hashes), len(union)), dtype=np.uint64)
        hashes[:, there] = other.pairs.hashes
        pairs = Classes.of(hashes, ours * (len(union) + 1) + theirs)
        ends = np.column_stack(np.divmod(union, count))
        return Sharing(sites, pairs, ends), self.sites.labels[sites.members], ours[pairs.members]


def find_sharing(hamiltonian: RotorHamiltonian) -> Sharing:
    return sharing_on(hamiltonian.graph, hamiltonian.beta.cpu().numpy(), hamiltonian.h.cpu().numpy())


def sharing_on(
    graph: Graph, weights: NDArray[np.float64], *marks: NDArray[np.float64], reach: int = _PAIR_RANGE
) -> Sharing:
    """For a graph with weights on its edges, and one or more marks on each site."""
    beta, (own, *others) = _relative(weights), (_hash(_relative(values)) for values in marks)
    edges, colours = graph.edges, [reduce(lambda one, other: _mix(one) + other, others, own)]
    for _ in range(_ROUNDS):
        around = np.zeros_like(colours[-1])
        np.add.at(around, edges, _mix(colours[-1][edges[:, ::-1]] + _hash(beta)[:, None]))
        colours.append(_mix(_mix(colours[-1]) + around))
    sites = np.array(colours)
    ends, kinds = _near_pairs(graph.adjacency(beta), reach)
    return Sharing(Classes.of(sites), Classes.of(_mix(_mix(sites[:, ends]).sum(-1, dtype=np.uint64) + kinds)), ends)


def _near_pairs(bonds: csr_array, reach: int) -> tuple[Indices, Hashes]:
    """The pairs within reach, and a hash of each one's distance and of the total weight of its shortest paths."""
    seen = paths = eye_array(bonds.shape[0], format="csr")
    ends, kinds = [], []
    for distance in range(1, reach + 1):
        reached, paths = csr_array((seen + seen @ abs(bonds)) > 0, dtype=float), paths @ bonds
        new = np.argwhere(triu(reached - seen).toarray())
        ends.append(new)
        kinds.append(_mix(_hash(paths.toarray()[tuple(new.T)]) + np.uint64(distance)))
        seen = reached
    return np.concatenate(ends), np.concatenate(kinds)


def _relative(values: NDArray[np.float64]) -> NDArray[np.float64]:
    return values / (np.abs(values).max(initial=0) or 1.0)


def _hash(values: NDArray[np.float64]) -> Hashes:
    """Of the values to seven digits, so that rounding in a user's arithmetic breaks no symmetry."""
    return _mix((np.round(values, 12).astype(np.float32) + np.float32(0)).view(np.uint32).astype(np.uint64))


def _mix(keys: Hashes) -> Hashes:
    """A bijection that scatters neighbouring keys, so that a sum of its values identifies a multiset."""
    for multiplier in (0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93):
        keys = ((keys ^ (keys >> np.uint64(32))) + np.uint64(1)) * np.uint64(multiplier)
    return keys ^ (keys >> np.uint64(29))
