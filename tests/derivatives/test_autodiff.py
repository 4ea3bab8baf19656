"""The autograd defaults against closed forms. Everything else is then held to them."""

import contextlib
import operator

import pytest
import torch
from torch import nn

from tests.support import BondNetwork, configurations, on_circle
from torchrotor import Ansatz, InputError, RotorRBM
from torchrotor.ansatz import as_ansatz
from torchrotor.derivatives import autodiff
from torchrotor.drivers.vetting import check_wavefunction


class Linear(nn.Module):
    def __init__(self, sites, dim):
        super().__init__()
        self.field = nn.Parameter(3 * configurations(1, sites, dim, seed=1)[0])
        self.unused = nn.Parameter(torch.ones(2, dtype=torch.float64))

    def forward(self, x):
        return (self.field * x).sum((1, 2))


class Formula(Ansatz):
    def __init__(self, formula):
        super().__init__()
        self.formula = formula

    def forward(self, x):
        return self.formula(x)


@pytest.mark.parametrize("mode", [contextlib.nullcontext, torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_linear_ansatz_is_a_first_spherical_harmonic(dim, mode):
    module, h = Linear(3, dim), torch.tensor([1.0, 2.0, 0.5], dtype=torch.float64)
    with mode():
        x = configurations(6, 3, dim)
        gradient, laplacian = as_ansatz(module).derivatives(x, h)
        jacobian = as_ansatz(module).jacobian(x)
        along = (module.field * x).sum(-1)
        torch.testing.assert_close(laplacian, -dim * along @ h)
        torch.testing.assert_close(gradient, module.field - along[..., None] * x)
        torch.testing.assert_close(jacobian, torch.cat([x.flatten(1), x.new_zeros(6, 2)], dim=1))


@pytest.mark.parametrize("mode", [contextlib.nullcontext, torch.inference_mode])
def test_laplacian_is_the_second_derivative_in_the_angles(mode):
    ansatz, h = as_ansatz(BondNetwork(3).double()), torch.tensor([1.0, 2.0, 0.5], dtype=torch.float64)
    theta = torch.tensor([0.3, -1.2, 2.5], dtype=torch.float64)
    hessian = torch.autograd.functional.hessian(lambda angles: ansatz(on_circle(angles)[None])[0], theta)
    with mode():
        laplacian = ansatz.derivatives(on_circle(theta)[None], h).laplacian
    torch.testing.assert_close(laplacian[0], hessian.diagonal() @ h)


def test_a_constant_has_no_derivatives():
    gradient, laplacian = Formula(lambda x: x.new_zeros(len(x))).derivatives(configurations(4, 2), torch.ones(2))
    assert not gradient.any()
    assert not laplacian.any()


def test_a_module_that_vmap_cannot_run_still_has_a_jacobian():
    class Branching(Linear):
        def forward(self, x):
            return super().forward(x) if x.abs().max() < 2 else None

    x = configurations(5, 3)
    with pytest.warns(UserWarning, match="Branching.*control flow"):
        jacobian = as_ansatz(Branching(3, 1)).jacobian(x)
    torch.testing.assert_close(jacobian, as_ansatz(Linear(3, 1)).jacobian(x))


def test_a_new_forward_does_not_inherit_closed_forms():
    class Doubled(RotorRBM):
        def forward(self, x):
            return 2 * super().forward(x)

    plain, doubled, x, h = RotorRBM(3, seed=0), Doubled(3, seed=0), configurations(4, 3), torch.ones(3)
    assert doubled.boltzmann_form() is None
    torch.testing.assert_close(doubled.jacobian(x), 2 * plain.jacobian(x))
    torch.testing.assert_close(doubled.derivatives(x, h).laplacian, 2 * plain.derivatives(x, h).laplacian)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda x: x.sum(1), r"shape \(batch,\)"),
        (lambda x: x[:, 0, 0].long(), "a real or a complex log ψ"),
        (lambda x: x[:, 0, 0].log(), "NaN"),
        (lambda x: x[:, 5, 0], "built for 3 rotors"),
        (lambda x: x[:, 0, 0] - x[:, 0, 0].mean(), "batch normalisation"),
    ],
)
def test_what_is_no_wavefunction_is_refused(formula, message):
    with pytest.raises(InputError, match=message):
        check_wavefunction(Formula(formula), configurations(8, 3))


def test_the_jacobian_leaves_a_layer_that_is_listed_twice_as_it_was():
    twice, tied = nn.Linear(4, 4), nn.Linear(4, 4)
    tied.weight = twice.weight
    ansatz = as_ansatz(nn.Sequential(nn.Flatten(), twice, nn.Tanh(), twice, nn.Tanh(), tied, nn.Linear(4, 1)).double())
    x, before = configurations(3, 2), list(ansatz.parameters())
    torch.testing.assert_close(autodiff.jacobian(ansatz, x), autodiff.jacobian_by_rows(ansatz, x))
    assert all(map(operator.is_, before, ansatz.parameters()))
