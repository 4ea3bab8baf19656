import math

import pytest
import torch

from tests.support import chain, configurations, on_circle
from torchrotor import Graph, InputError, RotorHamiltonian, lattice
from torchrotor.problem import Sphere


def test_potential_has_a_weight_of_either_sign_on_each_edge():
    hamiltonian = RotorHamiltonian(Graph(3, [(2, 0), (0, 1)]), h=[1, 2, 3], beta=[1.5, -0.5])
    x = on_circle(torch.tensor([[0.3, 1.1, -2.0]], dtype=torch.float64))
    expected = 1.5 * (2 - 2 * math.cos(2.3)) - 0.5 * (2 - 2 * math.cos(0.8))
    assert hamiltonian.potential_energy(x).item() == pytest.approx(expected, abs=1e-14)


def test_energy_scale_is_linear_in_the_weights():
    assert chain(4, 5e3, 1e3).energy_scale() == pytest.approx(1e6 * chain(4, 5e-3, 1e-3).energy_scale())


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"h": -1}, "h ≥ 0"),
        ({"h": [1, 2]}, "2 values, but the graph has 3 sites"),
        ({"beta": [1, 2, 3]}, "3 values, but the graph has 2 edges"),
        ({"beta": math.nan}, "NaN"),
        ({"h": "five"}, "real number"),
        ({"h": [0, 1, 0]}, "connected sites 0 and 2"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(InputError, match=message):
        RotorHamiltonian(lattice.chain(3), **weights)


def test_each_component_may_have_one_pinned_rotor():
    assert RotorHamiltonian(Graph(4, [(0, 1), (2, 3)]), h=[0, 1, 0, 1]).h.tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_tangent_basis_is_orthonormal_also_at_the_poles(dim):
    axes = torch.eye(dim + 1, dtype=torch.float64)
    x = torch.cat([configurations(20, 1, dim)[:, 0], axes, -axes])
    frame = torch.cat([x[None], Sphere(dim).tangent_basis(x)]).transpose(0, 1)
    torch.testing.assert_close(frame @ frame.mT, axes.expand_as(frame))


@pytest.mark.parametrize("dim", [1, 2])
def test_move_covers_the_given_angle(dim):
    x, angle = configurations(5, 3, dim), torch.linspace(-3, 3, 15, dtype=torch.float64).view(5, 3)
    moved = Sphere(dim).move(x, angle.cos(), angle.sin(), torch.Generator().manual_seed(1))  # not x's stream
    torch.testing.assert_close((moved * x).sum(-1), angle.cos())
