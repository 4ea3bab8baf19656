"""What a whole step of training would ask of a GPU, counted on the meta device."""

import os
from functools import cache
from unittest import mock

import numpy as np
import pytest
import torch

pytest.importorskip("triton")

from tests.backends.cuda import watching
from tests.backends.cuda.compile_job import deep_on_meta
from tests.support import BondNetwork, slow
from torchrotor import (
    VMC,
    MetropolisSampler,
    RotorHamiltonian,
    RotorNet,
    RotorRBM,
    StopWhenConverged,
    VariationalState,
    lattice,
)
from torchrotor.backends.cuda import tables
from torchrotor.drivers.training.convergence import Trend


def square(side, beta=1.0):
    return RotorHamiltonian(lattice.square(side, side, periodic=True), h=5.0, beta=beta)


@cache
def step(kind, side, beta=1.0, thinning=None, backend="triton"):
    """`training_step` with its metrics, and the callbacks that read its results, after one that fills the caches."""
    hamiltonian = square(side, beta)
    builders = {
        "rbm": lambda: RotorRBM(side**2),
        "deep": lambda: deep_on_meta(hamiltonian),
        "own": lambda: BondNetwork(side**2),
    }
    trainer = mock.MagicMock(log_every_n_steps=1, global_step=1, should_stop=False)
    with (
        watching.counts() as seen,
        mock.patch("torchrotor.drivers.training.vmc.adapt"),
        mock.patch("torchrotor.backends.chunks._CPU_BYTES", 8 * 10**9 // 8),
    ):
        sampler = MetropolisSampler(thinning=thinning, warmup=0)
        with mock.patch.object(VMC, "_describe", return_value={}), mock.patch("torchrotor.drivers.recipe.describe"):
            module = VMC(hamiltonian, builders[kind]().to("meta"), sampler=sampler, backend=backend)
        with seen:
            optimizer, scheduler = module.settings.build(module.state)
        module._trainer, module.optimizers, module.lr_schedulers = trainer, lambda: optimizer, lambda: scheduler
        with seen:
            for _ in range(2):
                seen.launches.clear()
                seen.waits = seen.bytes_written = 0
                outputs = module.training_step()
                for callback in (Trend(), StopWhenConverged(patience=50)):
                    callback.on_train_batch_end(trainer, module, outputs)
    return seen


@pytest.mark.parametrize("beta", [slow(0.2), 20.0], ids=["loose", "stiff, with the moves against traps"])
@pytest.mark.parametrize(("kind", "most"), [("rbm", 150), slow("deep", 300)])
def test_launches_and_waits_do_not_grow_with_the_lattice_or_the_sweeps(kind, most, beta):
    steps = [step(kind, 4, beta), step(kind, 8, beta), step(kind, 16, beta), step(kind, 16, beta, thinning=20)]
    launches = [seen.launches.total() for seen in steps]
    print(kind, launches)  # for the manual, with pytest -s
    assert max(launches) == launches[0] <= most
    assert [seen.waits for seen in steps] == [2] * 4
    assert {seen.launches["_sweeps"] + seen.launches["_trajectories"] for seen in steps} == {1}


@pytest.mark.filterwarnings("error::torchrotor.SlowDerivatives")
def test_a_users_module_is_traced_on_the_device_with_the_same_two_waits():
    seen = step("own", 4, backend="auto")
    assert seen.waits == 2
    assert seen.launches["embedding_bag"] + seen.launches["_embedding_bag_forward_only"]


@pytest.mark.skipif(os.environ.get("TRITON_INTERPRET") != "1", reason="it needs Triton's interpreter")
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rbm", "deep"])
def test_a_step_on_8x8_writes_under_2_gb(kind, monkeypatch):
    """The kernels' own stores are counted under the interpreter, for one sample, and scaled up."""
    monkeypatch.setattr(tables, "_TILE_NUMBERS", 2**13)  # which writes the same in a quarter of the time
    hamiltonian = square(8)
    ansatz = RotorRBM(64) if kind == "rbm" else RotorNet(hamiltonian)
    state = VariationalState(hamiltonian, ansatz, MetropolisSampler(2, 1), backend="triton")
    x, written = state.chains.x, step(kind, 8).bytes_written
    with watching.accesses(races=False) as seen, torch.no_grad():
        state.sampler.rule.run(state.served, x, state.chains.step_size, np.ones(state.sampler.stride, bool), 0)
        state.local_energy(x), state.jacobian(x), state.served.value_and_gradient(x)
    print(kind, written + 1000 * seen.bytes_written)  # for the manual
    assert written + 1000 * seen.bytes_written < 2e9
