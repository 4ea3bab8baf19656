"""Stochastic reconfiguration as a torch optimiser, and its linear algebra, in plain torch."""

from torchrotor.derivatives.factors import LayerJacobian, OuterProducts
from torchrotor.optim.reconfiguration import Jacobian, Reconfiguration
from torchrotor.support import moved

__all__ = ["Jacobian", "LayerJacobian", "OuterProducts", "Reconfiguration"]

__getattr__ = moved.left_behind(__name__, "SR")
