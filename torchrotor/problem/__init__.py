"""What is to be solved: graphs, the manifold of a rotor, the potential and the Hamiltonian."""

from torchrotor.problem import disorder, lattice
from torchrotor.problem.graph import Graph
from torchrotor.problem.hamiltonian import RotorHamiltonian, sigma_model
from torchrotor.problem.manifold import Sphere
from torchrotor.problem.terms import Term

__all__ = ["Graph", "RotorHamiltonian", "Sphere", "Term", "disorder", "lattice", "sigma_model"]
