import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

from tests.support import CHAIN_ENERGY, QUENCH, chain, kronecker_matrix
from torchrotor import Drive, EvolutionStopped, InputError, RotorHamiltonian, evolve_exact, lattice, solve


def test_the_published_quench():
    initial = RotorHamiltonian(lattice.square(2, 2), 5, 1)
    found = evolve_exact(initial, initial.with_weights(h=8))
    assert found.times == [step / 10 for step in range(11)]
    for name, values in QUENCH.items():
        np.testing.assert_allclose(found[name], values, rtol=0, atol=1e-6)
        assert max(found[f"{name}_error"]) <= 1e-6
    assert np.ptp(found["energy"]) < 1e-6


def by_scipy(initial, drive, times, max_freq):
    """The return probability and the energy, by a Runge-Kutta integration of dense matrices."""
    charge = kronecker_matrix(initial, max_freq)[1] == 0

    def dense(hamiltonian):
        return kronecker_matrix(hamiltonian, max_freq)[0][charge][:, charge].toarray()

    start = np.linalg.eigh(dense(initial))[1][:, 0] + 0j
    knots = [dense(drive(t)) for t in (0, 0.35)]

    def matrix(t):
        return knots[0] + min(t / 0.35, 1) * (knots[1] - knots[0])

    path = scipy.integrate.solve_ivp(
        lambda t, psi: -1j * matrix(t) @ psi, (0, times[-1]), start, "DOP853", times, rtol=1e-11, atol=1e-12
    ).y.T
    return abs(path @ start) ** 2, [(psi.conj() @ matrix(t) @ psi).real for t, psi in zip(times, path, strict=True)]


@pytest.mark.parametrize(
    ("initial", "drive", "max_freq"),
    [
        (chain(2), lambda _: chain(2, h=0.1, beta=3), 40),
        (
            chain(3, beta=[1, 0]),
            Drive.through([0, 0.35], [chain(3, beta=[1, 0]), chain(3, h=[2, 3, 4], beta=[-1, 2])]),
            9,
        ),
    ],
    ids=["far beyond the first basis", "ramp that switches on a bond"],
)
def test_against_scipy_within_the_stated_error(initial, drive, max_freq):
    found = evolve_exact(initial, drive if isinstance(drive, Drive) else drive(0), t_end=1.5, num_points=4)
    for name, expected in zip(
        ("return_probability", "energy"), by_scipy(initial, drive, found.times, max_freq), strict=True
    ):
        np.testing.assert_allclose(found[name], expected, rtol=0, atol=found[f"{name}_error"][0])
    assert found.details["truncation_error"] <= 1e-6


def test_imaginary_time_leads_to_the_ground_state():
    found = evolve_exact(chain(3, h=1), chain(3), t_end=4, num_points=1, imaginary_time=True)
    assert found["energy"] == pytest.approx([CHAIN_ENERGY[3]], abs=1e-5)
    assert found["bond_cosine"] == pytest.approx([solve(chain(3)).bond_cosines[0]], abs=1e-5)


def test_a_limit_keeps_the_last_round_and_bad_input_is_named():
    with pytest.raises(EvolutionStopped, match="does not fit") as stopped:
        evolve_exact(chain(5), chain(5, h=0.5), max_memory_gb=1e-3)
    assert len(stopped.value.trajectory.times) == 11
    with pytest.raises(InputError, match="Only weights"):
        evolve_exact(chain(3), chain(4))
    with pytest.raises(InputError, match="S2"):
        evolve_exact(*[RotorHamiltonian(lattice.chain(2), manifold="S2")] * 2)
