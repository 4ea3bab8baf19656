"""Whether a launcher has started this process as one of several ranks."""

import os


def launched_by_torchrun() -> bool:
    return _count("WORLD_SIZE") > 1 and "RANK" in os.environ


def launched_by_mpi() -> bool:
    """MPICH, Intel MPI and srun with PMI set the first, Open MPI the second, and srun with PMIx the last two."""
    by_pmix = "PMIX_RANK" in os.environ and _count("SLURM_STEP_NUM_TASKS") > 1
    return _count("PMI_SIZE") > 1 or _count("OMPI_COMM_WORLD_SIZE") > 1 or by_pmix


def one_of_several_ranks() -> bool:
    return launched_by_torchrun() or launched_by_mpi()


def local_rank() -> int:
    """This rank's number among those on its machine."""
    return _count("LOCAL_RANK", 0)


def _count(name: str, default: int = 1) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdigit() else default
