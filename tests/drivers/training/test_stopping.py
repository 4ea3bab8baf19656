import pytest

from tests.support import CHAIN_ENERGY, chain
from torchrotor import Jastrow, MetropolisSampler, RotorRBM, jastrow_chain_energy, train


def run(ansatz, **options):
    return train(chain(4), ansatz, sampler=MetropolisSampler(400), progress=False, **({"max_steps": 2000} | options))


def test_a_plateau_stops_training_at_the_optimum_and_not_before():
    state = run(Jastrow(chain(4).graph), patience=20, final_samples=20_000)
    assert state.summary.stopped_by == "plateau"
    assert 40 < state.summary.steps < 400
    assert jastrow_chain_energy(chain(4), state.ansatz.weight.detach()) - 3 * 1.62717618 < 2e-3


@pytest.mark.parametrize("target", [1e-2, 2e-3])
def test_a_target_error_is_reached_and_resolved(target):
    state = run(RotorRBM(4, seed=0), target_error=target)
    assert state.summary.stopped_by == "target_error"
    assert max(state.energy.error, state.energy.mean - CHAIN_ENERGY[4]) < target


def test_a_target_out_of_the_ansatzs_reach_is_not_claimed():
    state = run(Jastrow(chain(4).graph), target_error=1e-3, max_steps=200, final_samples=20_000)
    assert (state.summary.stopped_by, state.summary.steps) == ("max_steps", 200)


def test_a_resumed_run_meets_the_plateau_at_the_same_step(tmp_path):
    options = {"patience": 20, "final_samples": 20_000}
    run(Jastrow(chain(4).graph), max_steps=30, out=tmp_path, **options)
    resumed = run(Jastrow(chain(4).graph), out=tmp_path, resume=True, **options)
    assert resumed.energy == run(Jastrow(chain(4).graph), **options).energy
