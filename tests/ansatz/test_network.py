"""The deep ansatz: closed forms against autograd, symmetries, and the move between sizes."""

import numpy as np
import pytest
import torch

from tests.support import chain, configurations, served
from torchrotor import Graph, InputError, RotorHamiltonian, RotorNet, RotorRBM, lattice
from torchrotor.ansatz.network import passes
from torchrotor.derivatives import autodiff

FRUSTRATED = RotorHamiltonian(lattice.triangular(2, 3), h=[1, 2, 3, 4, 0, 1], beta=[1, -1, 0.5, 2, 1, 1, -3, 0, 1])
CASES = {
    "frustrated": (FRUSTRATED, {}),
    "longer than its reach": (chain(19), {"layers": 3}),
    "padded channels": (FRUSTRATED, {"channels": 11, "layers": 2}),
    "one layer": (FRUSTRATED, {"channels": 1, "layers": 1}),
    "disconnected": (RotorHamiltonian(Graph(5, [(0, 1), (3, 4)])), {}),
    "twins": (RotorHamiltonian(lattice.square(2, 2)), {}),
    "one rotor": (RotorHamiltonian(Graph(1)), {}),
}


def shaken(hamiltonian, **options):
    """A network none of whose weights is small."""
    net, generator = RotorNet(hamiltonian, seed=0, **options), torch.Generator().manual_seed(1)
    for parameter in net.parameters():
        parameter.data += 0.2 * torch.randn(parameter.shape, generator=generator, dtype=torch.float64)
    return net


def with_poles(x):
    axes = torch.eye(x.shape[-1])
    x[:3] = torch.stack([axes[0], -axes[0], axes[1]])[: len(x), None]
    return x


def assert_matches_autograd(net, hamiltonian, x):
    def close(actual, expected):
        size = max(1, float(expected.abs().max()))
        torch.testing.assert_close(actual, expected, rtol=0, atol=1e-12 * size)

    gradient, laplacian = autodiff.gradient_and_laplacian(net, x, hamiltonian.h)
    close(net.value_and_gradient(x)[0], net(x).detach())
    close(net.value_and_gradient(x)[1], gradient)
    close(net.derivatives(x, hamiltonian.h).laplacian, laplacian)
    close(net.jacobian(x), autodiff.jacobian(net, x))


@pytest.mark.parametrize("name", CASES)
def test_derivatives_match_autograd(name):
    hamiltonian, options = CASES[name]
    assert_matches_autograd(shaken(hamiltonian, **options), hamiltonian, configurations(70, hamiltonian.num_sites))


@pytest.mark.parametrize("dim", [2, 5])
def test_derivatives_on_higher_spheres_and_at_the_poles(dim):
    assert_matches_autograd(shaken(FRUSTRATED), FRUSTRATED, with_poles(configurations(40, 6, dim)))


def test_frozen_weights_and_inference_mode(monkeypatch):
    monkeypatch.setattr(passes, "_TANGENT_NUMBERS", 1)
    net = shaken(FRUSTRATED)
    net.gate.requires_grad_(False)
    x = configurations(5, 6)
    with torch.inference_mode():
        assert_matches_autograd(net, FRUSTRATED, x)


@pytest.mark.parametrize("dim", [1, 2])
def test_global_rotations_and_reflections_change_nothing(dim):
    net, x = shaken(FRUSTRATED), configurations(20, 6, dim)
    rotation = torch.linalg.qr(configurations(1, dim + 1, dim, seed=3)[0]).Q
    assert net(x).std() > 0.1
    for transform in (rotation, rotation.flip(0)):
        torch.testing.assert_close(net(x @ transform), net(x), rtol=0, atol=1e-12)


@pytest.mark.parametrize("periodic", [True, False])
def test_the_lattices_symmetries_change_nothing(periodic):
    net, x = shaken(RotorHamiltonian(lattice.square(5, 5, periodic=periodic), 5, 1)), configurations(10, 25)
    grid = x.view(10, 5, 5, 2)
    for image in (grid.transpose(1, 2), grid.flip(1)):
        torch.testing.assert_close(net(image.reshape(x.shape)), net(x), rtol=0, atol=1e-11)
    shifted = net(grid.roll((1, 2), (1, 2)).reshape(x.shape))
    assert torch.allclose(shifted, net(x), rtol=0, atol=1e-11) == periodic


def test_weights_are_shared_as_far_as_the_graph_allows():
    def size(length, **options):
        hamiltonian = RotorHamiltonian(lattice.square(length, length, periodic=True), **options)
        return len(RotorNet(hamiltonian).readout), sum(p.numel() for p in RotorNet(hamiltonian).parameters())

    assert size(8) == size(12)
    assert size(8)[0] == 1
    assert size(4, beta=np.random.default_rng(0).choice([-1.0, 1.0], 32))[0] == 16


def test_a_small_ring_gives_a_large_one_the_same_local_terms():
    """On a configuration of period 20, the network's part of log ψ doubles with the ring."""
    small, large = (RotorHamiltonian(lattice.chain(n, periodic=True), 5, 1) for n in (20, 40))
    source = shaken(small)
    source.mode_weight.data[2:] = 0  # the longer heat kernels reach round the ring
    target, x = RotorNet(large, seed=5).start_from(source), configurations(10, 20)
    torch.testing.assert_close(target(x.repeat(1, 2, 1)), 2 * source(x), rtol=0, atol=1e-8)


def test_the_edge_of_an_open_lattice_keeps_its_weights():
    source = shaken(RotorHamiltonian(lattice.square(4, 4), 5, 1))
    target = RotorNet(RotorHamiltonian(lattice.square(7, 7), 5, 1)).start_from(source)
    for here, there in ((0, 0), (48, 0), (1, 1), (24, 5)):
        assert torch.equal(target.readout[target.site_classes[here]], source.readout[source.site_classes[there]])


def test_what_does_not_fit_is_named():
    with pytest.raises(InputError, match="channels=8"):
        RotorNet(chain(4)).start_from(RotorNet(chain(4), channels=4))
    with pytest.raises(InputError, match="Only the deep ansatz"):
        RotorRBM(4).start_from(RotorRBM(3))
    for net in (RotorNet(chain(4)), served(RotorNet(chain(4)))):
        with pytest.raises(InputError, match="start_from"):
            net.jacobian(configurations(2, 5))
    with pytest.raises(InputError, match="4,096"):
        RotorNet(chain(5000))
