"""Populations of weighted walkers that sample ψ₀ψ, for the ground state ψ₀ and a guide ψ, at several time steps."""

import math
from typing import Any

import torch
from torch import Tensor

from torchrotor.devices import generator_for
from torchrotor.drivers.diffusion import kernels
from torchrotor.drivers.state import VariationalState
from torchrotor.errors import ComputationError
from torchrotor.problem.manifold import Sphere
from torchrotor.sampling.gradient_rules import turn
from torchrotor.simd.compiling import Array

STEP_FACTORS = (1, 2, 4)  # of the time steps. A block is one step of the longest.
POPULATIONS = 4  # independent ones at each time step


class Walk:
    """The walkers of all time steps move as one batch, (time steps, populations, walkers, ...).

    A move is a Langevin step with ε_i² = h_i δt and a Metropolis test, so without weights it samples ψ² exactly, and
    the error of the time step is in proportion to that of the guide. A move multiplies the walker's weight by
    exp(-δt' (E_L + E_L')/2). Rejections slow the diffusion, so δt' is δt times the accepted part of the squared
    displacement (Reynolds, Ceperley, Alder and Lester, J. Chem. Phys. 77, 5593).
    """

    def __init__(self, state: VariationalState, time_step: float, x: Tensor) -> None:
        self.state, self.guide, self.x = state, state.chunked, x.contiguous()
        self.time_steps = time_step * x.new_tensor(STEP_FACTORS)
        self.step_sizes = (self.time_steps[:, None] * state.hamiltonian.h).sqrt()
        self.fused = state.ansatz.runs_fused(state.chains.x)
        self.log_psi, self.gradient, self.energy = self._evaluate(x)
        self.travel = x.new_zeros(2, len(x))
        """The squared displacement that was accepted and that was proposed, at each time step."""

    @classmethod
    def from_samples(cls, state: VariationalState, time_step: float, num_walkers: int) -> "Walk":
        """Walkers drawn from ψ²."""
        shape = (len(STEP_FACTORS), POPULATIONS, -(-num_walkers // POPULATIONS))
        x = torch.cat([samples.x.flatten(0, 1) for samples in state.fresh_samples(math.prod(shape))])
        return cls(state, time_step, x[: math.prod(shape)].unflatten(0, shape))

    @classmethod
    def load_kernels(cls, state: VariationalState) -> None:
        """Move two spare walkers once, so that the kernels compile now. The state stays as it is."""
        x = state.load_kernels().expand(len(STEP_FACTORS), 1, -1, -1, -1)
        cls(state, 1.0, x)._move(1, generator_for(x, 0))

    @property
    def mobility(self) -> Tensor:
        """δt'/δt. It is taken from all blocks so far, so it is not correlated with a walker's next move."""
        return (self.travel[0] / self.travel[1]).nan_to_num(1.0)

    def block(self) -> Tensor:
        """Advance all by the longest time step, and resample each population to equal weights.

        Returns each population's mean local energy and the logarithm of its mean weight, (2, steps, populations).
        """
        generator = generator_for(self.x, self.state.chains.next_seed())
        durations, log_weight = (self.time_steps * self.mobility)[:, None, None], torch.zeros_like(self.energy)
        for tick in range(1, STEP_FACTORS[-1] + 1):
            due = sum(tick % factor == 0 for factor in STEP_FACTORS)
            log_weight[:due] -= durations[:due] / 2 * (self.energy[:due].clone() + self._move(due, generator))
        weight = log_weight.softmax(-1)
        record = torch.stack([(weight * self.energy).sum(-1), log_weight.logsumexp(-1) - math.log(weight.shape[-1])])
        if not record.isfinite().all():
            raise ComputationError("The local energy is NaN or infinite at some walkers. The guide must be smooth.")
        self._comb(weight, generator)
        return record

    def state_dict(self) -> dict[str, Tensor]:
        return {name: getattr(self, name).cpu() for name in ("x", "log_psi", "gradient", "energy", "travel")}

    @classmethod
    def restored(cls, state: VariationalState, time_step: float, saved: dict[str, Any]) -> "Walk":
        walk = cls(state, time_step, saved["x"].to(state.chains.x.device))
        for name in walk.state_dict():
            getattr(walk, name).copy_(saved[name])
        return walk

    def _evaluate(self, x: Tensor) -> list[Tensor]:
        values = self.guide.local_values(self.state.hamiltonian, x.flatten(0, 2))
        return [value.to(x.dtype).contiguous().unflatten(0, x.shape[:3]) for value in values]

    def _move(self, due: int, generator: torch.Generator) -> Tensor:
        """Move the walkers of the shortest `due` time steps. Returns their local energies."""
        shape, device = self.x[:due].shape, self.x.device
        noise = torch.randn(shape, generator=generator, dtype=torch.float32, device=device)  # 4 times as fast
        bar = torch.rand(shape[:3], generator=generator, dtype=self.x.dtype, device=device)
        chance, before = (self._step_fused if self.fused else self._step)(noise, bar)
        self.travel[:, :due] += torch.stack([chance * before, before]).sum((2, 3))
        return self.energy[:due]

    def _step(self, noise: Tensor, bar: Tensor) -> tuple[Tensor, Tensor]:
        """Take the moves whose chance is above `bar`. Returns those chances, and the squared momenta as drawn."""
        due = len(noise)
        x, step = self.x[:due], self.step_sizes[:due, None, None, :, None]
        momentum = Sphere.holding(x).project(x, noise.to(x.dtype))
        before = _squared_norm(momentum)
        trial, momentum = turn(x, momentum.addcmul_(step, self.gradient[:due]), step)
        log_psi, gradient, energy = self._evaluate(trial)
        gain = 2 * (log_psi - self.log_psi[:due]) + (before - _squared_norm(momentum.addcmul_(step, gradient))) / 2
        chance = gain.clamp(max=0).exp()
        taken = chance > bar
        for old, new in ((self.x, trial), (self.gradient, gradient), (self.log_psi, log_psi), (self.energy, energy)):
            torch.where(taken.view(*taken.shape, *[1] * (old.ndim - 3)), new, old[:due], out=old[:due])
        return chance, before

    def _step_fused(self, noise: Tensor, bar: Tensor) -> tuple[Tensor, Tensor]:
        (trial, momentum), (chance, before) = self.x.new_empty(2, *noise.shape), self.x.new_empty(2, *bar.shape)
        shared = bar.numel(), bar[0].numel(), (0,) * noise.shape[-1], self.step_sizes.numpy()
        kernels.propose(*shared, *_by_walker(self.x, self.gradient, noise, trial, momentum, before))
        old, new = (
            _by_walker(self.x, self.log_psi, self.gradient, self.energy),
            _by_walker(trial, *self._evaluate(trial)),
        )
        kernels.settle(*shared, old, new, _by_walker(momentum, before, bar), *_by_walker(chance))
        return chance, before

    def _comb(self, weight: Tensor, generator: torch.Generator) -> None:
        """Systematic resampling: each walker is copied its weight's worth of times, rounded up or down."""
        size = weight.shape[-1]
        shift = torch.rand(*weight.shape[:2], 1, generator=generator, dtype=weight.dtype, device=weight.device)
        teeth = (torch.arange(size, device=weight.device) + shift) / size
        chosen = torch.searchsorted(weight.cumsum(-1), teeth).clamp_(max=size - 1)
        chosen = (chosen + size * torch.arange(shift.numel(), device=weight.device).view_as(shift)).flatten()
        self.x, self.gradient, self.log_psi, self.energy = (
            values.flatten(0, 2).index_select(0, chosen).view_as(values)
            for values in (self.x, self.gradient, self.log_psi, self.energy)
        )


def _by_walker(*values: Tensor) -> tuple[Array, ...]:
    """Views, with one axis for all walkers."""
    return tuple(value.view(-1, *value.shape[3:]).numpy() for value in values)


def _squared_norm(vectors: Tensor) -> Tensor:
    return vectors.flatten(3).square().sum(-1)
