"""The paper's other scheme: periodic central differences on a regular grid of angles."""

import math

import torch
from torch import Tensor

from torchrotor.exact.basis.keys import Codec
from torchrotor.exact.basis.partition import Basis
from torchrotor.exact.control.monitor import Monitor
from torchrotor.exact.eigensolvers.lobpcg import ROUNDING, lobpcg
from torchrotor.exact.methods.adaptive import distance_from_exact
from torchrotor.exact.operators.sparse import SparseOperator, bytes_per_state
from torchrotor.exact.solution import Request, Solution
from torchrotor.problem.hamiltonian import RotorHamiltonian
from torchrotor.support.errors import InputError
from torchrotor.support.memory import require_memory

# The weights of f(θ), f(θ ± Δ), … in Δ² f''(θ), for each order of accuracy.
STENCILS = {2: (-2.0, 1.0), 4: (-5 / 2, 4 / 3, -1 / 12)}
_STATES_AT_ONCE = 2**16


def solve_on_grid(hamiltonian: RotorHamiltonian, request: Request, monitor: Monitor) -> Solution:
    hamiltonian.require_plain("solver.method finite_difference", "Use auto.")
    n, points, ranks = hamiltonian.num_sites, request.grid_points, monitor.ranks
    count = float(points) ** min(n, 40)
    require_memory(
        count * bytes_per_state(request.order * n + 1, 1),
        f"The grid with solver.grid_points = {points} has {'over ' * (n > 40)}{count:.3g} points and",
        "Lower solver.grid_points, or use the default solver.method.",
        available=monitor.memory,
    )
    codec = Codec(torch.zeros(n, dtype=torch.int64), fixed_sum=False)
    if points > codec.half:  # a shift that leaves the grid must not land on another of its points
        raise InputError(f"{n} rotors allow solver.grid_points up to {codec.half}. Lower it.")
    basis = Basis(codec.box(0, points, ranks), ranks)
    operator, hopping = _operator(hamiltonian, codec, basis, request)

    scale = hamiltonian.energy_scale()
    magnitude = scale + float(2 * hamiltonian.stiffness().sum() - 6 * hopping.sum())
    tolerance = torch.tensor([max(request.tol, 20 * ROUNDING * magnitude)], dtype=torch.float64)
    uniform = monitor.stash.guess("grid", torch.ones(1, len(basis.keys), dtype=torch.float64))
    pairs = lobpcg(operator, uniform, tolerance, scale, request.max_iterations, monitor)
    del operator, uniform
    return Solution(
        pairs.energies.tolist(),
        float(pairs.residuals[0]),
        distance_from_exact(hamiltonian, pairs.energies, request, monitor),
        basis.size,
        _correlations(codec, basis, pairs.vectors[0], points),
        details={"iterations": [pairs.iterations]},
        failure=None if pairs.converged else monitor.why_stopped(request.max_iterations),
    )


def _operator(
    hamiltonian: RotorHamiltonian, codec: Codec, basis: Basis, request: Request
) -> tuple[SparseOperator, Tensor]:
    """H on the grid, and -h / 2Δ² for each rotor."""
    points, (centre, *sides) = request.grid_points, STENCILS[request.order]
    hopping = -hamiltonian.h.cpu() / (2 * (2 * math.pi / points) ** 2)
    # A step past the end of the circle is a step of the opposite sign, almost all the way round.
    steps = [
        (sign * step, weight) for far, weight in enumerate(sides, 1) for step in (far, far - points) for sign in (1, -1)
    ]
    shifts = torch.cat([step * codec.strides for step, _ in steps])
    values = torch.cat([weight * hopping for _, weight in steps])
    pieces = basis.keys.split(_STATES_AT_ONCE)
    potential = torch.cat([hamiltonian.potential_energy(_rotors(codec, keys, points)) for keys in pieces])
    return SparseOperator(basis, potential.add_(centre * hopping.sum()), shifts, values), hopping


def _correlations(codec: Codec, basis: Basis, vector: Tensor, points: int) -> Tensor:
    """⟨cos(θ_i - θ_j)⟩, (sites, sites)."""
    total = torch.zeros(codec.num_fields, codec.num_fields, dtype=torch.float64)
    for keys, amplitudes in zip(basis.keys.split(_STATES_AT_ONCE), vector.split(_STATES_AT_ONCE), strict=True):
        weighted = (_rotors(codec, keys, points) * amplitudes[:, None, None]).transpose(0, 1).flatten(1)
        total += weighted @ weighted.T
    return basis.ranks.sum(total)


def _rotors(codec: Codec, keys: Tensor, points: int) -> Tensor:
    theta = codec.decode(keys).double() * (2 * math.pi / points)
    return torch.stack([theta.cos(), theta.sin()], dim=-1)
