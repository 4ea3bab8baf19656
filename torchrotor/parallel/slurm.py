"""Where the tasks of an srun meet, and whether they have the same work."""

import os
import re
import socket
from datetime import timedelta

import torch.distributed as dist

from torchrotor.support.errors import ComputationError

PATIENCE = timedelta(minutes=5)  # imports from a shared file system can take minutes
_FIRST_PORT, _PORTS = 15_000, 15_000  # below those that the system hands out
LOOPBACK = "127.0.0.1"


def meeting_place() -> tuple[str, int]:
    """MASTER_ADDR and MASTER_PORT if they are set, and else the step's first node and a port of the step's own."""
    nodes = _variable("SLURM_STEP_NODELIST", "SLURM_JOB_NODELIST", "SLURM_NODELIST")
    first = re.sub(r"\[(\d+)[^]]*\]", r"\1", nodes).split(",")[0]  # of a list such as gpu[07-09,12],cpu3
    address = os.environ.get("MASTER_ADDR") or (LOOPBACK if first == nodes else first)
    job, step = _step()
    return address, int(os.environ.get("MASTER_PORT") or _FIRST_PORT + (97 * job + step) % _PORTS)


def meet(rank: int, size: int, work: str) -> dist.Store | None:
    """A store that all tasks share, or None if they do not all name the same `work`."""
    address, port = meeting_place()
    try:
        listener = None if rank else socket.create_server((LOOPBACK if address == LOOPBACK else "", port)).detach()
        shared = dist.TCPStore(address, port, size, not rank, PATIENCE, master_listen_fd=listener)
        store = dist.PrefixStore(str(_step()), shared)
        store.set(f"work {rank}", work)
        same = all(store.get(f"work {task}") == work.encode() for task in range(size))
        store.set(f"read {rank}", "")
        if not rank:  # its store must last until all have read
            store.wait([f"read {task}" for task in range(size)])
    except (OSError, RuntimeError) as error:
        raise ComputationError(
            f"Task {rank} could not meet the other tasks of this srun at {address}:{port} "
            f"({str(error).splitlines()[0]}). Set MASTER_ADDR and MASTER_PORT to a free port of the first task's node. "
            "If the tasks are separate runs, pass distributed=False."
        ) from None
    return store if same else None


def _step() -> tuple[int, int]:
    job, step = _variable("SLURM_JOB_ID", "SLURM_JOBID"), _variable("SLURM_STEP_ID", "SLURM_STEPID")
    return int(job) if job.isdigit() else 0, int(step) if step.isdigit() else 0


def _variable(*names: str) -> str:
    return next(filter(None, map(os.environ.get, names)), "")
