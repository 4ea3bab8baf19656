"""What release 0.1.0 saved with `torch.save`: whole objects and state dicts. Every later release must open them.

expected.pt holds configurations x, and what each object gave for them when it was saved.
"""

from importlib import import_module

import pytest
import torch
from torch import nn

from tests.support import CHAIN_ENERGY, ROOT, chain
from torchrotor import (
    SR,
    InputError,
    Jastrow,
    MetropolisSampler,
    Product,
    RotorNet,
    RotorRBM,
    SRSettings,
    Trajectory,
    VariationalState,
    train,
)
from torchrotor.support.moved import MOVED

pytestmark = pytest.mark.filterwarnings("ignore::torchrotor.UnreliableEstimate")

FRESH = {
    "deep": lambda: RotorNet(chain(3), layers=2),
    "rbm": lambda: RotorRBM(3, 4),
    "jastrow": lambda: Jastrow(chain(3).graph),
    "product": lambda: Product(
        RotorRBM(3, 4, bias=False), Jastrow(chain(3).graph), nn.Sequential(nn.Flatten(), nn.Linear(6, 1).double())
    ),
    "complex_deep": lambda: RotorNet(chain(3), layers=2).to_complex(),
    "complex_rbm": lambda: RotorRBM(3, 4).to_complex(),
}


def stored(name):
    return torch.load(ROOT / f"tests/data/objects_format_1/{name}.pt", weights_only=False)


def assert_as_saved(state, name):
    x, expected = stored("expected")["x"], stored("expected")[name]
    torch.testing.assert_close(state.ansatz(x), expected["log_psi"], rtol=0, atol=1e-12)
    torch.testing.assert_close(state.local_energy(x), expected["local_energy"], rtol=0, atol=1e-4)  # float32 kernels


@pytest.mark.parametrize("name", FRESH)
def test_a_whole_ansatz(name):
    ansatz = stored(name)
    assert type(ansatz) is type(FRESH[name]())
    assert vars(ansatz).keys() == vars(FRESH[name]()).keys()
    assert_as_saved(VariationalState(chain(3), ansatz), name)


@pytest.mark.parametrize("name", FRESH)
def test_the_state_dict_of_an_ansatz(name):
    ansatz = FRESH[name]()
    ansatz.load_state_dict(stored("state_dicts")[name])
    assert_as_saved(VariationalState(chain(3), ansatz), name)


def test_the_state_dict_of_a_state():
    state = VariationalState(chain(3), FRESH["deep"](), MetropolisSampler(64))
    state.load_state_dict(stored("state_dict"))
    assert_as_saved(state, "state_deep")
    assert state.chains.warm


@pytest.mark.parametrize("name", ["state_deep", "state_rbm"])
def test_a_whole_state_samples_on_trains_on_and_can_be_saved_again(name, tmp_path):
    state, expected = stored(name), stored("expected")[name]
    assert isinstance(state.sampler, MetropolisSampler)
    assert (state.energy.mean, state.summary.steps) == (expected["energy"], 60)
    torch.testing.assert_close(state.sample().x, expected["next_samples"], rtol=0, atol=1e-3)
    torch.save(state, tmp_path / "again.pt")
    assert_as_saved(torch.load(tmp_path / "again.pt", weights_only=False), name)
    further = train(chain(3), state.ansatz, sampler=state.sampler, max_steps=5, final_samples=2000, progress=False)
    assert further.energy.mean == pytest.approx(CHAIN_ENERGY[3], abs=0.05)


def test_results_and_settings():
    found, printed = stored("results"), stored("expected")["results"]
    assert {name: str(found[name]) for name in printed} == printed
    assert [type(found[name]) for name in ("trajectory", "optimizer", "error")] == [Trajectory, SR, InputError]
    assert found["settings"] == SRSettings(lr=0.1)
    assert found["trajectory"].times == [0, 0.02]
    assert found["trajectory"].state.sample().x.isfinite().all()
    assert found["solution"].state([0.0, 0.0]).real > 0


def test_programs_may_import_from_the_old_modules():
    from torchrotor.optim import SR as OldSR
    from torchrotor.sampling import MetropolisSampler as OldSampler

    assert (OldSR, OldSampler) == (SR, MetropolisSampler)
    for old in MOVED.keys() - {"torchrotor.optim", "torchrotor.sampling"}:
        assert import_module(old) is import_module(MOVED[old])
    with pytest.raises(ImportError):
        import_module("torchrotor.never_was")
