"""Trained energies against exact ones, with the default settings."""

import pytest
import torch

from tests.support import CHAIN_ENERGY, BondNetwork, chain, scipy_levels, slow
from torchrotor import (
    Graph,
    Jastrow,
    MetropolisSampler,
    Product,
    RotorHamiltonian,
    RotorRBM,
    VariationalState,
    lattice,
    train,
)


def assert_near_ground_state(found, exact, relative):
    """No lower than the variational principle allows, and within `relative` above, both up to 4σ."""
    assert found.warning is None
    assert found.error < relative * abs(exact)
    assert -4 * found.error < found.mean - exact < relative * abs(exact) + 4 * found.error


@pytest.fixture(params=["rbm", "deep"])
def energy_after(request):
    """The deep ansatz must do as well as the RBM with half the steps and half the samples."""

    def run(hamiltonian, steps):
        if request.param == "rbm":
            return train(hamiltonian, RotorRBM(hamiltonian.num_sites, seed=0), max_steps=steps).energy
        return train(hamiltonian, sampler=MetropolisSampler(500), max_steps=steps // 2, final_samples=30_000).energy

    return run


@pytest.mark.slow
@pytest.mark.parametrize("beta", [0.01, 0.1, 1.0, 10.0])
def test_defaults_serve_weak_to_strong_coupling(beta, energy_after):
    hamiltonian = chain(4, h=1, beta=beta)
    assert_near_ground_state(energy_after(hamiltonian, 400), scipy_levels(hamiltonian, 11)[0], 3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e3, 1e-24])
def test_defaults_do_not_depend_on_the_units(scale, energy_after):
    found = energy_after(chain(3, h=5 * scale, beta=scale), 200)
    assert_near_ground_state(found, scale * CHAIN_ENERGY[3], 1e-4)


@pytest.mark.parametrize(
    ("hamiltonian", "exact", "relative"),
    [
        (RotorHamiltonian(lattice.complete(3), h=1, beta=-1), -7.619749081314, 1e-4),
        slow(RotorHamiltonian(lattice.square(2, 2), h=5), 6.266447694592, 3e-4),
        slow(
            RotorHamiltonian(Graph(4, [(0, 1), (0, 2), (0, 3)]), h=[1, 2, 3, 4], beta=[1, -0.5, 0.25]),
            0.323448135515,
            1e-3,
        ),
        slow(RotorHamiltonian(Graph(5, [(0, 1), (3, 4)]), h=[5, 5, 1, 0, 10]), 2 * CHAIN_ENERGY[2], 1e-4),
    ],
    ids=["frustrated", "square", "mixed signs", "disconnected and pinned"],
)
def test_other_graphs(hamiltonian, exact, relative, energy_after):
    assert_near_ground_state(energy_after(hamiltonian, 300), exact, relative)


def test_jastrow_reaches_its_closed_form_optimum():
    state = train(chain(5), Jastrow(lattice.chain(5)), max_steps=300)
    torch.testing.assert_close(state.ansatz.weight.detach(), torch.full((4,), 0.373388).double(), rtol=0, atol=0.01)
    assert abs(state.energy.mean - 4 * 1.62717618) < 4 * state.energy.error


@pytest.mark.slow
def test_a_users_float32_module_trains_as_it_is():
    module = BondNetwork(3)
    before = module.net[0].weight.clone()
    assert_near_ground_state(train(chain(3), module, max_steps=150, final_samples=25_000).energy, CHAIN_ENERGY[3], 1e-3)
    assert module.net[0].weight.dtype == torch.float32
    assert not torch.equal(module.net[0].weight, before)


@pytest.mark.slow
@pytest.mark.parametrize("fused", [True, False])
def test_a_product_with_more_parameters_than_samples(fused):
    ansatz = Product(RotorRBM(3, 60, seed=0, fused=fused), Jastrow(lattice.chain(3), fused=fused))
    sampler = MetropolisSampler(200)
    state = train(chain(3), ansatz, sampler=sampler, max_steps=150, final_samples=20_000)
    assert_near_ground_state(state.energy, CHAIN_ENERGY[3], 3e-4)


def test_free_rotors_have_no_energy():
    energy = VariationalState(RotorHamiltonian(Graph(3)), Jastrow(Graph(3))).energy
    assert (energy.mean, energy.error) == (0, 0)


def test_the_energy_is_measured_anew_after_the_parameters_change():
    state = VariationalState(chain(3), Jastrow(lattice.chain(3), 0.37))
    first = state.energy
    assert state.energy is first
    state.ansatz.weight.data.zero_()
    assert abs(state.energy.mean - 4) < 4 * state.energy.error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sites", "model", "exact"), [(3, {"manifold": "S2"}, 3.735222401471), (2, {"potential": "geodesic"}, 2.09259008)]
)
def test_the_default_ansatz_on_the_sphere_and_with_another_potential(sites, model, exact):
    hamiltonian = RotorHamiltonian(lattice.chain(sites), 5, 1, **model)
    assert_near_ground_state(train(hamiltonian, sampler=MetropolisSampler(500), max_steps=120).energy, exact, 1e-4)


@pytest.mark.slow
def test_the_rbm_on_the_sphere():
    hamiltonian = RotorHamiltonian(lattice.chain(3), 5, 1, manifold="S2")
    state = train(hamiltonian, RotorRBM(3, manifold="S2", seed=0), max_steps=200)
    assert_near_ground_state(state.energy, 3.735222401471, 1e-4)
