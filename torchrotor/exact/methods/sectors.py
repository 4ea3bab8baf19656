"""Finding the ground state's charge, which offset charges can move away from 0."""

from collections.abc import Callable
from dataclasses import replace

from torchrotor.exact.control.monitor import Monitor
from torchrotor.exact.solution import Request, Solution
from torchrotor.problem.hamiltonian import RotorHamiltonian

Run = Callable[[RotorHamiltonian, Request, Monitor], Solution]


def first_sector(hamiltonian: RotorHamiltonian) -> int | None:
    """A guess at the ground state's charge, or None if that is not conserved."""
    if not hamiltonian.conserves_charge:
        return None
    return 0 if hamiltonian.offset_charge is None else round(float(hamiltonian.offset_charge.sum()))


def in_sector(run: Run, hamiltonian: RotorHamiltonian, request: Request, monitor: Monitor) -> Solution:
    return replace(run(hamiltonian, request, monitor), charge=request.charge)


def in_lowest_sector(run: Run, hamiltonian: RotorHamiltonian, request: Request, monitor: Monitor) -> Solution:
    """From the request's charge, it walks each way until two sectors in a row lie higher, as pairs may be bound."""
    best = in_sector(run, hamiltonian, request, monitor)
    if request.charge is None or hamiltonian.offset_charge is None:
        return best
    rough = replace(request, tol=max(request.tol, 1e-4 * hamiltonian.energy_scale()), num_states=1)
    for step in (1, -1):
        charge, higher = request.charge, 0
        while higher < 2 and best.failure is None:
            charge, higher = charge + step, higher + 1
            other = in_sector(run, hamiltonian, replace(rough, charge=charge), monitor)
            if other.failure or other.energy - other.truncation_error < best.energy:
                other = in_sector(run, hamiltonian, replace(request, charge=charge), monitor)
                if other.failure or other.energy < best.energy - request.tol:
                    best, higher = other, 0
    return best
