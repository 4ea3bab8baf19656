"""The state that a sampler carries from one call to the next."""

import numpy as np
import torch
from torch import Tensor, nn

from torchrotor.checks import require_count
from torchrotor.problem.manifold import Sphere


class Chains(nn.Module):
    """Where the chains are, how far each rotor's proposals reach, and where the random stream stands.

    `state_dict()` holds all three, so restored chains go on as the saved ones would have.
    """

    x: Tensor
    """(chains, sites, d + 1)."""
    step_size: Tensor
    """(sites,)."""

    def __init__(self, manifold: Sphere, num_chains: int, num_sites: int, step_size: float, seed: int) -> None:
        super().__init__()
        # The stream's position is one integer, which, unlike a generator's state, means the same on any device.
        entropy = np.random.SeedSequence(require_count("seed", seed, minimum=0))
        self._position = int(entropy.generate_state(1, np.uint64)[0]) >> 2
        self.warm = False
        generator = torch.Generator().manual_seed(self.next_seed())
        self.register_buffer("x", manifold.random(num_chains, num_sites, generator=generator))
        self.register_buffer("step_size", torch.full((num_sites,), float(step_size), dtype=torch.float64))

    def next_seed(self) -> int:
        """The seed of the next stretch of the random stream."""
        self._position += 1
        return self._position

    def get_extra_state(self) -> dict[str, int]:
        return {"position": self._position, "warm": self.warm}

    def set_extra_state(self, state: dict[str, int]) -> None:
        self._position, self.warm = state["position"], bool(state["warm"])
