"""A small transformer with a token for each rotor, which holds its cosines with all rotors."""

import torch
from torch import nn

from torchrotor import RotorHamiltonian, lattice, solve, train


class Transformer(nn.Module):
    def __init__(self, hamiltonian, width=16, heads=2):
        super().__init__()
        sites = hamiltonian.num_sites
        self.embed, self.position = nn.Linear(sites, width), nn.Parameter(torch.randn(sites, width))
        self.block = nn.TransformerEncoderLayer(
            width, heads, 2 * width, dropout=0.0, activation="gelu", batch_first=True, norm_first=True
        )
        self.head = nn.Linear(width, 1)

    def forward(self, x):  # unit vectors: (batch, sites, d + 1)
        return self.head(self.block(self.embed(x @ x.mT) + self.position)).sum((1, 2))


if __name__ == "__main__":
    torch.manual_seed(0)
    hamiltonian = RotorHamiltonian(lattice.square(3, 3), h=5.0, beta=1.0)
    print(train(hamiltonian, Transformer(hamiltonian), max_seconds=20).energy)
    print("exact:", solve(hamiltonian, tol=1e-4).energy)
