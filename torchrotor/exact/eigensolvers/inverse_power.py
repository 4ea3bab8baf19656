"""Algorithm 1 of Stokes et al., arXiv 2107.07105: inverse power iteration with preconditioned CG.

The energy is the Rayleigh quotient. The paper's ψ·φ is 1/(λ - μ).
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import hardshrink

from torchrotor.exact.control.monitor import Monitor
from torchrotor.exact.eigensolvers.lobpcg import Eigenpairs
from torchrotor.exact.operators.products import cg_update
from torchrotor.exact.operators.sparse import SparseOperator, TorchOperator
from torchrotor.exact.solution import Request

_EPS = torch.finfo(torch.float64).eps
_NEGLIGIBLE = 1e-100  # other sectors die out, and arithmetic on subnormal numbers is a hundred times slower
_EXTRAPOLATED_ITERATES = 9  # with more, their rounding errors outweigh the gain


def inverse_power(
    operator: SparseOperator, lower_bound: float, request: Request, monitor: Monitor
) -> tuple[Eigenpairs, list[int], str | None]:
    """The ground state, the CG iterations of each outer iteration, and why it stopped short, if it did."""
    ranks, operator = operator.ranks, operator.on(monitor.device)
    inverse_diagonal = 1 / (operator.diagonal - lower_bound)  # the paper's M⁻²
    state = monitor.stash.guess("inverse power", operator.basis.random_vector()[None])[0].to(monitor.device)
    state /= math.sqrt(ranks.dot(state, state))
    energy = float(operator.residuals(state[None])[0])
    solutions = state.new_zeros(_EXTRAPOLATED_ITERATES if request.warm_start else 0, len(state))
    counts: list[int] = []
    failure = None
    while failure is None:
        solution = _extrapolate(solutions, len(counts))
        count, solved = _conjugate_gradients(operator, lower_bound, inverse_diagonal, state, solution, request)
        if request.warm_start:
            solutions[len(counts) % len(solutions)] = solution
        counts.append(count)
        # (H - μ)φ = ψ gives φ's Rayleigh quotient without another product.
        overlap, square = ranks.sum(torch.stack([(solution * state).sum(), solution.square().sum()])).tolist()
        state = hardshrink(solution.div_(math.sqrt(square)), _NEGLIGIBLE)
        before, energy = energy, lower_bound + overlap / square
        monitor.report(f"outer iteration {len(counts)}: energy {energy:.15g}, change {abs(energy - before):.1e}")
        if not solved:
            failure = f"CG needs more than solver.max_cg_iterations = {request.max_cg_iterations}. Raise that."
        elif abs(energy - before) < max(request.tol, _EPS * (energy - lower_bound)):  # 1e-15 is below one ulp
            break
        elif len(counts) >= request.max_iterations or monitor.out_of_time():
            failure = monitor.why_stopped(request.max_iterations)
        monitor.stash.keep(operator.basis.keys, state[None], now=failure is not None)
    energies, residuals = operator.residuals(state[None])
    return Eigenpairs(energies, state[None].cpu(), residuals, len(counts), failure is None), counts, failure


def _conjugate_gradients(
    operator: SparseOperator, shift: float, inverse_diagonal: Tensor, target: Tensor, x: Tensor, request: Request
) -> tuple[int, bool]:
    """Improve x until (H - shift) x = target to `cg_tol`, in the preconditioned norm. Returns the count and success."""
    ranks, image = operator.ranks, torch.empty_like(x)
    direction = target * inverse_diagonal
    goal = max(request.cg_tol, _EPS) ** 2 * ranks.dot(target, direction)
    operator.apply(x, image, shift)
    residual = target - image
    size, count = ranks.dot(residual, torch.mul(residual, inverse_diagonal, out=direction)), 0
    vectors = direction, image, inverse_diagonal, x, residual
    arrays = None if isinstance(operator, TorchOperator) else [vector.numpy() for vector in vectors]
    while size > goal and count < request.max_cg_iterations:
        step = size / ranks.total(operator.apply(direction, image, shift))
        size, before = ranks.total(cg_update(step, *arrays) if arrays else _update(step, *vectors)), size
        if size > goal:
            direction.mul_(size / before).addcmul_(residual, inverse_diagonal)
        count += 1
    return count, size <= goal


def _update(step: float, direction: Tensor, image: Tensor, scale: Tensor, x: Tensor, residual: Tensor) -> float:
    """`cg_update` on any device."""
    x.add_(direction, alpha=step)
    return float(scale @ residual.sub_(image, alpha=step).square())


def _extrapolate(solutions: Tensor, done: int) -> Tensor:
    """Where CG starts: the polynomial through the last solutions, one step on. Solution k is in row k mod rows."""
    order = min(done, len(solutions))
    weights = solutions.new_zeros(len(solutions))
    for age in range(1, order + 1):
        weights[(done - age) % len(solutions)] = (-1) ** (age + 1) * math.comb(order, age)
    return weights @ solutions
