"""Train a module of your own, alone and on top of a Jastrow state. It needs nothing but `forward`."""

import torch
from torch import nn

from torchrotor import Jastrow, Product, RotorHamiltonian, lattice, train


class BondNetwork(nn.Module):
    """log ψ from the cosines of all relative angles, which makes ψ invariant under global rotations."""

    def __init__(self, num_sites, width=16):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(num_sites**2, width), nn.SiLU(), nn.Linear(width, 1))

    def forward(self, x):  # unit vectors: (batch, sites, 2)
        return self.net((x @ x.mT).flatten(1))


torch.manual_seed(0)
hamiltonian = RotorHamiltonian(lattice.chain(4), h=5.0, beta=1.0)
for ansatz in (BondNetwork(4), Product(Jastrow(hamiltonian.graph, 0.3), BondNetwork(4))):
    print(train(hamiltonian, ansatz, max_steps=300).energy)
