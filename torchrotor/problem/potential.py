"""Pair potentials V(r), written as functions of cos r = x_i·x_j."""

from torch import Tensor


def cosine(cos_r: Tensor) -> Tensor:
    """V = 2 - 2 cos r, the squared length of the chord between two rotors."""
    return 2 - 2 * cos_r
