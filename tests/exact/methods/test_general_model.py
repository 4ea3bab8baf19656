"""The exact solvers on kinetic matrices, offset charges, phases and terms."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
import torch

from tests.general import Cube, dipoles, everything, gauge_theory, random_model, transmon
from tests.support import ROOT, slow
from torchrotor import Drive, FourierState, InputError, RotorHamiltonian, Term, evolve_exact, lattice, solve

REFERENCES = {
    "transmon": (lambda: transmon(15, 0.3, 0.25), [-12.0770337797, -6.3944640470, -1.0564659589]),
    "box": (lambda: transmon(1, 1, 0.5), [0.4706543549, 1.4667668425, 9.0137198389]),
    "flux": (lambda: RotorHamiltonian(lattice.square(2, 2), 5.0, flux=0.4), [6.59796253]),
    "gauge": (gauge_theory, [3.0805997130, 4.9577086534]),
    "dipoles": (lambda: dipoles(4), [-0.4789664121, -0.1500184995]),
}


@pytest.mark.parametrize("name", REFERENCES)
def test_references(name):
    build, levels = REFERENCES[name]
    assert solve(build(), num_states=len(levels), tol=1e-9).energies == pytest.approx(levels, abs=1e-8, rel=0)


@pytest.mark.parametrize("seed", [*range(6), *map(slow, range(6, 30))])
def test_random_models_keep_to_their_truncation_error(seed):
    model, cube = random_model(seed), Cube(3, 7)
    found = solve(model, num_states=3, tol=1e-5)
    assert (found.charge is not None) == model.conserves_charge
    assert found.energy == pytest.approx(cube.levels(model)[0][0], abs=1e-5)  # the lowest of all sectors
    excess = found.energies - cube.levels(model, 3, found.charge)[0]
    assert -1e-7 < excess.min() <= excess.max() < found.truncation_error + 1e-9 < 1e-5


def test_matrix_elements_correlations_and_the_wavefunction():
    model, cube = everything(), Cube(3, 8)
    found, (energies, vectors) = solve(model, num_states=3, tol=1e-11), cube.levels(model, 3)
    assert found.transitions == pytest.approx(energies[1:] - energies[0], abs=1e-8)
    theta = np.array([0.3, -1.0, 2.0])
    waves = np.exp(1j * np.stack(np.meshgrid(*[cube.omega] * 3, indexing="ij"), -1).reshape(-1, 3) @ theta)
    ratios = (
        np.array([complex(found.state(theta, level)) for level in range(3)]) / (waves @ vectors) * (2 * np.pi) ** 1.5
    )
    assert abs(ratios) == pytest.approx(1, abs=1e-4)
    vectors = vectors * ratios / abs(ratios)
    for site in range(3):
        operators = {"n": cube.charge(site), "cos": cube.cos([site], [1]), "sin": cube.sin([site], [1])}
        for name, operator in operators.items():
            np.testing.assert_allclose(
                found.matrix_elements[name][site], vectors.conj().T @ operator @ vectors, atol=1e-4
            )
    ground = vectors[:, 0]
    assert found.correlations[0, 2] == pytest.approx(np.vdot(ground, cube.cos([0, 2], [1, -1]) @ ground).real, abs=1e-6)


def test_offset_charges_move_the_ground_state_to_another_sector():
    """Weakly coupled, each rotor rounds its own offset, so the charge is 0 and not the nearest to their sum."""
    model = RotorHamiltonian(lattice.chain(4), 5.0, 0.05, offset_charge=0.4)
    found = solve(model, charge_gap=True)
    assert (found.charge, solve(model.with_weights(beta=5.0)).charge) == (0, 2)
    assert found.charge_gap == pytest.approx(solve(model, charge=1).energy - found.energy, abs=1e-7)


def test_a_fixed_basis_and_another_potential():
    model = everything()
    assert solve(model, max_freq=3).energy == pytest.approx(Cube(3, 3).levels(model)[0][0], abs=1e-9)
    phases = {"phase": [0.4, -0.9, 0.2]}
    ring = RotorHamiltonian(lattice.chain(3, periodic=True), 4.0, potential=lambda r: -(2 * r).cos(), **phases)
    terms = [
        Term(-1.0, edge, [2, -2], 2 * phase) for edge, phase in zip(ring.graph.edges, phases["phase"], strict=True)
    ]
    assert solve(ring).energy == pytest.approx(
        Cube(3, 8).levels(ring.with_weights(beta=0, terms=terms))[0][0], abs=1e-7
    )


@pytest.mark.parametrize(
    "build",
    [everything, slow(lambda: dipoles(4)), slow(lambda: random_model(5))],
)
def test_dmrg_agrees(build):
    ours, exact = solve(build(), method="dmrg", tol=1e-6), solve(build(), tol=1e-7)
    assert (ours.energy, ours.charge) == (pytest.approx(exact.energy, abs=1e-6), exact.charge)
    torch.testing.assert_close(ours.correlations, exact.correlations, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"charge": 1}, "not conserved"),
        ({"charge_gap": True}, "not conserved"),
        ({"method": "finite_difference"}, "does not serve kinetic_matrix and offset_charge and phase and terms"),
        ({"method": "inverse_power", "max_freq": 2}, "does not serve"),
    ],
)
def test_what_is_not_served_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        solve(everything(), **options)


def test_a_complex_state_is_stored_as_format_2(tmp_path):
    state = solve(everything(), tol=1e-4).state
    state.save(tmp_path)
    assert np.load(tmp_path / "part-0.npz")["format_version"] == 2
    assert torch.equal(FourierState.load(tmp_path).coefficients, state.coefficients)
    stored = FourierState.load(ROOT / "tests/data/state_format_2")
    assert complex(stored([0.3, -1.0, 2.0])) == pytest.approx(complex(state([0.3, -1.0, 2.0])), abs=1e-3)


@pytest.mark.parametrize("seeds", [(None, 0), slow((2, 3))], ids=["from the plain model", "out of a sector"])
def test_exact_evolution_follows_a_ramp_of_every_part(seeds):
    first = RotorHamiltonian(lattice.chain(3), 4.0) if seeds[0] is None else random_model(seeds[0])
    drive, cube = Drive.through([0, 0.3], [first, random_model(seeds[1])]), Cube(3, 5)
    start = psi = cube.levels(first)[1][:, 0]
    for time in np.arange(0.5, 30) * 0.01:
        psi = scipy.sparse.linalg.expm_multiply(-0.01j * cube.matrix(drive(time)), psi)
    last = evolve_exact(first, drive, 0.3, 2, tol=1e-5).points[-1]
    operators = {"energy": cube.matrix(drive(0.3)), "polarisation": sum(cube.cos([i], [1]) for i in range(3)) / 3}
    for name, operator in operators.items():
        assert last[name] == pytest.approx(np.vdot(psi, operator @ psi).real, abs=2e-3)
    assert last["return_probability"] == pytest.approx(abs(np.vdot(start, psi)) ** 2, abs=3e-4)
    assert last["return_probability"] < 0.99


@pytest.mark.parametrize("part", ["offset_charge", "terms"])
def test_exact_evolution_follows_a_pulse_that_no_output_time_meets(part):
    first, cube = RotorHamiltonian(lattice.chain(2), 4.0), Cube(2, 7)

    def drive(time):
        height = 14 * (time / 0.3) ** 2 * (1 - time / 0.3) ** 2
        return first.with_weights(**{part: {"offset_charge": [height, -height], "terms": [(4 * height, [0])]}[part]})

    start = psi = cube.levels(first)[1][:, 0]
    for time in np.arange(0.5, 60) * 0.005:
        psi = scipy.sparse.linalg.expm_multiply(-0.005j * cube.matrix(drive(time)), psi)
    found = evolve_exact(first, drive, 0.3, 2, tol=1e-5)["return_probability"][-1]
    assert found == pytest.approx(abs(np.vdot(start, psi)) ** 2, abs=1e-4)
    assert found < 0.99
