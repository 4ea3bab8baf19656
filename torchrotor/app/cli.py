"""The command line. It imports no numerical library until the arguments and the config have passed."""

import argparse
import gc
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, NoReturn

from torchrotor import __version__
from torchrotor.app.environment import launched_by_mpi, launched_by_torchrun
from torchrotor.errors import ComputationError, InputError

_OVERRIDES = (
    "Any config key can be set as --section.key VALUE, with the value in YAML: --trainer.max_steps 200, "
    "--hamiltonian.lattice.size '[4, 4]'. Exit status: 0 done, 1 the computation failed, 2 bad input."
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return the exit status."""
    try:
        words, overrides = _split_overrides(sys.argv[1:] if argv is None else argv)
        arguments = _parser().parse_args(words)
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            arguments.run(arguments, overrides)
    except InputError as error:
        return _fail(str(error), 2)
    except ComputationError as error:
        return _fail(str(error), 1)
    except OSError as error:
        return _fail(f"{error.strerror or error}: {error.filename or 'while writing the run folder'}.", 1)
    except KeyboardInterrupt:
        return _fail("Interrupted.", 130)
    return 0


def _train(arguments: argparse.Namespace, overrides: dict[str, str]) -> None:
    from torchrotor.app import runs
    from torchrotor.app.config import load_config

    if _one_of_several_ranks():
        raise InputError("train runs in one process. Start it without torchrun or mpiexec.")
    if arguments.resume is None:
        if arguments.config is None:
            raise InputError("Give a config file, as in `torchrotor train configs/chain7.yaml`, or --resume RUN_DIR.")
        config = load_config(arguments.config, overrides)
        folder = runs.NewFolder(arguments.out, arguments.config.stem, arguments.overwrite)
    elif arguments.config or arguments.out or arguments.overwrite:
        raise InputError("--resume goes on in the run's own folder with its own config. Drop the other arguments.")
    else:
        config, folder = runs.config_to_resume(arguments.resume, overrides), arguments.resume

    with _without_collector():
        from torchrotor.app.training import run_training

    run_training(config, folder, progress=not arguments.quiet)


def _solve(arguments: argparse.Namespace, overrides: dict[str, str]) -> None:
    from torchrotor.app import runs
    from torchrotor.app.config import load_config

    read = cache(lambda: load_config(arguments.config, overrides))
    if not _one_of_several_ranks():
        read()  # a mistake then shows before the imports

    with _without_collector():
        from torchrotor.app.solving import run_solve

    folder = runs.NewFolder(arguments.out, arguments.config.stem, arguments.overwrite)
    run_solve(read, folder, arguments.compare, progress=not arguments.quiet)


def _one_of_several_ranks() -> bool:
    return launched_by_torchrun() or launched_by_mpi()


@contextmanager
def _without_collector() -> Iterator[None]:
    """Keep the garbage collector off the million lasting objects that importing torch and Lightning makes."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchrotor", description="Ground states of quantum rotor models on any graph.")
    parser.add_argument("--version", action="version", version=f"torchrotor {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def add(name: str, summary: str, run: Any) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=summary, description=summary, epilog=_OVERRIDES, allow_abbrev=False)
        command.set_defaults(run=run)
        command.add_argument("--out", type=Path, metavar="DIR", help="the run folder (default: a new one in logs/)")
        command.add_argument("--overwrite", action="store_true", help="replace the run that --out holds")
        command.add_argument("--quiet", action="store_true", help="show no progress")
        return command

    train = add("train", "Find the ground state by variational Monte Carlo.", _train)
    train.add_argument("config", type=Path, nargs="?", metavar="CONFIG", help="a YAML or JSON file")
    train.add_argument("--resume", type=Path, metavar="RUN_DIR", help="go on from this run's checkpoint")
    solve = add("solve", "Find reference energies without sampling, also under torchrun or mpiexec.", _solve)
    solve.add_argument("config", type=Path, metavar="CONFIG", help="a YAML or JSON file")
    solve.add_argument("--compare", type=Path, metavar="RUN_DIR", help="also report the fidelity with this trained run")
    return parser


def _split_overrides(argv: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """Take out `--section.key VALUE` and `--section.key=VALUE`. argparse would read -1e-3 as a flag."""
    words, overrides, rest = [], {}, iter(argv)
    for word in rest:
        flag, equals, attached = word.partition("=")
        if not (flag.startswith("--") and "." in flag):
            words.append(word)
            continue
        value = attached if equals else next(rest, None)
        if value is None or value.startswith("--"):
            raise InputError(f"{flag} needs a value, as in `{flag} VALUE`.")
        overrides[flag[2:].replace("-", "_").lower()] = value
    return words, overrides


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _fail(message: str, status: int) -> int:
    print(f"error: {message}", file=sys.stderr)
    return status
