"""The RBM on any sphere, and with complex parameters."""

import math

import numpy as np
import pytest
import scipy.special
import torch

from tests.ansatz.test_builtin import bond_factors
from tests.support import BondNetwork, assert_close, chain, configurations, slow
from torchrotor import Jastrow, MetropolisSampler, Product, RotorHamiltonian, RotorNet, RotorRBM, estimate, lattice
from torchrotor.ansatz import as_ansatz, hidden_unit
from torchrotor.derivatives import autodiff
from torchrotor.problem import Sphere

S = torch.tensor([0, 1e-12, 1e-3, 0.5, 9, 100, 1e4, 1e8], dtype=torch.float64)


def test_on_the_zero_sphere_the_unit_is_the_spin_rbms():
    r = S.sqrt()
    assert_close(hidden_unit.log_unit(S, 1)[:-1] + hidden_unit.log_area(1), (2 * r[:-1].cosh()).log(), 1e-14)
    torch.testing.assert_close(hidden_unit.response(S, 1)[1:] * r[1:], r[1:].tanh(), rtol=1e-12, atol=0)


@pytest.mark.parametrize("components", [3, 4, 9, 40])
def test_the_unit_and_its_derivatives_match_scipy(components):
    s = S[:-1].clone().requires_grad_()
    f0, f1, f2 = (torch.tensor(scipy.special.hyp0f1(components / 2 + k, S[:-1].numpy() / 4)) for k in range(3))
    value = hidden_unit.log_unit(s, components)
    (first,) = torch.autograd.grad(value.sum(), s, create_graph=True)
    phi = f1 / f0 / components
    assert_close(value.detach(), f0.log(), 1e-14)
    assert_close(2 * first.detach(), phi)
    assert_close(hidden_unit.response(s.detach(), components), phi)
    assert_close(4 * torch.autograd.grad(first.sum(), s)[0], f2 / f0 / (components * (components + 2)) - phi**2, 1e-9)
    assert hidden_unit.log_area(3) == pytest.approx(math.log(4 * math.pi))


def on_sphere(dim, std=None):
    rbm = RotorRBM(4, 9, manifold=f"S{dim}", init_bias_range=0.7, init_weight_std=std, seed=0)
    return Product(Jastrow(lattice.complete(4), 0.2), rbm)


@pytest.mark.parametrize("std", [0.4, 5e3])
@pytest.mark.parametrize("dim", [1, 2, 3, 6])
def test_closed_forms_match_autograd(dim, std):
    hamiltonian = RotorHamiltonian(
        lattice.chain(4), [1, 2, 0, 4], manifold=f"S{dim}", potential=("cosine", "geodesic")[dim % 2]
    )
    ansatz, x = on_sphere(dim, std), configurations(40, 4, dim)
    gradient, laplacian = autodiff.gradient_and_laplacian(ansatz, x, hamiltonian.h)
    log_psi, found_gradient, energy = ansatz.local_values(hamiltonian, x)
    assert_close(log_psi.diff(), ansatz(x).detach().diff())
    assert_close(found_gradient, gradient)
    assert_close(energy, hamiltonian.kinetic_energy(gradient, laplacian) + hamiltonian.potential_energy(x))
    assert_close(ansatz.jacobian(x, torch.float32), autodiff.jacobian(ansatz, x).float(), 1e-5)


@pytest.mark.parametrize(("dim", "fused"), [slow(2, True), slow(3, True), slow(2, False)])
def test_single_rotor_moves_match_quadrature(dim, fused):
    """One rotor whose fields all lie along the first axis, so that ψ depends on its polar angle alone."""
    rbm = RotorRBM(1, 3, manifold=f"S{dim}", fused=fused)
    rbm.weight.data[:, 0] = torch.tensor([0.8, -2.0, 6.0])
    rbm.hidden_bias.data[:, 0] = torch.tensor([1.0, 0.5, 0.7])
    cosines, weights = map(torch.tensor, scipy.special.roots_gegenbauer(60, (dim - 1) / 2))
    nodes = torch.nn.functional.pad(torch.stack([cosines, (1 - cosines**2).sqrt()], dim=1), (0, dim - 1))
    density = (2 * rbm(nodes[:, None]).detach() + weights.log()).softmax(0)
    sampler = MetropolisSampler(100_000, 1000, warmup=30)
    x = sampler.sample(rbm, sampler.start(Sphere(dim), 1), adapt=False).x[:, :, 0]
    expected = (density @ cosines, density @ cosines**2, density @ (1 - cosines**2) / dim, 0)
    for values, exact in zip(
        (x[..., 0], x[..., 0] ** 2, x[..., dim] ** 2, x[..., 1] * x[..., 2]), expected, strict=True
    ):
        found = estimate(values)
        assert abs(found.mean - exact) < 4 * found.error < 0.02


def test_bond_factors_on_the_sphere_match_autograd():
    ansatz, x, h = bond_factors(), configurations(20, 4, dim=2), torch.tensor([1.0, 2, 0, 4], dtype=torch.float64)
    torch.testing.assert_close(tuple(ansatz.derivatives(x, h)), autodiff.gradient_and_laplacian(ansatz, x, h))


def test_the_complex_unit_and_its_derivatives_match_scipy():
    sizes, angles = np.array([1e-3, 1, 5, 12.9, 13.1, 40, 500]), np.linspace(-np.pi / 2, np.pi / 2, 25)
    r = np.outer(sizes, np.exp(1j * angles)).ravel()
    s = torch.tensor(r * r)
    for components in (2, 3, 4):
        order = components / 2 - 1
        i0, i1, i2 = (scipy.special.ive(order + k, r) for k in range(3))
        exact = np.log(i0 * math.gamma(order + 1) * (2 / r) ** order) + abs(r.real)
        phi = hidden_unit.response(s, components)
        np.testing.assert_allclose(np.exp(hidden_unit.log_unit(s, components).numpy() - exact), 1, rtol=1e-8)
        np.testing.assert_allclose(phi, i1 / (r * i0), rtol=1e-8)
        np.testing.assert_allclose(
            hidden_unit.curvature(s, phi, components), (i2 / i0 - (i1 / i0) ** 2) / r**2, rtol=1e-7
        )
    zero = torch.zeros(1, dtype=torch.complex128)
    assert (hidden_unit.log_unit(zero), hidden_unit.curvature(zero, hidden_unit.response(zero))) == (0, -1 / 8)


REAL = {
    "rbm": lambda: RotorRBM(4, 5, init_bias_range=0.5, seed=0),
    "long fields": lambda: RotorRBM(4, 2, init_weight_std=9, seed=0),
    "jastrow": lambda: Jastrow(lattice.complete(4), 0.3),
    "bond factors": bond_factors,
    "product": lambda: on_sphere(1),
    "deep": lambda: RotorNet(chain(4), layers=2, seed=0),
    "own": lambda: as_ansatz(BondNetwork(4).double()),
}


@pytest.mark.parametrize("name", REAL)
def test_a_complex_ansatz_keeps_the_amplitudes_and_has_the_right_derivatives(name):
    real, x, hamiltonian = REAL[name](), configurations(6, 4), chain(4)
    ansatz, generator = real.to_complex(), torch.Generator().manual_seed(0)
    assert (ansatz.is_complex, real.is_complex, ansatz.is_holomorphic()) == (True, False, name not in ("deep", "own"))
    assert_close(ansatz(x).detach(), real(x).detach() + 0j, 1e-12)
    for parameter in ansatz.parameters():
        parameter.data += 0.3 * torch.randn(parameter.shape, generator=generator, dtype=parameter.dtype)
    assert ansatz(x).imag.std() > 0.01

    parts = [lambda y: ansatz(y).real, lambda y: ansatz(y).imag]
    gradient, laplacian = map(
        torch.complex, *(autodiff.gradient_and_laplacian(part, x, hamiltonian.h) for part in parts)
    )
    energy = hamiltonian.kinetic_energy(gradient, laplacian) + hamiltonian.potential_energy(x)
    assert_close(ansatz.value_and_gradient(x)[1], gradient)
    if ansatz.is_holomorphic():
        assert_close((ansatz.value_and_gradient(x)[0] - ansatz(x).detach()).exp(), torch.ones(6) + 0j * laplacian)
    assert_close(ansatz.local_energy(hamiltonian, x), energy)
    assert_close(ansatz.local_values(hamiltonian, x).energy, energy)

    jacobian, start = ansatz.jacobian(x), torch.nn.utils.parameters_to_vector(ansatz.parameters()).detach()
    step, ends = 1e-6 * torch.randn(start.shape, generator=generator, dtype=start.dtype), []
    for sign in (1, -1):
        torch.nn.utils.vector_to_parameters(start + sign * step, ansatz.parameters())
        ends.append(ansatz(x).detach())
    torch.testing.assert_close(jacobian @ (2 * step + 0j), ends[0] - ends[1], rtol=1e-6, atol=1e-13)
