"""The `train` command."""

from pathlib import Path

import torch

from torchrotor import defaults, run_files
from torchrotor.ansatz import Product, RotorRBM
from torchrotor.app import runs, schema
from torchrotor.app.problem import blame, build_hamiltonian
from torchrotor.app.states import build_ansatz, build_sampler
from torchrotor.devices import resolve_device
from torchrotor.drivers import checkpoint
from torchrotor.drivers.state import VariationalState
from torchrotor.drivers.training import require_step_memory, train
from torchrotor.drivers.vmc import SRSettings


def run_training(config: schema.Config, folder: runs.NewFolder | Path, *, progress: bool) -> None:
    """Train into a new folder, or go on in an existing one, and write and print the result."""
    options = config.trainer
    hamiltonian = build_hamiltonian(config.hamiltonian)
    sampler = build_sampler(config.sampler)
    optimizer = SRSettings(**config.optimizer.model_dump(), fused=options.fused)
    with blame("trainer.device"):
        device = resolve_device(options.device)
    with blame("ansatz"), torch.device("meta"):  # its size, without its memory
        outline = build_ansatz(config.ansatz, hamiltonian.graph, options.seed, options.fused)
    require_step_memory(hamiltonian, outline, sampler, optimizer, device)
    ansatz = build_ansatz(config.ansatz, hamiltonian.graph, options.seed, options.fused)

    unlimited = options.max_steps is None and options.max_seconds is None
    resolved = {
        "ansatz": _resolved(config.ansatz, ansatz),
        "sampler": config.sampler.model_copy(update={"num_chains": sampler.shape[1]}),
        "optimizer": config.optimizer.model_copy(update={"lr": optimizer.initial_lr(hamiltonian)}),
        "trainer": options.model_copy(update={"max_steps": defaults.MAX_STEPS} if unlimited else {}),
    }
    if isinstance(folder, Path):
        out, resume = folder, True
        checkpoint.read_checkpoint(out / run_files.CHECKPOINT)  # refuse a damaged one before anything changes
    else:
        out, resume = folder.claim(), False
    runs.write_config(out, config.model_copy(update=resolved))

    state = train(
        hamiltonian,
        ansatz,
        sampler=sampler,
        optimizer=optimizer,
        device=device,
        out=out,
        resume=resume,
        progress=progress,
        **options.model_dump(exclude={"device", "fused"}),
    )
    _report(state, options.reference_energy, out)


def _resolved(section: schema.Ansatz, ansatz: torch.nn.Module) -> schema.Ansatz:
    """The section with the sizes that were chosen, so that a change of default never breaks a saved run."""
    if isinstance(section, schema.Product) and isinstance(ansatz, Product):
        return section.model_copy(update={"factors": list(map(_resolved, section.factors, ansatz.factors))})
    return section.model_copy(update={"num_hidden": ansatz.num_hidden}) if isinstance(ansatz, RotorRBM) else section


def _report(state: VariationalState, reference: float | None, out: Path) -> None:
    energy, summary = state.energy, state.summary
    assert summary is not None
    result = {
        "energy": energy.mean,
        "energy_error": energy.error,
        "energy_std": energy.std,
        "r_hat": energy.r_hat,
        "tau": energy.tau,
        "num_samples": energy.num_samples,
        "warning": energy.warning,
        "num_parameters": sum(parameter.numel() for parameter in state.ansatz.parameters()),
        "device": str(state.chains.x.device),
        **summary._asdict(),
    }
    lines = [f"energy     {energy}"]
    if reference is not None:
        relative = abs(energy.mean / reference - 1)
        result |= {"reference_energy": reference, "relative_error": relative}
        lines.append(f"reference  {reference} (relative error {relative:.1e} ± {energy.error / abs(reference):.1e})")
    runs.write_result(out, "train", result)
    lines += [f"trained    {summary.steps} steps in {summary.seconds:.1f} s", f"saved in   {out}"]
    print("\n".join(lines))
