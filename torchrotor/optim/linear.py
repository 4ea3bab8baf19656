"""The damped least-squares problem behind stochastic reconfiguration."""

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchrotor.errors import ComputationError

Space = Literal["auto", "parameters", "samples"]


class Solution(NamedTuple):
    direction: Tensor
    """δ."""
    gradient: Tensor
    """Aᵀb."""
    distance: float
    """‖Aδ‖."""
    trace: float
    """tr AᵀA, which sets the size of the rounding errors."""


def in_parameter_space(jacobian: Tensor, space: Space) -> bool:
    """Whether to solve with AᵀA and not with AAᵀ. "auto" takes the smaller."""
    return space == "parameters" or (space == "auto" and jacobian.shape[1] <= len(jacobian))


def solve(jacobian: Tensor, target: Tensor, prior: Tensor, shift: float, space: Space, dtype: torch.dtype) -> Solution:
    """The δ that minimises ‖Aδ - b‖² + λ‖δ - δ₀‖², for the centred Jacobian A, a centred target b and a prior δ₀.

    δ = (AᵀA + λ)⁻¹(Aᵀb + λδ₀) = δ₀ + Aᵀ(AAᵀ + λ)⁻¹(b - Aδ₀).
    """
    if jacobian.dtype == dtype:
        matrix = jacobian - jacobian.mean(0)
    else:
        matrix = jacobian.to(dtype)
        matrix -= matrix.mean(0)
    target, prior = target.to(dtype), prior.to(dtype)
    by_parameters = in_parameter_space(matrix, space)
    gram = lower_gram(matrix.mH if by_parameters else matrix)
    trace = float(gram.diagonal().real.sum())
    if not math.isfinite(trace):
        raise ComputationError("The Jacobian is NaN or infinite.")
    gram.diagonal().add_(shift)
    gradient = matrix.mH @ target
    if by_parameters:
        direction = solve_positive(gram, gradient.add(prior, alpha=shift))
    else:
        direction = prior + matrix.mH @ solve_positive(gram, target - matrix @ prior)
    return Solution(direction.double(), gradient.double(), float((matrix @ direction).norm()), trace)


def lower_gram(rows: Tensor) -> Tensor:
    """A matrix with the lower triangle of `rows @ rows.mH`. The upper triangle is not to be read.

    torch has no symmetric product, and SciPy's runs on a second thread pool that fights with torch's.
    Skipping the blocks above the diagonal saves as much. The result is column-major, as LAPACK wants it.
    """
    size = len(rows)
    block = 16 * max(6, -(-size // 80))
    transpose = rows.new_empty(size, size)
    for first in range(0, size, block):
        torch.mm(rows[first : first + block].conj(), rows[first:].T, out=transpose[first : first + block, first:])
    return transpose.T


def solve_positive(matrix: Tensor, target: Tensor) -> Tensor:
    """M⁻¹ b for a matrix M that should be positive definite, of which the lower triangle is read.

    If rounding has made M indefinite, the solve drops the directions that rounding cannot tell from zero.
    """
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if not failed:
        half = torch.linalg.solve_triangular(factor, target[:, None], upper=False)
        return torch.linalg.solve_triangular(factor.mH, half, upper=True)[:, 0]
    values, vectors = torch.linalg.eigh(matrix)
    noise = torch.maximum(-2 * values[0], 10 * torch.finfo(values.dtype).eps * values[-1])
    return vectors @ (torch.where(values > noise, 1 / values, 0) * (vectors.mH @ target))
