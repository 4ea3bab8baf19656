"""Regular graphs. Sites are numbered row by row: the last coordinate varies fastest.

Graphs are simple, so a periodic side of length 2 has one bond across it, not two, and a periodic side
of length 1 has none. `periodic` is one flag, or one for each side.
"""

import math
from collections.abc import Sequence

import numpy as np

from torchrotor.checks import require_count
from torchrotor.errors import InputError
from torchrotor.problem.graph import Graph

Periodic = bool | Sequence[bool]


def chain(length: int, *, periodic: Periodic = False) -> Graph:
    """A line, or a ring if periodic."""
    return _grid((length,), [(1,)], periodic)


def square(rows: int, columns: int, *, periodic: Periodic = False) -> Graph:
    """The square lattice: four neighbours in the bulk."""
    return _grid((rows, columns), [(0, 1), (1, 0)], periodic)


def triangular(rows: int, columns: int, *, periodic: Periodic = False) -> Graph:
    """A rhombus of the triangular lattice: the square lattice plus the diagonals (r, c) to (r + 1, c + 1)."""
    return _grid((rows, columns), [(0, 1), (1, 0), (1, 1)], periodic)


def cubic(layers: int, rows: int, columns: int, *, periodic: Periodic = False) -> Graph:
    """The simple cubic lattice: six neighbours in the bulk."""
    return _grid((layers, rows, columns), [(0, 0, 1), (0, 1, 0), (1, 0, 0)], periodic)


def complete(num_sites: int) -> Graph:
    """An edge between every two sites."""
    num_sites = require_count("The number of sites", num_sites)
    return Graph(num_sites, np.column_stack(np.triu_indices(num_sites, k=1)))


def _grid(sides: Sequence[int], bonds: Sequence[Sequence[int]], periodic: Periodic) -> Graph:
    """Join each site of a box to the sites at the offsets `bonds`. Edges come as sorted pairs i < j."""
    shape = tuple(require_count("The length of a side", side) for side in sides)
    wraps = np.array(periodic)
    if wraps.dtype != bool or wraps.shape not in ((), (len(shape),)):
        raise InputError(f"periodic must be true, false, or a list of {len(shape)} of them, not {periodic!r}.")
    coordinates = np.indices(shape).reshape(len(shape), -1).T
    pairs = []
    for bond in bonds:
        ends = coordinates + bond
        sites = np.flatnonzero(((ends < shape) | wraps).all(axis=1))
        pairs.append(np.column_stack([sites, np.ravel_multi_index(tuple(ends[sites].T), shape, mode="wrap")]))
    edges = np.unique(np.sort(np.concatenate(pairs), axis=1), axis=0)
    return Graph(math.prod(shape), edges[edges[:, 0] != edges[:, 1]])
