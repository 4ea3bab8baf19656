import math

import numpy as np
import pytest
import torch

from tests.support import ROOT, angle_grid, chain
from torchrotor import FourierState, InputError, Jastrow, VariationalState, fidelity, lattice, solve

HAMILTONIAN = chain(3, h=[1, 2, 4], beta=[1, -0.5])
GRID = angle_grid(3, 28)
ANGLES = torch.atan2(GRID[..., 1], GRID[..., 0])
CELL = (2 * math.pi / 28) ** 3


@pytest.fixture(scope="module")
def solution():
    return solve(HAMILTONIAN, num_states=2, tol=1e-12)


def test_the_ground_state_is_positive_and_normalised_and_has_its_correlations(solution):
    psi = solution.state(ANGLES)
    assert psi.real.min() > 0
    assert psi.imag.abs().max() < 1e-10
    density = psi.abs().square() * CELL
    assert float(density.sum()) == pytest.approx(1, abs=1e-12)
    torch.testing.assert_close(solution.correlations, torch.einsum("b,bid,bjd->ij", density, GRID, GRID))


@pytest.mark.parametrize(("charge", "level"), [(0, 0), (0, 1), (2, 0)])
def test_the_values_solve_the_schrodinger_equation(charge, level):
    found, step = solve(HAMILTONIAN, charge=charge, num_states=2, tol=1e-13), 1e-3
    theta, moves = ANGLES[::997], step * torch.eye(3, dtype=torch.float64)
    psi = found.state(theta, level)
    bend = found.state(theta[:, None] + moves, level) + found.state(theta[:, None] - moves, level) - 2 * psi[:, None]
    image = -(bend * HAMILTONIAN.h).sum(1) / (2 * step**2) + HAMILTONIAN.potential_energy(GRID[::997]) * psi
    torch.testing.assert_close(image, found.energies[level] * psi, rtol=0, atol=1e-5)
    torch.testing.assert_close(found.state(theta + 0.3, level), psi * np.exp(0.3j * charge))


@pytest.mark.parametrize("weights", [[0.1, 0.1], [0.8, -0.3]])
def test_fidelity_matches_quadrature(solution, weights):
    ansatz = Jastrow(lattice.chain(3), weights)
    psi = ansatz(GRID).detach().exp()
    exact = float((psi @ solution.state(ANGLES).real) ** 2 / (psi @ psi) * CELL)
    found = fidelity(VariationalState(HAMILTONIAN, ansatz), solution.state, num_samples=40_000)
    assert abs(found.mean - exact) < 4 * found.error < 0.1 * (1 - exact)


def test_a_saved_state_loads_equal(solution, tmp_path):
    solution.state.save(tmp_path)
    loaded = FourierState.load(tmp_path)
    assert torch.equal(loaded.frequencies, solution.state.frequencies)
    assert torch.equal(loaded.coefficients, solution.state.coefficients)


def test_a_state_of_format_1_opens():
    stored = FourierState.load(ROOT / "tests/data/solve_format_1")  # chain 3, written by two ranks of release 0.1.0
    torch.testing.assert_close(stored(ANGLES[::97]), solve(chain(3)).state(ANGLES[::97]))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:500]), "cut short"),
        (lambda path: path.write_bytes(b""), "cut short"),
        (lambda path: np.savez(path, format_version=3), "Upgrade"),
        (lambda path: path.unlink(), "does not exist"),
    ],
)
def test_a_bad_file_is_named(solution, tmp_path, damage, message):
    solution.state.save(tmp_path)
    damage(tmp_path / "part-0.npz")
    with pytest.raises(InputError, match=message):
        FourierState.load(tmp_path)
