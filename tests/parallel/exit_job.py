"""A job that exits right after the operation argv[1], while torch's own threads get hardly any time."""

import os
import sys

import torch

from torchrotor.parallel.launch import join_ranks

OPERATIONS = {
    "sum": lambda ranks: ranks.sum(torch.ones(2**16 + 1)).eq(ranks.size).all(),
    "objects": lambda ranks: ranks.objects(ranks.rank) == list(range(ranks.size)),
}

if __name__ == "__main__":
    ranks = join_ranks()
    core = min(os.sched_getaffinity(0))
    for thread in map(int, os.listdir("/proc/self/task")):
        os.sched_setaffinity(thread, {core})
        if thread != os.getpid():
            os.setpriority(os.PRIO_PROCESS, thread, 19)
    sys.setswitchinterval(100)
    assert OPERATIONS[sys.argv[1]](ranks)
