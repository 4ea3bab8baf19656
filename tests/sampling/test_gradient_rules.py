"""MALA and Hamiltonian Monte Carlo against distributions that are known."""

import pytest
import scipy.special
import torch

from tests.ansatz.test_network import shaken
from tests.sampling.test_sampler import draw
from tests.support import BondNetwork, angle_grid, chain, configurations, on_threads, served
from torchrotor import (
    HamiltonianRule,
    InputError,
    Jastrow,
    LangevinRule,
    MetropolisSampler,
    RotorHamiltonian,
    RotorNet,
    RotorRBM,
    SingleRotorRule,
    VariationalState,
    estimate,
    lattice,
)

RULES = pytest.mark.parametrize("rule", [LangevinRule(), HamiltonianRule()], ids=["mala", "hmc"])


@pytest.mark.slow
@RULES
@pytest.mark.parametrize(("dim", "weight"), [(1, 0.4), (1, 500.0), (2, 0.4), (3, 50.0)])
def test_a_bond_follows_the_von_mises_fisher_distribution(rule, dim, weight):
    samples, _ = draw(
        Jastrow(lattice.chain(2), weight), 2, dim, num_samples=60_000, num_chains=1000, rule=rule, warmup=60
    )
    found = estimate(samples.x.prod(2).sum(-1))
    exact = scipy.special.ive((dim + 1) / 2, 2 * weight) / scipy.special.ive((dim - 1) / 2, 2 * weight)
    assert abs(found.mean - exact) < 4 * found.error < 0.05 * (1 - exact)


@RULES
def test_the_kernel_matches_quadrature(rule):
    def moments(x):
        cosines = (x * x.roll(1, -2)).sum(-1)
        return torch.cat([cosines, cosines.square(), x[..., 0, :]], dim=-1)

    net, grid = shaken(RotorHamiltonian(lattice.complete(3), [1, 2, 3], [1, -0.5, 2])), angle_grid(3, 32)
    exact = (2 * net(grid).detach()).softmax(0) @ moments(grid)
    samples, _ = draw(net, 3, num_samples=200_000, num_chains=1000, rule=rule)
    for values, expected in zip(moments(samples.x).unbind(-1), exact, strict=True):
        found = estimate(values)
        assert abs(found.mean - expected) < 4 * found.error < 0.03


@pytest.mark.slow
def test_the_kernel_on_the_sphere_follows_the_von_mises_fisher_distribution():
    net = RotorNet(chain(2), seed=0)
    net.readout.data.zero_()
    net.pair_weight.data += 1
    kappa = 2 * float(net.couplings()[0, 1].detach())
    samples, _ = draw(net, 2, 2, num_samples=200_000, num_chains=1000)
    found = estimate(samples.x.prod(2).sum(-1))
    assert abs(found.mean - scipy.special.ive(1.5, kappa) / scipy.special.ive(0.5, kappa)) < 4 * found.error < 0.01
    torch.testing.assert_close(samples.x.norm(dim=-1), torch.ones_like(samples.x[..., 0]), rtol=0, atol=1e-11)


@RULES
def test_step_sizes_adapt_to_the_target_and_to_each_rotors_well(rule):
    samples, chains = draw(Jastrow(lattice.chain(4), [3000.0, 30.0, 30.0]), 4, num_samples=4000, rule=rule, warmup=200)
    assert float(samples.acceptance.mean()) == pytest.approx(rule.target_acceptance, abs=0.05)
    assert float(chains.step_size[3] / chains.step_size[0]) == pytest.approx(10, rel=0.2)


def test_the_kernel_does_not_depend_on_the_number_of_threads():
    def run():
        step = torch.full((5,), 0.4, dtype=torch.float64)
        return HamiltonianRule().run(
            served(shaken(chain(5))), configurations(75, 5), step, torch.ones(3).bool().numpy(), 1
        )[0]

    assert torch.equal(on_threads(1, run), on_threads(2, run))


def test_the_default_rule_suits_the_ansatz():
    def rule(ansatz, **settings):
        return type(VariationalState(chain(3), ansatz, MetropolisSampler(**settings)).sampler.rule)

    assert [rule(RotorRBM(3)), rule(RotorNet(chain(3))), rule(BondNetwork(3))] == [
        SingleRotorRule,
        *[HamiltonianRule] * 2,
    ]
    assert rule(RotorRBM(3), rule=LangevinRule()) is LangevinRule
    with pytest.raises(InputError, match="target_acceptance"):
        LangevinRule(1.0)
