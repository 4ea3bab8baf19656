"""A multilayer perceptron of the bonds' cosines and sines. It fits any graph."""

import torch
from torch import nn

from torchrotor import RotorHamiltonian, lattice, solve, train


class BondMLP(nn.Module):
    def __init__(self, hamiltonian, width=64):
        super().__init__()
        self.register_buffer("edges", hamiltonian.edges)
        self.net = nn.Sequential(
            nn.Linear(2 * len(self.edges), width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 1)
        )

    def forward(self, x):  # unit vectors: (batch, sites, 2)
        a, b = x[:, self.edges[:, 0]], x[:, self.edges[:, 1]]
        cos, sin = (a * b).sum(-1), a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
        return self.net(torch.cat([cos, sin], dim=1))


if __name__ == "__main__":
    torch.manual_seed(0)
    hamiltonian = RotorHamiltonian(lattice.square(3, 3), h=5.0, beta=1.0)
    print(train(hamiltonian, BondMLP(hamiltonian), max_seconds=20).energy)
    print("exact:", solve(hamiltonian, tol=1e-4).energy)
