"""One call from a Hamiltonian to a trained state."""

import logging
import math
import signal
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
import torch
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import nn

from torchrotor import defaults, run_files
from torchrotor.ansatz.base import Ansatz
from torchrotor.ansatz.network.module import RotorNet
from torchrotor.checks import require_count
from torchrotor.devices import resolve_device
from torchrotor.drivers import checkpoint
from torchrotor.drivers.callbacks import AtomicCheckpointIO, ProgressBar, RunCheckpoint
from torchrotor.drivers.cluster import placement
from torchrotor.drivers.metrics_csv import MetricsCSV
from torchrotor.drivers.settings import SRSettings
from torchrotor.drivers.state import TrainingSummary, VariationalState
from torchrotor.drivers.stopping import StopFromOutside, StopWhenConverged
from torchrotor.drivers.vmc import VMC
from torchrotor.errors import ComputationError, InputError
from torchrotor.interrupts import interruption
from torchrotor.memory import require_memory
from torchrotor.parallel.environment import local_rank
from torchrotor.parallel.launch import join_ranks
from torchrotor.parallel.ranks import ALONE, Ranks
from torchrotor.problem.hamiltonian import RotorHamiltonian
from torchrotor.sampling.chains import require_enough_chains
from torchrotor.sampling.metropolis import MetropolisSampler
from torchrotor.simd.compiling import warm_up


def train(
    hamiltonian: RotorHamiltonian,
    ansatz: nn.Module | None = None,
    *,
    sampler: MetropolisSampler | None = None,
    optimizer: SRSettings | None = None,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    patience: int | None = None,
    target_error: float | None = None,
    final_samples: int | None = None,
    seed: int = 0,
    device: str | torch.device = "auto",
    distributed: bool = True,
    chunk_size: int | None = None,
    reference_energy: float | None = None,
    out: str | Path | None = None,
    resume: bool = False,
    log_every: int = defaults.LOG_EVERY,
    checkpoint_every: int = defaults.CHECKPOINT_EVERY,
    callbacks: Sequence[pl.Callback] = (),
    progress: bool = True,
) -> VariationalState:
    """Minimise the energy of `ansatz`, in place, and measure it on fresh samples: `train(h).energy`.

    Args:
        hamiltonian, sampler, optimizer, seed, chunk_size, reference_energy: As for `VMC`.
        ansatz: Any module that maps unit vectors (batch, sites, d + 1) to log ψ. The default is a `RotorNet`.
        max_steps, max_seconds, patience, target_error: Training stops at whichever comes first, and with none of
            them after 400 steps, or 1000 for an RBM or Jastrow state.
            `StopWhenConverged` explains the last two.
        final_samples: The number of samples of the final estimate, which comes after the time limit.
        device: "cpu", "cuda" or "cuda:N". "auto" takes a GPU if there is one. The state stays there.
        distributed: Whether the ranks that torchrun or mpiexec has started train one state together.
        out: A folder for the checkpoint, metrics.csv and TensorBoard's log. With None nothing is written.
        resume: Whether to go on from the checkpoint in `out`. `max_steps` counts the steps before it too.
        log_every, checkpoint_every: Steps between rows of the logs, and between checkpoints.
        callbacks: Further Lightning callbacks. The metrics that they see are refreshed with the logs.
        progress: Whether to show a progress bar on standard error.
    """
    if final_samples is not None:
        require_count("final_samples", final_samples, minimum=2)
    ranks = join_ranks() if distributed else ALONE
    target = rank_device(device, ranks)
    module = VMC(
        hamiltonian,
        RotorNet(hamiltonian, seed=seed) if ansatz is None else ansatz,
        sampler=sampler,
        optimizer=optimizer,
        seed=seed,
        reference_energy=reference_energy,
        metrics_every=require_count("log_every", log_every),
        chunk_size=chunk_size,
    )
    state = module.state
    if max_steps is None and max_seconds is None and patience is None and target_error is None:
        max_steps = default_steps(state.ansatz)
    module.settings.build(state)  # refuses bad settings while nothing is written yet
    require_step_memory(hamiltonian, state.ansatz, state.sampler, module.settings, target, ranks)
    steps = -1 if max_steps is None else require_count("max_steps", max_steps, minimum=0)
    outside, converged = StopFromOutside(max_seconds, ranks), StopWhenConverged(patience, target_error)
    extras = [*callbacks, *[ProgressBar()] * (progress and ranks.rank == 0), outside]
    if patience is not None or target_error is not None:
        extras.append(converged)
    saved = None if out is None else Path(out) / run_files.CHECKPOINT
    if saved is not None:
        extras.append(RunCheckpoint(saved, require_count("checkpoint_every", checkpoint_every)))
    steps_before = ranks.from_root(lambda: _restore(module, saved, resume))

    compile_seconds = warm_up(lambda: _load_kernels(module.to(target), ranks), progress and ranks.rank == 0)
    loggers = [] if saved is None or ranks.rank else _loggers(saved.parent, steps_before)
    started, place = time.perf_counter(), placement(ranks)
    place["plugins"].append(AtomicCheckpointIO())
    with _quiet_lightning():
        trainer = pl.Trainer(
            accelerator=target.type,
            devices=[target.index] if target.type == "cuda" else 1,
            max_steps=steps,
            max_epochs=-1,
            logger=loggers or False,
            log_every_n_steps=log_every,
            callbacks=extras,
            enable_checkpointing=any(isinstance(extra, pl.callbacks.Checkpoint) for extra in extras),
            enable_progress_bar=False,
            enable_model_summary=False,
            **place,
        )
        _fit(trainer, module, saved, resume, outside)
    state.to(target)  # Lightning has moved it to the CPU
    state.chains.spread_over(ranks)
    state.measure_energy(final_samples or _final_samples(state, trainer.global_step, converged))
    state.chains.spread_over(ALONE)
    reason = "max_seconds" if outside.out_of_time else "max_steps" if trainer.global_step >= steps >= 0 else "callback"
    seconds = time.perf_counter() - started
    state.summary = TrainingSummary(trainer.global_step, seconds, compile_seconds, converged.reason or reason)
    return state


def require_step_memory(
    hamiltonian: RotorHamiltonian,
    ansatz: nn.Module,
    sampler: MetropolisSampler,
    optimizer: SRSettings,
    device: torch.device,
    ranks: Ranks = ALONE,
) -> None:
    """Refuse a run whose Jacobian, Gram matrix and samples cannot fit, or whose chains cannot go round."""
    samples = math.prod(sampler.shape)
    parameters = sum(parameter.numel() for parameter in ansatz.parameters() if parameter.requires_grad)
    side = {"parameters": parameters, "samples": samples}.get(optimizer.space, min(parameters, samples))
    copies = 1 if ranks.size == 1 else 3 / ranks.size  # a rank's rows, and its columns as they come and go
    jacobian = copies * (8 if optimizer.precision == "double" else 4) * samples * parameters
    ranks.from_root(
        lambda: require_memory(
            jacobian + 24 * side**2 + 80 * parameters + 48 * samples * hamiltonian.num_sites,
            f"A step with {samples:,} samples and {parameters:,} parameters",
            "Lower sampler.num_samples, or use a smaller ansatz (ansatz.channels or ansatz.num_hidden).",
            available=torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else None,
        )
    )
    require_enough_chains(sampler.shape[1], ranks)


def default_steps(ansatz: Ansatz) -> int:
    return defaults.MAX_STEPS if ansatz.boltzmann_form() is None else defaults.BOLTZMANN_STEPS


def rank_device(name: str | torch.device, ranks: Ranks) -> torch.device:
    return resolve_device(name, local_rank() if ranks.size > 1 else None)


def _final_samples(state: VariationalState, steps: int, converged: StopWhenConverged) -> int:
    count = max(state.default_samples, defaults.FINAL_SHARE * steps * math.prod(state.sampler.shape))
    if converged.target_error is not None and converged.reason == "target_error":
        # The variance is below target_error × scale, so at τ ≤ 2 the error bar comes out below the target.
        count = max(count, 2 * state.hamiltonian.energy_scale() / converged.target_error)
    return int(count)


def _restore(module: VMC, saved: Path | None, resume: bool) -> int:
    """The steps that the run in the folder has taken, after a check that it may be written to."""
    if resume:
        if saved is None:
            raise InputError("resume=True needs `out`, the folder of the run to go on with.")
        content = checkpoint.read_checkpoint(saved)
        checkpoint.load_weights(module, content)
        return int(content["global_step"])
    if saved is not None:
        if saved.exists() or saved.with_name(run_files.METRICS).exists():
            raise InputError(f"{saved.parent} holds a run already. Pass resume=True, or choose another folder.")
        saved.parent.mkdir(parents=True, exist_ok=True)
    return 0


def _load_kernels(module: VMC, ranks: Ranks) -> None:
    """Run each kernel of a step once, on spare chains."""
    state, optimizer = module.state, module.settings.build(module.state)[0]
    optimizer.load_kernels(module.jacobian(state.load_kernels(), optimizer), ranks)


def _loggers(folder: Path, steps_before: int) -> list[Logger]:
    purge: dict[str, Any] = {"purge_step": steps_before + 1} if steps_before else {}
    board = TensorBoardLogger(folder, name="", version=run_files.TENSORBOARD, default_hp_metric=False, **purge)
    board.experiment.flush()  # imports TensorBoard now, off the clock
    return [board, MetricsCSV(folder / run_files.METRICS, last_step=steps_before)]


def _fit(trainer: pl.Trainer, module: VMC, saved: Path | None, resume: bool, outside: StopFromOutside) -> None:
    def kept() -> str:
        return f" The last good checkpoint is {saved}." if saved is not None and saved.exists() else ""

    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        trainer.fit(module, ckpt_path=saved if resume else None, weights_only=True)
    except (ComputationError, SIGTERMException) as error:  # Lightning would exit with status 0 on SIGTERM
        cause = str(error) or "It was sent SIGTERM."
        raise ComputationError(f"Training stopped after step {trainer.global_step}. {cause}{kept()}") from error
    except SystemExit as error:
        if not isinstance(error.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, on_interrupt)  # Lightning turns Ctrl-C into an exit, and then ignores it
        raise KeyboardInterrupt from None
    if outside.signal:
        outside.ranks.wait()  # a launcher kills all ranks when one exits, and rank 0 may still be writing
        raise interruption(outside.signal, f"Training stopped after step {trainer.global_step}", kept())


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners and its advice on data loaders, for the length of the block."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"lightning\.")
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
