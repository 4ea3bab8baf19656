"""The default method against published values, closed forms and SciPy."""

import numpy as np
import pytest
import scipy.special
import torch

from tests.support import CHAIN_ENERGY, chain, scipy_levels
from torchrotor import Graph, InputError, NotConverged, RotorHamiltonian, lattice, solve
from torchrotor.exact.control import monitor

STAR = RotorHamiltonian(Graph(4, [(0, 1), (0, 2), (0, 3)]), h=[1, 2, 3, 4], beta=[1, -0.5, 0.25])
REFERENCES = {
    **{f"chain {n}": (chain(n), energy, 1e-11) for n, energy in CHAIN_ENERGY.items()},
    "ring 6": (RotorHamiltonian(lattice.chain(6, periodic=True), 5), 9.577701269776, 1e-11),
    "square 2x2": (RotorHamiltonian(lattice.square(2, 2), 5), 6.266447694592, 1e-11),
    "complete 4": (RotorHamiltonian(lattice.complete(4), 5), 8.338844704773, 1e-11),
    "frustrated": (RotorHamiltonian(lattice.complete(3), 1, -1), -7.619749081314, 1e-11),
    "strong": (chain(4, 0.2, 2), 1.766623071908, 1e-11),
    "star": (STAR, 0.323448135515, 1e-11),
    "Metz et al., arXiv 2409.06415": (chain(4, 1, 0.5), 1.806638532, 1e-9),
}


def assert_bounded(solution, exact, tol, slack):
    """The energies lie above the exact ones, by no more than the reported error, which meets the tolerance."""
    errors = np.subtract(solution.energies, exact)
    assert errors.min() >= -slack
    assert errors.max() <= solution.truncation_error + slack
    assert solution.truncation_error <= tol


@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-11])
@pytest.mark.parametrize("name", REFERENCES)
def test_references(name, tol):
    hamiltonian, energy, uncertainty = REFERENCES[name]
    solution = solve(hamiltonian, tol=tol)
    assert_bounded(solution, energy, tol, uncertainty)
    assert solution.residual <= 1.5 * tol


@pytest.mark.parametrize("beta", [1e-3, 1.0, 30.0, -200.0])
def test_two_rotors_have_the_mathieu_energy(beta):
    exact = 2 * beta + scipy.special.mathieu_a(0, 4 * abs(beta)) / 4
    assert_bounded(solve(chain(2, 1, beta), tol=1e-10), exact, 1e-10, 1e-11 * max(1, abs(beta)))


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1.0, 1e-2, 1e-5])
@pytest.mark.parametrize(
    ("hamiltonian", "max_freq"),
    [(chain(3, 1, 1000), 48), (RotorHamiltonian(lattice.complete(3), [1, 0.1, 3], -100), 48), (chain(4, 1, 30), 16)],
    ids=["chain 3", "frustrated", "chain 4"],
)
def test_the_error_is_not_understated_at_strong_coupling(hamiltonian, max_freq, tol):
    assert_bounded(solve(hamiltonian, tol=tol), scipy_levels(hamiltonian, max_freq), tol, 1e-9)


def test_the_error_covers_a_guard_that_could_still_sink():
    hamiltonian = RotorHamiltonian(lattice.complete(3), h=[0, 0.12, 0.3], beta=[109.5, 36.23, -24.83])
    assert_bounded(solve(hamiltonian, num_states=3, tol=0.1), scipy_levels(hamiltonian, 36, count=3), 0.1, 1e-9)


@pytest.mark.parametrize("scale", [1e-24, 1e-3, 1e3])
def test_units(scale):
    solution = solve(chain(5, 5 * scale, scale), tol=1e-9 * scale)
    assert_bounded(solution, scale * CHAIN_ENERGY[5], 1e-9 * scale, 1e-11 * scale)


def test_a_tolerance_below_rounding_stops_at_rounding():
    assert_bounded(solve(chain(4), tol=1e-30), CHAIN_ENERGY[4], 1e-12, 1e-12)


def test_levels_gap_and_bonds_of_chain_4():
    solution = solve(chain(4), num_states=4, charge_gap=True, tol=1e-10)
    assert_bounded(solution, [4.843832750301, 8.408092126711, 8.698392950012, 9.573543415919], 1e-10, 1e-11)
    assert solution.charge_gap == pytest.approx(6.125624792265 - 4.843832750301, abs=1e-10)
    assert solution.bond_cosines == pytest.approx([0.3667144, 0.3773058, 0.3667144], abs=1e-7)


GRAPHS = {
    "complete": RotorHamiltonian(lattice.complete(4), 5),
    "ring, stiff": RotorHamiltonian(lattice.chain(4, periodic=True), 1, 2),
    "frustrated": RotorHamiltonian(lattice.complete(3), 1, -5),
    "star": STAR,
    "pinned": chain(3, h=[0, 2, 1]),
    "two pairs": RotorHamiltonian(Graph(4, [(0, 2), (1, 3)]), h=1, beta=[4, 0.5]),
    "isolated rotor": RotorHamiltonian(Graph(3, [(0, 1)]), h=2),
    "no edge": RotorHamiltonian(Graph(3), h=2),
}


@pytest.mark.parametrize(("charge", "count"), [(0, 1), (0, 9), (1, 1), (-2, 5)])
@pytest.mark.parametrize("name", GRAPHS)
def test_levels_come_back_whole_and_orthonormal(name, charge, count):
    solution = solve(GRAPHS[name], charge=charge, num_states=count, tol=1e-7)
    exact = scipy_levels(GRAPHS[name], 8 if GRAPHS[name].num_sites == 4 else 15, charge, count)
    if name in ("ring, stiff", "two pairs"):  # SciPy's own cut-off leaves 1e-5 here
        np.testing.assert_allclose(solution.energies, exact, rtol=0, atol=1e-4)
        exact = solve(GRAPHS[name], charge=charge, num_states=count, max_freq=14, tol=1e-9).energies
    assert_bounded(solution, exact, 1e-7, 1e-10)
    vectors = solution.state.coefficients
    torch.testing.assert_close(vectors @ vectors.T, torch.eye(count, dtype=torch.float64), rtol=0, atol=1e-10)
    assert solution.state.frequencies.sum(1).unique().tolist() == [charge]


@pytest.mark.slow
@pytest.mark.parametrize("max_freq", [None, 9])
def test_a_level_whose_symmetry_the_first_basis_lacks_is_found(max_freq):
    hamiltonian = RotorHamiltonian(lattice.complete(4), 1, 4.11)
    found = solve(hamiltonian, charge=3, num_states=6, tol=1e-5, max_freq=max_freq)
    # The missed level lay 0.13 below the sixth that was found. SciPy's cut-off leaves far less than that.
    np.testing.assert_allclose(found.energies, scipy_levels(hamiltonian, 9, 3, 12)[:6], rtol=0, atol=1e-2)


def test_one_rotor():
    assert solve(RotorHamiltonian(Graph(1), h=3), charge=2).energies == [6]
    with pytest.raises(InputError, match="has 1 states"):
        solve(RotorHamiltonian(Graph(1)), num_states=2)


@pytest.mark.parametrize(
    ("hamiltonian", "options", "message"),
    [
        (
            RotorHamiltonian(lattice.square(4, 4), 5),
            {"max_memory_gb": 20},
            r"needs about \de\+\d+ states and .* GB.*Raise solver.tol",
        ),
        (chain(30), {}, "up to 21 rotors.*dmrg"),
        (chain(14), {"max_freq": 5}, r"3.45e\+13 states.*Lower solver.max_freq"),
        (chain(12), {"method": "finite_difference"}, "points.*Lower solver.grid_points"),
        (chain(3), {"method": "lanczos"}, "solver.method must be one of"),
        (chain(3), {"method": "inverse_power"}, "needs solver.max_freq"),
        (chain(3), {"method": "inverse_power", "max_freq": 3, "charge": 1}, "no charge sectors"),
        (chain(3), {"method": "dmrg", "num_states": 2}, "finds one level"),
        (chain(3), {"max_freq": 1, "charge": 5}, "has 0 states"),
        (chain(3), {"tol": 0}, "solver.tol"),
    ],
    ids=range(10),
)
def test_what_cannot_be_done_is_refused(hamiltonian, options, message):
    with pytest.raises(InputError, match=message):
        solve(hamiltonian, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_iterations": 1}, "max_iterations"),
        ({"max_seconds": 1e-9}, "max_seconds"),
        ({"max_memory_gb": 1e-3}, "does not fit"),
    ],
)
def test_a_solve_that_stops_short_says_how_far_it_got(options, message):
    with pytest.raises(NotConverged, match=f"{message}.*It got to") as stopped:
        solve(chain(7), **options)
    assert_bounded(stopped.value.solution, CHAIN_ENERGY[7], np.inf, 0)


def test_progress(monkeypatch, capsys):
    monkeypatch.setattr(monitor, "_SECONDS_BETWEEN_LINES", 0)
    solve(chain(5), progress=False)
    assert capsys.readouterr().err == ""
    solve(chain(5))
    assert "truncation error" in capsys.readouterr().err
