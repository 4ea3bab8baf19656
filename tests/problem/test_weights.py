"""Weights by label, and the warnings where a NetworkX graph means something else than it seems to."""

import networkx as nx
import pytest

from torchrotor import Graph, InputError, RotorHamiltonian, lattice, solve

pytestmark = pytest.mark.filterwarnings("error")
SHUFFLED = nx.Graph([(0, 2), (2, 1)])


def test_a_list_keeps_the_graphs_order_and_warns_if_the_labels_are_out_of_order():
    with pytest.warns(UserWarning, match="order 0, 2, 1.*give a dict"):
        assert RotorHamiltonian(SHUFFLED, h=[1, 2, 10]).h.tolist() == [1, 2, 10]
    with pytest.warns(UserWarning, match="order 0, 2, 1"):
        RotorHamiltonian(SHUFFLED).with_weights(beta=[1, 2])
    RotorHamiltonian(SHUFFLED, h=2).with_weights(beta=3)
    RotorHamiltonian(nx.path_graph(3), h=[1, 2, 10])


def test_a_mapping_goes_by_the_labels():
    mapped = RotorHamiltonian(SHUFFLED, h={0: 1, 1: 1, 2: 10}, beta={(1, 2): 1, (0, 2): 1})
    assert solve(mapped).energy == pytest.approx(3.181578, abs=1e-6)
    assert mapped.with_weights(beta={(2, 0): 3, (1, 2): -2}).beta.tolist() == [3, -2]
    assert RotorHamiltonian(lattice.chain(3), h={2: 3, 0: 1, 1: 2}).h.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"h": {0: 1, 1: 1}}, "no value for the site 2"),
        ({"h": {0: 1, 1: 1, 2: 1, "x": 1}}, "'x', which is no site"),
        ({"beta": {(0, 2): 1, (2, 1): 1, (0, 1): 1}}, r"\(0, 1\), which is no edge"),
        ({"beta": {(0, 2): 1, (2, 0): 2, (2, 1): 1}}, "two values"),
    ],
)
def test_a_mapping_must_fit(weights, message):
    with pytest.raises(InputError, match=message):
        RotorHamiltonian(SHUFFLED, **weights)


def test_a_weight_attribute_is_not_passed_over_in_silence():
    graph = nx.Graph([(0, 1, {"weight": 3.0}), (1, 2, {"weight": -2.0})])
    with pytest.warns(UserWarning, match='beta="weight"'):
        assert RotorHamiltonian(graph).beta.tolist() == [1, 1]
    assert RotorHamiltonian(graph, beta="weight").beta.tolist() == [3, -2]
    assert RotorHamiltonian(Graph.from_networkx(graph)).beta.tolist() == [1, 1]
