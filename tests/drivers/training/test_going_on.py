"""Going on from a state, and opening a folder that `train` wrote from Python."""

import copy

import numpy as np
import pytest
import torch

from tests.support import BondNetwork, chain, configurations
from torchrotor import (
    HamiltonianRule,
    InputError,
    Jastrow,
    MetropolisSampler,
    Product,
    RotorHamiltonian,
    RotorNet,
    RotorRBM,
    lattice,
    load_state,
    measure,
    train,
)

pytestmark = pytest.mark.filterwarnings("ignore::torchrotor.UnreliableEstimate")
SHORT = {"sampler": MetropolisSampler(64, warmup=5), "max_steps": 2, "final_samples": 640, "progress": False}
LADDER = RotorHamiltonian(lattice.square(2, 3), h=[1, 2, 3, 4, 5, 6], beta=0.3, potential="geodesic")


def test_training_goes_on_from_a_states_weights_chains_and_sampler():
    first = train(chain(3), RotorRBM(3, seed=0), **SHORT | {"max_steps": 40})
    same = train(chain(3), first, max_steps=0, final_samples=2, progress=False, sampler=MetropolisSampler(64, warmup=0))
    assert same.ansatz is first.ansatz
    assert torch.equal(same.chains.step_size, first.chains.step_size)
    spread = first.energy.std
    further = train(chain(3), first, max_steps=100, final_samples=640, progress=False)
    assert (further.sampler, further.energy.std < spread) == (first.sampler, True)
    with pytest.raises(InputError, match="3"):
        train(chain(4), first)


BUILDERS = {
    "default": lambda: None,
    "rbm": lambda: RotorRBM(6, 5, bias=False, seed=0),
    "product": lambda: Product(RotorRBM(6, seed=0), Jastrow(lattice.complete(6), 0.1)),
    "adapted": lambda: RotorNet(LADDER.with_weights(h=1), layers=2, seed=0),
    "built for another": lambda: RotorNet(LADDER.with_weights(beta=0.4), layers=2, seed=0),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_a_folder_from_python_opens_whole(name, tmp_path):
    sampler = MetropolisSampler(np.int64(64), warmup=5, rule=HamiltonianRule(0.7, num_steps=2))
    state = train(LADDER, BUILDERS[name](), out=tmp_path, **SHORT | {"sampler": sampler})
    loaded, x = load_state(tmp_path), configurations(5, 6)
    assert torch.equal(loaded.ansatz(x), state.ansatz(x))
    assert (loaded.sampler, loaded.measure_energy(640)) == (state.sampler, state.energy)
    assert measure(loaded, num_samples=2).keys() == measure(state, num_samples=2).keys()
    again = train(LADDER, BUILDERS[name](), out=tmp_path, resume=True, **SHORT | {"sampler": sampler})
    assert again.energy == state.energy


def test_code_of_ones_own_must_be_passed_again(tmp_path):
    own = RotorHamiltonian(lattice.chain(3), 5, potential=lambda r: r.sin() ** 2)
    state = train(own, BondNetwork(3), out=tmp_path, **SHORT)
    with pytest.raises(InputError, match=r"potential of your own.*hamiltonian="):
        load_state(tmp_path)
    with pytest.raises(InputError, match=r"BondNetwork.*ansatz="):
        load_state(tmp_path, hamiltonian=own)
    for ansatz in (BondNetwork(3, seed=1), lambda hamiltonian: BondNetwork(hamiltonian.num_sites)):
        assert load_state(tmp_path, ansatz, hamiltonian=own).measure_energy(640) == state.energy


def test_a_folder_that_the_first_release_wrote_from_python(stored_run):
    expected = load_state(stored_run)
    (stored_run / "config.yaml").unlink()
    with pytest.raises(InputError, match="ansatz=MODULE, hamiltonian=HAMILTONIAN"):
        load_state(stored_run)
    blank = copy.deepcopy(expected.ansatz)
    for parameter in blank.parameters():
        parameter.data.zero_()
    loaded = load_state(stored_run, blank, hamiltonian=chain(3))
    torch.testing.assert_close(loaded.ansatz.state_dict(), expected.ansatz.state_dict())
