"""Joining the ranks that torchrun or mpiexec has started. gloo carries the data in both cases."""

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist

from torchrotor.app.environment import launched_by_mpi, launched_by_torchrun
from torchrotor.errors import InputError


@contextmanager
def process_group() -> Iterator["dist.ProcessGroup | None"]:
    """The group of all ranks, or None in a single process."""
    if launched_by_torchrun():
        if os.environ.get("LOCAL_WORLD_SIZE") == os.environ["WORLD_SIZE"]:
            _use_loopback()
        dist.init_process_group("gloo")
    elif launched_by_mpi():
        _join_through_mpi()
    else:
        yield None
        return
    try:
        yield dist.group.WORLD
    finally:
        dist.destroy_process_group()


def _join_through_mpi() -> None:
    """torch's wheels have no MPI back end, so MPI only tells the ranks where to meet."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        raise InputError("mpiexec needs mpi4py and an MPI library: pip install '.[mpi]'. Or use torchrun.") from None
    world = MPI.COMM_WORLD
    rank, size, hosts = world.rank, world.size, world.allgather(socket.gethostname())
    if size == 1:
        raise InputError("mpi4py sees one rank: it is linked to another MPI than this mpiexec. Use a matching pair.")
    local = len(set(hosts)) == 1
    if local:
        _use_loopback()
    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(max(1, min(torch.get_num_threads(), (os.cpu_count() or 1) // hosts.count(hosts[rank]))))
    listener = socket.create_server(("127.0.0.1" if local else "", 0), backlog=size) if rank == 0 else None
    port = world.bcast(listener and listener.getsockname()[1])
    # Left to the exit of Python, this would make a failing rank wait for the others, which wait for it.
    MPI.Finalize()
    address, descriptor = "127.0.0.1" if local else hosts[0], listener.detach() if listener else None
    store = dist.TCPStore(address, port, size, is_master=rank == 0, master_listen_fd=descriptor)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=size)


def _use_loopback() -> None:
    """Ranks on one machine need no network, and gloo would open ports on the one that the host's name points to."""
    for _, name in socket.if_nameindex():
        if name in ("lo", "lo0"):
            os.environ.setdefault("GLOO_SOCKET_IFNAME", name)
