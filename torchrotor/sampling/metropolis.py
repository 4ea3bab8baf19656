"""The sampler: how many chains, how long they run, and how their step size adapts."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrotor import defaults
from torchrotor.ansatz.base import Ansatz
from torchrotor.checks import require_count, require_positive
from torchrotor.problem.manifold import Sphere
from torchrotor.sampling.chains import Chains
from torchrotor.sampling.single_rotor import SingleRotorRule

_MOVES_PER_CALL = 2**20  # bounds the memory of a rule's random numbers, however long the burn-in
_WARMUP_SWEEPS_PER_ADAPTATION = 5


class Rule(Protocol):
    """A Markov transition that leaves |ψ|² invariant, with a step size for each rotor."""

    @property
    def target_acceptance(self) -> float:
        """The acceptance rate to which the step size adapts."""

    @property
    def max_step_size(self) -> float:
        """Where the step size starts, and beyond which it never grows."""

    def run(
        self, ansatz: Ansatz, x: Tensor, step_size: Tensor, keep: NDArray[np.bool_], seed: int
    ) -> tuple[Tensor, Tensor]:
        """Do len(keep) sweeps from x, (chains, sites, d + 1), without changing x. `seed` fixes the moves.

        Returns the configurations after the sweeps that `keep` marks, (kept, chains, sites, d + 1), and each
        rotor's acceptance rate, (sites,). The last sweep is always marked.
        """


class Samples(NamedTuple):
    x: Tensor
    """(draws, chains, sites, d + 1)."""
    acceptance: Tensor
    """The fraction of each rotor's proposals that was accepted, (sites,)."""


@dataclass(frozen=True)
class MetropolisSampler:
    """Draws batches from |ψ|² with many persistent chains. Lengths are in sweeps: one proposal per rotor.

    Args:
        num_samples: The size of a batch. It is rounded up to a multiple of the number of chains.
        num_chains: The default gives each chain 4 draws a batch, the fewest from which split R̂ follows.
        thinning: Sweeps from one draw to the next.
        burn_in: Sweeps dropped before every batch. The paper uses it; persistent chains do not need it.
        warmup: Sweeps dropped once, before the first batch.
        step_size: Fixes the largest turn, in radians. With None, each rotor's adapts to the rule's target.
        rule: The move.
    """

    num_samples: int = defaults.NUM_SAMPLES
    num_chains: int | None = None
    thinning: int = defaults.THINNING
    burn_in: int = 0
    warmup: int = defaults.WARMUP
    step_size: float | None = None
    rule: Rule = field(default_factory=SingleRotorRule)

    def __post_init__(self) -> None:
        for name, minimum in (("num_samples", 2), ("thinning", 1), ("burn_in", 0), ("warmup", 0)):
            require_count(name, getattr(self, name), minimum)
        if self.num_chains is not None:
            require_count("num_chains", self.num_chains)
        if self.step_size is not None:
            require_positive("step_size", self.step_size)

    @property
    def shape(self) -> tuple[int, int]:
        """The draws and the chains of a batch."""
        chains = self.num_chains or -(-self.num_samples // 4)
        return -(-self.num_samples // chains), chains

    def start(self, manifold: Sphere, num_sites: int, seed: int = 0) -> Chains:
        """Chains at uniformly random configurations. The first call of `sample` warms them up."""
        return Chains(manifold, self.shape[1], num_sites, self.step_size or self.rule.max_step_size, seed)

    @torch.no_grad()
    def sample(self, ansatz: Ansatz, chains: Chains, *, adapt: bool = True) -> Samples:
        """Advance the chains and return a batch. Measurements pass adapt=False: only then is the chain Markov."""
        if not chains.warm:
            self.warm_up(ansatz, chains)
        draws = self.shape[0]
        keep = np.zeros(self.burn_in + draws * self.thinning, dtype=bool)
        keep[self.burn_in + self.thinning - 1 :: self.thinning] = True
        return self._advance(ansatz, chains, keep, adapt)

    @torch.no_grad()
    def warm_up(self, ansatz: Ansatz, chains: Chains) -> None:
        """Run the warm-up sweeps, adapting the step size on the way."""
        for done in range(0, self.warmup, _WARMUP_SWEEPS_PER_ADAPTATION):
            sweeps = min(_WARMUP_SWEEPS_PER_ADAPTATION, self.warmup - done)
            self._advance(ansatz, chains, np.zeros(sweeps, dtype=bool), adapt=True)
        chains.warm = True

    def _advance(self, ansatz: Ansatz, chains: Chains, keep: NDArray[np.bool_], adapt: bool) -> Samples:
        stride = max(1, _MOVES_PER_CALL // chains.x.shape[:2].numel())
        if len(keep) > stride:
            pieces = np.split(keep, range(stride, len(keep), stride))
            parts = [self._advance(ansatz, chains, piece, adapt=False) for piece in pieces]
            kept = torch.cat([part.x for part in parts])
            acceptance = torch.stack([part.acceptance * len(piece) for part, piece in zip(parts, pieces, strict=True)])
            acceptance = acceptance.sum(0) / len(keep)
        else:
            marks = keep if keep[-1] else np.append(keep[:-1], True)
            kept, acceptance = self.rule.run(ansatz, chains.x, chains.step_size, marks, chains.next_seed())
            chains.x.copy_(kept[-1])
            kept = kept if keep[-1] else kept[:-1]
        if adapt and self.step_size is None:
            growth = acceptance.sub(self.rule.target_acceptance).exp_()
            chains.step_size.mul_(growth).clamp_(max=self.rule.max_step_size)
        return Samples(kept, acceptance)
