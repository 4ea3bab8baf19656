"""The `train` command."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from torchrotor import run_files
from torchrotor.ansatz import Product, RotorRBM
from torchrotor.app import runs, schema, user_code
from torchrotor.app.problem import blame, build_hamiltonian
from torchrotor.app.states import RULES, build_ansatz, build_sampler, load_state
from torchrotor.drivers import checkpoint
from torchrotor.drivers.callbacks import SaveSamples
from torchrotor.drivers.settings import SRSettings
from torchrotor.drivers.state import VariationalState
from torchrotor.drivers.training import default_steps, rank_device, require_step_memory, train
from torchrotor.parallel.launch import join_ranks, one_voice
from torchrotor.parallel.ranks import ALONE, Ranks


def run_training(read: Callable[[], schema.Config], folder: runs.NewFolder | Path, *, progress: bool) -> None:
    """Train on all the ranks that a launcher has started. Rank 0 reads the config, and speaks for all."""
    ranks = join_ranks()
    with one_voice(ranks):
        config = ranks.from_root(read)
        state, out = train_into(config, folder, ranks, progress=progress)
    if ranks.rank == 0:
        _print_summary(state, config.trainer.reference_energy, out)


def train_into(
    config: schema.Config, folder: runs.NewFolder | Path, ranks: Ranks = ALONE, *, progress: bool
) -> tuple[VariationalState, Path]:
    """Train into a new folder, or go on in an existing one, and write the result."""
    options, resume = config.trainer, isinstance(folder, Path)
    hamiltonian = build_hamiltonian(config.hamiltonian)
    optimizer = SRSettings(**config.optimizer.model_dump(), fused=options.fused)
    with blame("trainer.device"):
        device = rank_device(options.device, ranks)
    if isinstance(folder, runs.NewFolder) and folder.out is None and options.out:
        folder = replace(folder, out=Path(options.out))
    # Its size, without its memory. A user's class may not run on the meta device.
    with blame("ansatz"), torch.device("cpu" if user_code.ansatz_is_named() else "meta"):
        outline = build_ansatz(config.ansatz, hamiltonian, options.seed, options.fused)
    sampler = build_sampler(config.sampler, outline)
    require_step_memory(hamiltonian, outline, sampler, optimizer, device, ranks)
    ansatz = build_ansatz(config.ansatz, hamiltonian, options.seed, options.fused)
    if isinstance(folder, Path) and not ranks.from_root((folder / run_files.CHECKPOINT).exists):
        resume = False  # it was killed before its first checkpoint, so it starts over
    if (source := options.start_from) is not None and not resume:
        with blame("trainer.start_from"):  # rank 0's weights go to all
            ranks.from_root(lambda: bool(ansatz.start_from(load_state(source).ansatz)))

    unlimited = not (options.max_seconds or options.patience or options.target_error) and options.max_steps is None
    assert sampler.rule is not None
    resolved = {
        "ansatz": _resolved(config.ansatz, ansatz),
        "sampler": config.sampler.model_copy(
            update={
                "num_chains": sampler.shape[1],
                "thinning": sampler.thinning,
                "rule": next(name for name, kind in RULES.items() if type(sampler.rule) is kind),
                "target_acceptance": sampler.rule.target_acceptance,
            }
        ),
        "optimizer": config.optimizer.model_copy(update=optimizer.tuned(hamiltonian, ansatz)),
        "trainer": options.model_copy(update={"max_steps": default_steps(ansatz)} if unlimited else {}),
    }

    def prepare() -> Path:
        if resume and isinstance(folder, Path):
            checkpoint.read_checkpoint(folder / run_files.CHECKPOINT)  # refuse a damaged one before anything changes
        elif isinstance(folder, Path):
            runs.restart(folder)
        out = folder if isinstance(folder, Path) else folder.claim()
        runs.write_config(out, config.model_copy(update=resolved))
        return out

    out = ranks.from_root(prepare)
    state = train(
        hamiltonian,
        ansatz,
        sampler=sampler,
        optimizer=optimizer,
        device=device,
        distributed=ranks.size > 1,
        out=out,
        resume=resume,
        callbacks=[SaveSamples(out / run_files.SAMPLES, options.checkpoint_every)] if options.save_samples else [],
        progress=progress,
        **options.model_dump(exclude={"device", "fused", "start_from", "save_samples"}),
    )
    if ranks.rank == 0:
        runs.write_result(out, "train", _result(state, options.reference_energy) | {"num_ranks": ranks.size})
    return state, out


def _resolved(section: schema.Ansatz, ansatz: torch.nn.Module) -> schema.Ansatz:
    """The section with the sizes that were chosen, so that a change of default never breaks a saved run."""
    if isinstance(section, schema.Product) and isinstance(ansatz, Product):
        return section.model_copy(update={"factors": list(map(_resolved, section.factors, ansatz.factors))})
    return section.model_copy(update={"num_hidden": ansatz.num_hidden}) if isinstance(ansatz, RotorRBM) else section


def _result(state: VariationalState, reference: float | None) -> dict[str, Any]:
    assert state.summary is not None
    result = runs.energy_keys(state.energy) | state.summary._asdict()
    result["num_parameters"] = sum(parameter.numel() for parameter in state.ansatz.parameters())
    result["device"] = str(state.chains.x.device)
    if reference is not None:
        result |= {"reference_energy": reference, "relative_error": abs(state.energy.mean / reference - 1)}
    return result


def _print_summary(state: VariationalState, reference: float | None, out: Path) -> None:
    energy, summary = state.energy, state.summary
    assert summary is not None
    print(f"energy     {energy}")
    if reference is not None:
        relative, bar = abs(energy.mean / reference - 1), energy.error / abs(reference)
        print(f"reference  {reference} (relative error {relative:.1e} ± {bar:.1e})")
    print(f"trained    {summary.steps} steps in {summary.seconds:.1f} s, stopped by {summary.stopped_by}")
    print(f"saved in   {out}", flush=True)
