"""A Jacobian that is held as its factors."""

from typing import NamedTuple

import torch
from torch import Tensor


class OuterProducts(NamedTuple):
    """The Jacobian of a layer with weights on m × n pairs of vectors, and a bias on each, as the RBM has.

    A sample's row holds u_k·v_j for all k and j, then the u_k, and then the v_j. Two rows' product follows from the
    factors in O(m + n), where the rows themselves take O(mn).
    """

    vectors: Tensor
    """The u_k and then the v_j: (m + n, components, samples), contiguous."""
    num_left: int
    """m."""
    biased: bool
    """Whether the row holds the vectors themselves."""

    @property
    def shape(self) -> tuple[int, int]:
        count, components, samples = self.vectors.shape
        return samples, self.num_left * (count - self.num_left) + self.biased * count * components

    def dense(self) -> Tensor:
        left, right = self.vectors[: self.num_left], self.vectors[self.num_left :]
        products = torch.einsum("kas,jas->kjs", left, right).flatten(0, 1)
        return (torch.cat([products, self.vectors.flatten(0, 1)]) if self.biased else products).T

    def mv(self, change: Tensor) -> Tensor:
        """The matrix times a vector."""
        left, right = self.vectors[: self.num_left], self.vectors[self.num_left :]
        weights, biases = change[: len(left) * len(right)], change[len(left) * len(right) :]
        total = (weights.view(len(left), -1).T @ left.flatten(1)).view_as(right).mul_(right).flatten(0, 1).sum(0)
        return total.addmv_(self.vectors.flatten(0, 1).T, biases) if self.biased else total

    def transposed_mv(self, weights: Tensor) -> Tensor:
        """Its transpose times a vector."""
        left, right = self.vectors[: self.num_left], self.vectors[self.num_left :]
        products = (left.flatten(1) @ (right * weights).flatten(1).T).flatten()
        return torch.cat([products, self.vectors.flatten(0, 1) @ weights]) if self.biased else products
