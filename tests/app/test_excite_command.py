import json

import pytest

from tests.app.test_train_command import result_in
from tests.support import chain, scipy_levels
from torchrotor.app.cli import main

SHORT = "--excite.final_samples", 30_000, "--excite.charge", 1, "--excite.num_states", 1


def run(*words):
    return main(["excite", *map(str, words), "--quiet"])


def test_a_stored_run_is_excited_and_resumes_on_its_own(stored_run, tmp_path, capsys):
    whole, parts = tmp_path / "whole", tmp_path / "parts"
    assert run(stored_run, "--out", whole, *SHORT, "--excite.max_steps", 22) == 0
    assert run(stored_run, "--out", parts, *SHORT, "--excite.max_steps", 12) == 0
    stored_run.rename(tmp_path / "moved")
    assert run("--resume", parts, "--excite.charge", 2) == 2
    assert run("--resume", parts, "--excite.max_steps", 22) == 0
    result = result_in(parts)
    assert result["gaps"] == result_in(whole)["gaps"]
    assert (parts / "metrics.csv").read_text() == (whole / "metrics.csv").read_text()
    ground, charged = (scipy_levels(chain(3), 6, charge)[0] for charge in (0, 1))
    assert abs(result["gaps"][0] - (charged - ground)) < 4 * result["gaps_error"][0] < 0.01
    assert abs(result["energies"][0] - charged) < 4 * result["energies_error"][0]
    assert list((parts / "tensorboard").glob("events.*"))
    assert main(["plot", str(parts)]) == 0
    assert {path.name for path in parts.glob("*.png")} == {"levels.png", "gaps.png"}


@pytest.mark.slow
def test_a_sweep_records_the_gap(tmp_path):
    config = {
        "hamiltonian": {"lattice": {"kind": "chain", "size": 2}, "vertex_weight": 5},
        "trainer": {"max_steps": 30},
        "measure": {"num_samples": 2000},
        "excite": {"charge": 1, "num_states": 1, "max_steps": 10, "final_samples": 30_000},
        "sweep": {"key": "hamiltonian.edge_weight", "values": [0.5, 1], "gap": True},
    }
    (tmp_path / "config.json").write_text(json.dumps(config))
    assert main(["sweep", str(tmp_path / "config.json"), "--out", str(tmp_path / "out"), "--quiet"]) == 0
    for row in result_in(tmp_path / "out")["points"]:
        ground, charged = (scipy_levels(chain(2, beta=row["value"]), 8, charge)[0] for charge in (0, 1))
        assert abs(row["gap"] - (charged - ground)) < 4 * row["gap_error"] < 0.01


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ((), "folder of a trained run"),
        (("run", "--dmc.max_seconds", 5), "--excite.KEY"),
        (("run", "--excite.num_states", 1000), "at most 64"),
        (("run", "--excite.charge", 100), "within 16"),
        (("--resume", "run"), "excitation.ckpt does not exist"),
    ],
)
def test_bad_input_is_named_and_leaves_nothing(stored_run, words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run(*words) == 2
    assert message in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [stored_run]
