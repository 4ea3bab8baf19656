"""The basis of excited states against autograd, in plain torch and through the kernel."""

import pytest
import torch

from tests import general
from torchrotor import Graph, RotorHamiltonian, lattice
from torchrotor.ansatz.excited.basis import Basis
from torchrotor.backends.choice import helpers_for

MODELS = {
    "chain": lambda: RotorHamiltonian(lattice.chain(11), torch.linspace(1, 3, 11), 1.0),
    "flux": lambda: RotorHamiltonian(lattice.square(2, 2), 2.0, 1.0, flux=0.3, offset_charge=[0.1, 0, 0.3, -0.2]),
    "everything": general.everything,
    "sphere": lambda: RotorHamiltonian(lattice.chain(3), [1.0, 2.0, 3.0], 1.0, manifold="S2"),
    "one rotor": lambda: RotorHamiltonian(Graph(1), 2.0),
}
CASES = [("chain", 0), ("chain", 1), ("flux", -1), ("flux", 3), ("everything", 0), ("sphere", 2), ("one rotor", -2)]


def prepared(name, fast):
    model, generator = MODELS[name](), torch.Generator().manual_seed(0)
    basis = Basis(model, 24, 0, helpers_for(torch.device("cpu")) if fast else None)
    basis.scatter(model, model.manifold.random(50, model.num_sites, generator=generator), generator)
    basis.dressing.gate_bias.data.normal_(generator=generator)
    x = model.manifold.random(19, model.num_sites, generator=generator)
    kind = torch.float64 if model.offset_charge is None else torch.complex128
    gradient = model.manifold.project(x, torch.randn(x.shape, generator=generator, dtype=kind))
    return model, basis, x, gradient, torch.randn(25, 19, generator=generator, dtype=torch.complex128)


def combination(basis, x, charge, weights):
    y = basis._sums(basis.dressing.fields(basis.dressing.padded(x, 1, 1.0))) + basis.bias
    zeta, root = torch.complex(y[0], y[1] if charge > 0 else -y[1]), (1 + y.square().sum(0)).sqrt()
    return (weights[:-1] * ((zeta / root) ** abs(charge) if charge else root)).sum(0) + weights[-1] * (not charge)


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize(("name", "charge"), CASES)
def test_the_action_of_the_hamiltonian_is_that_of_autograd(name, charge, fast):
    model, basis, x, gradient, weights = prepared(name, fast)
    kinetic, offset = map(torch.from_numpy, model.charging())
    expected = 0
    for tangent in model.manifold.tangent_basis(x):
        angle = torch.zeros(x.shape[:2], dtype=torch.float64, requires_grad=True)
        value = combination(basis, angle.cos()[..., None] * x + angle.sin()[..., None] * tangent, charge, weights)
        pull = ((gradient * tangent).sum(-1) - 1j * offset) @ kinetic.cdouble()
        for part, factor in ((value.real, 1), (value.imag, 1j)):
            (slope,) = torch.autograd.grad(part.sum(), angle, create_graph=True)
            rows = [torch.autograd.grad(own.sum(), angle, retain_graph=True)[0] for own in slope.T]
            second = (torch.stack(rows, dim=1) * kinetic).sum((1, 2))
            expected = expected - factor * (second / 2 + (pull * slope).sum(1))
    f, moved = basis.units(model, x, gradient).functions(charge)
    for found, wanted in ((f, value), (moved, expected)):
        assert ((weights * found).sum(0) - wanted).abs().max() < (1e-4 if fast else 1e-11) * wanted.abs().max()


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize(("name", "charge"), CASES)
def test_the_derivatives_by_weights_and_rotors_are_those_of_autograd(name, charge, fast):
    model, basis, x, gradient, weights = prepared(name, fast)
    units = basis.units(model, x, gradient)
    columns, by_x = basis.pull_back(units, units.slopes(charge, weights.to(units.y.dtype.to_complex())))
    value = combination(basis, x.requires_grad_(), charge, weights).real
    *by_weights, wanted = torch.autograd.grad(value[17], [*basis.own_parameters(), x])
    pairs = (torch.cat(columns)[:, 17], torch.cat([part.flatten() for part in by_weights])), (by_x[17], wanted[17])
    for found, wanted in pairs:
        assert (found - wanted).abs().max() < (1e-4 if fast else 1e-11) * wanted.abs().max()


@pytest.mark.parametrize(("name", "charge"), [case for case in CASES if case[0] != "everything"])
def test_a_turn_of_all_rotors_gives_the_phase_of_the_charge(name, charge):
    model, basis, x, gradient, _ = prepared(name, fast=False)
    turn, angle = torch.eye(x.shape[-1], dtype=torch.float64), torch.tensor(0.7, dtype=torch.float64)
    turn[:2, :2] = torch.tensor([[angle.cos(), angle.sin()], [-angle.sin(), angle.cos()]])
    before, after = (basis.units(model, rotors, gradient).functions(charge)[0] for rotors in (x, x @ turn))
    assert (after - before * (1j * charge * angle).exp()).abs().max() < 1e-12
