import math

import pytest
import scipy.special
import torch

from tests.support import BondNetwork, angle_grid
from torchrotor import InputError, Jastrow, MetropolisSampler, Product, RotorRBM, SingleRotorRule, estimate, lattice
from torchrotor.problem import Sphere


def draw(ansatz, sites, dim=1, **settings):
    sampler = MetropolisSampler(**settings)
    chains = sampler.start(Sphere(dim), sites, seed=0)
    return sampler.sample(ansatz, chains, adapt=False), chains


def biased_rbm(fused):
    return RotorRBM(3, 6, init_weight_std=0.7, init_bias_range=0.6, seed=2, fused=fused)


@pytest.mark.parametrize(
    "ansatz",
    [biased_rbm(True), biased_rbm(False), Product(biased_rbm(True), BondNetwork(3))],
    ids=["kernel", "incremental", "forward"],
)
def test_moments_match_quadrature(ansatz):
    def moments(x):
        return torch.cat([x.flatten(-2), (x * x.roll(1, -2)).sum(-1), x.prod(-1)], dim=-1)

    grid = angle_grid(3, 28)
    exact = (2 * ansatz(grid).detach()).softmax(0) @ moments(grid)
    samples, _ = draw(ansatz, 3, num_samples=100_000, num_chains=1000, rule=SingleRotorRule())
    for values, expected in zip(moments(samples.x).unbind(-1), exact, strict=True):
        found = estimate(values)
        assert found.error < 5e-3
        assert abs(found.mean - expected) < 4 * found.error


@pytest.mark.parametrize("weight", [0.4, 50.0])
@pytest.mark.parametrize("dim", [1, 2])
def test_a_bond_follows_the_von_mises_fisher_distribution(dim, weight):
    samples, _ = draw(Jastrow(lattice.chain(2), weight), 2, dim, num_samples=40_000, num_chains=400)
    found = estimate(samples.x.prod(2).sum(-1))
    exact = scipy.special.ive((dim + 1) / 2, 2 * weight) / scipy.special.ive((dim - 1) / 2, 2 * weight)
    assert abs(found.mean - exact) < 4 * found.error


@pytest.mark.parametrize("target", [0.3, 0.5])
def test_each_rotors_step_adapts(target):
    ansatz = Jastrow(lattice.chain(4), [300.0, 5.0, 0.0])
    samples, chains = draw(ansatz, 4, num_samples=4000, rule=SingleRotorRule(target))
    assert samples.acceptance[:3].tolist() == pytest.approx([target] * 3, abs=0.03)
    assert 5 * chains.step_size[0] < chains.step_size[2]
    assert chains.step_size[3] == math.pi  # a free rotor accepts every move


class CountingRule(SingleRotorRule):
    """Marks each configuration with the number of sweeps that led to it."""

    def run(self, ansatz, x, step_size, keep, seed):
        sweeps = torch.tensor(keep).nonzero().view(-1, 1, 1, 1) + 1
        return x + sweeps, torch.full_like(step_size, 0.9)


@pytest.mark.parametrize("moves_per_call", [2**20, 28, 4])
def test_the_papers_protocol_and_persistent_chains(monkeypatch, moves_per_call):
    monkeypatch.setattr("torchrotor.sampling.sampler._MOVES_PER_CALL", moves_per_call)
    sampler = MetropolisSampler(3, num_chains=1, thinning=5, burn_in=10, warmup=7, step_size=3.5, rule=CountingRule())
    chains = sampler.start(Sphere(), 4)
    chains.x.zero_()
    first, second = (sampler.sample(RotorRBM(4), chains) for _ in range(2))
    assert first.x[:, 0, 0, 0].tolist() == [22, 27, 32]
    assert second.x[:, 0, 0, 0].tolist() == [47, 52, 57]
    assert second.acceptance.tolist() == pytest.approx([0.9] * 4)
    assert chains.step_size.tolist() == [3.5] * 4


def test_restored_chains_go_on_alike_and_other_seeds_do_not():
    sampler, ansatz = MetropolisSampler(40), biased_rbm(True)
    saved, restored, other = (sampler.start(Sphere(), 3, seed) for seed in range(3))
    sampler.sample(ansatz, saved)
    restored.load_state_dict(saved.state_dict())
    expected = sampler.sample(ansatz, saved).x
    assert torch.equal(sampler.sample(ansatz, restored).x, expected)
    assert not torch.equal(sampler.sample(ansatz, other).x, expected)


def test_samples_round_up_to_whole_draws():
    assert MetropolisSampler(1000).shape == (4, 250)
    assert MetropolisSampler(1000, num_chains=300).shape == (4, 300)


@pytest.mark.parametrize("settings", [{"num_samples": 1}, {"thinning": 0}, {"num_chains": 2.5}, {"step_size": -1.0}])
def test_bad_settings_are_named(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        MetropolisSampler(**settings)
