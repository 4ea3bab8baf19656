"""What the common tests of the back ends cannot see: races, the tiles of a GPU, faults, and the builds themselves."""

import json
import os

import numpy as np
import pytest
import torch

triton = pytest.importorskip("triton")

from tests.ansatz.test_network import shaken
from tests.backends.cuda import watching
from tests.support import CHAIN_ENERGY, ROOT, BondNetwork, chain, configurations, run_python, served, slow
from torchrotor import (
    InputError,
    Jastrow,
    Product,
    RotorHamiltonian,
    RotorNet,
    RotorRBM,
    Sphere,
    VariationalState,
    lattice,
    load_state,
)
from torchrotor.app.cli import main
from torchrotor.backends import checking, choice
from torchrotor.backends.cuda import backend, boltzmann, launching, tables
from torchrotor.backends.seam import Case

interpreted = pytest.mark.skipif(os.environ.get("TRITON_INTERPRET") != "1", reason="it needs Triton's interpreter")
CPU = torch.device("cpu")
CASES = {
    "RBM": (lambda: RotorRBM(3, 5, init_bias_range=0.3, seed=0), 1),
    "stiff product on S2": (
        lambda: Product(RotorRBM(3, 2, manifold="S2", init_weight_std=200, seed=0), Jastrow(lattice.complete(3))),
        2,
    ),
    "deep": (lambda: shaken(chain(5), layers=2, channels=3), 1),
    "deep on S2": (lambda: shaken(RotorHamiltonian(lattice.complete(3), manifold="S2"), layers=2), 2),
}


def fault(name):
    build, dim = CASES[name]
    return backend.Triton().fault(build(), Case(CPU, Sphere(dim)), always=True)


@interpreted
@pytest.mark.parametrize("name", ["RBM", slow("stiff product on S2"), slow("deep"), slow("deep on S2")])
def test_in_the_tiles_of_a_gpu_they_follow_plain_torch_move_by_move_and_have_no_race(name, monkeypatch):
    monkeypatch.setattr(checking, "_SAMPLES", 9 if name == "RBM" else 2)
    monkeypatch.setattr(checking, "_PARTING", 0)
    monkeypatch.setattr(tables, "_TILE_NUMBERS", 4 * 32 if name == "deep" else 2 * 256)  # several tiles of sites
    with watching.accesses() as seen:
        assert fault(name) is None
    assert not seen.races


@interpreted
def test_a_missing_barrier_would_be_found(monkeypatch):
    with watching.accesses() as seen:
        monkeypatch.setattr("triton.runtime.interpreter.interpreter_builder.create_barrier", lambda: None)
        served(shaken(chain(2), layers=1), "triton").value_and_gradient(configurations(1, 2))
        monkeypatch.undo()
    assert list(seen.races) == ["_evaluate: a read follows a write without a barrier"]


@interpreted
def test_random_numbers_follow_from_the_seed_and_their_place(monkeypatch):
    like = torch.zeros(1)
    first, again, other = (launching.noise(seed, (3000,), (2, 2500), like) for seed in (5, 5, 5 + 2**40))
    torch.testing.assert_close(first, again, rtol=0, atol=0)
    assert torch.equal(launching.noise(5, (100,), (0,), like)[0], first[0][:100])
    assert abs(np.corrcoef(first[0], other[0])[0, 1]) < 4 / 3000**0.5
    assert checking.noise(first[0], first[1].flatten()[:3000]) is None
    assert checking.noise(first[0], 1.1 * first[1].flatten()[:3000])


def failing(*_, **__):
    raise RuntimeError("ptxas is missing")


@interpreted
@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "change", "message"),
    [
        ((launching, "launch"), lambda _: failing, r"failed to build or run \(RuntimeError: ptxas is missing\)"),
        ((boltzmann, "_series"), lambda right: lambda *given: (right(*given)[0], 3), "differs from plain torch"),
        (
            (boltzmann, "sweeps_with"),
            lambda right: lambda a, x, step, *rest: right(a, x, 1.1 * step, *rest),
            "moves differ",
        ),
    ],
)
def test_a_kernel_that_fails_on_first_contact_gives_way_to_plain_torch(target, change, message, monkeypatch):
    fresh = backend.Triton()
    monkeypatch.setitem(choice._FASTEST_FIRST, "triton", lambda: fresh)
    monkeypatch.setattr(fresh, "fault", lambda *given: backend.Triton.fault(fresh, *given, always=True))
    monkeypatch.setattr(*target, change(getattr(*target)))
    with pytest.warns(UserWarning, match=f"goes on in plain torch.*triton.*{message}.*doctor"):
        state = VariationalState(chain(3), RotorRBM(3, seed=0), backend="triton")
    assert state.backend == "torch"
    assert state.local_energy(state.sample().x).isfinite().all()


@interpreted
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: RotorRBM(3, 2049), "2049 hidden and 3 visible rotors on S1 need tiles of 8192"),
        (lambda: RotorNet(chain(3), channels=33), "33 channels"),
        (lambda: RotorRBM(3, fused=False), "fused=False"),
        (lambda: RotorRBM(3).to_complex(), "real Boltzmann forms"),
        (lambda: BondNetwork(3), "BondNetwork is neither"),
    ],
)
def test_what_does_not_fit_is_declined_with_the_reason(build, message):
    with pytest.raises(InputError, match=f"triton: .*{message}"):
        VariationalState(chain(3), build(), backend="triton")


def test_without_the_interpreter_the_cpu_is_declined_and_never_chosen(monkeypatch):
    assert VariationalState(chain(3), RotorRBM(3, manifold="S1")).backend == "numba"
    assert served(RotorRBM(3, manifold="S4"), "auto", 4).backend == "torch"
    monkeypatch.setattr(choice._triton(), "interpreted", False)
    with pytest.raises(InputError, match="CUDA device or TRITON_INTERPRET=1"):
        served(RotorRBM(3), "triton")


def run(folder, ansatz, steps, samples, *more):
    config = folder.with_suffix(".yaml")
    config.write_text(
        f"hamiltonian: {{lattice: {{kind: chain, size: [2]}}, vertex_weight: 5}}\nansatz: {ansatz}\n"
        f"sampler: {{num_samples: {samples}, num_chains: {samples}, warmup: 2, thinning: 1}}\n"
        f"trainer: {{backend: triton, final_samples: {4 * samples}}}\n"
    )
    words = more or (config, "--out", folder)
    assert main(["train", *map(str, words), "--trainer.max_steps", str(steps), "--quiet"]) == 0
    return json.loads((folder / "result.json").read_text())


@interpreted
@pytest.mark.slow
@pytest.mark.parametrize(("ansatz", "steps"), [("{kind: rbm}", 40), ("{kind: deep, layers: 2, channels: 4}", 15)])
def test_a_run_reaches_the_energy(ansatz, steps, tmp_path):
    found = run(tmp_path / "run", ansatz, steps, 256)
    assert (found["backend"], load_state(tmp_path / "run").backend) == ("triton", "numba")
    assert -4 * found["energy_error"] < found["energy"] - CHAIN_ENERGY[2] < 4 * found["energy_error"] + 1e-3
    assert found["energy_error"] < 5e-3


@interpreted
@pytest.mark.slow
def test_a_run_resumes_bit_for_bit_and_guides_dmc(tmp_path):
    whole, parts, walk = (tmp_path / name for name in ("whole", "parts", "walk"))
    run(parts, "{kind: rbm}", 2, 16)
    assert run(parts, "{kind: rbm}", 3, 16, "--resume", parts)["energy"] == run(whole, "{kind: rbm}", 3, 16)["energy"]
    limits = "--dmc.max_blocks", "8", "--dmc.num_walkers", "8", "--quiet"
    assert main(["dmc", str(whole), "--out", str(walk), *limits]) == 0
    assert json.loads((walk / "result.json").read_text())["backend"] == "triton"


@pytest.mark.slow
@pytest.mark.parametrize(("architecture", "shared"), [(75, 64), (80, 163), (90, 227)])
def test_every_kernel_compiles_without_spills(architecture, shared):
    done = run_python("-m", "tests.backends.cuda.compile_job", architecture, env={"TRITON_INTERPRET": "0"}, timeout=900)
    assert done.returncode == 0, done.stderr
    builds = list(map(json.loads, done.stdout.splitlines()))
    declared = sum(
        path.read_text(encoding="utf-8").count("\n@kernel\n")
        for path in (ROOT / "torchrotor/backends/cuda").glob("*.py")
    )
    assert len({build["kernel"][0] for build in builds}) == declared
    assert [build for build in builds if build["spilled"] or build["tf32"] or build["shared"] > 1024 * shared] == []


def test_a_state_that_asks_for_triton_waits_on_the_cpu_to_be_moved(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    state = VariationalState(chain(3), RotorRBM(3), backend="triton")
    with watching.counts():
        assert (state.backend, state.to("meta").backend) == ("numba", "triton")
