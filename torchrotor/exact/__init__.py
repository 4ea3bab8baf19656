"""Reference energies without sampling: sparse eigensolvers in a Fourier basis or on a grid, and DMRG."""

from torchrotor.exact.evolution import evolve_exact
from torchrotor.exact.mps_evolution import evolve_mps
from torchrotor.exact.solution import NotConverged, Solution
from torchrotor.exact.solver import solve
from torchrotor.exact.state import FourierState

__all__ = ["FourierState", "NotConverged", "Solution", "evolve_exact", "evolve_mps", "solve"]
