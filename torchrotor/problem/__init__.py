"""What is to be solved: graphs, the manifold of a rotor, the potential and the Hamiltonian."""

from torchrotor.problem import lattice
from torchrotor.problem.graph import Graph
from torchrotor.problem.hamiltonian import RotorHamiltonian
from torchrotor.problem.manifold import Sphere

__all__ = ["Graph", "RotorHamiltonian", "Sphere", "lattice"]
