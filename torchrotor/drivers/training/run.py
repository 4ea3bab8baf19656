"""One call from a Hamiltonian to a trained state."""

import hashlib
import math
import re
import time
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import lightning.pytorch as pl
import torch
from torch import nn

from torchrotor.ansatz import TermNet, deep_ansatz
from torchrotor.backends.choice import serve
from torchrotor.backends.seam import Case
from torchrotor.backends.standalone import MetropolisSampler
from torchrotor.drivers import checkpoint
from torchrotor.drivers.state import VariationalState
from torchrotor.drivers.summary import TrainingSummary
from torchrotor.drivers.training import pretraining
from torchrotor.drivers.training.callbacks import ProgressBar, RunCheckpoint
from torchrotor.drivers.training.cluster import own_rank
from torchrotor.drivers.training.convergence import Trend
from torchrotor.drivers.training.fitting import fit, make_trainer
from torchrotor.drivers.training.loggers import run_loggers
from torchrotor.drivers.training.planning import default_num_samples, require_step_memory, step_limit
from torchrotor.drivers.training.settings import SRSettings
from torchrotor.drivers.training.stopping import StopFromOutside, StopWhenConverged
from torchrotor.drivers.training.vmc import VMC
from torchrotor.parallel.launch import ranks_sharing
from torchrotor.parallel.placement import rank_device
from torchrotor.parallel.ranks import ALONE, Ranks
from torchrotor.parallel.threads import sharing_cores
from torchrotor.problem.charges import count_conserved
from torchrotor.problem.hamiltonian import RotorHamiltonian
from torchrotor.support import defaults, run_files
from torchrotor.support.checks import require_count, require_folder_to_resume, require_instance
from torchrotor.support.errors import UnreliableEstimate
from torchrotor.support.files import claim_folder

_SECTOR = (
    "This Hamiltonian conserves a charge, and with offset charges the ground state may have another one than this "
    "state. Compare the neighbouring total charges with ansatz.charge, or use solve, which tries them."
)


@sharing_cores()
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
    backend: str = "auto",
    reference_energy: float | None = None,
    out: str | Path | None = None,
    resume: bool = False,
    log_every: int = defaults.LOG_EVERY,
    checkpoint_every: int = defaults.CHECKPOINT_EVERY,
    callbacks: Sequence[pl.Callback] = (),
    progress: bool = True,
    pretrain: bool | None = None,
) -> VariationalState:
    """Minimise the energy of `ansatz`, in place, and measure it on fresh samples: `train(h).energy`.

    Args:
        hamiltonian, sampler, optimizer, seed, chunk_size, backend, reference_energy: As for `VMC`.
        ansatz: Any module that maps unit vectors (batch, sites, d + 1) to log ψ. The default is a `RotorNet`,
            or for the general model a `TermNet`.
            A state goes on from its weights and chains, for this Hamiltonian or another on the same sites.
        max_steps, max_seconds, patience, target_error: Training stops at whichever comes first, and with none of
            them after 400 steps, or 1000 for an RBM or Jastrow state.
            `StopWhenConverged` explains the last two.
        final_samples: The number of samples of the final estimate, which comes after the time limit.
        device: "cpu", "cuda" or "cuda:N". "auto" takes a GPU if there is one. The state stays there.
        distributed: Whether the ranks that torchrun, mpiexec or srun has started train one state together.
        out: A folder for the checkpoint, metrics.csv and TensorBoard's log. With None nothing is written.
        resume: Whether to go on from the checkpoint in `out`. `max_steps` counts the steps before it too.
        log_every, checkpoint_every: Steps between rows of the logs, and between checkpoints.
        callbacks: Further Lightning callbacks. The metrics that they see are refreshed with the logs.
        progress: Whether to show a progress bar on standard error.
        pretrain: Whether a deep ansatz on a large uniform lattice takes its first steps on a small one, which replaces
            its weights. The default does so if no ansatz is given.
    """
    if final_samples is not None:
        require_count("final_samples", final_samples, minimum=2)
    require_instance(hamiltonian, RotorHamiltonian, "The first argument must be a RotorHamiltonian")
    work = _digest(hamiltonian, ansatz, sampler, optimizer, max_steps, max_seconds, seed, out)
    ranks = ranks_sharing(hamiltonian.fingerprint(), work, distributed)
    target = rank_device(device, ranks)
    saved = None if out is None else Path(out) / run_files.CHECKPOINT
    pretrain = ansatz is None if pretrain is None else pretrain
    ansatz = deep_ansatz(hamiltonian, seed=seed) if ansatz is None else ansatz
    if sampler is None and not isinstance(ansatz, VariationalState):
        before = ranks.from_root(lambda: _num_samples_of(saved) if resume else None)
        sampler = MetropolisSampler(before or default_num_samples(ansatz, target))
    module = VMC(
        hamiltonian,
        ansatz,
        sampler=sampler,
        optimizer=optimizer,
        seed=seed,
        reference_energy=reference_energy,
        metrics_every=require_count("log_every", log_every),
        chunk_size=chunk_size,
        backend=backend,
    )
    state = module.state
    max_steps = step_limit(state.ansatz, max_steps, max_seconds, patience, target_error)
    module.settings.build(state)  # refuses bad settings while nothing is written yet
    serve(state.ansatz, Case(target, hamiltonian.manifold), backend)  # and a back end that cannot serve that device
    require_step_memory(hamiltonian, state.ansatz, state.sampler, module.settings, target, ranks)
    steps = -1 if max_steps is None else require_count("max_steps", max_steps, minimum=0)
    if target_error is not None and (max_steps, max_seconds, patience) == (None, None, None):
        patience = defaults.TARGET_PATIENCE  # an ansatz may never reach a target
    trend = Trend()
    outside, converged = StopFromOutside(max_seconds, ranks), StopWhenConverged(patience, target_error)
    speaks = progress and ranks.rank == 0
    extras = [*callbacks, *([ProgressBar()] if speaks else []), outside, trend]
    if patience is not None or target_error is not None:
        extras.append(converged)
    if saved is not None:
        extras.append(RunCheckpoint(saved, require_count("checkpoint_every", checkpoint_every)))
    steps_before = ranks.from_root(lambda: _restore(module, saved, resume))

    compile_seconds = state.compile_for(partial(_load_step, module.to(target), ranks), progress=speaks)
    with own_rank(ranks):
        folder = None if saved is None else saved.parent
        loggers = [] if folder is None or ranks.rank else run_loggers(folder, steps_before)
        started = time.perf_counter()
        if pretrain and not resume:
            pretraining.pretrain(state, seed, max_steps, max_seconds)
            outside.seconds -= time.perf_counter() - started
        trainer = make_trainer(
            target, ranks, extras, loggers, max_steps=steps, log_every_n_steps=log_every, default_root_dir=folder
        )
        fit(trainer, module, saved, resume, outside)
    state.to(target)  # Lightning has moved it to the CPU
    state.chains.spread_over(ranks)
    state.measure_energy(final_samples or _final_samples(state, trainer.global_step, converged))
    state.chains.spread_over(ALONE)
    reason = "max_seconds" if outside.out_of_time else "max_steps" if trainer.global_step >= steps >= 0 else "callback"
    seconds = time.perf_counter() - started
    state.summary = summary = TrainingSummary(trainer.global_step, seconds, compile_seconds, converged.reason or reason)
    summary.still_falling = trend.still_falling(state.energy, state)
    summary.history = trend.columns(summary.steps, math.prod(state.sampler.shape) / state.energy.tau)
    summary.warning = _shortfall(state, summary, target_error)
    if summary.warning and ranks.rank == 0:
        warnings.warn(summary.warning, UnreliableEstimate, stacklevel=3)
    return state


def _digest(hamiltonian: RotorHamiltonian, ansatz: object, *settings: object) -> str:
    """What tells one run from another. Random first weights and the addresses of objects do not."""
    shapes = [value.shape for value in ansatz.parameters()] if isinstance(ansatz, nn.Module) else None
    text = repr((hamiltonian.fingerprint(), ansatz, shapes, *settings))
    return hashlib.sha256(re.sub(r"0x[0-9a-fA-F]+|energy .*|trained for .*", "", text).encode()).hexdigest()


def _shortfall(state: VariationalState, summary: TrainingSummary, target_error: float | None) -> str | None:
    """Why the energy may lie further above the ground state's than its error bar or the target suggests."""
    remarks = [_SECTOR] if _sector_in_doubt(state) else []
    if summary.still_falling:
        remarks.append(
            f"The energy was still falling when training stopped after {summary.steps} steps. It is an upper bound, "
            "and its error bar does not cover the distance to the ground state. Train for longer."
        )
    if target_error is not None and summary.stopped_by != "target_error":
        remarks.append(
            f"Training could not tell that the energy is within target_error = {target_error:g} of the ground state's. "
            "dmc or solve gives the true distance."
        )
    return " ".join(remarks) or None


def _sector_in_doubt(state: VariationalState) -> bool:
    """A total charge is beyond doubt if weak and strong coupling both choose it, or if the user has."""
    hamiltonian = state.hamiltonian
    if hamiltonian.offset_charge is None:
        return False
    conserved = count_conserved(hamiltonian.cosines().merged().moves)
    if conserved == (1, False) and hamiltonian.conserves_charge and isinstance(state.ansatz, TermNet):
        return (
            state.ansatz.charge is None and abs(float((state.ansatz.winding - hamiltonian.offset_charge).sum())) > 0.5
        )
    return any(conserved)


def _final_samples(state: VariationalState, steps: int, converged: StopWhenConverged) -> int:
    count = max(state.default_samples, defaults.FINAL_SHARE * steps * math.prod(state.sampler.shape))
    if converged.target_error is not None and converged.reason == "target_error":
        # The variance is below target_error × scale, so at τ ≤ 2 the error bar comes out below the target.
        count = max(count, 2 * state.hamiltonian.energy_scale() / converged.target_error)
    return int(count)


def _num_samples_of(saved: Path | None) -> int | None:
    """The default differs between devices, and a run keeps its own."""
    content = checkpoint.read_checkpoint(require_folder_to_resume(saved))
    count = content.get("hyper_parameters", {}).get("sampler.num_samples")
    return int(count) if count in (*defaults.GPU_SAMPLES, defaults.LARGE_SAMPLES, defaults.NUM_SAMPLES) else None


def _restore(module: VMC, saved: Path | None, resume: bool) -> int:
    """The steps that the run in the folder has taken, after a check that it may be written to."""
    if resume:
        content = checkpoint.read_checkpoint(require_folder_to_resume(saved))
        adapted = module.state_dict().keys()
        checkpoint.load_weights(module, content)
        if adapted - module.state_dict().keys():
            warnings.warn(
                "This run began with a network that was built for another Hamiltonian, and may keep its symmetries. "
                "Pass the resulting state to a new run, which adapts it: train(hamiltonian, state).",
                UnreliableEstimate,
                stacklevel=2,
            )
        return int(content["global_step"])
    if saved is not None:
        claim_folder(saved, run_files.METRICS)
    return 0


def _load_step(module: VMC, ranks: Ranks, x: torch.Tensor) -> None:
    optimizer = module.settings.build(module.state)[0]
    jacobian = module.jacobian(x, optimizer)
    optimizer.load_kernels(
        jacobian.real.contiguous() if isinstance(jacobian, torch.Tensor) and jacobian.is_complex() else jacobian, ranks
    )
