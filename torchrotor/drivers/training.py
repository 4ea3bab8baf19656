"""One call from a Hamiltonian to a trained state."""

import logging
import math
import signal
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
import torch
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import nn

from torchrotor import defaults, run_files
from torchrotor.ansatz.rbm import RotorRBM
from torchrotor.checks import require_count, require_positive
from torchrotor.devices import resolve_device
from torchrotor.drivers import checkpoint
from torchrotor.drivers.callbacks import AtomicCheckpointIO, ProgressBar, RunCheckpoint, TimeLimit
from torchrotor.drivers.metrics_csv import MetricsCSV
from torchrotor.drivers.state import TrainingSummary, VariationalState
from torchrotor.drivers.vmc import VMC, SRSettings
from torchrotor.errors import ComputationError, InputError
from torchrotor.memory import require_memory
from torchrotor.optim.sr import SR
from torchrotor.problem.hamiltonian import RotorHamiltonian
from torchrotor.sampling.metropolis import MetropolisSampler
from torchrotor.simd.launch import announcing_compilation


def train(
    hamiltonian: RotorHamiltonian,
    ansatz: nn.Module | None = None,
    *,
    sampler: MetropolisSampler | None = None,
    optimizer: SRSettings | None = None,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    final_samples: int | None = None,
    seed: int = 0,
    device: str | torch.device = "auto",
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
        hamiltonian, sampler, optimizer, seed, reference_energy: As for `VMC`.
        ansatz: Any module that maps unit vectors (batch, sites, 2) to log ψ. The default is the paper's RBM.
        max_steps, max_seconds: Training stops at whichever comes first. With neither, it takes 1000 steps.
        final_samples: The number of samples of the final estimate, which comes after the time limit.
        device: "cpu", "cuda" or "cuda:N". "auto" takes a GPU if there is one. The state stays there.
        out: A folder for the checkpoint, metrics.csv and TensorBoard's log. With None nothing is written.
        resume: Whether to go on from the checkpoint in `out`. `max_steps` counts the steps before it too.
        log_every, checkpoint_every: Steps between rows of the logs, and between checkpoints.
        callbacks: Further Lightning callbacks. The metrics that they see are refreshed with the logs.
        progress: Whether to show a progress bar on standard error.
    """
    if max_steps is None and max_seconds is None:
        max_steps = defaults.MAX_STEPS
    if final_samples is not None:
        require_count("final_samples", final_samples, minimum=2)
    target = resolve_device(device)
    module = VMC(
        hamiltonian,
        RotorRBM(hamiltonian.num_sites, seed=seed) if ansatz is None else ansatz,
        sampler=sampler,
        optimizer=optimizer,
        seed=seed,
        reference_energy=reference_energy,
        metrics_every=require_count("log_every", log_every),
    )
    module.settings.build(module.state)  # refuses bad settings while nothing is written yet
    require_step_memory(hamiltonian, module.state.ansatz, module.state.sampler, module.settings, target)
    steps = -1 if max_steps is None else require_count("max_steps", max_steps, minimum=0)
    extras = [*callbacks, ProgressBar()] if progress else [*callbacks]
    if max_seconds is not None:
        extras.append(TimeLimit(require_positive("max_seconds", max_seconds)))
    saved = None if out is None else Path(out) / run_files.CHECKPOINT
    if saved is not None:
        extras.append(RunCheckpoint(saved, require_count("checkpoint_every", checkpoint_every)))
    steps_before = _restore(module, saved, resume)

    compile_seconds = _load_kernels(module.to(target), progress)
    loggers = [] if saved is None else _loggers(saved.parent, steps_before)
    started = time.perf_counter()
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
            plugins=[LightningEnvironment(), AtomicCheckpointIO()],  # one process, even inside a SLURM job
        )
        _fit(trainer, module, saved, resume)
    state = module.state.to(target)  # Lightning has moved it to the CPU
    state.measure_energy(final_samples)
    state.summary = TrainingSummary(trainer.global_step, time.perf_counter() - started, compile_seconds)
    return state


def require_step_memory(
    hamiltonian: RotorHamiltonian,
    ansatz: nn.Module,
    sampler: MetropolisSampler,
    optimizer: SRSettings,
    device: torch.device,
) -> None:
    """Refuse a run whose Jacobian, Gram matrix and samples cannot fit."""
    samples = math.prod(sampler.shape)
    parameters = sum(parameter.numel() for parameter in ansatz.parameters() if parameter.requires_grad)
    side = {"parameters": parameters, "samples": samples}.get(optimizer.space, min(parameters, samples))
    require_memory(
        12 * samples * parameters + 16 * side**2 + 48 * samples * hamiltonian.num_sites,
        f"A step with {samples:,} samples and {parameters:,} parameters",
        "Lower sampler.num_samples, or use a smaller ansatz (ansatz.num_hidden).",
        available=torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else None,
    )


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


def _load_kernels(module: VMC, announce: bool) -> float:
    """Run each kernel once, on spare chains, so that compiling does not eat into the time limit."""
    started, state = time.perf_counter(), module.state
    with announcing_compilation(announce):
        sampler = replace(state.sampler, num_samples=2, num_chains=2, thinning=1, burn_in=0, warmup=0)
        spare = VariationalState(state.hamiltonian, state.ansatz, sampler)
        x = spare.sample().x[0]
        optimizer = module.settings.build(state)[0]
        spare.ansatz.jacobian(x, optimizer.jacobian_dtype)
        dummy = SR([x.new_zeros(1, requires_grad=True)], **optimizer.defaults)
        dummy.step(jacobian=x[:, 0, :1], local_energy=spare.local_energy(x).nan_to_num(0, 0, 0))
    return time.perf_counter() - started


def _loggers(folder: Path, steps_before: int) -> list[Logger]:
    purge: dict[str, Any] = {"purge_step": steps_before + 1} if steps_before else {}
    board = TensorBoardLogger(folder, name="", version=run_files.TENSORBOARD, default_hp_metric=False, **purge)
    board.experiment.flush()  # imports TensorBoard now, off the clock
    return [board, MetricsCSV(folder / run_files.METRICS, last_step=steps_before)]


def _fit(trainer: pl.Trainer, module: VMC, saved: Path | None, resume: bool) -> None:
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        trainer.fit(module, ckpt_path=saved if resume else None, weights_only=True)
    except (ComputationError, SIGTERMException) as error:  # Lightning would exit with status 0 on SIGTERM
        cause = str(error) or "It was sent SIGTERM."
        kept = f" The last good checkpoint is {saved}." if saved is not None and saved.exists() else ""
        raise ComputationError(f"Training stopped after step {trainer.global_step}. {cause}{kept}") from error
    except SystemExit as error:
        if not isinstance(error.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, on_interrupt)  # Lightning turns Ctrl-C into an exit, and then ignores it
        raise KeyboardInterrupt from None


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
