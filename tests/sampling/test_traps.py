"""Stiff rotors on graphs with cycles: no chain may stay in a winding or a vortex, and both chiralities must appear."""

import math

import numpy as np
import pytest
import torch
from torch import nn

from tests.support import angle_grid, chain, on_circle, slow
from torchrotor import (
    Jastrow,
    MetropolisSampler,
    RotorHamiltonian,
    RotorNet,
    VariationalState,
    estimate,
    lattice,
    train,
)
from torchrotor.drivers.observables import vortex_density
from torchrotor.problem import classical

RING = RotorHamiltonian(lattice.chain(16, periodic=True), h=1.0, beta=50.0, potential="geodesic")
RING_ENERGY = math.sqrt(2 * 50) * np.sin(np.pi * np.arange(16) / 16).sum()  # that of coupled oscillators


def windings(x):
    turns = torch.atan2(x[..., 1], x[..., 0]) / (2 * math.pi)
    return (turns - turns.roll(1, -1)).round().sum(-1)


def chirality(x):
    return (x[..., 0, 0] * x[..., 1, 1] - x[..., 0, 1] * x[..., 1, 0]).sign()


def test_only_stiff_cycles_can_trap():
    loose = chain(16, h=1, beta=50), RING.with_weights(beta=0.2), RING.with_weights(beta=[0] + [50] * 15)
    assert [classical.can_trap(each) for each in (RING, *loose)] == [True, False, False, False]


@pytest.mark.parametrize(
    ("graph", "beta", "manifold", "cosine"),
    [
        (lattice.square(6, 6, periodic=True), -5, "S1", -1),
        (lattice.triangular(6, 6, periodic=True), -5, "S1", -0.5),
        (lattice.triangular(4, 5), -5, "S2", None),
        (lattice.chain(15, periodic=True), -5, "S1", -math.cos(math.pi / 15)),
    ],
    ids=["bipartite", "triangular", "open", "odd ring"],
)
def test_the_classical_minima(graph, beta, manifold, cosine):
    hamiltonian = RotorHamiltonian(graph, 1, beta, manifold=manifold)
    x = classical.minima(hamiltonian, torch.Generator().manual_seed(0))
    mean = float((1 - hamiltonian.potential_energy(x) / (2 * beta * graph.num_edges)).min())
    assert mean < -0.5 if cosine is None else mean == pytest.approx(cosine, abs=1e-4)


def test_new_chains_hold_no_winding_and_no_vortex():
    assert not windings(VariationalState(RING, RotorNet(RING, seed=0), MetropolisSampler(400)).sample().x).any()
    square = RotorHamiltonian(lattice.square(8, 8, periodic=True), 1, 50)
    x = VariationalState(square, Jastrow(square.graph, 4.0), MetropolisSampler(400)).sample().x.flatten(0, 1)
    assert not vortex_density(torch.as_tensor(square.graph.geometry.faces), x).any()
    assert not windings(x.view(-1, 8, 8, 2)).any()


def test_the_chiralities_get_the_weights_that_psi_gives_them():
    class Biased(nn.Module):
        def forward(self, x):
            return 0.3 * (x[:, 0, 0] * x[:, 1, 1] - x[:, 0, 1] * x[:, 1, 0]) - 12 * (x * x.roll(1, 1)).sum((1, 2))

    triangle, grid = RotorHamiltonian(lattice.complete(3), 1, -300), angle_grid(3, 48)
    exact = float((2 * Biased()(grid)).softmax(0) @ chirality(grid))
    state = VariationalState(triangle, Biased(), MetropolisSampler(1000, warmup=20))
    found = estimate(torch.cat([chirality(samples.x) for samples in state.fresh_samples(40_000)][10:]))
    assert abs(found.mean - exact) < 4 * found.error < exact / 4


@pytest.mark.parametrize("wound", [slow(0), 40])
def test_training_on_a_stiff_ring_frees_wound_chains_and_finds_its_energy(wound):
    state = VariationalState(RING, RotorNet(RING, layers=2, seed=0), MetropolisSampler(400, warmup=20))
    state.chains.x[:wound] = on_circle(torch.arange(16.0, dtype=torch.float64) * (2 * math.pi / 16))
    state.sample()
    assert windings(state.chains.x).abs().sum() == wound
    trained = train(RING, state, max_steps=100, final_samples=10_000, progress=False)
    assert not windings(trained.chains.x).any()
    assert -4 * trained.energy.error < trained.energy.mean - RING_ENERGY < 1e-3 * RING_ENERGY


def test_the_warning_about_stuck_chains_does_not_ask_for_more_samples():
    values = np.random.default_rng(0).normal(size=(100, 50)) + 30 * (np.arange(50) < 20)
    assert "more samples will not help. Start new chains" in estimate(values).warning
    drifting = np.random.default_rng(0).normal(size=(100, 50)).cumsum(0) + 30 * (np.arange(50) < 20)
    assert "Draw more samples" in estimate(drifting).warning


@pytest.mark.slow
@pytest.mark.parametrize(
    ("graph", "beta", "cosine", "kind"),
    [
        (lattice.square(5, 5, periodic=True), 50, 1, "deep"),
        (lattice.triangular(3, 6, periodic=True), -100, -0.5, "deep"),
        (lattice.chain(12, periodic=True), 50, 1, "jastrow"),
    ],
    ids=["vortices", "chiralities", "a state that starts uniform"],
)
def test_stiff_lattices_reach_the_energy_of_their_spin_waves(graph, beta, cosine, kind):
    """The anharmonic terms shift it by about h/10 a site, which is far less than a defect costs."""
    hamiltonian = RotorHamiltonian(graph, 1, beta)
    ansatz = RotorNet(hamiltonian, layers=2, seed=0) if kind == "deep" else Jastrow(lattice.complete(graph.num_sites))
    state = train(
        hamiltonian, ansatz, sampler=MetropolisSampler(400), max_steps=200, final_samples=20_000, progress=False
    )
    bonds = graph.adjacency().toarray()
    frequencies = np.sqrt(2 * beta * cosine * np.linalg.eigvalsh(np.diag(bonds.sum(1)) - bonds).clip(0))
    harmonic = 2 * beta * (1 - cosine) * graph.num_edges + frequencies.sum() / 2
    assert abs(state.energy.mean - harmonic) < 0.2 * graph.num_sites
    assert state.energy.r_hat < 1.05
    if cosine < 0:
        assert abs(chirality(state.chains.x).mean()) < 0.4
