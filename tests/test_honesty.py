"""On small random problems, every result is right within its error, is an honest upper bound, or comes with a word.

`python -m tests.test_honesty FIRST END` runs those seeds, and prints each verdict and the counts.
"""

import math
import sys
import warnings
from collections import Counter

import numpy as np
import pytest
import torch
from torch import nn

import torchrotor as tr
from tests.support import BondNetwork, angle_grid, slow

SIGMAS = 4.5  # a few thousand comparisons then give no false alarm


def kinked(sites, seed):
    module = BondNetwork(sites, seed)
    module.net[1] = nn.ReLU()
    return module


ANSATZE = {
    "deep": lambda h, seed: tr.RotorNet(h, layers=2, seed=seed),
    "reused": lambda h, seed: tr.RotorNet(h.with_weights(h=1, beta=seed % 2), layers=2, seed=seed),
    "rbm": lambda h, seed: tr.RotorRBM(h.num_sites, 2 * h.num_sites, manifold=h.manifold, seed=seed),
    "jastrow": lambda h, seed: tr.Jastrow(h.graph),
    "bonds": lambda h, seed: tr.Product(tr.BondFactors(h.graph), tr.Jastrow(tr.lattice.complete(h.num_sites))),
    "module": lambda h, seed: BondNetwork(h.num_sites, seed),
    "kinked": lambda h, seed: kinked(h.num_sites, seed),
}


def weights(random, count):
    """One size within four decades, and half of the time a decade of scatter on either side of it."""
    return 10 ** (random.uniform(-2, 2) + random.integers(2) * random.uniform(-1, 1, count))


def draw(seed):
    """A Hamiltonian, another on the same graph to quench to, and the name of an ansatz."""
    random = np.random.default_rng([13, seed])
    sites = int(random.choice([2, 3, 3, 4]))
    edges = random.permutation(tr.lattice.complete(sites).edges)[: random.integers(sites - 1, sites + 2)]
    h, signs = weights(random, sites), random.choice([1, 1, 1, -1, -1, 0], len(edges))
    h[0] *= random.random() > 0.1
    model = random.choice([{}, {}, {}, {"potential": "geodesic"}, {"manifold": "S2"}])
    before = tr.RotorHamiltonian(tr.Graph(sites, edges), h, signs * weights(random, len(edges)), **model)
    kick = (
        random.normal(size=len(edges))
        * random.choice([0.3, 1])
        * np.sqrt(h.mean() * (h.mean() + abs(before.beta.numpy())))
    )
    after = before.with_weights(h * random.choice([1, 1.5]), before.beta.numpy() + kick)
    return before, after, list(ANSATZE)[random.integers(len(ANSATZE))]


def judged(compute, is_right):
    """ "right", "warned", "refused" or "WRONG", and the result. A warning counts only where it is needed."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = compute()
        except (tr.InputError, tr.ComputationError):
            return "refused", None
    with warnings.catch_warnings(action="ignore"):
        if is_right(result):
            return "right", result
    return "warned" if any(each.category is tr.UnreliableEstimate for each in caught) else "WRONG", result


def verdicts(seed):
    hamiltonian, after, kind = draw(seed)
    scale, quiet = hamiltonian.energy_scale(), {"progress": False}
    try:
        exact = tr.solve(hamiltonian, tol=1e-5 * scale, max_iterations=500, max_memory_gb=0.05, **quiet)
    except (tr.InputError, tr.NotConverged):
        return {"reference": "out of reach"}
    slack, target = exact.truncation_error + 1e-5 * (scale + abs(exact.energy)), 0.01 * scale

    def is_upper_bound(state):
        excess, bar = state.energy.mean - exact.energy, SIGMAS * state.energy.error + slack
        return -bar < excess < (target + bar if state.summary.stopped_by == "target_error" else math.inf)

    options = {"sampler": tr.MetropolisSampler(256, warmup=40), "max_steps": 80, "final_samples": 8192, "seed": seed}
    ansatz, found = ANSATZE[kind](hamiltonian, seed), {}
    found["train"], state = judged(
        lambda: tr.train(hamiltonian, ansatz, target_error=target, **options, **quiet), is_upper_bound
    )
    if state is None:
        return found
    found["measure"], _ = judged(
        lambda: tr.measure(state, num_samples=25_600, seed=seed),
        lambda measured: (
            measured.energy.mean > exact.energy - SIGMAS * measured.energy.error - slack
            and matches_quadrature(state, measured["bond_cosine"])
        ),
    )
    found["dmc"], _ = judged(
        lambda: tr.dmc(state, num_walkers=128, max_blocks=300, seed=seed, **quiet),
        lambda walked: abs(walked.energy - exact.energy) < SIGMAS * walked.error + slack,
    )
    return found | ({"evolve": evolution_verdict(state, exact, after, seed)} if exact.state else {})


def matches_quadrature(state, cosine):
    """A measurement is one of the trained state, which a grid can check on up to three planar rotors."""
    hamiltonian = state.hamiltonian
    if hamiltonian.num_sites > 3 or hamiltonian.manifold.dim > 1:
        return True
    means = []
    for points in (31, 40):
        grid = angle_grid(hamiltonian.num_sites, points)
        cosines = (grid[:, hamiltonian.edges[:, 0]] * grid[:, hamiltonian.edges[:, 1]]).sum(-1).mean(-1)
        with torch.no_grad():
            means.append(float((2 * state.served(grid).double()).softmax(0) @ cosines))
    return abs(cosine.mean - means[1]) < SIGMAS * cosine.error + 10 * abs(means[1] - means[0])


def evolution_verdict(state, exact, after, seed):
    """An angle between two states moves a cosine by at most twice its size. The first state has one of its own."""
    time = 1.5 / max(after.energy_scale(), state.hamiltonian.energy_scale())
    try:
        expected = tr.evolve_exact(state.hamiltonian, after, time, 1, tol=1e-3, max_memory_gb=0.03, progress=False)
    except (tr.InputError, tr.EvolutionStopped):
        return "out of reach"

    def is_right(found):
        overlap = tr.fidelity(state, exact.state, num_samples=4096)
        first = math.sqrt(max(0, 1 - overlap.mean) + SIGMAS * overlap.error)
        return all(
            abs(found[name][0] - expected[name][0])
            < SIGMAS * found[f"{name}_error"][0] + 2 * (found["projection_error"][0] + first) + 2e-3
            for name in ("bond_cosine", "return_probability")
        )

    options = {"num_samples": 512, "measure_samples": 6400, "seed": seed, "progress": False}
    return judged(lambda: tr.evolve(state, after, time, 1, **options), is_right)[0]


@pytest.mark.parametrize("seed", [0, *map(slow, range(1, 20))])
def test_no_wrong_number_comes_without_a_word(seed):
    assert "WRONG" not in verdicts(seed).values()


if __name__ == "__main__":
    counts = Counter()
    for number in range(*map(int, sys.argv[1:])):
        outcome = verdicts(number)
        counts.update(outcome.items())
        print(number, draw(number)[2], outcome, flush=True)
    print(*(f"{method}: {count} {verdict}" for (method, verdict), count in sorted(counts.items())), sep="\n")
