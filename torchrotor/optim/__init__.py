"""Stochastic reconfiguration as a torch optimiser, and its linear algebra, in plain torch."""

from torchrotor.optim.jacobians import OuterProducts
from torchrotor.optim.reconfiguration import Reconfiguration
from torchrotor.support import moved

__all__ = ["OuterProducts", "Reconfiguration"]

__getattr__ = moved.left_behind(__name__, "SR")
