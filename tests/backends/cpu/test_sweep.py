"""The three implementations of a sweep, move by move against each other."""

import numpy as np
import pytest
import torch

from tests.support import configurations, on_threads, served
from torchrotor import Jastrow, Product, RotorRBM, SingleRotorRule, lattice
from torchrotor.problem import Sphere
from torchrotor.sampling.walkers import ForwardWalker, IncrementalWalker

CHAINS, SITES, SWEEPS = 75, 5, 10
STEP = torch.tensor([0.3, 1.0, 2.0, 3.5, 9.0], dtype=torch.float64)


def ansatz_with(std):
    rbm = RotorRBM(SITES, 19, init_weight_std=std, init_bias_range=0.5, seed=0)
    return Product(rbm, Jastrow(lattice.chain(SITES, periodic=True), [0.5, -0.3, 0.2, 0.8, -1.0]))


def kernel_moves(seed):
    """The turns in (-1, 1) and the thresholds that the kernel draws from this seed, each (sweeps, sites, chains)."""

    def split_mix(state, count):
        z = state + np.arange(1, count + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        return z ^ (z >> np.uint64(31))

    bits = split_mix(split_mix(np.uint64(seed), 1), SWEEPS * SITES * CHAINS).reshape(SWEEPS, SITES, CHAINS)
    turn, chance = (bits >> np.uint64(32)).astype(np.int32), (bits & np.uint64(2**31 - 1)).astype(np.int32)
    return torch.tensor((turn + 0.5) / 2**31), torch.tensor((chance + 0.5) / 2**31).log()


@torch.no_grad()
def walk(walker, x, turn, threshold):
    x, accepted = x.clone(), 0
    for angle, bar in zip(turn.mT * STEP, threshold, strict=True):
        accepted += walker.sweep(x, Sphere().move(x, angle.cos(), angle.sin()), bar).sum(1)
    return x, accepted / (SWEEPS * CHAINS)


@pytest.mark.parametrize("std", [0.3, 1.2, 6.0, 5e3], ids=["series", "mixed", "asymptotic", "float64"])
def test_kernel_and_incremental_updates_follow_the_full_forward_pass(std):
    ansatz, start, moves = ansatz_with(std), configurations(CHAINS, SITES), kernel_moves(seed=7)
    expected, expected_rate = walk(ForwardWalker(ansatz), start, *moves)
    assert 0.05 < expected_rate.mean() < 0.95

    incremental, _ = walk(IncrementalWalker(ansatz.boltzmann_form(), start), start, *moves)
    torch.testing.assert_close(incremental, expected, rtol=0, atol=1e-12)

    kept, rate = SingleRotorRule().run(served(ansatz), start, STEP, np.arange(SWEEPS) % 5 == 4, seed=7)
    assert kept.shape == (2, CHAINS, SITES, 2)
    torch.testing.assert_close(kept[-1], expected, rtol=0, atol=2e-5)
    torch.testing.assert_close(rate, expected_rate.double())
    torch.testing.assert_close(kept.norm(dim=-1), torch.ones_like(kept[..., 0]), rtol=0, atol=1e-15)


def test_kernel_does_not_depend_on_the_number_of_threads():
    def run():
        return SingleRotorRule().run(
            served(ansatz_with(1.0)), configurations(CHAINS, SITES), STEP, np.ones(3, bool), seed=1
        )[0]

    assert torch.equal(on_threads(1, run), on_threads(2, run))
