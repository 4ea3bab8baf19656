"""Regular tilings of the hyperbolic plane."""

import math

import numpy as np
from numpy.typing import NDArray

from torchrotor.problem.geometry import Geometry
from torchrotor.problem.graph import Graph, distinct_edges
from torchrotor.support.checks import require_count
from torchrotor.support.errors import InputError

Points = NDArray[np.complex128]
_MOST_CORNERS = 5_000_000  # of the polygons that one layer tries


def hyperbolic(p: int, q: int, layers: int) -> Graph:
    """A disc of the tiling {p, q}, in which q regular p-gons meet at every site.

    The first layer is one polygon. Each further layer adds all polygons that touch a site so far. Sites are
    numbered from the centre outwards.
    """
    p, q, layers = require_count("p", p, 3), require_count("q", q, 3), require_count("The number of layers", layers)
    if (p - 2) * (q - 2) <= 4:
        raise InputError(f"{{{p}, {q}}} is no hyperbolic tiling: that needs (p - 2)(q - 2) > 4, as in {{7, 3}}.")
    _limit(p, layers)
    radius = math.sqrt(math.cos(math.pi / p + math.pi / q) / math.cos(math.pi / p - math.pi / q))
    polygons = newest = np.append(radius * np.exp(2j * np.pi * np.arange(p) / p), 0)[None]  # corners, then centre
    for _ in range(layers - 1):
        _limit(newest.size * p * (q - 1), layers)
        turns = np.exp(2j * np.pi * np.arange(1, q) / q)[:, None]
        pivots, points = newest[:, :p, None, None], newest[:, None, None]
        turned = _translated(turns * _translated(points, -pivots), pivots).reshape(-1, p + 1)
        known, polygons = len(polygons), np.concatenate([polygons, turned])
        polygons = polygons[np.unique(_first_at_same_place(polygons[:, p]))]
        newest = polygons[known:]
    corners = polygons[:, :p].ravel()
    firsts, sites = np.unique(_first_at_same_place(corners), return_inverse=True)
    faces = sites.reshape(-1, p)
    edges = distinct_edges(np.column_stack([sites, np.roll(faces, 1, axis=1).ravel()]))
    return Graph(len(firsts), edges, Geometry(np.column_stack([corners[firsts].real, corners[firsts].imag]), faces))


def _limit(corners: int, layers: int) -> None:
    if corners > _MOST_CORNERS:
        raise InputError(f"This tiling is too large at {layers} layers, as it grows exponentially. Use fewer layers.")


def _translated(z: Points, origin: Points) -> Points:
    """The isometry of the Poincaré disc that takes 0 to `origin`."""
    return (z + origin) / (1 + origin.conj() * z)


def _first_at_same_place(points: Points) -> NDArray[np.int64]:
    from scipy.spatial import KDTree  # slow to import, and most runs never get here

    plane = np.column_stack([points.real, points.imag])
    nearby = KDTree(plane).query_ball_point(plane, 1e-3 * (1 - abs(points) ** 2), return_sorted=True)
    return np.array([indices[0] for indices in nearby])
