"""The hypercube, the paper's inverse iteration, finite differences and DMRG."""

import math
import sys

import numpy as np
import pytest
import torch

from tests.support import CHAIN_ENERGY, chain, scipy_levels
from torchrotor import Graph, InputError, NotConverged, RotorHamiltonian, lattice, solve

UNEVEN = RotorHamiltonian(lattice.complete(3), h=[1, 2, 4], beta=[1, -0.5, 0.25])


@pytest.mark.parametrize("max_freq", [1, 3])
@pytest.mark.parametrize("method", ["auto", "inverse_power"])
@pytest.mark.parametrize("hamiltonian", [UNEVEN, chain(3, 0.2, 2)], ids=["uneven", "strong"])
def test_the_hypercube_has_its_own_energy_and_knows_its_error(hamiltonian, method, max_freq):
    solution = solve(hamiltonian, method=method, max_freq=max_freq)
    assert solution.energy == pytest.approx(scipy_levels(hamiltonian, max_freq)[0], abs=1e-11)
    error = solution.energy - scipy_levels(hamiltonian, 15)[0]
    assert error <= solution.truncation_error < 1.3 * error


def test_levels_of_a_sector_of_the_hypercube():
    hamiltonian = RotorHamiltonian(lattice.square(2, 2), 1)
    solution = solve(hamiltonian, max_freq=4, charge=1, num_states=6)
    np.testing.assert_allclose(solution.energies, scipy_levels(hamiltonian, 4, 1, 6), rtol=0, atol=1e-11)
    assert solution.basis_size == 480


def test_inverse_iteration_has_the_papers_counts():
    cold, warm = (solve(chain(4), method="inverse_power", max_freq=5, warm_start=flag) for flag in (False, True))
    assert cold.energy == pytest.approx(CHAIN_ENERGY[4], abs=1e-11)
    assert warm.energy == pytest.approx(CHAIN_ENERGY[4], abs=1e-11)
    assert (cold.basis_size, cold.details["lower_bound"]) == (11**4, -12)
    # The error falls by ((E₀ - μ)/(E₁ - μ))² an iteration, where E₁ is the lowest level of charge ±1.
    expected = math.log(1e-15) / (2 * math.log((CHAIN_ENERGY[4] + 12) / (6.125624792265 + 12)))
    assert cold.details["outer_iterations"] == len(cold.details["cg_iterations"]) == pytest.approx(expected, rel=0.3)
    assert max(cold.details["cg_iterations"]) < 25
    assert sum(warm.details["cg_iterations"]) < sum(cold.details["cg_iterations"]) / 2


@pytest.mark.parametrize("key", ["max_iterations", "max_cg_iterations"])
def test_inverse_iteration_reports_its_limits(key):
    with pytest.raises(NotConverged, match=f"solver.{key} = 3"):
        solve(chain(3), method="inverse_power", max_freq=4, **{key: 3})


@pytest.mark.parametrize("order", [2, 4])
def test_finite_differences_converge_at_their_order(order):
    exact = solve(UNEVEN, tol=1e-12)
    coarse, fine = (solve(UNEVEN, method="finite_difference", order=order, grid_points=points) for points in (20, 40))
    assert math.log2((coarse.energy - exact.energy) / (fine.energy - exact.energy)) == pytest.approx(order, abs=0.1)
    assert abs(fine.energy - exact.energy) <= fine.truncation_error < 1.3 * abs(fine.energy - exact.energy)
    torch.testing.assert_close(fine.correlations, exact.correlations, rtol=0, atol=10 * 40.0**-order * order)


@pytest.mark.parametrize(
    ("hamiltonian", "charge", "tol"),
    [
        (chain(5), 0, 1e-8),
        (RotorHamiltonian(Graph(4, [(0, 2), (2, 1), (1, 3), (0, 3)]), [3, 4, 5, 6], [1, 0.5, -1, 1]), 1, 1e-5),
    ],
    ids=["chain", "ring with a charge"],
)
def test_dmrg_agrees_with_the_fourier_solver(hamiltonian, charge, tol):
    found, exact = (
        solve(hamiltonian, method="dmrg", charge=charge, tol=tol),
        solve(hamiltonian, charge=charge, tol=1e-12),
    )
    assert -1e-11 < found.energy - exact.energy <= found.truncation_error <= tol
    torch.testing.assert_close(found.correlations, exact.correlations, rtol=0, atol=100 * tol)


@pytest.mark.slow
def test_dmrg_reports_its_limit():
    with pytest.raises(NotConverged, match="max_bond_dimension"):
        solve(chain(4), method="dmrg", max_bond_dimension=4)


def test_dmrg_without_tenpy_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "torchrotor.exact.methods.tenpy_adapter", None)
    with pytest.raises(InputError, match=r"\[dmrg\]"):
        solve(chain(4), method="dmrg")
