import itertools

import numpy as np
import pytest

from torchrotor import Graph, InputError, lattice


def edge_set(graph):
    return {tuple(sorted(edge)) for edge in graph.edges.tolist()}


def degrees(graph):
    return np.bincount(graph.edges.ravel(), minlength=graph.num_sites)


def test_edges_keep_their_order():
    assert Graph(3, [(2, 1), (0, 1)]).edges.tolist() == [[2, 1], [0, 1]]


def test_components():
    labels = Graph(5, [(0, 3), (1, 4)]).components()
    assert labels[0] == labels[3] != labels[1] == labels[4]
    assert len(set(labels)) == 3


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ([(0, 0)], "self-loop"),
        ([(0, 1), (1, 2), (1, 0)], r"Edge 2 \(1, 0\) repeats edge 0"),
        ([(0, 3)], "leaves the sites 0 to 2"),
        ([(-1, 0)], "leaves the sites"),
        ([(1, 2), (2, 3)], "1-based"),
        ([(0, 1.5)], "pairs of whole"),
        ([(0, 1), (2,)], "pairs of whole"),
    ],
)
def test_bad_edges(edges, message):
    with pytest.raises(InputError, match=message):
        Graph(3, edges)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(
    ("build", "shape"), [(lattice.chain, (5,)), (lattice.square, (3, 4)), (lattice.cubic, (2, 3, 4))]
)
def test_grids_join_the_sites_at_distance_one(build, shape, periodic):
    sites = np.array(list(np.ndindex(shape)))
    apart = np.abs(sites[:, None] - sites)
    distance = (np.minimum(apart, shape - apart) if periodic else apart).sum(-1)
    assert edge_set(build(*shape, periodic=periodic)) == set(zip(*np.nonzero(np.triu(distance == 1)), strict=True))


def test_triangular_lattice_has_unit_bonds_in_the_plane():
    points = np.array(list(np.ndindex(3, 4))) @ np.array([[1, 0], [-0.5, 0.75**0.5]])
    unit = np.isclose(np.linalg.norm(points[:, None] - points, axis=-1), 1)
    assert edge_set(lattice.triangular(3, 4)) == set(zip(*np.nonzero(np.triu(unit)), strict=True))
    assert set(degrees(lattice.triangular(3, 4, periodic=True))) == {6}


def test_complete():
    assert edge_set(lattice.complete(5)) == set(itertools.combinations(range(5), 2))


def test_a_short_periodic_side_adds_no_bond():
    assert lattice.chain(2, periodic=True).num_edges == 1
    assert lattice.chain(1, periodic=True).num_edges == 0
    assert edge_set(lattice.square(2, 2, periodic=True)) == edge_set(lattice.square(2, 2))


def test_cylinder():
    assert degrees(lattice.square(3, 4, periodic=(False, True))).tolist() == [3] * 4 + [4] * 4 + [3] * 4


@pytest.mark.parametrize(
    "build", [lambda: lattice.chain(0), lambda: lattice.square(2, 2.5), lambda: lattice.square(3, 3, periodic=[True])]
)
def test_bad_lattices(build):
    with pytest.raises(InputError):
        build()
