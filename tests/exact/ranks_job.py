"""The job that test_distributed.py starts on each rank. Rank 0 writes what all methods gave to the file argv[1]."""

import json
import sys
from pathlib import Path

import torch

import torchrotor.parallel.ranks
from torchrotor import Graph, Jastrow, RotorHamiltonian, VariationalState, fidelity, lattice, solve
from torchrotor.exact.operators.sparse import SparseOperator, TorchOperator
from torchrotor.parallel.launch import join_ranks
from torchrotor.parallel.ranks import Ranks

UNEVEN = RotorHamiltonian(lattice.complete(3), h=[1, 2, 4], beta=[1, -0.5, 0.25])
CASES = {
    "adaptive": (RotorHamiltonian(lattice.square(2, 3), h=5), {"tol": 1e-7}),
    "levels": (
        RotorHamiltonian(lattice.chain(4, periodic=True), h=3),
        {"num_states": 3, "charge": 1, "charge_gap": True},
    ),
    "sector": (UNEVEN, {"max_freq": 9, "num_states": 2}),
    "inverse power": (UNEVEN, {"method": "inverse_power", "max_freq": 3, "tol": 1e-3}),
    "grid": (UNEVEN, {"method": "finite_difference", "grid_points": 11}),
    "complex": (
        UNEVEN.with_weights(phase=0.4, offset_charge=0.2, terms=[(-1.0, [0], [2], 0.3), (0.5, [1])]),
        {"num_states": 2, "tol": 1e-9},
    ),
    "empty ranks": (RotorHamiltonian(Graph(1), h=2), {"charge": 3}),
}


def run_cases(group=None):
    results = {}
    for name, (hamiltonian, options) in CASES.items():
        solution = solve(hamiltonian, **options, group=group, progress=False)
        results[name] = {"size": solution.basis_size, "energies": [*solution.energies, solution.charge_gap or 0]}
        results[name]["observables"] = solution.correlations.flatten().tolist()
        if name == "complex":
            results[name]["observables"] += solution.matrix_elements["cos"].abs().flatten().tolist()
        if name == "adaptive":
            state = VariationalState(hamiltonian, Jastrow(hamiltonian.graph, 0.3))
            results[name]["observables"] += [
                float(solution.state(torch.arange(6.0)).real),
                fidelity(state, solution.state, num_samples=1000).mean,
            ]
            results[name]["shares"] = Ranks(group).gather(torch.tensor(len(solution.state.frequencies))).tolist()
    return results


if __name__ == "__main__":
    ranks = join_ranks()
    if ranks.size == 3:
        torchrotor.parallel.ranks._FEW_RANKS = 2  # so that the sums of large jobs are tested too
        SparseOperator.on = lambda self, device: TorchOperator(self, device)  # and the product of a GPU
    found = run_cases(ranks.group)
    if ranks.rank == 0:
        Path(sys.argv[1]).write_text(json.dumps(found))
