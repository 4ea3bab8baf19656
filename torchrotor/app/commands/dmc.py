"""The `dmc` command."""

from pathlib import Path

from torchrotor.app import runs, schema
from torchrotor.app.states import load_from_loop, load_on_device
from torchrotor.drivers.diffusion.run import dmc, require_guide, resolved_walk
from torchrotor.support import run_files


def run_dmc(config: schema.Config, source: Path, folder: runs.NewFolder | None, *, progress: bool) -> None:
    """Walk with the guide of the run `source`, into a new folder. Without a folder, go on with the walk in `source`."""
    state = load_on_device(source, config) if folder else load_from_loop(source / run_files.WALK, config)
    require_guide(state)  # before a folder is made
    state.check_smoothness(needed_by="dmc")
    time_step, num_walkers = resolved_walk(state.hamiltonian, config.dmc.time_step, config.dmc.num_walkers)
    options = config.dmc.model_copy(update={"time_step": time_step, "num_walkers": num_walkers})
    out = source if folder is None else folder.claim()
    runs.write_config(out, config.model_copy(update={"dmc": options}))

    found = dmc(state, **options.model_dump(), out=out, resume=folder is None, progress=progress)
    runs.write_result(out, "dmc", found.as_result() | {"backend": state.backend}, config.hamiltonian.labels)
    print(f"energy     {found}")
    for step, estimate in zip(found.time_steps, found.estimates, strict=True):
        print(f"  at δt = {step:<9.3g} {estimate.interval()} (τ {estimate.tau:.1f} blocks)")
    print(f"walked     {found.num_blocks} blocks of {found.num_walkers} walkers in {found.seconds:.1f} s")
    print(f"saved in   {out}")
