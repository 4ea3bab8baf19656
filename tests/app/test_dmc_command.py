import pytest

from tests.app.test_train_command import result_in
from tests.support import CHAIN_ENERGY
from torchrotor.app.cli import main


def run(*words):
    return main(["dmc", *map(str, words), "--quiet"])


def test_a_stored_run_guides_a_walk_that_resumes_on_its_own(stored_run, tmp_path, capsys):
    before = result_in(stored_run)
    assert run(stored_run, "--out", tmp_path / "whole", "--dmc.max_blocks", 200, "--dmc.num_walkers", 256) == 0
    assert run(stored_run, "--out", tmp_path / "parts", "--dmc.max_blocks", 10, "--dmc.num_walkers", 256) == 0
    assert "warning: The walk of 10 blocks is too short" in capsys.readouterr().err
    assert result_in(stored_run) == before
    stored_run.rename(tmp_path / "moved")
    assert run("--resume", tmp_path / "parts", "--dmc.max_blocks", 200) == 0
    result = result_in(tmp_path / "parts")
    assert result["energy"] == result_in(tmp_path / "whole")["energy"]
    assert abs(result["energy"] - CHAIN_ENERGY[3]) < 3 * result["energy_error"] < 0.01
    assert result["energy_error"] > max(result[f"{part}_error"] for part in ("statistical", "time_step", "population"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ((), "folder of a trained run"),
        ((".",), "not a run folder"),
        (("run", "--trainer.max_seconds", 5), "--dmc.KEY"),
        (("run", "--out", "run", "--overwrite"), "holds the trained state"),
        (("run", "--dmc.num_walkers", "1e12"), "dmc.num_walkers"),
        (("--resume", "run"), "walk.ckpt does not exist"),
    ],
)
def test_bad_input_is_named_and_leaves_nothing(stored_run, words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run(*words) == 2
    assert message in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [stored_run]
