"""Diffusion Monte Carlo against exact energies, and its statistics against records whose answer is known."""

import signal

import numpy as np
import pytest
import torch

from tests.support import CHAIN_ENERGY, chain, configurations, slow
from torchrotor import (
    ComputationError,
    Graph,
    InputError,
    Jastrow,
    RotorHamiltonian,
    UnreliableEstimate,
    VariationalState,
    dmc,
    lattice,
    measure,
    solve,
)
from torchrotor.drivers.diffusion.extrapolation import extrapolate
from torchrotor.drivers.diffusion.walk import Walk
from torchrotor.sampling.diffusion import move_walkers

STAR = RotorHamiltonian(Graph(4, [(0, 1), (0, 2), (0, 3)]), h=[1, 2, 3, 4], beta=[1, -0.5, 0.25])
CASES = {
    "chain": (chain(4), 0.373, CHAIN_ENERGY[4], 3e-3),
    "frustrated": (RotorHamiltonian(lattice.complete(3), 1, -1), -0.9, -7.619749081314, 2e-2),
    "uneven": (STAR, [0.7, -0.4, 0.2], 0.323448135515, 1e-2),
    "sphere": (RotorHamiltonian(lattice.chain(2), 5, 1, manifold="S2"), 0.1, 1.867942831861, 3e-3),
}


def guide(name="chain"):
    hamiltonian, weight = CASES[name][:2]
    return VariationalState(hamiltonian, Jastrow(hamiltonian.graph, weight))


@pytest.mark.parametrize("name", [slow("chain"), "frustrated", slow("uneven"), slow("sphere")])
def test_a_mere_jastrow_guide_gives_the_exact_energy(name):
    exact, largest_error = CASES[name][2:]
    found = dmc(guide(name), max_blocks={"chain": 700, "frustrated": 200}.get(name, 500), progress=False)
    assert abs(found.energy - exact) < 3 * found.error < 3 * largest_error
    assert guide(name).energy.mean - exact > 6 * found.error
    assert found.warning is None


@pytest.mark.parametrize(
    ("model", "weight", "blocks"),
    [(CASES["frustrated"][0], -0.6, 900), slow(RotorHamiltonian(lattice.square(3, 3), 5.0), 0.42, 2000)],
    ids=["frustrated", "3x3"],
)
def test_a_mere_jastrow_guide_gives_the_exact_observables(model, weight, blocks):
    def first_to_last(x):
        return (x[:, 0] * x[:, -1]).sum(-1)

    state, exact = VariationalState(model, Jastrow(model.graph, weight)), solve(model, tol=1e-4)
    found, correlations = dmc(state, max_blocks=blocks, observables=[first_to_last], progress=False), exact.correlations
    wanted = {"bond_cosine": np.mean(exact.bond_cosines), "squared_magnetisation": correlations.mean()}
    wanted |= {"first_to_last": correlations[0, -1], "correlations": correlations}
    for name, value in wanted.items():
        assert (abs(found[name].mean - np.asarray(value)) <= 3.5 * found[name].error + 1e-12).all(), name
        assert np.max(found[name].error) < 0.015
    of_guide = measure(state, num_samples=30_000)["bond_cosine"].mean
    assert abs(of_guide - wanted["bond_cosine"]) > 15 * found["bond_cosine"].error
    assert found.observables.warning is None


@pytest.mark.slow
def test_the_binder_cumulant_of_a_pair_is_that_of_its_mathieu_function():
    """With c the cosine of the angle between the two, m² = (1 + c)/2."""
    hop = np.eye(21, k=1) + np.eye(21, k=-1)
    psi = np.linalg.eigh(np.diag(5.0 * np.arange(-10, 11) ** 2) - hop)[1][:, 0]
    squared = (psi + hop @ psi / 2) / 2
    found = dmc(VariationalState(chain(2), Jastrow(lattice.chain(2), 0.1)), max_blocks=1500, progress=False)
    mean, error = found["binder_cumulant"]
    assert abs(mean - (2 - squared @ squared / (psi @ squared) ** 2)) < 3 * error < 0.015


def test_a_large_constant_in_the_energy_changes_nothing_else():
    """A large lattice has such an energy, and its weights must neither overflow nor follow the mobility's noise."""
    walks = []
    for constant in (0, 1e5):
        model = RotorHamiltonian(lattice.chain(2), 5.0, potential=lambda r, constant=constant: constant - 2 * r.cos())
        guide = VariationalState(model, Jastrow(model.graph, 0.3))
        walks.append(dmc(guide, num_walkers=256, max_blocks=400, time_step=0.02, progress=False))
    assert walks[1].energy - 1e5 == pytest.approx(walks[0].energy, abs=1e-7)
    assert walks[1].observables["bond_cosine"] == pytest.approx(walks[0].observables["bond_cosine"], abs=1e-7)


def test_observables_of_a_short_walk_warn_or_are_missing_and_resume(tmp_path):
    options = {"num_walkers": 64, "projection_time": 0.3, "progress": False, "observables": {"x": lambda x: x[:, 0]}}
    with pytest.raises(KeyError, match="too short"):
        short(**options)["bond_cosine"]
    short(max_blocks=45, out=tmp_path, **options)
    whole, parts = short(max_blocks=55, **options), short(max_blocks=55, out=tmp_path, resume=True, **options)
    assert whole.observables.as_result() == parts.observables.as_result()
    with pytest.warns(UnreliableEstimate, match="too short for the error bars"):
        assert whole["x"].mean.shape == (2,)
    with pytest.raises(InputError, match="observables was"):
        dmc(guide(), num_walkers=64, out=tmp_path, resume=True, projection_time=0.3)


@pytest.mark.slow
def test_the_bias_of_a_small_population_is_found_and_removed(monkeypatch):
    """Many populations of four walkers, with a uniform guide."""
    monkeypatch.setattr("torchrotor.drivers.diffusion.walk.POPULATIONS", 256)
    found = dmc(VariationalState(chain(2), Jastrow(lattice.chain(2), 0.0)), max_blocks=250, progress=False)
    assert found.population_bias > 5 * found.error
    assert abs(found.energy - CHAIN_ENERGY[2]) < 3 * found.error


STEPS = np.array([0.01, 0.02, 0.04])


def record_with(bias, seed):
    """Energies 1 + bias, with noise of autocorrelation time 9, and equal weights."""
    noise = np.random.default_rng(seed).normal(size=(1000, 3, 4))
    for block in range(1, len(noise)):
        noise[block] += 0.8 * noise[block - 1]
    return np.stack([1 + bias[:, None] + 0.01 * noise, 0 * noise], axis=1)


@pytest.mark.parametrize("bias", [0 * STEPS, STEPS, 30 * STEPS**2], ids=["none", "linear", "quadratic"])
def test_the_error_bar_covers_the_truth_whatever_the_bias(bias):
    results = [extrapolate(record_with(bias, seed), STEPS) for seed in range(100)]
    assert np.mean([abs(found.energy - 1) < 2 * found.error for found in results]) >= 0.93
    scatter = np.std([found.energy for found in results])
    assert np.mean([found.statistical_error for found in results]) == pytest.approx(scatter, rel=0.25)


def test_a_bent_or_short_record_is_not_trusted():
    assert "time_step" in extrapolate(record_with(np.array([0, 0.02, 0]), 0), STEPS).warning
    assert "too short" in extrapolate(record_with(STEPS, 0)[:50], STEPS).warning


def short(state=None, **options):
    with pytest.warns(UnreliableEstimate, match="too short"):
        return dmc(state or guide(), **({"num_walkers": 64, "max_blocks": 20, "progress": False} | options))


@pytest.mark.parametrize(("number", "error"), [(signal.SIGTERM, ComputationError), (signal.SIGINT, KeyboardInterrupt)])
def test_a_signal_saves_and_the_resumed_walk_equals_an_unbroken_one(number, error, tmp_path, monkeypatch):
    whole, block, calls = short(), Walk.block, iter(range(99))
    monkeypatch.setattr(Walk, "block", lambda walk: (next(calls) == 6 and signal.raise_signal(number), block(walk))[1])
    with pytest.raises(error, match="after block 7"):
        dmc(guide(), num_walkers=64, max_blocks=20, out=tmp_path, progress=False)
    assert short(out=tmp_path, resume=True).estimates == whole.estimates
    with pytest.raises(InputError, match="num_walkers was 64"):
        dmc(guide(), num_walkers=32, out=tmp_path, resume=True)
    with pytest.raises(InputError, match="holds a run"):
        dmc(guide(), out=tmp_path)


def test_the_seed_fixes_the_walk_and_the_guide_is_left_alone():
    state = guide()
    before = state.chains.x.clone()
    assert short(state).energy == short(state).energy != short(state, seed=1).energy
    assert torch.equal(state.chains.x, before)


def test_a_target_error_ends_the_walk():
    found = dmc(guide(), target_error=0.01, progress=False)
    assert found.error <= 0.01
    assert found.num_blocks < 400


@pytest.mark.parametrize("manifold", ["S1", slow("S2")])
def test_the_kernels_walk_as_torch_does(manifold):
    hamiltonian = RotorHamiltonian(lattice.chain(3), h=[5.0, 0.0, 2.0], manifold=manifold)
    x = configurations(120, 3, hamiltonian.manifold.dim).unflatten(0, (3, 4, 10))
    states = (
        VariationalState(hamiltonian, Jastrow(hamiltonian.graph, 0.4), backend=name) for name in ("numba", "torch")
    )
    walks = [Walk(state, 0.05, x.clone()) for state in states]
    assert [move_walkers in walk.guide.kernels for walk in walks] == [True, False]
    for _ in range(3):
        torch.testing.assert_close(*(walk.block() for walk in walks), rtol=1e-10, atol=1e-12)
    torch.testing.assert_close(*(walk.state_dict() for walk in walks), rtol=1e-10, atol=1e-12)
