"""The paper's move: turn one rotor by an angle drawn uniformly from (-step, step), along a random great circle."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrotor import defaults
from torchrotor.ansatz.base import Ansatz
from torchrotor.ansatz.kernels import sweep as fused
from torchrotor.checks import require_fraction
from torchrotor.devices import generator_for
from torchrotor.problem.manifold import Sphere
from torchrotor.sampling.walkers import ForwardWalker, IncrementalWalker, Walker


@dataclass(frozen=True)
class SingleRotorRule:
    """A sweep proposes one move for each rotor, in order. Each move satisfies detailed balance."""

    target_acceptance: float = defaults.TARGET_ACCEPTANCE
    max_step_size: ClassVar[float] = math.pi  # the proposal is then uniform on the circle

    def __post_init__(self) -> None:
        require_fraction("target_acceptance", self.target_acceptance)

    def run(
        self, ansatz: Ansatz, x: Tensor, step_size: Tensor, keep: NDArray[np.bool_], seed: int
    ) -> tuple[Tensor, Tensor]:
        form = ansatz.boltzmann_form()
        if form is not None and form.runs_fused(x):
            return fused.sweep(form, x, step_size, keep, seed)

        sphere, (chains, sites) = Sphere.holding(x), x.shape[:2]
        walker: Walker = IncrementalWalker(form, x) if form else ForwardWalker(ansatz)
        generator = generator_for(x, seed)
        turn, chance = torch.rand(2, len(keep), sites, chains, generator=generator, dtype=x.dtype, device=x.device)
        angle = (2 * turn.mT - 1) * step_size
        cos, sin, threshold = angle.cos(), angle.sin(), chance.log()
        x, kept, accepted = x.clone(), [], x.new_zeros(sites)
        for t, wanted in enumerate(keep):
            accepted += walker.sweep(x, sphere.move(x, cos[t], sin[t], generator), threshold[t]).sum(1)
            if wanted:
                kept.append(x.clone())
        return torch.stack(kept), accepted / (len(keep) * chains)
