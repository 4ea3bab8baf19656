"""The hot kernels against what the machine can do, which is measured in turns with each. Run nothing else meanwhile.

python benchmarks/kernels.py [arithmetic] [bandwidth] [walking]

An operation on a number counts as 2 flops whether or not it is a fused multiply-add, as it takes the same slot.
"""

import statistics
import time
import warnings

import numpy as np
import torch
from report import Report

import torchrotor as tr
from torchrotor.backends.cpu.network.plan import flatten
from torchrotor.backends.cpu.sr import cholesky, gram
from torchrotor.exact.basis.partition import Basis
from torchrotor.exact.operators.fourier import FourierModel
from torchrotor.optim import OuterProducts
from torchrotor.parallel.ranks import ALONE

SAMPLES, ROUNDS = 1000, 15


def seconds(work):
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def against(report, name, work, amount, reference, unit):
    """`reference` is other work and its amount, whose rate is the machine's."""
    work()
    rounds = [(amount / seconds(work), reference[1] / seconds(reference[0])) for _ in range(ROUNDS)]
    ours, best = map(statistics.median, zip(*rounds, strict=True))
    report.show(f"{name}: {ours / 1e9:.0f} of {best / 1e9:.0f} {unit}", 100 * ours / best, "%")


def matrix_product(dtype):
    matrix, out = torch.randn(2, 1024, 1024, dtype=dtype)
    return lambda: torch.mm(matrix, matrix, out=out), 2 * 1024**3


def state_of(graph, ansatz=None, **sampler):
    hamiltonian = tr.RotorHamiltonian(graph, 5, 1)
    ansatz = ansatz or tr.RotorNet(hamiltonian, seed=0)
    state = tr.VariationalState(hamiltonian, ansatz, tr.MetropolisSampler(SAMPLES, warmup=5, **sampler))
    return state, state.sample().x.flatten(0, 1)


def laplacian_operations(plan):
    """For a sample on the circle: gathers, mixes, and about 35 for the gate of each channel, or 6 at the end."""
    entries = np.diff(plan.offsets)[: plan.sites * plan.shells].reshape(plan.sites, -1)[:, 1:].sum(1)
    total, size = 0, plan.channels
    for layer in range(plan.layers):
        sites = plan.cones[plan.cone_offsets[layer * plan.sites] : plan.cone_offsets[(layer + 1) * plan.sites]]
        width, rest = size if layer else 1, 6 if layer == plan.layers - 1 else size + 35
        total += (2 * width * (entries[sites] + plan.shells * size) + rest * size).sum()
    return int(total)


def arithmetic(report):
    """As a share of torch's matrix product in the same precision."""
    single, double = matrix_product(torch.float32), matrix_product(torch.float64)

    def show(name, work, operations, reference=single):
        against(report, name, work, 2 * operations, reference, "GFLOP/s")

    for name, graph in (("4×4", tr.lattice.square(4, 4)), ("periodic 8×8", tr.lattice.square(8, 8, periodic=True))):
        state, x = state_of(graph)
        operations = SAMPLES * laplacian_operations(flatten(state.ansatz).plan)
        show(f"deep Laplacian, {name}", lambda state=state, x=x: state.local_energy(x), operations)
    jacobian = state.served.jacobian(x, torch.float32)
    size = jacobian.shape[1]
    show(f"Gram matrix, {size} parameters", lambda: gram.of_jacobian(jacobian, True), SAMPLES * size**2 / 2)

    n, m = 10, 100
    state, x = state_of(tr.lattice.chain(n), tr.RotorRBM(n, m, seed=0), thinning=5)
    factors = OuterProducts(*state.served.jacobian_factors(x))
    show("Gram matrix from the RBM's factors", lambda: gram.of_outer_products(factors), SAMPLES**2 * 2 * (m + n))
    matrix = gram.of_outer_products(factors)
    matrix[cholesky.diagonal_index(matrix)] += 1
    copies = [torch.from_numpy(matrix).clone().numpy() for _ in range(ROUNDS + 1)]
    show(f"Cholesky factor of {SAMPLES}", lambda: cholesky.factor(copies.pop()), SAMPLES**3 / 6)
    # For a move and a unit: 4 for its field, 8 for its series, 2 for the product, and 2 for the update.
    show("RBM sweep, chain 10, m = 100", state.sample, SAMPLES * 5 * n * m * 16)
    # For a unit: 2n for its field, 50 for its response, and 10 for each rotor.
    show("RBM local energy, in float64", lambda: state.local_energy(x), SAMPLES * m * (12 * n + 50), double)


def bandwidth(report):
    """The exact solver's product on the 3×3 sector with |ω| ≤ 2, as a share of the rate at which torch reads memory."""
    model = FourierModel(tr.RotorHamiltonian(tr.lattice.square(3, 3), 5, 1), 0)
    operator = model.operator(Basis(model.codec.box(-2, 5, ALONE), ALONE))
    vector, out = torch.ones(2, operator.basis.size, dtype=torch.float64)
    moved, large = 12 * len(operator.matrix.values()) + 20 * len(vector), torch.ones(2**25, dtype=torch.float64)
    against(report, f"{len(vector):,} states", lambda: operator.apply(vector, out), moved, (large.sum, 2**28), "GB/s")


def walking(report):
    """A block of diffusion Monte Carlo, with the default 1024 walkers at each time step."""
    warnings.simplefilter("ignore", tr.UnreliableEstimate)
    chain, square = tr.lattice.chain(4), tr.lattice.square(4, 4)
    guides = {
        "chain 4, Jastrow": (chain, tr.Jastrow(chain, 0.37)),
        "4×4, RBM": (square, tr.RotorRBM(16, seed=0)),
        "4×4, deep": (square, None),
    }
    for name, (graph, ansatz) in guides.items():
        state = tr.train(tr.RotorHamiltonian(graph, 5, 1), ansatz, max_steps=40, progress=False)
        report.show(name, tr.dmc(state, max_blocks=200, progress=False).seconds / 200 * 1e3, "ms")


if __name__ == "__main__":
    Report().run([arithmetic, bandwidth, walking])
