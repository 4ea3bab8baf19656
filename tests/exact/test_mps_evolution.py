"""Matrix product states against the exact evolution, and against TEBD on a long chain."""

import pytest

from tests import general
from tests.app.test_train_command import result_in
from tests.support import chain, slow
from torchrotor import Drive, EvolutionStopped, InputError, RotorHamiltonian, Term, evolve_exact, evolve_mps, lattice
from torchrotor.app.cli import main

LADDER = RotorHamiltonian(lattice.square(3, 2), 5.0, 0.0)
CASES = {
    "quench": (chain(4), chain(4, h=8.0), {}),
    "imaginary": (chain(4), chain(4, h=2.0), {"imaginary_time": True}),
    "ladder from free rotors": (LADDER, LADDER.with_weights(beta=0.7), {}),
    "ramp that breaks the charge": (
        chain(3),
        Drive.through([0, 0.13], [chain(3), chain(3).with_weights(terms=[Term(-2.0, [0], [1], 0.4)])]),
        {},
    ),
    "everything": (general.everything(), general.everything((0.3, 0.0, -0.2)), {}),
}


@pytest.mark.parametrize("name", ["quench", *map(slow, list(CASES)[1:])])
def test_the_error_covers_the_exact_trajectory(name):
    initial, drive, options = CASES[name]
    found, exact = (method(initial, drive, 0.3, 3, progress=False, **options) for method in (evolve_mps, evolve_exact))
    assert found.points[0].keys() == exact.points[0].keys()
    assert exact["return_probability"][-1] < 0.995
    assert found.details["truncation_error"] <= 1e-3
    for ours, theirs in zip(found.points, exact.points, strict=True):
        for key in (key for key in ours if f"{key}_error" in ours):
            assert abs(ours[key] - theirs[key]) <= ours[f"{key}_error"], key


@pytest.mark.slow
def test_the_command_follows_a_chain_of_24(tmp_path):
    (tmp_path / "config.yaml").write_text(
        "hamiltonian: {lattice: {kind: chain, size: 24}, vertex_weight: 5}\n"
        "evolve: {method: mps, vertex_weight: 8, t_end: 0.1, num_points: 2, mps_tol: 0.003}\n"
    )
    assert main(["evolve", str(tmp_path / "config.yaml"), "--out", str(tmp_path / "out"), "--quiet"]) == 0
    result = result_in(tmp_path / "out")
    assert result["bond_cosine"] == pytest.approx([0.3823, 0.3391], abs=1e-3)
    assert result["return_probability"] == pytest.approx([1.0, 0.8803], abs=1e-3)


def test_limits_and_bad_input():
    with pytest.raises(EvolutionStopped, match="max_bond_dimension") as stopped:
        evolve_mps(chain(4), chain(4, h=8.0), 0.1, 2, max_bond_dimension=2, progress=False)
    assert stopped.value.trajectory.details["truncation_error"] > 1e-3
    with pytest.raises(EvolutionStopped, match="max_seconds"):
        evolve_mps(chain(4), chain(4, h=8.0), max_seconds=1e-9, progress=False)
    with pytest.raises(InputError, match="three or more rotors on S1"):
        evolve_mps(chain(2), chain(2))
