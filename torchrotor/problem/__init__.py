"""What is to be solved: graphs, the manifold of a rotor, the potential and the Hamiltonian."""

from torchrotor.problem import disorder, lattice
from torchrotor.problem.graph import Graph
from torchrotor.problem.hamiltonian import RotorHamiltonian, sigma_model
from torchrotor.problem.manifold import Sphere

__all__ = ["Graph", "RotorHamiltonian", "Sphere", "disorder", "lattice", "sigma_model"]
