"""Batched Markov chains over |ψ|², their moves, and the statistics of what they measure."""

from torchrotor.sampling.chains import Chains
from torchrotor.sampling.gradient_rules import HamiltonianRule, LangevinRule
from torchrotor.sampling.metropolis import MetropolisSampler, Rule, Samples
from torchrotor.sampling.single_rotor import SingleRotorRule
from torchrotor.sampling.statistics import Estimate, estimate

__all__ = [
    "Chains",
    "Estimate",
    "HamiltonianRule",
    "LangevinRule",
    "MetropolisSampler",
    "Rule",
    "Samples",
    "SingleRotorRule",
    "estimate",
]
