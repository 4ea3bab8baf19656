"""The command line. It imports no numerical library until the arguments and the config have passed."""

import argparse
import gc
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from torchrotor import __version__
from torchrotor.app import cnqs, user_code
from torchrotor.errors import ComputationError, InputError
from torchrotor.parallel.environment import one_of_several_ranks

if TYPE_CHECKING:
    from torchrotor.app.runs import NewFolder
    from torchrotor.app.schema import Config

_OVERRIDES = (
    "Any config key can be set as --section.key VALUE, with the value in YAML: --trainer.max_steps 200, "
    "--hamiltonian.lattice.size '[4, 4]'. Exit status: 0 done, 1 the computation failed, 2 bad input."
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return the exit status."""
    try:
        words, overrides = _split_overrides(sys.argv[1:] if argv is None else argv)
        arguments = _parser().parse_args(words)
        with (
            warnings.catch_warnings(),
            _naming_the_file(arguments, overrides),
            user_code.named_ansatz(arguments.ansatz),
        ):
            warnings.showwarning = _show_warning
            arguments.run(arguments, overrides)
    except InputError as error:
        return _fail(str(error), 2)
    except ComputationError as error:
        return _fail(str(error), 1)
    except OSError as error:
        return _fail(
            f"{error.strerror or error}: {error.filename or 'the run folder'}. What was saved before is whole.", 1
        )
    except KeyboardInterrupt as error:
        return _fail(f"Interrupted. {error}".strip(), 130)
    return 0


def _train(arguments: argparse.Namespace, overrides: dict[str, str]) -> None:
    from torchrotor.app import runs

    if _resumes(arguments, arguments.config, "Give a config file, as in `torchrotor train configs/chain7.yaml`"):
        read = _early(lambda: runs.config_of_run(arguments.resume, overrides, "train", resume=True))
    else:
        read = _config_reader(arguments, overrides)
    with _without_collector():
        from torchrotor.app.training import run_training

    run_training(read, arguments.resume or _new_folder(arguments, arguments.config.stem), progress=not arguments.quiet)


def _solve(arguments: argparse.Namespace, overrides: dict[str, str]) -> None:
    from torchrotor.app import runs

    overrides = cnqs.take_solver_flags(arguments) | overrides
    if _resumes(arguments, arguments.config, "Give a config file, as in `torchrotor solve configs/chain7.yaml`"):
        read = _early(lambda: runs.config_of_run(arguments.resume, overrides, "solve", resume=True))
    else:
        read = _config_reader(arguments, overrides)
    with _without_collector():
        from torchrotor.app.solving import run_solve

    folder = arguments.resume or _new_folder(arguments, arguments.config.stem)
    run_solve(read, folder, arguments.compare, arguments.ground_state_file_name, progress=not arguments.quiet)


def _dmc(arguments: argparse.Namespace, overrides: dict[str, str]) -> None:
    from torchrotor.app import runs

    _require_one_process("dmc")
    resume = _resumes(arguments, arguments.run_dir, "Give the folder of a trained run")
    source = arguments.resume or arguments.run_dir
    config = runs.config_of_run(source, overrides, "dmc", resume=resume)
    with _without_collector():
        from torchrotor.app.diffusing import run_dmc

    folder = None if resume else _new_folder(arguments, f"{source.resolve().name}-dmc", source)
    run_dmc(config, source, folder, progress=not arguments.quiet)


def _measure(arguments: argparse.Namespace, overrides: dict[str, str]) -> None:
    from torchrotor.app import runs

    _require_one_process("measure")
    source = arguments.run_dir
    config, folder = (
        runs.config_of_run(source, overrides, "measure"),
        _new_folder(arguments, f"{source.resolve().name}-measure", source),
    )
    with _without_collector():
        from torchrotor.app.measuring import run_measure

    run_measure(config, source, folder, arguments.observable, progress=not arguments.quiet)


def _sweep(arguments: argparse.Namespace, overrides: dict[str, str]) -> None:
    config, folder = _new_or_resumed(arguments, overrides, "sweep", "configs/square_transition.yaml")
    with _without_collector():
        from torchrotor.app.sweeping import run_sweep

    run_sweep(config, folder, arguments.observable, progress=not arguments.quiet)


def _evolve(arguments: argparse.Namespace, overrides: dict[str, str]) -> None:
    config, folder = _new_or_resumed(arguments, overrides, "evolve", "configs/quench2x2.yaml")
    with _without_collector():
        from torchrotor.app.evolving import run_evolve

    run_evolve(config, folder, arguments.observable, progress=not arguments.quiet)


def _plot(arguments: argparse.Namespace, overrides: dict[str, str]) -> None:
    if overrides:
        raise InputError(f"plot takes no config key, such as --{next(iter(overrides))}.")
    if not arguments.run_dir.is_dir():
        raise InputError(f"{arguments.run_dir} is not a run folder.")
    from torchrotor.app.plots.folder import draw_folder

    print(*draw_folder(arguments.run_dir, arguments.out or arguments.run_dir), sep="\n")


def _new_or_resumed(
    arguments: argparse.Namespace, overrides: dict[str, str], command: str, example: str
) -> tuple["Config", "NewFolder | Path"]:
    """The config, and the folder to go on in or to make. The same command with the same --out goes on too."""
    from torchrotor.app import runs

    _require_one_process(command)
    if _resumes(arguments, arguments.config, f"Give a config file, as in `torchrotor {command} {example}`"):
        return runs.config_of_run(arguments.resume, overrides, command, resume=True), arguments.resume
    config, out = _config_reader(arguments, overrides)(), arguments.out
    if out is not None and not arguments.overwrite and runs.holds_unfinished(out, config):
        return config, out
    return config, _new_folder(arguments, arguments.config.stem)


def _resumes(arguments: argparse.Namespace, start: Path | None, hint: str) -> bool:
    """Whether the command is to go on with a run, and not to start one from its argument `start`."""
    if arguments.resume is None and start is None:
        raise InputError(f"{hint}, or --resume RUN_DIR.")
    if arguments.resume is not None and (start or arguments.out or arguments.overwrite):
        raise InputError("--resume goes on in the run's own folder with its own config. Drop the other arguments.")
    return start is None


def _config_reader(arguments: argparse.Namespace, overrides: dict[str, str]) -> Callable[[], "Config"]:
    from torchrotor.app.config import load_config

    return _early(lambda: load_config(arguments.config, overrides))


def _early(read: Callable[[], "Config"]) -> Callable[[], "Config"]:
    """In a lone process, read at once, so that a mistake shows before the imports."""
    read = cache(read)
    if not one_of_several_ranks():
        read()
    return read


def _new_folder(arguments: argparse.Namespace, name: str, source: Path | None = None) -> "NewFolder":
    from torchrotor.app.runs import NewFolder

    if source is not None and arguments.out is not None and arguments.out.resolve() == source.resolve():
        raise InputError(f"--out: {source} holds the trained state that this command reads. Choose another folder.")
    return NewFolder(arguments.out, name, arguments.overwrite)


def _require_one_process(command: str) -> None:
    if one_of_several_ranks():
        raise InputError(f"{command} runs in one process. Start it without torchrun or mpiexec.")


@contextmanager
def _naming_the_file(arguments: argparse.Namespace, overrides: dict[str, str]) -> Iterator[None]:
    """A value that only the library can refuse comes back with its key alone. Add where it was given."""
    try:
        yield
    except InputError as error:
        key, config = (
            re.match(r"(hamiltonian|ansatz|trainer|sweep|evolve)(\.\w+)*(?=[:[])", str(error)),
            vars(arguments).get("config"),
        )
        if key is None or config is None:
            raise
        raise InputError(f"{'command line' if key[0] in overrides else config}: {error}") from None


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
        command.add_argument("--ansatz", metavar="FILE:CLASS", help="your own class, for `ansatz: {kind: custom}`")
        command.add_argument("--quiet", action="store_true", help="show no progress")
        return command

    train = add("train", "Find the ground state by variational Monte Carlo, also under torchrun or mpiexec.", _train)
    train.add_argument("config", type=Path, nargs="?", metavar="CONFIG", help="a YAML or JSON file")
    train.add_argument("--resume", type=Path, metavar="RUN_DIR", help="go on from this run's checkpoint")
    solve = add("solve", "Find reference energies without sampling, also under torchrun or mpiexec.", _solve)
    solve.add_argument("config", type=Path, nargs="?", metavar="CONFIG", help="a YAML or JSON file")
    solve.add_argument("--resume", type=Path, metavar="RUN_DIR", help="go on with the solve in this folder")
    cnqs.add_solver_flags(solve)
    solve.add_argument("--compare", type=Path, metavar="RUN_DIR", help="also report the fidelity with this trained run")
    dmc = add("dmc", "Find the exact energy by diffusion Monte Carlo, guided by a trained state.", _dmc)
    dmc.add_argument("run_dir", type=Path, nargs="?", metavar="RUN_DIR", help="a folder that train wrote")
    dmc.add_argument("--resume", type=Path, metavar="DMC_DIR", help="go on with the walk in this folder")
    measure = add("measure", "Measure the observables of a trained state, each with an error bar.", _measure)
    measure.add_argument("run_dir", type=Path, metavar="RUN_DIR", help="a folder that train wrote")
    sweep = add("sweep", "Train and measure at each value of one config key, for several sizes.", _sweep)
    sweep.add_argument("config", type=Path, nargs="?", metavar="CONFIG", help="a file with a `sweep` section")
    sweep.add_argument("--resume", type=Path, metavar="SWEEP_DIR", help="go on with the sweep in this folder")
    evolve = add("evolve", "Evolve the ground state in time under other weights.", _evolve)
    evolve.add_argument("config", type=Path, nargs="?", metavar="CONFIG", help="a file with an `evolve` section")
    evolve.add_argument("--resume", type=Path, metavar="RUN_DIR", help="go on with the evolution in this folder")
    for command in (measure, sweep, evolve):
        command.add_argument(
            "--observable", action="append", default=[], metavar="FILE:FUNCTION", help="also measure this function"
        )
    plot = commands.add_parser(
        "plot", help="Draw what a run folder holds.", description="Draw what a run folder holds."
    )
    plot.set_defaults(run=_plot, ansatz=None)
    plot.add_argument("run_dir", type=Path, metavar="RUN_DIR", help="a folder that any command wrote")
    plot.add_argument("--out", type=Path, metavar="DIR", help="where the figures go (default: that folder)")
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
