"""Kinetic matrices, offset charges, phases, flux and terms, as they are posed."""

import math

import numpy as np
import pytest
import torch

from tests.general import dipoles, everything
from tests.support import chain, on_circle
from torchrotor import Drive, Graph, InputError, RotorHamiltonian, Term, lattice, solve
from torchrotor.problem.charges import cheapest_charges, count_conserved

THETA = torch.tensor([[0.3, -1.2, 2.5], [3.0, 0.1, -0.4]], dtype=torch.float64)


def test_the_potential_is_the_formula_and_so_are_its_cosines():
    a, b, c = THETA.T
    edges = 2 - 2 * (a - b - 0.3).cos() - 0.5 * (2 - 2 * (c - a + 1.1).cos())
    expected = edges - 1.5 * a.cos() + 0.5 * (b - 2 * c - 0.4).cos() + 0.7 * math.cos(1)
    torch.testing.assert_close(everything().potential_energy(on_circle(THETA)), expected)
    moves, amplitudes, constant = everything().cosines().merged()
    np.testing.assert_allclose(constant + (amplitudes @ np.exp(1j * (moves @ THETA.T.numpy()))).real, expected)


def test_parts_that_change_nothing_leave_the_plain_model():
    plain = RotorHamiltonian(lattice.chain(3), kinetic_matrix=5 * np.eye(3), offset_charge=0, phase=0, terms=[])
    assert not plain.is_general
    assert plain.fingerprint() == chain(3).fingerprint()


def test_a_mapping_gives_each_phase_its_direction():
    model = RotorHamiltonian(lattice.chain(4), phase={(1, 0): 0.5, (1, 2): 0.25})
    assert model.phase.tolist() == [-0.5, 0.25, 0]


@pytest.mark.parametrize(
    ("graph", "flux"),
    [
        (lattice.square(3, 4), 0.13),
        (lattice.square(3, 4, periodic=(True, False)), 0.13),
        (lattice.square(3, 4, periodic=(False, True)), 0.13),
        (lattice.square(3, 4, periodic=True), 5 / 12),
        (lattice.triangular(3, 3, periodic=True), 1 / 18),
        (lattice.honeycomb(3, 4, periodic=True), 1 / 12),
        (lattice.honeycomb(3, 3), 0.2),
        (lattice.hyperbolic(5, 4, 2), 0.2),
    ],
)
def test_every_plaquette_holds_the_flux(graph, flux):
    phases, (positions, faces) = np.zeros((graph.num_sites,) * 2), graph.geometry[:2]
    phases[*graph.edges.T] = RotorHamiltonian(graph, flux=flux).phase
    loops = np.exp(1j * (phases - phases.T)[faces, np.roll(faces, -1, 1)].sum(1))
    (x, y), (u, v) = positions[faces].T, positions[np.roll(faces, -1, 1)].T
    whole = np.hypot(x - u, y - v).max(0) < 1.01
    np.testing.assert_allclose(loops.real, math.cos(2 * math.pi * flux), atol=1e-9)
    np.testing.assert_allclose((loops.imag * np.sign((x * v - y * u).sum(0)))[whole], math.sin(2 * math.pi * flux))


def test_a_ring_is_one_plaquette():
    ring = RotorHamiltonian(lattice.chain(4, periodic=True), 5.0, flux=0.4)
    assert solve(ring).energy == pytest.approx(6.59796253, abs=2e-8)


@pytest.mark.parametrize(
    ("graph", "options", "message"),
    [
        (Graph(2), {"kinetic_matrix": [[1, 0.5], [0.4, 1]]}, "not symmetric"),
        (Graph(2), {"kinetic_matrix": [[1, 1], [1, 1]]}, "not positive definite"),
        (Graph(2), {"kinetic_matrix": [[1, 0], [0]]}, "lengths"),
        (Graph(3), {"kinetic_matrix": np.eye(2)}, "3 × 3"),
        (Graph(2), {"kinetic_matrix": np.eye(2), "h": 2}, "not both"),
        (lattice.square(3, 3, periodic=True), {"flux": 0.5}, "whole number of flux quanta"),
        (lattice.chain(4), {"flux": 0.5}, "plaquettes"),
        (lattice.cubic(2, 2, 2), {"flux": 0.5}, "in the plane"),
        (lattice.chain(2), {"phase": 0.1, "manifold": "S2"}, "Only rotors on S1 can have phase"),
        (lattice.chain(2), {"offset_charge": 0.1, "h": [0, 1]}, "above 0"),
        (lattice.chain(2), {"phase": {(0, 1): 1, (1, 0): 1}}, "both"),
        (Graph(2), {"terms": [Term(1, [2])]}, "numbered from 0 to 1"),
        (Graph(2), {"terms": [Term(1, [0], [0.5])]}, "whole"),
        (Graph(2), {"terms": [Term(1, [0, 0])]}, "twice"),
        (Graph(2), {"terms": [{"weight": 1, "site": 0}]}, "list of sites"),
        (Graph(2), {"terms": Term(1, [0])}, "must be a list"),
    ],
)
def test_mistakes(graph, options, message):
    with pytest.raises(InputError, match=message):
        RotorHamiltonian(graph, **options)


def test_other_weights_keep_the_other_parts_and_a_drive_blends_them():
    first = everything()
    assert first.with_weights().fingerprint() == first.fingerprint()
    last = first.with_weights(h=2.0, offset_charge=0, phase=0, terms=[Term(1.0, [2])])
    middle = Drive.through([0, 1], [first, last])(0.5)
    assert (middle.kinetic_matrix[0].tolist(), middle.offset_charge[2], middle.phase[0]) == ([2.5, 0.5, 0], 0.2, 0.15)
    assert [term.weight for term in middle.terms] == [-0.75, 0.25, 0.35, 0.5]


def test_conserved_charges_and_the_cheapest_ones():
    found = [count_conserved(model.cosines().merged().moves) for model in (chain(4), dipoles(4), everything())]
    assert found == [(1, False), (0, True), (0, False)]
    kinetic, offset = np.array([[2.0, 1.8], [1.8, 2.0]]), np.array([0.45, 0.4])
    assert cheapest_charges(kinetic, offset).tolist() == [1, 0]
    assert cheapest_charges(kinetic, offset, total=-3).tolist() == [-1, -2]
