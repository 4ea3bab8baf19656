"""Ground states and dynamics of quantum rotor models on any graph.

These names are the public ones, which docs/api.md lists. They are imported on first use,
so that `torchrotor --help` does not wait for torch and Lightning.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchrotor.support import moved

__version__ = "0.1.0"

moved.install()

_HOMES = {
    "torchrotor.ansatz": (
        "Ansatz",
        "BondFactors",
        "Jastrow",
        "Product",
        "RotorNet",
        "RotorRBM",
        "TermNet",
        "jastrow_chain_energy",
    ),
    "torchrotor.backends.laplacian": ("forward_laplacian",),
    "torchrotor.derivatives.traced": ("SecondOrder",),
    "torchrotor.backends.standalone": ("MetropolisSampler", "SR"),
    "torchrotor.app.inputs.circuit_file": ("read_circuit",),
    "torchrotor.app.plots.results": ("plot",),
    "torchrotor.app.states": ("load_state",),
    "torchrotor.drivers.diffusion.extrapolation": ("DMCResult",),
    "torchrotor.drivers.diffusion.run": ("dmc",),
    "torchrotor.drivers.excitation.result": ("Excitations",),
    "torchrotor.drivers.excitation.run": ("excite",),
    "torchrotor.drivers.training.stopping": ("StopWhenConverged",),
    "torchrotor.drivers.measurement": ("Measured", "Measurements", "measure"),
    "torchrotor.drivers.evolution.run": ("evolve",),
    "torchrotor.problem.drive": ("Drive",),
    "torchrotor.problem.trajectory": ("EvolutionStopped", "Trajectory"),
    "torchrotor.drivers.overlap": ("fidelity",),
    "torchrotor.drivers.state": ("VariationalState",),
    "torchrotor.drivers.training.run": ("train",),
    "torchrotor.drivers.training.vmc": ("VMC",),
    "torchrotor.drivers.training.settings": ("SRSettings",),
    "torchrotor.support.errors": ("ComputationError", "InputError", "SlowDerivatives", "UnreliableEstimate"),
    "torchrotor.exact": ("FourierState", "NotConverged", "Solution", "evolve_exact", "evolve_mps", "solve"),
    "torchrotor.problem": ("Graph", "RotorHamiltonian", "Sphere", "Term", "disorder", "lattice", "sigma_model"),
    "torchrotor.sampling": ("Estimate", "HamiltonianRule", "LangevinRule", "Rule", "SingleRotorRule", "estimate"),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)

if TYPE_CHECKING:
    from torchrotor.ansatz import (
        Ansatz,
        BondFactors,
        Jastrow,
        Product,
        RotorNet,
        RotorRBM,
        TermNet,
        jastrow_chain_energy,
    )
    from torchrotor.app.inputs.circuit_file import read_circuit
    from torchrotor.app.plots.results import plot
    from torchrotor.app.states import load_state
    from torchrotor.backends.laplacian import forward_laplacian
    from torchrotor.backends.standalone import SR, MetropolisSampler
    from torchrotor.derivatives.traced import SecondOrder
    from torchrotor.drivers.diffusion.extrapolation import DMCResult
    from torchrotor.drivers.diffusion.run import dmc
    from torchrotor.drivers.evolution.run import evolve
    from torchrotor.drivers.excitation.result import Excitations
    from torchrotor.drivers.excitation.run import excite
    from torchrotor.drivers.measurement import Measured, Measurements, measure
    from torchrotor.drivers.overlap import fidelity
    from torchrotor.drivers.state import VariationalState
    from torchrotor.drivers.training.run import train
    from torchrotor.drivers.training.settings import SRSettings
    from torchrotor.drivers.training.stopping import StopWhenConverged
    from torchrotor.drivers.training.vmc import VMC
    from torchrotor.exact import FourierState, NotConverged, Solution, evolve_exact, evolve_mps, solve
    from torchrotor.problem import Graph, RotorHamiltonian, Sphere, Term, disorder, lattice, sigma_model
    from torchrotor.problem.drive import Drive
    from torchrotor.problem.trajectory import EvolutionStopped, Trajectory
    from torchrotor.sampling import Estimate, HamiltonianRule, LangevinRule, Rule, SingleRotorRule, estimate
    from torchrotor.support.errors import ComputationError, InputError, SlowDerivatives, UnreliableEstimate


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'torchrotor' has no attribute {name!r}")
    return getattr(import_module(_HOME_OF[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
