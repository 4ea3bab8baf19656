"""The move of diffusion Monte Carlo: one Langevin step of every walker, with a Metropolis test."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrotor.ansatz.base import Ansatz
from torchrotor.problem.hamiltonian import RotorHamiltonian
from torchrotor.problem.manifold import Sphere, angles, by_angle
from torchrotor.sampling.gradient_rules import turn
from torchrotor.sampling.operations import replaceable


class Walkers(NamedTuple):
    """Configurations, and the guide's values there. Each starts with the axes (time steps, populations, walkers)."""

    x: Tensor
    log_psi: Tensor
    gradient: Tensor
    energy: Tensor

    @classmethod
    def at(cls, guide: Ansatz, hamiltonian: RotorHamiltonian, x: Tensor) -> "Walkers":
        values = guide.local_values(hamiltonian, x.flatten(0, 2))
        return cls(x, *(value.to(x.dtype).contiguous().unflatten(0, x.shape[:3]) for value in values))


@replaceable
def move_walkers(
    guide: Ansatz, hamiltonian: RotorHamiltonian, walkers: Walkers, step_sizes: Tensor, noise: Tensor, bar: Tensor
) -> tuple[Tensor, Tensor]:
    """Take, in place, the moves whose chance is above `bar`. Returns those chances, and the squared momenta as drawn.

    `step_sizes` is (time steps, sites). `noise` is normal and shaped like x, and `bar` is uniform, one for each walker.
    """
    x, step = walkers.x, step_sizes[:, None, None, :, None]
    momentum = Sphere.holding(x).project(x, noise.to(x.dtype))
    before = _squared_norm(momentum)
    turned, momentum = turn(x, momentum.addcmul_(step, walkers.gradient), step)
    trial = Walkers.at(guide, hamiltonian, turned)
    after = _squared_norm(momentum.addcmul_(step, trial.gradient))
    return _settle(walkers, trial, before, after, bar), before


def move_coupled_walkers(
    guide: Ansatz, hamiltonian: RotorHamiltonian, walkers: Walkers, factors: Tensor, noise: Tensor, bar: Tensor
) -> tuple[Tensor, Tensor]:
    """The same on the circle, for a kinetic matrix h. `factors` holds an L with LLᵀ = h δt for each time step."""
    x, factors = walkers.x, factors[:, None]
    drawn = noise[..., 0].to(x.dtype)
    momentum = drawn + by_angle(x, walkers.gradient) @ factors
    theta = angles(x) + momentum @ factors.mT
    trial = Walkers.at(guide, hamiltonian, torch.stack([theta.cos(), theta.sin()], dim=-1))
    before, after = _squared_norm(drawn), _squared_norm(momentum + by_angle(trial.x, trial.gradient) @ factors)
    return _settle(walkers, trial, before, after, bar), before


def _settle(walkers: Walkers, trial: Walkers, before: Tensor, after: Tensor, bar: Tensor) -> Tensor:
    chance = (2 * (trial.log_psi - walkers.log_psi) + (before - after) / 2).clamp(max=0).exp()
    taken = chance > bar
    for old, new in zip(walkers, trial, strict=True):
        torch.where(taken.view(*taken.shape, *[1] * (old.ndim - 3)), new, old, out=old)
    return chance


def _squared_norm(vectors: Tensor) -> Tensor:
    return vectors.flatten(3).square().sum(-1)
