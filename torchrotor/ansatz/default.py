"""The ansatz that a run gets if it names none."""

from typing import Any

from torchrotor.ansatz.network.module import RotorNet
from torchrotor.ansatz.terms.module import TermNet
from torchrotor.problem.hamiltonian import RotorHamiltonian


def deep_ansatz(hamiltonian: RotorHamiltonian, *sizes: int, **options: Any) -> RotorNet | TermNet:
    return (TermNet if hamiltonian.is_general else RotorNet)(hamiltonian, *sizes, **options)
