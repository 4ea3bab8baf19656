"""What must hold on any graph, tried on seeded random ones."""

import numpy as np
import pytest
import torch

from tests.support import configurations
from torchrotor import Graph, MetropolisSampler, RotorHamiltonian, RotorNet, lattice, solve, train
from torchrotor.app.config import changed, dump_config, load_config
from torchrotor.app.schema import Config
from torchrotor.exact.basis.partition import Basis
from torchrotor.exact.operators.fourier import FourierModel
from torchrotor.parallel.ranks import ALONE

pytestmark = pytest.mark.parametrize("seed", range(4))
MODELS = [{}, {"potential": "geodesic"}, {"manifold": "S2"}, {}]
TOL = 1e-5


def random_problem(seed, sites=4):
    random = np.random.default_rng([seed, sites])
    edges = random.permutation(lattice.complete(sites).edges)[: random.integers(1, sites + 1)]
    return RotorHamiltonian(
        Graph(sites, edges), random.uniform(2, 6, sites), random.normal(size=len(edges)), **MODELS[seed]
    )


def energy(hamiltonian, unit=1):
    return solve(hamiltonian, tol=TOL * unit).energy / unit


def test_relabelling_the_rotors_changes_nothing(seed):
    one, new = random_problem(seed), np.random.default_rng(seed).permutation(4)
    other = RotorHamiltonian(Graph(4, new[one.graph.edges][:, ::-1]), one.h[new.argsort()], one.beta, **MODELS[seed])
    assert energy(other) == pytest.approx(energy(one), abs=TOL)
    x = configurations(10, 4, one.manifold.dim)
    first, second = (
        RotorNet(h, seed=0, fused=False).local_energy(h, y) for h, y in ((one, x), (other, x[:, new.argsort()]))
    )
    torch.testing.assert_close(first, second)


def test_scaling_the_weights_scales_the_energy(seed):
    one, factor = random_problem(seed), 10.0 ** (5 * seed - 7)
    assert energy(one.with_weights(factor * one.h, factor * one.beta), factor) == pytest.approx(energy(one), abs=TOL)


def test_the_energies_of_disconnected_parts_add(seed):
    one, other = random_problem(seed, 3), random_problem(seed, 2)
    graph = Graph(6, np.concatenate([one.graph.edges, other.graph.edges + 4]))  # rotor 3 is isolated
    h, beta = torch.cat([one.h, one.h[:1], other.h]), torch.cat([one.beta, other.beta])
    assert energy(RotorHamiltonian(graph, h, beta, **MODELS[seed])) == pytest.approx(
        energy(one) + energy(other), abs=2 * TOL
    )


@pytest.mark.slow
def test_a_variational_energy_is_not_below_the_exact_one(seed):
    hamiltonian = random_problem(seed)
    options = {"sampler": MetropolisSampler(200, warmup=20), "final_samples": 20_000, "progress": False}
    found = train(hamiltonian, RotorNet(hamiltonian, layers=2, seed=seed), max_steps=60, seed=seed, **options).energy
    assert -4 * found.error - TOL < found.mean - energy(hamiltonian) < 0.01 * hamiltonian.energy_scale()


def test_the_operator_is_symmetric(seed):
    drawn = random_problem(seed)
    model = FourierModel(RotorHamiltonian(drawn.graph, drawn.h, drawn.beta, potential=drawn.potential), seed, tol=1e-4)
    matrix = model.operator(Basis(model.codec.box(-3, 7, ALONE), ALONE)).matrix.to_dense()
    assert torch.equal(matrix, matrix.T)
    assert matrix.count_nonzero() > 2 * len(matrix)


def test_a_written_config_reads_back_equal(seed, tmp_path):
    drawn, random = random_problem(seed), np.random.default_rng(seed)
    edges = [[*pair, beta] for pair, beta in zip(drawn.graph.edges.tolist(), drawn.beta.tolist(), strict=True)]
    config = Config(hamiltonian={"num_rotor": 4, "edges": edges, "vertex_weight": drawn.h.tolist(), **MODELS[seed]})
    values = {
        key: 10 ** random.uniform(-300, 300) for key in ("optimizer.lr", "solver.tol", "evolve.t_end", "dmc.time_step")
    }
    values |= {"trainer.start_from": ["1e5", "010", "no", "1_0"][seed], "trainer.seed": int(random.integers(2**62))}
    config = changed(config, values, "test")
    (tmp_path / "config.yaml").write_text(dump_config(config))
    assert load_config(tmp_path / "config.yaml") == config
