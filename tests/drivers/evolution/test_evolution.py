"""Time-dependent VMC against the exact evolution."""

import signal

import numpy as np
import pytest
import torch

from tests.support import CHAIN_ENERGY, QUENCH, chain
from torchrotor import (
    ComputationError,
    Drive,
    EvolutionStopped,
    Jastrow,
    MetropolisSampler,
    RotorHamiltonian,
    RotorNet,
    RotorRBM,
    SRSettings,
    VariationalState,
    evolve,
    evolve_exact,
    lattice,
    train,
)
from torchrotor.optim.projection import Tangents

QUICK = {"num_samples": 512, "measure_samples": 25_600, "progress": False}


def trained(hamiltonian, ansatz):
    options = {"sampler": MetropolisSampler(400, warmup=20), "final_samples": 12_000, "progress": False}
    return train(hamiltonian, ansatz, optimizer=SRSettings(decay_steps=20), max_steps=200, **options)


def assert_follows(found, expected, name, tolerance):
    assert (
        abs(np.subtract(found[name], expected[: len(found.times)])) <= tolerance + 3 * np.array(found[f"{name}_error"])
    ).all()
    assert max(found[f"{name}_error"]) < tolerance


@pytest.mark.slow
def test_the_deep_ansatz_follows_the_published_quench():
    square = RotorHamiltonian(lattice.square(2, 2), 5, 1)
    state = trained(square, RotorNet(square, layers=2, seed=0))
    before = state.ansatz.entry.clone()
    found = evolve(state, square.with_weights(h=8), t_end=0.4, num_points=3, **QUICK | {"num_samples": 1024})
    for name, values in QUENCH.items():
        assert_follows(found, values[::2], name, 0.01)
    assert_follows(found, [found["energy"][0]] * 3, "energy", 0.005 * found["energy"][0])
    assert 0 == found["projection_error"][0] < found["projection_error"][1] < found["projection_error"][2]
    assert torch.equal(state.ansatz.entry, before)


def test_a_holomorphic_rbm_follows_a_ramp():
    drive = Drive.through([0, 0.15], [chain(2), chain(2, h=8, beta=0.5)])
    found = evolve(trained(chain(2), RotorRBM(2, 4, bias=False, seed=0)), drive, 0.3, 2, **QUICK)
    exact = evolve_exact(chain(2), drive, 0.3, 2)
    assert found.state.ansatz.weight.imag.abs().max() > 0.01
    for name, tolerance in (("bond_cosine", 0.01), ("return_probability", 0.01), ("energy", 0.02)):
        assert_follows(found, exact[name], name, tolerance)


def jastrow(weight=0.373):
    return VariationalState(chain(3), Jastrow(lattice.chain(3), weight))


def test_imaginary_time_finds_the_best_state_of_the_ansatz():
    found = evolve(
        jastrow(0.0), chain(3), 1.5, 1, imaginary_time=True, max_projection_error=2, **QUICK | {"num_samples": 4000}
    )
    assert found.state.ansatz.weight.tolist() == pytest.approx([0.373388] * 2, abs=0.005)
    assert_follows(found, [2 * 1.62717618], "energy", 0.005)
    assert found["energy"][0] > CHAIN_ENERGY[3]


def test_the_projection_error_bounds_the_loss_and_stops_the_run():
    with pytest.raises(EvolutionStopped, match="max_projection_error") as stopped:
        evolve(jastrow(), chain(3, h=12), 1.0, 11, max_projection_error=0.12, **QUICK)
    found = stopped.value.trajectory
    assert 2 <= len(found.times) < 11
    assert 0.03 < found["projection_error"][-1] <= 0.12
    exact = evolve_exact(chain(3), chain(3, h=12))["bond_cosine"][: len(found.times)]
    assert (abs(np.subtract(found["bond_cosine"], exact)) < 2 * np.array(found["projection_error"]) + 0.03).all()


def test_a_collapsing_step_stops_the_run():
    with pytest.raises(EvolutionStopped, match="step size collapsed") as stopped:
        evolve(jastrow(), chain(3, h=8), step_tol=1e-30, **QUICK)
    assert stopped.value.trajectory.times == [0]


def test_a_resumed_evolution_equals_an_unbroken_one(tmp_path):
    def run(**options):
        return evolve(jastrow(), chain(3, h=8), 0.1, 3, observables={"first": lambda x: x[:, 0]}, **QUICK, **options)

    whole, seen = run(), []
    with pytest.raises(ComputationError, match=r"t = 0\.05\. It was sent SIGTERM"):
        run(out=tmp_path, on_point=lambda point: point["time"] and signal.raise_signal(signal.SIGTERM))
    assert run(out=tmp_path, resume=True, on_point=seen.append).points == whole.points == seen


@pytest.mark.parametrize("shape", [(40, 7), (7, 40)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_pseudo_inverse_has_its_stated_filter(shape, dtype):
    generator = torch.Generator().manual_seed(0)
    jacobian, target = (torch.randn(size, generator=generator, dtype=dtype) for size in (shape, (shape[0], 2)))
    tangents = Tangents(jacobian, torch.rand(shape[0], generator=generator, dtype=torch.float64).softmax(0))
    left, sigma, right = torch.linalg.svd(tangents.matrix, full_matrices=False)
    gain = sigma * (sigma**2 + 2 * 0.5) / (sigma**2 + 0.5) ** 2  # (1 - (λ/(σ² + λ))²) / σ
    torch.testing.assert_close(
        tangents.fit(tangents.embed(target), 0.5), right.mH * gain @ left.mH @ tangents.embed(target)
    )
