"""Stochastic reconfiguration as a torch optimiser, and its linear algebra."""

from torchrotor.optim.jacobians import OuterProducts
from torchrotor.optim.sr import SR

__all__ = ["SR", "OuterProducts"]
