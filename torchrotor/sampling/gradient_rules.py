"""Moves of all rotors at once, along the gradient of log ψ."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrotor.ansatz.base import Ansatz
from torchrotor.problem.manifold import Sphere, dot
from torchrotor.sampling.operations import WithKernels, replaceable
from torchrotor.support import defaults
from torchrotor.support.checks import require_count, require_fraction
from torchrotor.support.devices import generator_for

JITTER = 0.5  # each trajectory stretches its steps by up to this fraction, so that none returns to its start forever
# The longest half kick ε ∇log ψ, about three deviations of one in equilibrium. Without the limit, a chain that finds
# itself on a steep slope overshoots on every trajectory, and stays there.
MAX_KICK = 1.5


@dataclass(frozen=True)
class HamiltonianRule:
    """Hamiltonian Monte Carlo on great circles (Byrne and Girolami, arXiv 1301.6064). A sweep is one trajectory.

    Each rotor draws a tangent momentum p ~ N(0, 1). A leapfrog step adds ε_i ∇_i log ψ to p_i, turns x_i and p_i
    by about ε_i ‖p_i‖, and adds the gradient again. The trajectory is accepted with the probability
    exp Δ(log |ψ|² - ½ Σ p²). Step sizes that differ between rotors act as masses.

    Args:
        target_acceptance: The rate to which the step sizes adapt.
        num_steps: Leapfrog steps in a trajectory. The default grows as the fourth root of the number of rotors,
            as ε shrinks, which keeps the trajectory's length.
    """

    target_acceptance: float = defaults.HAMILTONIAN_ACCEPTANCE
    num_steps: int | None = None
    max_step_size: ClassVar[float] = 1.5
    thinning: ClassVar[int] = 1

    def __post_init__(self) -> None:
        require_fraction("target_acceptance", self.target_acceptance)
        if self.num_steps is not None:
            require_count("num_steps", self.num_steps)

    def run(
        self, ansatz: Ansatz, x: Tensor, step_size: Tensor, keep: NDArray[np.bool_], seed: int
    ) -> tuple[Tensor, Tensor]:
        steps = self.num_steps or math.ceil(defaults.LEAPFROG_STEPS * x.shape[1] ** 0.25)
        kept, accepted = trajectories(ansatz, x, step_size, keep, seed, steps)
        return kept, accepted.mean().expand_as(step_size)

    def balance(self, ansatz: Ansatz, x: Tensor) -> Tensor:
        """Relative step sizes for the rotors: ⟨‖∇_i log |ψ|²‖²⟩ is the mean curvature of the well in which i moves."""
        curvature = 4 * ansatz.value_and_gradient(x)[1].real.square().mean(0).sum(-1) / (x.shape[-1] - 1)
        return (1 + curvature).rsqrt().to(x.dtype)


@dataclass(frozen=True)
class LangevinRule(HamiltonianRule):
    """The Metropolis-adjusted Langevin algorithm (MALA), which is a trajectory of one step. A sweep is one move."""

    target_acceptance: float = defaults.LANGEVIN_ACCEPTANCE
    num_steps: ClassVar[int] = 1  # type: ignore[misc]  # no argument any more
    thinning: ClassVar[int] = defaults.LANGEVIN_THINNING


def turn(x: Tensor, momentum: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """Rotors and their tangent momenta p after a turn by about step·‖p‖ along a great circle.

    Any angle that depends on ‖p‖ alone keeps volumes and is reversible. This one is rational, has
    tan(angle/2) = a + a³/3 for a = step·‖p‖/2, and never passes the antipode.
    """
    square = dot(momentum, momentum)
    # The formulas are spelt out in few operations, as each costs as much as thousands of elements do.
    tangent = torch.addcmul(step, step**3, square, value=1 / 12).mul_(0.5)
    double = (tangent * tangent).mul_(square).add_(1).reciprocal_().mul_(2)
    cos, sin = double - 1, double.mul_(tangent)
    # Off the sphere the gradient is not tangent, and in a stiff well that would magnify rounding from step to step.
    turned = Sphere.holding(x).normalize((cos * x).addcmul_(sin, momentum))
    return turned, (cos * momentum).addcmul_(sin.mul_(square), x, value=-1)


def _limited(kick: Tensor) -> Tensor:
    return kick.mul_(dot(kick, kick).mul_(MAX_KICK**-2).clamp_(min=1).rsqrt_())


@replaceable
def leap(
    ansatz: Ansatz, x: Tensor, momentum: Tensor, force: Tensor, step: Tensor, halves: int
) -> tuple[Tensor, Tensor]:
    """The rotors and their momenta after so many half kicks and a turn. `step` is (chains, sites, 1)."""
    return turn(x, momentum.add(_limited(step * force), alpha=halves), step)


@replaceable
def trajectories(
    ansatz: Ansatz, x: Tensor, step_size: Tensor, keep: NDArray[np.bool_], seed: int, steps: int
) -> tuple[Tensor, Tensor]:
    """The kept configurations, as for `Rule.run`, and the fraction of the trajectories that each chain accepted."""
    generator = generator_for(x, seed)
    uniform, normal = (
        x.new_empty(len(keep), 2, len(x)),
        x.new_empty(len(keep), *x.shape[1:], len(x), dtype=torch.float32),
    )
    for t in range(len(keep)):
        uniform[t].uniform_(generator=generator)
        normal[t].normal_(generator=generator)
    return trajectories_with(ansatz, x, step_size, keep, steps, uniform, normal)


def trajectories_with(
    ansatz: Ansatz, x: Tensor, step_size: Tensor, keep: NDArray[np.bool_], steps: int, uniform: Tensor, normal: Tensor
) -> tuple[Tensor, Tensor]:
    """From random numbers (trajectories, 2, chains) and (trajectories, sites, d + 1, chains)."""
    sphere, x = Sphere.holding(x), _chains_last(x)

    def evaluate(points: Tensor) -> tuple[Tensor, Tensor]:
        value, force = ansatz.value_and_gradient(points if isinstance(ansatz, WithKernels) else points.contiguous())
        return value.real, _chains_last(force.real)

    kept, accepted = x.new_empty(int(keep.sum()), *x.shape), x.new_zeros(len(x))
    log_psi, gradient = evaluate(x)
    for wanted, place, (stretch, chance), noise in zip(keep, keep.cumsum() - 1, uniform, normal, strict=True):
        step = (step_size[:, None, None] * (1 + JITTER * (2 * stretch - 1))).permute(2, 0, 1)
        momentum = sphere.project(x, noise.permute(2, 0, 1).to(x.dtype))
        trial, value, force, before = x, log_psi, gradient, _squared_norm(momentum)
        for done in range(steps):
            trial, momentum = leap(ansatz, trial, momentum, force, step, 2 if done else 1)
            value, force = evaluate(trial)
        momentum = momentum + _limited(step * force)
        taken = 2 * (value - log_psi) + (before - _squared_norm(momentum)) / 2 > chance.log()
        x = torch.where(taken[:, None, None], trial, x)
        log_psi, gradient = torch.where(taken, value, log_psi), torch.where(taken[:, None, None], force, gradient)
        accepted += taken
        if wanted:
            kept[place] = x
    return kept, accepted / len(keep)


def _chains_last(vectors: Tensor) -> Tensor:
    """The same values with the chains innermost in memory, where torch vectorises. A trace has that layout too."""
    return vectors.permute(1, 2, 0).contiguous().permute(2, 0, 1)


def _squared_norm(vectors: Tensor) -> Tensor:
    return (vectors * vectors).flatten(1).sum(1)
