"""Modules with a kink, a jump or dropout, and smooth ones that must raise no alarm."""

import copy
import math

import pytest
import torch
from lightning.pytorch import Callback
from torch import nn

from tests.support import CHAIN_ENERGY, BondNetwork, angle_grid, chain, configurations
from torchrotor import (
    InputError,
    Jastrow,
    MetropolisSampler,
    Product,
    RotorHamiltonian,
    SRSettings,
    UnreliableEstimate,
    VariationalState,
    dmc,
    evolve,
    lattice,
    measure,
    train,
)


class Formula(nn.Module):
    def __init__(self, formula, weight=1.0):
        super().__init__()
        self.formula, self.weight = formula, nn.Parameter(torch.tensor(weight, dtype=torch.float64))

    def forward(self, x):
        return self.weight * self.formula(x)


def angles(x):
    return torch.atan2(x[..., 1], x[..., 0])


def cosines(x):
    return (x[:, 1:] * x[:, :-1]).sum(-1)


def wrapped(x):
    return -0.1 * ((angles(x).diff(dim=1) + math.pi) % (2 * math.pi) - math.pi).square().sum(-1)


def mlp(activation, seed, inputs=6, width=16, zero_head=False):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        layers = nn.Flatten(), nn.Linear(inputs, width), activation, nn.Linear(width, width), activation
        net = nn.Sequential(*layers, nn.Linear(width, 1))
    net[-1].weight.data *= not zero_head
    return net


KINKED = {
    "wrapped angle": lambda seed: Formula(wrapped),
    "norm": lambda seed: Formula(lambda x: -0.5 * x.diff(dim=1).norm(dim=-1).sum(-1)),
    "softened norm": lambda seed: Formula(lambda x: -(x.diff(dim=1).square().sum(-1) + 1e-10).sqrt().sum(-1)),
    "abs": lambda seed: Formula(lambda x: cosines(x).abs().sum(-1)),
    "faint kink": lambda seed: Formula(lambda x: (cosines(x) + 0.01 * cosines(x).abs()).sum(-1)),
    "max": lambda seed: Formula(lambda x: cosines(x).amax(-1)),
    "relu": lambda seed: mlp(nn.ReLU(), seed),
    "wide relu": lambda seed: mlp(nn.ReLU(), seed, width=256),
    "relu behind a zero": lambda seed: mlp(nn.ReLU(), seed, zero_head=True),
    "hardswish": lambda seed: mlp(nn.Sequential(nn.LayerNorm(16), nn.LeakyReLU(0.5), nn.Hardswish()), seed),
    "a factor": lambda seed: Product(Jastrow(lattice.chain(3), 0.4), mlp(nn.ReLU(), seed)),
}
SMOOTH = {
    **{kind.__name__: lambda seed, kind=kind: mlp(kind(), seed) for kind in (nn.Tanh, nn.GELU, nn.SiLU, nn.ELU)},
    "steep": lambda seed: mlp(nn.Softplus(beta=50), seed),
    "layer norm": lambda seed: mlp(nn.Sequential(nn.LayerNorm(16), nn.Tanh()), seed, zero_head=True),
    "stiff": lambda seed: Formula(lambda x: cosines(x).float().sum(-1), 10.0 ** (seed % 5)),
    "through atan2": lambda seed: Formula(lambda x: (seed % 4 * angles(x).diff(dim=1)).cos().sum(-1)),
    "squared relu": lambda seed: Formula(lambda x: cosines(x).relu().square().sum(-1), 1.0 + seed),
    "dropout in eval mode": lambda seed: mlp(nn.Sequential(nn.Tanh(), nn.Dropout()), seed).eval(),
}


def remark(module, seed, hamiltonian=None):
    state = VariationalState(hamiltonian or chain(3), module, seed=seed)
    return state.check_smoothness()


@pytest.mark.parametrize("name", KINKED)
def test_a_kink_is_found(name):
    assert all("kinks" in remark(KINKED[name](seed), seed) for seed in range(3))


@pytest.mark.parametrize("seeds", [3, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_module_raises_no_alarm(name, seeds):
    assert [seed for seed in range(seeds) if remark(SMOOTH[name](seed), seed)] == []


@pytest.mark.parametrize(("sites", "manifold"), [(4, "S2"), (64, "S1")])
def test_on_spheres_and_larger_graphs(sites, manifold):
    hamiltonian = RotorHamiltonian(lattice.chain(sites), manifold=manifold)
    inputs = sites * (hamiltonian.manifold.dim + 1)
    assert [bool(remark(mlp(kind(), 0, inputs, 64), 0, hamiltonian)) for kind in (nn.Tanh, nn.ReLU)] == [False, True]


@pytest.mark.parametrize(
    "formula",
    [
        lambda x: -0.1 * angles(x).diff(dim=1).square().sum(-1),
        lambda x: 0.01 * angles(x)[:, 0],
        lambda x: cosines(x).sign().sum(-1),
        lambda x: (cosines(x) + 0.02 * (4 * cosines(x)).round()).sum(-1),
    ],
    ids=range(4),
)
@pytest.mark.parametrize("weight", [1.0, 0.0])
def test_a_jump_is_refused(formula, weight):
    module = Formula(formula, weight)
    with pytest.raises(InputError, match="jumps"):
        VariationalState(chain(3), module)
    assert module.weight == weight


@pytest.mark.parametrize("share", [0.1, 0.002])
def test_dropout_behind_a_last_layer_of_zeros_is_refused(share):
    with pytest.raises(InputError, match="dropout"):
        VariationalState(chain(3), mlp(nn.Sequential(nn.Tanh(), nn.Dropout(share)), 0, zero_head=True))


@pytest.mark.parametrize("name", ["wrapped angle", "norm"])
def test_the_energy_of_a_kinked_state_is_its_true_one_and_says_how_it_was_taken(name):
    """By quadrature of ½ h ψ'² + V ψ² over the one angle that matters."""
    module, x = KINKED[name](0), angle_grid(1, 20_000)
    x = torch.cat([x, x[:1].expand_as(x)], dim=1)
    psi = module(x).detach().exp()
    slope = (psi.roll(1) - psi) * len(x) / (2 * math.pi)
    exact = float((5 * slope.square().sum() + psi.square() @ chain(2).potential_energy(x)) / psi.square().sum())
    state = VariationalState(chain(2), module, MetropolisSampler(2000, warmup=20))
    with pytest.warns(UnreliableEstimate, match="kinks.*gradient.*upper bound"):
        estimates = state.measure_energy(40_000), measure(state, num_samples=40_000).energy
    for found in estimates:
        assert abs(found.mean - exact) < 4 * found.error < 0.1
        assert "upper bound" in found.warning
    assert abs(state.ansatz.local_energy(chain(2), state.sample().x.flatten(0, 1)).mean() - exact) > 0.1


def test_dmc_and_evolve_refuse_it():
    state = VariationalState(chain(3), Formula(wrapped))
    for name, call in {"dmc": lambda: dmc(state), "evolve": lambda: evolve(state, chain(3, h=8))}.items():
        with pytest.raises(InputError, match=f"kinks.*{name} would give a wrong result.*tanh"):
            call()


def test_a_kink_that_appears_later_is_found_before_the_next_estimate():
    module = Formula(lambda x: (module.weight * cosines(x)).clamp(max=1).sum(-1), 0.5)
    state = VariationalState(chain(3), module)
    assert state.check_smoothness() is None
    module.weight.data.fill_(2)
    with pytest.raises(InputError, match="kinks"):
        dmc(state)


@pytest.mark.slow
def test_a_relu_network_trains_to_an_honest_energy():
    options = {"sampler": MetropolisSampler(400, warmup=20), "final_samples": 30_000, "progress": False}
    module = BondNetwork(3)
    module.net[1] = nn.ReLU()
    with pytest.warns(UnreliableEstimate, match="kinks"):
        found = train(chain(3), module, max_steps=150, **options).energy
    assert -4 * found.error < found.mean - CHAIN_ENERGY[3] < 0.1


def test_training_with_kinks_takes_differences_and_gentler_settings():
    module, x = Formula(lambda x: cosines(x).sum(-1), 0.37), configurations(50, 3)
    state = VariationalState(chain(3), module)
    exact, lr = state.local_energy(x), SRSettings().build(state)[0].defaults["lr"]
    state.kinked = True
    assert 1e-6 < (state.local_energy(x) - exact).abs().max() < 0.03
    assert SRSettings().build(state)[0].defaults["lr"] == pytest.approx(lr / 10)


def test_a_kink_that_was_found_once_is_not_forgotten():
    module = Formula(lambda x: (module.weight * cosines(x)).clamp(max=1).sum(-1), 2.0)
    state = VariationalState(chain(3), module)
    module.weight.data.fill_(0.5)  # the next search finds none
    with pytest.raises(InputError, match="kinks"):
        dmc(state)


@pytest.mark.filterwarnings("ignore::torchrotor.SlowDerivatives")
def test_a_dependence_that_is_hidden_from_autograd_is_refused_unless_it_cancels():
    def offset(x):
        return cosines(x).detach().mean(1, keepdim=True)

    VariationalState(chain(3), Formula(lambda x: (cosines(x) - offset(x)).softmax(1)[:, 0]))
    with pytest.raises(InputError, match=r"does not match its values.*detach"):
        VariationalState(chain(3), Formula(lambda x: (cosines(x) - 0.05 * offset(x)).sum(1)))


def test_a_step_of_training_takes_those_differences():
    seen = []

    class Watch(Callback):
        def on_train_batch_start(self, _, module, *__):
            self.before = copy.deepcopy(module.state)

        def on_train_batch_end(self, _, __, outputs, *___):
            seen.append((outputs["local_energy"], self.before.local_energy(outputs["x"])))

    options = {"sampler": MetropolisSampler(40, warmup=2), "final_samples": 40, "progress": False}
    with pytest.warns(UnreliableEstimate):
        assert train(chain(3), Formula(wrapped), max_steps=1, callbacks=[Watch()], **options).kinked
    torch.testing.assert_close(*seen[0])
