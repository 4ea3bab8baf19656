"""A network that meets another Hamiltonian than the one it was built for."""

import copy

import pytest
import torch

from tests.ansatz.test_network import assert_matches_autograd, shaken
from tests.app.test_train_command import result_in
from tests.support import CHAIN_ENERGY, assert_close, chain, configurations, served, slow
from torchrotor import (
    Graph,
    InputError,
    MetropolisSampler,
    Product,
    RotorHamiltonian,
    RotorNet,
    UnreliableEstimate,
    disorder,
    lattice,
    train,
)
from torchrotor.app.cli import main

SQUARE = RotorHamiltonian(lattice.square(2, 2), 5, 1)
CHANGES = {
    "a bond differs": (chain(4), chain(4, beta=[3, 1, 1])),
    "a rotor differs": (chain(4), chain(4, h=[1, 5, 5, 5])),
    "from free rotors": (chain(4, beta=0), chain(4)),
    "from weak bonds": (chain(4, beta=1e-4), chain(4)),
    "a bond is switched on": (chain(4, beta=[1, 0, 1]), chain(4)),
    "a sign flips": (chain(4), chain(4, beta=[1, -1, 1])),
    "twins appear": (SQUARE.with_weights(beta=0), SQUARE),
    "another graph": (chain(4), RotorHamiltonian(Graph(4, [(0, 2), (2, 1), (0, 3)]), 5, 1)),
}


def adapted(name):
    net = shaken(CHANGES[name][0], layers=2)
    before = copy.deepcopy(net)
    net.adapt_to(CHANGES[name][1])
    return before, net, CHANGES[name][1]


@pytest.mark.parametrize("name", CHANGES)
def test_the_amplitudes_stay_and_the_network_can_follow_the_new_couplings(name):
    (before, net, new), x = adapted(name), configurations(300, 4)
    assert_close(net(x).detach(), before(x).detach(), 1e-13)
    assert_matches_autograd(net, new, x[:5])
    assert_close(served(net).local_energy(new, x), net.local_energy(new, x), 1e-5)
    wanted, tangents = new.potential_energy(x), torch.cat([net.jacobian(x), x.new_ones(len(x), 1)], dim=1)
    assert_close(tangents @ torch.linalg.lstsq(tangents, wanted[:, None], driver="gelsd").solution[:, 0], wanted, 1e-6)
    sizes = net.num_trainable
    net.adapt_to(new)
    assert net.num_trainable == sizes


@pytest.mark.parametrize("other", [chain(4), chain(4, h=8), chain(4, beta=2), chain(4, beta=-1), chain(4, beta=0)])
def test_a_network_that_serves_is_left_as_it_is(other):
    net = shaken(chain(4))
    before = copy.deepcopy(net.state_dict())
    net.adapt_to(other)
    torch.testing.assert_close(net.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("name", CHANGES)
def test_the_state_dict_carries_the_layout(name):
    (before, net, new), x = adapted(name), configurations(10, 4)
    for built_for in CHANGES[name]:
        fresh = RotorNet(built_for, layers=2)
        fresh.load_state_dict(net.state_dict())
        assert torch.equal(fresh(x), net(x))
    assert RotorNet(new, layers=2).start_from(net)(x).isfinite().all()
    net.load_state_dict(before.state_dict())
    assert torch.equal(net(x), before(x))


def test_too_many_different_hamiltonians_are_refused_with_the_remedy():
    glasses = [chain(12, beta=disorder.Choice([-1, 1], seed=seed)) for seed in range(7)]
    net = RotorNet(glasses[0])
    for glass in glasses[:5]:
        net.adapt_to(glass)
    with pytest.raises(InputError, match="start_from"):
        net.adapt_to(glasses[5])


@pytest.mark.parametrize(
    ("name", "exact"),
    [
        ("a bond differs", 6.652703),
        slow("from free rotors", CHAIN_ENERGY[4]),
        slow("a sign flips", CHAIN_ENERGY[4] - 4),
    ],
)
def test_a_reused_network_trains_to_the_new_ground_state(name, exact):
    old, new = CHANGES[name]
    options = {"sampler": MetropolisSampler(400, warmup=20), "final_samples": 20_000, "progress": False}
    first = train(old, Product(RotorNet(old, layers=2, seed=0)), max_steps=20, **options)
    found = train(new, first.ansatz, max_steps=100, **options).energy
    assert -4 * found.error < found.mean - exact < 4 * found.error + 1e-3


@pytest.mark.filterwarnings("ignore::torchrotor.UnreliableEstimate")
def test_a_run_that_began_without_adapting_resumes_as_it_was_and_says_so(tmp_path, monkeypatch):
    def run(**options):
        settings = {"sampler": MetropolisSampler(32, warmup=2), "final_samples": 32, "progress": False}
        return train(chain(4, beta=[3, 1, 1]), RotorNet(chain(4), layers=2), out=tmp_path, **settings, **options)

    with monkeypatch.context() as patch:
        patch.setattr(RotorNet, "adapt_to", lambda *_: None)
        run(max_steps=1)
    with pytest.warns(UnreliableEstimate, match="built for another Hamiltonian"):
        assert run(max_steps=2, resume=True).summary.steps == 2


@pytest.mark.slow
def test_a_sweep_that_starts_from_free_rotors_and_then_breaks_the_symmetry(tmp_path):
    (config := tmp_path / "sweep.yaml").write_text(
        "hamiltonian: {lattice: {kind: chain, size: 4}, vertex_weight: 5}\nsampler: {num_samples: 400}\n"
        "trainer: {max_steps: 100}\nmeasure: {num_samples: 30000}\n"
        "sweep: {key: hamiltonian.edge_weight, values: [0, 1, [3, 1, 1]]}"
    )
    assert main(["sweep", str(config), "--out", str(tmp_path / "out"), "--quiet"]) == 0
    energies = [point["energy"] for point in result_in(tmp_path / "out")["points"]]
    assert energies == pytest.approx([0, CHAIN_ENERGY[4], 6.652703], abs=5e-4)
