"""The flags of the eigensolver in the paper's C++ code, cnqs."""

import argparse
from pathlib import Path

from torchrotor.support.errors import InputError

_ITERATION_FLAGS = {
    "num-power-iter": "solver.max_iterations",
    "tol-power-iter": "solver.tol",
    "num-cg-iter": "solver.max_cg_iterations",
    "tol-cg-iter": "solver.cg_tol",
}
_PAPER_MAX_FREQ = "5"


def add_solver_flags(parser: argparse.ArgumentParser) -> None:
    flags = parser.add_argument_group("flags of cnqs", "Any of the last four selects solver.method inverse_power.")
    flags.add_argument("--hamiltonian-file-name", type=Path, metavar="FILE", help="in place of CONFIG")
    flags.add_argument("--ground-state-file-name", type=Path, metavar="FILE", help="write the state as MatrixMarket")
    flags.add_argument("--max-freq", metavar="N", help="solver.max_freq; 5 if another of these flags needs it")
    for flag, key in _ITERATION_FLAGS.items():
        flags.add_argument(f"--{flag}", metavar="X", help=key)


def take_solver_flags(arguments: argparse.Namespace) -> dict[str, str]:
    """The config keys that the flags stand for. The Hamiltonian's file becomes `arguments.config`."""
    if arguments.config and arguments.hamiltonian_file_name:
        raise InputError("Give either CONFIG or --hamiltonian-file-name, but not both.")
    given = {key: getattr(arguments, flag.replace("-", "_")) for flag, key in _ITERATION_FLAGS.items()}
    keys = {key: value for key, value in given.items() if value is not None}
    if keys and not arguments.resume:
        keys["solver.method"] = "inverse_power"
    needs_cube = arguments.hamiltonian_file_name and (keys or arguments.ground_state_file_name)
    if arguments.max_freq is not None or needs_cube:
        keys["solver.max_freq"] = arguments.max_freq or _PAPER_MAX_FREQ
    arguments.config = arguments.config or arguments.hamiltonian_file_name
    return keys
