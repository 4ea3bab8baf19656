"""The ansatz that a run gets if it names none."""

from typing import Any

from torchrotor.ansatz.network.module import RotorNet
from torchrotor.ansatz.terms.module import TermNet
from torchrotor.problem.hamiltonian import RotorHamiltonian


def deep_ansatz(
    hamiltonian: RotorHamiltonian, *sizes: int, charge: int | None = None, **options: Any
) -> RotorNet | TermNet:
    if hamiltonian.is_general or charge:
        return TermNet(hamiltonian, *sizes, charge=charge, **options)
    return RotorNet(hamiltonian, *sizes, **options)
