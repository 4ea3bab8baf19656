import math

import numpy as np
import pytest
import scipy.signal

from tests.support import chain
from torchrotor import (
    Estimate,
    InputError,
    Jastrow,
    MetropolisSampler,
    VariationalState,
    estimate,
    jastrow_chain_energy,
)


def ar1(tau, draws, chains, seed):
    """Stationary chains of mean 0 and variance 1 with the integrated autocorrelation time τ."""
    rho = (tau - 1) / (tau + 1)
    noise = np.random.default_rng(seed).standard_normal((draws, chains))
    noise[1:] *= math.sqrt(1 - rho**2)
    return scipy.signal.lfilter([1], [1, -rho], noise, axis=0)


def coverage(estimates, truth):
    return np.mean([abs(found.mean - truth) < 2 * found.error for found in estimates])


@pytest.mark.parametrize(
    ("tau", "draws", "chains"), [(10, 4, 250), (60, 100, 64), (10, 400, 8), (20, 5000, 1), (1, 500, 2)]
)
def test_two_sigma_covers_the_truth(tau, draws, chains):
    assert 0.90 <= coverage([estimate(ar1(tau, draws, chains, seed)) for seed in range(200)], 0) <= 0.99


@pytest.mark.slow
@pytest.mark.parametrize(("samples", "chains"), [(8000, 64), (16_000, 4)])
def test_two_sigma_covers_the_exact_energy_of_slow_metropolis_chains(samples, chains):
    hamiltonian = chain(4)
    ansatz = Jastrow(hamiltonian.graph, 0.9)
    sampler = MetropolisSampler(samples, chains, thinning=1, warmup=0, burn_in=300, step_size=0.7)
    estimates = []
    for seed in range(200):
        state = VariationalState(hamiltonian, ansatz, sampler, seed)
        estimates.append(estimate(state.local_energy(state.sample().x)))
    assert np.median([found.tau for found in estimates]) > 5  # so an error bar without τ would fail
    assert 0.90 <= coverage(estimates, float(jastrow_chain_energy(hamiltonian, 0.9))) <= 0.99


@pytest.mark.parametrize("tau", [1, 5, 60])
@pytest.mark.parametrize("chains", [1, 40])
def test_tau_of_ar1_chains(tau, chains):
    found = estimate(ar1(tau, 800_000 // chains, chains, seed=0))
    assert found.tau == pytest.approx(tau, rel=0.1)
    assert found.std == pytest.approx(1, rel=0.03)
    assert found.r_hat < 1.01
    assert found.warning is None


def test_short_chains_are_flagged():
    found = estimate(ar1(60, 30, 16, seed=0))
    assert found.tau > 10
    assert "too short" in found.warning


def test_split_r_hat_by_hand():
    # The halves (0, 2), (4, 6) have the variance 2 and means whose variance is 8: R̂² = (1/2·2 + 8)/2.
    assert estimate([0.0, 2.0, 4.0, 6.0]).r_hat == pytest.approx(math.sqrt(4.5))


def test_a_drift_that_all_chains_share_is_flagged():
    found = estimate(ar1(1, 400, 64, seed=0) + np.linspace(0, 2, 400)[:, None])
    assert found.r_hat > 1.1
    assert found.warning


def test_a_constant_has_no_error():
    found = estimate(np.full((200, 4), 1.5))
    assert (found.mean, found.error, found.r_hat, found.warning) == (1.5, 0, 1, None)


@pytest.mark.parametrize(
    ("mean", "error", "text"),
    [(9.666781, 0.000604, "9.66678 ± 0.00060"), (9666.78, 123.4, "9667 ± 123"), (2.0, 0.0, "2 ± 0")],
)
def test_printing(mean, error, text):
    assert str(Estimate(mean, error, 0.1, 1.0, 1.0, 100, 100)).startswith(text + " (")


@pytest.mark.parametrize("values", [[1.0], [1.0, math.nan], np.zeros((2, 2, 2))])
def test_bad_values(values):
    with pytest.raises(InputError):
        estimate(values)
