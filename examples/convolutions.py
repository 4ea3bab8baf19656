"""A convolutional network for a square lattice, whose pixels are the bonds to the right and below."""

import torch
from torch import nn

from torchrotor import RotorHamiltonian, lattice, solve, train


class ConvNet(nn.Module):
    def __init__(self, hamiltonian, channels=8):
        super().__init__()
        self.shape = hamiltonian.graph.geometry.shape
        self.net = nn.Sequential(
            nn.Conv2d(4, channels, 3, padding=1, padding_mode="circular"),
            nn.SiLU(),
            nn.Conv2d(channels, channels, 3, padding=1, padding_mode="circular"),
            nn.SiLU(),
            nn.Conv2d(channels, 1, 1),
        )

    def forward(self, x):  # unit vectors: (batch, sites, 2)
        z = torch.complex(x[..., 0], x[..., 1]).view(len(x), *self.shape)
        bonds = torch.stack([z.conj() * z.roll(-1, axis) for axis in (1, 2)], dim=1)
        return self.net(torch.cat([bonds.real, bonds.imag], dim=1)).sum((1, 2, 3))


if __name__ == "__main__":
    torch.manual_seed(0)
    hamiltonian = RotorHamiltonian(lattice.square(3, 3, periodic=True), h=5.0, beta=1.0)
    print(train(hamiltonian, ConvNet(hamiltonian), max_seconds=20).energy)
    print("exact:", solve(hamiltonian, tol=1e-4).energy)
