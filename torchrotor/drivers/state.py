"""A wavefunction together with its Hamiltonian and its Markov chains."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchrotor import defaults
from torchrotor.ansatz.wrapper import as_ansatz, check_wavefunction
from torchrotor.checks import require_count
from torchrotor.errors import ComputationError, InputError, UnreliableEstimate
from torchrotor.problem.hamiltonian import RotorHamiltonian
from torchrotor.sampling.metropolis import MetropolisSampler, Samples
from torchrotor.sampling.statistics import Estimate, estimate


class TrainingSummary(NamedTuple):
    steps: int
    """All steps so far, those before a resume included."""
    seconds: float
    """The training and the final estimate of this call."""
    compile_seconds: float
    """Compiling the kernels, or loading them from the cache."""


class VariationalState(nn.Module):
    """Samples |ψ|² and measures the energy.

    Args:
        hamiltonian: The problem.
        ansatz: Any module that maps unit vectors (batch, sites, 2) to log ψ, (batch,). It is not copied.
        sampler: The sampler's settings.
        seed: Fixes the chains' random stream.

    `train` returns one of these, with `summary` filled in.
    """

    def __init__(
        self, hamiltonian: RotorHamiltonian, ansatz: nn.Module, sampler: MetropolisSampler | None = None, seed: int = 0
    ) -> None:
        super().__init__()
        if not isinstance(hamiltonian, RotorHamiltonian):
            raise InputError(f"The first argument must be a RotorHamiltonian, not {type(hamiltonian).__name__}.")
        self.hamiltonian = hamiltonian
        self.ansatz = as_ansatz(ansatz)
        self.sampler = sampler or MetropolisSampler()
        self.chains = self.sampler.start(hamiltonian.manifold, hamiltonian.num_sites, seed)
        self.summary: TrainingSummary | None = None
        self._energy: tuple[Estimate, list[Tensor]] | None = None
        self.to(next(self.ansatz.parameters(), self.chains.x).device)
        if not self.chains.x.is_meta:
            probe = hamiltonian.manifold.random(8, hamiltonian.num_sites, generator=torch.Generator().manual_seed(0))
            check_wavefunction(self.ansatz, probe.to(self.chains.x.device))

    def sample(self, *, adapt: bool = False) -> Samples:
        """The next batch from |ψ|². With `adapt` the step size follows the acceptance rate, as in training."""
        return self.sampler.sample(self.ansatz, self.chains, adapt=adapt)

    @torch.no_grad()
    def local_energy(self, x: Tensor) -> Tensor:
        """(Hψ)(x) / ψ(x) for configurations (..., sites, d + 1). Returns the leading shape."""
        energy = self.ansatz.local_energy(self.hamiltonian, x.reshape(-1, *x.shape[-2:]))
        return energy.reshape(x.shape[:-2])

    @property
    def energy(self) -> Estimate:
        """The last measurement if the parameters have not changed since, or else a new one."""
        if self._energy is not None and all(map(torch.equal, self._energy[1], self._snapshot())):
            return self._energy[0]
        return self.measure_energy()

    def fresh_samples(self, num_samples: int) -> Iterator[Samples]:
        """Batches with at least so many samples in all, after a warm-up, with a fixed step size and no gaps."""
        sampler = replace(self.sampler, burn_in=0)
        sampler.warm_up(self.ansatz, self.chains)
        for _ in range(0, num_samples, math.prod(sampler.shape)):
            yield sampler.sample(self.ansatz, self.chains, adapt=False)

    def measure_energy(self, num_samples: int | None = None) -> Estimate:
        """The mean local energy over `fresh_samples`. It warns if the error bar cannot be trusted."""
        draws, chains = self.sampler.shape
        if num_samples is None:
            num_samples = max(defaults.FINAL_SAMPLES, defaults.FINAL_DRAWS * chains)
        batches = -(-require_count("num_samples", num_samples, minimum=2) // (draws * chains))
        values = self.chains.x.new_empty(batches, draws, chains)
        accepted = torch.zeros_like(self.chains.step_size)
        for batch, samples in zip(values, self.fresh_samples(num_samples), strict=True):
            batch.copy_(self.local_energy(samples.x))
            accepted += samples.acceptance
        if not values.isfinite().all():
            raise ComputationError("The local energy is NaN or infinite at some samples. The ansatz must be smooth.")
        if not accepted.any():
            raise ComputationError(self.why_stuck())
        energy = estimate(values.flatten(0, 1))
        if energy.warning:
            warnings.warn(energy.warning, UnreliableEstimate, stacklevel=2)
        self._energy = energy, self._snapshot()
        return energy

    def why_stuck(self) -> str:
        """The message for chains that accept no move."""
        if self.sampler.step_size is not None:
            return (
                f"No move is accepted at the fixed step size {self.sampler.step_size:g}. "
                "Lower sampler.step_size, or leave it out so that it adapts."
            )
        return "No move is accepted, though the step size adapts: log ψ is NaN, or it is far too steep."

    def _snapshot(self) -> list[Tensor]:
        tensors = (*self.ansatz.parameters(), *self.ansatz.buffers(), *self.hamiltonian.buffers())
        return [tensor.detach().to("cpu", copy=True) for tensor in tensors]
