"""The change of parameters that best follows a wanted change of log ψ, in the metric of SR."""

import torch
from torch import Tensor

from torchrotor.optim.linear import add_gram, shift_diagonal, solve_positive


class Tangents:
    """The directions in which the parameters move a state, as seen on weighted samples.

    Changes of log ψ are centred and carry the factor √weight, so that their norm is the Fubini-Study distance.
    """

    def __init__(self, jacobian: Tensor, weights: Tensor, *, stacked: bool = False) -> None:
        """With `stacked`, the parameters are real, so real and imaginary parts become rows of their own."""
        self.stacked = stacked
        self.weights, self.roots = weights, weights.sqrt()[:, None]
        self.matrix = self.embed(jacobian)

    def embed(self, changes: Tensor) -> Tensor:
        """From changes of log ψ, (samples, columns), to vectors in double precision."""
        changes = changes.to(torch.promote_types(changes.dtype, torch.float64), copy=True)
        changes.sub_(self.weights.to(changes.dtype) @ changes).mul_(self.roots)
        return torch.cat([changes.real, changes.imag]) if self.stacked else changes

    def fit(self, targets: Tensor, shift: float) -> Tensor:
        """A⁺ times the embedded targets, where a smooth filter fades out the directions that the samples cannot tell.

        The singular value σ counts with the weight 1 - (λ/(σ² + λ))². That is SR's shifted solve, done again on its
        own residual: a direction well above λ is followed to second order in λ/σ², at the cost of one factorisation.
        """
        matrix = self.matrix
        by_parameters = matrix.shape[1] <= len(matrix)
        gram = matrix.new_zeros((min(matrix.shape),) * 2)
        add_gram(gram, matrix.mH if by_parameters else matrix)
        shift_diagonal(gram, shift)
        solution = solve_positive(gram.T, matrix.mH @ targets if by_parameters else targets, again=shift)
        return solution if by_parameters else matrix.mH @ solution
