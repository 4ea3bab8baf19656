"""Output and logs that must never cost the run: legacy encodings, closed streams and locked files."""

import csv
import errno
import io
import json
import sys
from pathlib import Path

import lightning.pytorch as pl
import pytest
from torch.utils.tensorboard import SummaryWriter

from tests.support import chain
from torchrotor import RotorRBM, dmc, evolve_exact, measure, solve, train
from torchrotor.app.cli import main
from torchrotor.support.files import atomic_write

pytestmark = pytest.mark.filterwarnings("ignore::torchrotor.UnreliableEstimate")
SHORT = "--trainer.max_steps", "3", "--trainer.final_samples", "2000"


def short_run(**options):
    return train(chain(3), RotorRBM(3, seed=0), **{"max_steps": 6, "final_samples": 2000, "log_every": 1} | options)


def redirect(monkeypatch, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, stream)
    return stream


def steps_in(path):
    with path.open() as stream:
        return [int(row["step"]) for row in csv.DictReader(stream)]


@pytest.fixture
def locked(monkeypatch):
    """Names of files that can be read, but neither written nor replaced, as while Excel has them open."""
    names, plain_open, plain_replace = set(), Path.open, Path.replace

    def refuse(path):
        if Path(path).name in names:
            raise PermissionError(errno.EACCES, "Permission denied", str(path))

    def guarded_open(path, mode="r", *arguments, **options):
        if "r" not in mode:
            refuse(path)
        return plain_open(path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", guarded_open)
    monkeypatch.setattr(Path, "replace", lambda path, target: refuse(target) or plain_replace(path, target))
    return names


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_commands_spell_out_what_an_encoding_lacks(encoding, tmp_path, monkeypatch):
    stream = redirect(monkeypatch, encoding)
    assert main(["configs"]) == main(["configs", "square_transition"]) == 0
    assert main(["train", "chain7", *SHORT, "--out", str(tmp_path / "转子")]) == 0
    assert main(["solve", "chain7", "--hamiltonian.vertex_weight", "-1"]) == 2
    text = stream.buffer.getvalue().decode(encoding)
    assert all(word in text for word in ("beta", "tau", "Rhat", "\\u8f6c", "h >= 0"))
    assert ("±" in text) == (encoding == "cp1252")
    assert stream.errors == "strict"


def test_every_result_prints_in_ascii(monkeypatch):
    stream = redirect(monkeypatch, "ascii")
    state = short_run()
    found = measure(state, num_samples=2, progress=True)
    walk, trajectory = dmc(state, max_blocks=8, num_walkers=8), evolve_exact(chain(2), chain(2, h=8.0), 0.1, 2)
    for result in (state, state.energy, found, *found.values(), walk, solve(chain(3)), trajectory):
        print(result, repr(result))
    assert b"+/-" in stream.buffer.getvalue()


@pytest.mark.parametrize("failure", [BrokenPipeError(), None])
def test_progress_that_cannot_be_shown_is_dropped(failure, monkeypatch):
    class Broken(io.StringIO):
        def write(self, _):
            raise failure

    monkeypatch.setattr(sys, "stderr", failure and Broken())
    assert short_run().summary.steps == 6


@pytest.mark.parametrize(("free_from", "aside"), [(5, []), (99, [3, 4, 5, 6])])
def test_rows_wait_while_the_table_is_locked(free_from, aside, locked, tmp_path):
    class Excel(pl.Callback):
        def on_train_batch_start(self, trainer, *_):
            locked.clear()
            locked.update(["metrics.csv"] * (3 <= trainer.global_step + 1 < free_from))

    with pytest.warns(UserWarning, match="metrics.csv cannot be written"):
        short_run(out=tmp_path, callbacks=[Excel()])
    assert [step for path in tmp_path.glob("metrics-*.csv") for step in steps_in(path)] == aside
    assert steps_in(tmp_path / "metrics.csv") + aside == [1, 2, 3, 4, 5, 6]
    assert (tmp_path / "checkpoint.ckpt").exists()


def test_a_run_resumes_while_the_table_is_locked(locked, tmp_path):
    short_run(out=tmp_path, max_steps=2)
    locked.add("metrics.csv")
    with pytest.warns(UserWarning, match="are in metrics-1.csv"):
        assert short_run(out=tmp_path, max_steps=4, resume=True).summary.steps == 4
    assert steps_in(tmp_path / "metrics.csv") + steps_in(tmp_path / "metrics-1.csv") == [1, 2, 3, 4]


@pytest.mark.parametrize("method", ["__init__", "add_scalar", "flush"])
@pytest.mark.parametrize("words", [("train", "chain7", *SHORT), ("evolve", "quench2x2", "--evolve.method", "exact")])
def test_a_run_outlives_tensorboard(method, words, locked, tmp_path, monkeypatch, capsys):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(SummaryWriter, method, full)
    monkeypatch.setattr("torchrotor.support.files._PAUSES", ())
    locked.add("evolution.png")
    brief = ("--evolve.t_end", "0.01", "--evolve.num_points", "2") * (words[0] == "evolve")
    assert main([*words, *brief, "--out", str(tmp_path)]) == 0
    assert capsys.readouterr().err.count("tensorboard cannot be written") == 1
    assert json.loads((tmp_path / "result.json").read_text())["energy"]


def test_a_file_that_is_locked_for_a_moment_is_still_replaced(locked, tmp_path, monkeypatch):
    locked.add("result.json")
    monkeypatch.setattr("time.sleep", lambda _: locked.clear())
    with atomic_write(tmp_path / "result.json") as stream:
        stream.write(b"whole")
    assert (tmp_path / "result.json").read_bytes() == b"whole"
