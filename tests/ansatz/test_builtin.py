"""The built-in ansätze: their values against the paper's formulas, their closed forms against autograd."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import torch

from tests.support import BondNetwork, angle_grid, assert_close, chain, configurations, on_circle, served
from torchrotor import (
    BondFactors,
    Graph,
    InputError,
    Jastrow,
    Product,
    RotorHamiltonian,
    RotorRBM,
    jastrow_chain_energy,
    lattice,
)
from torchrotor.ansatz import hidden_unit
from torchrotor.derivatives import autodiff

GRAPH = Graph(4, [(0, 1), (2, 1), (0, 3), (1, 3)])
HAMILTONIAN = RotorHamiltonian(GRAPH, h=[1, 2, 0, 4], beta=[1, -0.5, 0.25, 2])


def rbm(**options):
    return RotorRBM(4, 11, **({"init_bias_range": 0.7} | options), seed=1)


def jastrow():
    return Jastrow(lattice.complete(4), [0.3, -0.2, 0.9, 0.1, 0.0, -1.1])


def bond_factors():
    ansatz = BondFactors(GRAPH)
    ansatz.weight.data.normal_(std=0.1, generator=torch.Generator().manual_seed(0))
    return ansatz


def frozen(ansatz, name):
    getattr(ansatz, name).requires_grad_(False)
    return ansatz


def without_field():
    ansatz = rbm(init_bias_range=0)
    ansatz.weight.data[:3] = 0  # y = 0 for these units
    return ansatz


ANSATZE = {
    "rbm": rbm,
    "no bias": lambda: rbm(bias=False),
    "y = 0": without_field,
    "y near 10": lambda: rbm(init_weight_std=5),
    "y near 1e4": lambda: rbm(init_weight_std=5e3),
    "frozen weight": lambda: frozen(rbm(), "weight"),
    "frozen bias": lambda: frozen(rbm(), "hidden_bias"),
    "jastrow": jastrow,
    "product": lambda: Product(rbm(), jastrow(), Product(Jastrow(GRAPH, 0.2))),
    "with a module": lambda: Product(rbm(), BondNetwork(4).double(), frozen(jastrow(), "weight")),
    "bond factors": bond_factors,
    "frozen bond factors": lambda: Product(jastrow(), frozen(bond_factors(), "weight")),
    "shared factor": lambda: Product(*[rbm()] * 2),
}


@pytest.mark.parametrize("batch", [1, 70])
@pytest.mark.parametrize("name", ANSATZE)
def test_closed_forms_match_autograd(name, batch):
    ansatz, x = ANSATZE[name](), configurations(batch, 4)
    gradient, laplacian = autodiff.gradient_and_laplacian(ansatz, x, HAMILTONIAN.h)
    energy = HAMILTONIAN.potential_energy(x) - 0.5 * (laplacian + gradient.square().sum(-1) @ HAMILTONIAN.h)
    derivatives = ansatz.derivatives(x, HAMILTONIAN.h)
    assert_close(derivatives.gradient, gradient)
    assert_close(derivatives.laplacian, laplacian)
    assert_close(ansatz.local_energy(HAMILTONIAN, x), energy)
    assert_close(ansatz.jacobian(x), autodiff.jacobian(ansatz, x))
    assert_close(ansatz.jacobian(x, torch.float32), autodiff.jacobian(ansatz, x).float(), tolerance=1e-5)


def test_rbm_is_the_integral_over_its_hidden_rotors():
    ansatz, x, z = rbm(), configurations(5, 4), angle_grid(1, 64)[:, 0]
    field = torch.einsum("kj,bjd->bkd", ansatz.weight, x) + ansatz.hidden_bias
    integrals = (field @ z.T).exp().mean(-1) * 2 * math.pi
    assert_close(ansatz(x), (integrals.log().sum(-1) + (x * ansatz.visible_bias).sum((1, 2))).detach())


def test_rbm_without_biases_is_invariant_under_rotation():
    ansatz, theta = rbm(bias=False), torch.arange(8.0, dtype=torch.float64).view(2, 4) ** 2
    assert [name for name, _ in ansatz.named_parameters()] == ["weight"]
    torch.testing.assert_close(ansatz(on_circle(theta + 0.7)), ansatz(on_circle(theta)))


def test_hidden_unit_and_its_derivatives_match_scipy():
    r = np.array([1e-6, 1e-2, 0.199, 0.201, 1.0, 8.0, 50.0, 1e4])
    s = torch.tensor([0, *r**2], requires_grad=True)
    value = hidden_unit.log_unit(s)
    (slope,) = torch.autograd.grad(value.sum(), s, create_graph=True)
    (bend,) = torch.autograd.grad(slope.sum(), s)
    i0, i1, i2 = (scipy.special.ive(order, r) for order in range(3))
    np.testing.assert_allclose(value.detach(), [0, *(np.log(i0) + r)], rtol=1e-13, atol=1e-15)
    np.testing.assert_allclose(slope.detach(), [1 / 4, *(i1 / i0 / (2 * r))], rtol=1e-11)
    np.testing.assert_allclose(bend, [-1 / 32, *((i2 / i0 - (i1 / i0) ** 2) / (4 * r**2))], rtol=1e-7)


def test_jastrow_chain_energy_has_the_papers_minimum():
    best = scipy.optimize.minimize_scalar(lambda w: float(jastrow_chain_energy(chain(7), w)), (0.1, 0.6))
    assert best.x == pytest.approx(0.373388, abs=1e-6)
    assert best.fun / 6 == pytest.approx(1.62717618, abs=1e-8)


def test_jastrow_chain_energy_is_the_mean_local_energy():
    hamiltonian, x = chain(3, h=[1, 2, 4], beta=[1, -0.5]), angle_grid(3, 24)
    ansatz = Jastrow(hamiltonian.graph, [0.6, -0.3])
    mean = (2 * ansatz(x)).softmax(0) @ ansatz.local_energy(hamiltonian, x)
    torch.testing.assert_close(jastrow_chain_energy(hamiltonian, ansatz.weight), mean, rtol=0, atol=1e-11)


def test_jastrow_chain_energy_refuses_a_ring():
    with pytest.raises(InputError, match="cycle"):
        jastrow_chain_energy(RotorHamiltonian(lattice.chain(4, periodic=True)), 0.3)


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("build", [rbm, jastrow])
def test_a_wrong_size_never_reaches_a_kernel(build, backend):
    ansatz, x = served(build(), backend), configurations(3, 5)
    for call in (ansatz, ansatz.jacobian, ansatz.value_and_gradient, lambda x: ansatz.local_energy(chain(5), x)):
        with pytest.raises(InputError):
            call(x)
    with pytest.raises(InputError):
        ansatz.local_energy(chain(5), x[:, :4])
