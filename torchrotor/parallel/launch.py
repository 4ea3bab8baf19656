"""Joining the ranks that torchrun or mpiexec has started. gloo carries the data, and NCCL that on GPUs."""

import atexit
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist

from torchrotor.parallel.environment import launched_by_mpi, launched_by_torchrun
from torchrotor.parallel.ranks import ALONE, Ranks
from torchrotor.support.errors import InputError


def join_ranks() -> Ranks:
    """All ranks, which stay joined until Python exits. A process group that exists already is used as it is."""
    if not dist.is_initialized():
        if launched_by_torchrun():
            if os.environ.get("LOCAL_WORLD_SIZE") == os.environ["WORLD_SIZE"]:
                _use_loopback()
            dist.init_process_group(_backend())
        elif launched_by_mpi():
            _join_through_mpi()
        else:
            return ALONE
        atexit.register(lambda: dist.destroy_process_group() if dist.is_initialized() else None)
    return Ranks(dist.group.WORLD)


@contextmanager
def one_voice(ranks: Ranks, *errors: type[Exception]) -> Iterator[None]:
    """For errors that all ranks raise together: rank 0 passes them on, and the others exit in silence."""
    shared: tuple[type[Exception], ...] = (InputError, *errors)
    try:
        yield
    except shared as error:
        ranks.wait()
        if ranks.rank:
            raise SystemExit(2 if isinstance(error, InputError) else 1) from None
        raise


def _backend() -> str:
    return "cpu:gloo,cuda:nccl" if torch.cuda.is_available() and dist.is_nccl_available() else "gloo"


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
    os.environ.setdefault("LOCAL_RANK", str(hosts[:rank].count(hosts[rank])))
    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(max(1, min(torch.get_num_threads(), (os.cpu_count() or 1) // hosts.count(hosts[rank]))))
    listener = socket.create_server(("127.0.0.1" if local else "", 0), backlog=size) if rank == 0 else None
    port = world.bcast(listener and listener.getsockname()[1])
    # Left to the exit of Python, this would make a failing rank wait for the others, which wait for it.
    MPI.Finalize()
    address, descriptor = "127.0.0.1" if local else hosts[0], listener.detach() if listener else None
    store = dist.TCPStore(address, port, size, is_master=rank == 0, master_listen_fd=descriptor)
    dist.init_process_group(_backend(), store=store, rank=rank, world_size=size)


def _use_loopback() -> None:
    """Ranks on one machine need no network, and gloo would open ports on the one that the host's name points to."""
    for _, name in socket.if_nameindex():
        if name in ("lo", "lo0"):
            os.environ.setdefault("GLOO_SOCKET_IFNAME", name)
