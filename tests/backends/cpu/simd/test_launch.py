import importlib
import sys
from functools import partial

import numpy as np
import pytest

from tests.support import on_threads
from torchrotor.backends.cpu.simd import compiling

KERNEL = """
import numpy as np
from helper import value
from torchrotor.backends.cpu.simd.compiling import kernel_part
from torchrotor.backends.cpu.simd.launch import threaded

@threaded
@kernel_part
def fill(index, out, room):
    out[index] = value(index) + len(np.empty(room))
"""
HELPER = """
from torchrotor.backends.cpu.simd.compiling import lean_part

@lean_part
def value(index):
    return {} * index
"""


def test_a_kernel_runs_every_index_reports_failure_and_follows_a_change_in_another_file(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "filling.py").write_text(KERNEL)
    for factor in (2, 3):
        (tmp_path / "helper.py").write_text(HELPER.format(factor))
        compiling._checksum.cache_clear()  # as in a new process
        fill, out = importlib.import_module("filling").fill, np.zeros(37)
        on_threads(2, partial(fill, len(out), out, 0))
        del sys.modules["filling"], sys.modules["helper"]
        assert out.tolist() == [factor * index for index in range(37)]
    with pytest.raises(MemoryError):
        fill(len(out), out, 2**55)
