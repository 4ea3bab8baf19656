"""Folders that release 0.1.0 wrote, beside the RBM's in `stored_run`. Every later release must open them."""

import shutil

import pytest

from tests.app.test_train_command import result_in
from tests.support import CHAIN_ENERGY, ROOT
from torchrotor import load_state
from torchrotor.app.cli import main


@pytest.fixture
def stored(tmp_path):
    return lambda name: shutil.copytree(ROOT / f"tests/data/{name}_format_1", tmp_path / name)


def resume(command, folder, *words):
    assert main([command, "--resume", str(folder), "--quiet", *words]) == 0
    return result_in(folder)


def test_a_deep_ansatz_with_random_weights(stored):
    folder = stored("deep")
    before, found = result_in(folder), load_state(folder).measure_energy(20_000)
    assert abs(found.mean - before["energy"]) < 4 * (found.error + before["energy_error"])
    assert found.std == pytest.approx(before["energy_std"], rel=0.25)
    assert resume("train", folder, "--trainer.max_steps=101")["steps"] == 101


def test_a_walk(stored):
    folder = stored("dmc")
    before = result_in(folder)
    assert resume("dmc", folder)["energies"] == pytest.approx(before["energies"], rel=1e-12)
    assert resume("dmc", folder, "--dmc.max_blocks=12")["num_blocks"] == 12


def test_an_evolution_that_had_stopped(stored):
    folder = stored("evolve")
    before, after = result_in(folder), resume("evolve", folder, "--evolve.max_projection_error=1")
    assert (before["times"], after["times"], after["energy"][0]) == ([0], [0, 0.1], before["energy"][0])
    assert abs(after["energy"][1] - after["energy"][0]) < 4 * sum(after["energy_error"])


def test_a_solve_that_had_stopped(stored):
    result = resume("solve", stored("progress"), "--solver.max_iterations=100")
    assert result["energy"] == pytest.approx(CHAIN_ENERGY[5], abs=1e-8)


def test_a_sweep_whose_last_point_had_not_finished(stored):
    folder = stored("sweep")
    before = result_in(folder)["points"]
    assert main(["plot", str(folder)]) == 0
    assert resume("sweep", folder)["points"] == before
    shutil.rmtree(folder / "points/001")
    first, second = resume("sweep", folder)["points"]
    assert first == before[0]
    assert abs(second["energy"] - before[1]["energy"]) < 4 * (second["energy_error"] + before[1]["energy_error"])
