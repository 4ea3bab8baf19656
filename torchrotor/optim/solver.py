"""The quick attempt at a step of SR, in float32. A back end may bring a subclass."""

import torch

from torchrotor.optim import linear
from torchrotor.optim.linear import Problem, Space, Step

# In float32, OᵀO comes out wrong by about 1e-8 of its trace. Momentum carries that error through 1/(1 - μ)
# steps, and it is accepted while the total stays under 15% of λ.
_SINGLE_PRECISION_TRACE = 1.5e7


class Solver:
    backend = "torch"

    def solve(self, problem: Problem, space: Space, momentum: float) -> Step | None:
        """The step, or None if float32 has not been enough. It holds only if its trace is within the limit."""
        return linear.solve(problem, space, torch.float32)

    def trace_limit(self, shift: float, momentum: float) -> float:
        """The largest tr AᵀA at which rounding does not spoil the step."""
        return _SINGLE_PRECISION_TRACE * (1 - momentum) * shift

    def takes_factors(self, space: Space, samples: int, parameters: int) -> bool:
        """Whether to hand it the Jacobian as OuterProducts."""
        return False
