import os
import sys
import time

import numpy as np
import pytest

from tests.support import on_threads
from torchrotor.backends.cpu.simd.building import build
from torchrotor.backends.cpu.simd.compiling import kernel


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Makes a kernel as a new process would, with the cache in a folder of its own."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))

    def make(name="total"):
        def total(values):
            return values[0] + values[1]

        total.__qualname__ = name
        return kernel(total)

    return make


def test_builds_that_two_processes_add_at_once_keep_apart(fresh, tmp_path):
    """Neither sees what the other has written, as when both have read the cache before either writes."""
    fresh()(np.ones(2))
    files = {path: path.read_bytes() for path in tmp_path.rglob("*.nb?")}
    for path in files:
        path.unlink()
    fresh()(np.ones(2, np.int64))
    for path, content in files.items():
        path.write_bytes(content)
    later = fresh()
    assert [later(np.array([0.25, 1])), later(np.array([3, 4]))] == [1.25, 7]
    assert sum(later.stats.cache_hits.values()) == 2


def test_a_damaged_or_unwritable_cache_costs_only_time(fresh, tmp_path, monkeypatch):
    fresh()(np.ones(2))
    (path,) = tmp_path.rglob("*.nbc")
    path.write_bytes(path.read_bytes()[:100])
    assert fresh()(np.ones(2)) == 2
    path.unlink()
    monkeypatch.setattr(os, "replace", lambda *_: os.stat(tmp_path / "no such file"))
    assert fresh()(np.ones(2)) == 2
    assert not path.exists()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
@pytest.mark.parametrize("helper_fails", [False, True])
def test_a_helper_compiles_the_next_job_and_the_parent_makes_up_for_a_failed_one(helper_fails, fresh, tmp_path, capsys):
    first, second, parent = fresh("first"), fresh("second"), os.getpid()

    def first_job():
        first(np.ones(2))
        deadline = time.monotonic() + 60
        while not (tmp_path / "taken").exists() and time.monotonic() < deadline:
            time.sleep(0.01)

    def second_job():
        (tmp_path / "taken").touch()
        assert os.getpid() == parent or not helper_fails
        second(np.ones(2))

    on_threads(2, lambda: build([first_job, second_job], announce=True))
    assert sum(second.stats.cache_hits.values()) == (not helper_fails)
    assert second.signatures
    assert "Compiling" in capsys.readouterr().err
    build([first_job, second_job], announce=True)
    assert not capsys.readouterr().err
