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
    "deep": (lambda: shaken(chain(5), layers=3, channels=3), 1),
    "deep on S2": (lambda: shaken(RotorHamiltonian(lattice.complete(3), manifold="S2"), layers=2), 2),
}


def fault(name):
    build, dim = CASES[name]
    return backend.Triton().fault(build(), Case(CPU, Sphere(dim)), always=True)


@interpreted
@pytest.mark.parametrize("name", ["RBM", slow("stiff product on S2"), slow("deep"), slow("deep on S2")])
def test_in_the_tiles_of_a_gpu_they_follow_plain_torch_move_by_move_and_have_no_race(name, monkeypatch):
    monkeypatch.setattr(checking, "_SAMPLES", 9 if name == "RBM" else 3)
    monkeypatch.setattr(checking, "_PARTING", 0)
    monkeypatch.setattr(tables, "_TILE_NUMBERS", 2 * 32 if name == "deep" else 2 * 256)  # several tiles of sites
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


@interpreted
@pytest.mark.slow
@pytest.mark.parametrize(
    ("ansatz", "steps"), [("{kind: rbm}", 40), ("{kind: deep, layers: 2}", 20)], ids=["rbm", "deep"]
)
def test_a_run_reaches_the_energy_and_resumes_bit_for_bit(ansatz, steps, tmp_path):
    (tmp_path / "config.yaml").write_text(
        f"hamiltonian: {{lattice: {{kind: chain, size: [2]}}, vertex_weight: 5}}\nansatz: {ansatz}\n"
        "sampler: {num_samples: 1000, num_chains: 1000, warmup: 5, thinning: 1}\n"
        "trainer: {backend: triton, final_samples: 8000}\n"
    )

    def run(*words):
        assert main(["train", *map(str, words), "--quiet"]) == 0
        return json.loads((words[-1] / "result.json").read_text())

    whole = run(tmp_path / "config.yaml", "--trainer.max_steps", steps, "--out", tmp_path / "whole")
    assert (whole["backend"], load_state(tmp_path / "whole").backend) == ("triton", "numba")
    assert -4 * whole["energy_error"] < whole["energy"] - CHAIN_ENERGY[2] < 4 * whole["energy_error"] + 1e-3
    assert whole["energy_error"] < 3e-3
    run(tmp_path / "config.yaml", "--trainer.max_steps", steps - 2, "--out", tmp_path / "parts")
    assert run("--trainer.max_steps", steps, "--resume", tmp_path / "parts")["energy"] == whole["energy"]
    limits = "--dmc.max_blocks", "2", "--dmc.num_walkers", "8", "--quiet"
    if "rbm" in ansatz:
        assert main(["dmc", str(tmp_path / "whole"), "--out", str(tmp_path / "dmc"), *limits]) == 0
        assert json.loads((tmp_path / "dmc/result.json").read_text())["backend"] == "triton"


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
