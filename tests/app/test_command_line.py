"""The shipped configs, and what a newcomer's first commands print."""

import shlex
from pathlib import Path

import pytest

from tests.app.test_train_command import result_in
from tests.support import CHAIN_ENERGY, ROOT
from torchrotor.app import arguments, shipped
from torchrotor.app.cli import main
from torchrotor.app.config import load_config


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_configs_lists_and_prints_those_of_the_checkout(capsys):
    assert main(["configs"]) == 0
    names = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert names == sorted(path.stem for path in ROOT.glob("configs/*.yaml"))
    assert main(["configs", "star4"]) == 0
    assert capsys.readouterr().out == (ROOT / "configs/star4.yaml").read_text(encoding="utf-8")


def test_a_bare_name_is_the_shipped_config_unless_the_user_has_such_a_file(tmp_path):
    assert main(["solve", "chain7", "--out", "shipped"]) == 0
    (tmp_path / "chain7").write_text("hamiltonian: {lattice: {kind: chain, size: 2}, vertex_weight: 5}")
    assert main(["solve", "chain7", "--out", "own"]) == 0
    found = [result_in(tmp_path / name)["energy"] for name in ("shipped", "own")]
    assert found == pytest.approx([CHAIN_ENERGY[7], CHAIN_ENERGY[2]], abs=1e-8)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("trian chain7", "Did you mean `train`?"),
        ("configs chain8", "There are chain4_paper_protocol, chain7"),
        ("train chain7.yaml", "give just its name: chain7"),
        ("train chain7 --max-steps 5", "Did you mean --trainer.max_steps?"),
        ("dmc run --seed=3", "Did you mean --dmc.seed?"),
        ("solve chain7 more", "See `torchrotor solve --help`"),
        ("train run", "--resume run"),
        ("plot . --trainer.seed 1", "takes no config key"),
    ],
)
def test_a_slip_gets_its_remedy(words, message, stored_run, capsys):
    assert main(words.split()) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "shown"), [("", "to start:"), ("train --help", "max_seconds"), ("dmc -h", "time_step")]
)
def test_help(words, shown, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(words.split())
    assert shown in capsys.readouterr().out


@pytest.mark.parametrize("command", arguments.EXAMPLES)
def test_the_examples_in_the_help_are_valid(command, tmp_path):
    (tmp_path / "mine.yaml").write_text(shipped.text_of("square3x3"), encoding="utf-8")
    for example in arguments.EXAMPLES[command]:
        parsed, overrides = arguments.parse([command, *shlex.split(example.partition(">")[0])])
        assert load_config(shipped.resolve(vars(parsed).get("config") or Path("mine.yaml")), overrides).hamiltonian
