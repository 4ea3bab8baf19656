"""Chains and narrow strips by the density-matrix renormalisation group, through TeNPy."""

import math

import torch

from torchrotor.exact.control.monitor import Monitor
from torchrotor.exact.operators.fourier import cheapest_frequencies
from torchrotor.exact.solution import Request, Solution
from torchrotor.problem.hamiltonian import RotorHamiltonian
from torchrotor.support.errors import InputError
from torchrotor.support.memory import require_memory

_FIRST_BOND_DIMENSION = 16


def solve_dmrg(hamiltonian: RotorHamiltonian, request: Request, monitor: Monitor) -> Solution:
    """Double the bond dimension and raise the frequency cut-off together, until the energy settles.

    Each stage more than halves the error, so the last change of the energy exceeds the error that is left.
    """
    require_tenpy("solver.method dmrg")
    from torchrotor.exact.methods.tenpy_adapter import RotorMPS

    n = hamiltonian.num_sites
    bonds = hamiltonian.interactions()
    if n < 3 or bonds.components().any() or not (hamiltonian.is_general or hamiltonian.beta.all()):
        raise InputError("solver.method dmrg needs a connected graph of three rotors or more, with no β = 0. Use auto.")
    start = cheapest_frequencies(hamiltonian, request.charge).numpy()
    max_freq = first_cut_off(hamiltonian) + int(abs(start).max())

    tol = max(request.tol, 1e-13 * n * hamiltonian.energy_scale())
    bond, energy, failure = min(_FIRST_BOND_DIMENSION, request.max_bond_dimension // 2), math.inf, None
    state = RotorMPS(hamiltonian, bonds, start, conserved=request.charge is not None)
    while True:
        require_memory(
            8 * bond**2 * (2 * max_freq + 1) * (n + 20 * max_freq),
            f"DMRG with the bond dimension {bond}",
            "Raise solver.tol, or lower solver.max_bond_dimension.",
            available=monitor.memory,
        )
        before, (energy, drift) = energy, state.optimise(max_freq, bond, tol / 10, monitor.seconds_left)
        error = abs(energy - before) + 3 * drift + tol / 10
        monitor.report(
            f"bond dimension {bond}, max_freq {max_freq}: energy {energy:.12g}, truncation error {error:.1e}"
        )
        if error <= tol:
            break
        if 2 * bond > request.max_bond_dimension or monitor.out_of_time():
            key = "max_seconds" if monitor.out_of_time() else "max_bond_dimension"
            failure = f"It reached solver.{key}. Raise that, or solver.tol."
            break
        bond, max_freq = 2 * bond, max_freq + 1 + max_freq // 6
    details = {"bond_dimension": state.bond_dimension, "max_freq": max_freq}
    correlations = torch.from_numpy(state.correlations())
    return Solution([energy], state.residual(), error, state.size, correlations, details=details, failure=failure)


def require_tenpy(what: str) -> None:
    try:
        import torchrotor.exact.methods.tenpy_adapter  # noqa: F401
    except ModuleNotFoundError:
        raise InputError(f"{what} needs TeNPy. Install the extra: pip install '.[dmrg]'.") from None


def first_cut_off(hamiltonian: RotorHamiltonian) -> int:
    """A little over three deviations of ω for the stiffest rotor, taken as an oscillator: ⟨ω²⟩ = √(Σ|β| / 2h)."""
    stiffness = float(hamiltonian.stiffness().max() / hamiltonian.h[hamiltonian.h > 0].min())
    longest = abs(hamiltonian.cosines().moves.data).max(initial=1)
    return int(longest) + math.ceil(3 * (stiffness / 2) ** 0.25)
