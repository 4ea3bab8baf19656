"""A job that has done its work ends with the status 0, however busy the machine."""

import sys

import pytest

from tests.exact.test_distributed import launch
from tests.parallel import exit_job


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It finds the threads in /proc.")
@pytest.mark.parametrize("operation", exit_job.OPERATIONS)
def test_ranks_may_exit_right_after_an_operation(operation):
    done = launch("mpiexec", 3, exit_job.__file__, operation)
    assert done.returncode == 0, done.stderr
