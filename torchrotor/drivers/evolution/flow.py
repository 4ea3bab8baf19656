"""Schrödinger's equation, projected on the ansatz: the velocity of the parameters."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchrotor.ansatz.base import Ansatz
from torchrotor.ansatz.bonds import BondFactors
from torchrotor.drivers.state import VariationalState
from torchrotor.optim.projection import Tangents
from torchrotor.problem.drive import Drive
from torchrotor.support.errors import ComputationError


class Slope(NamedTuple):
    """The velocity at one point, and the geometry there. The lists run over the ansatz's independent parts."""

    velocity: Tensor
    matrices: list[Tensor]
    targets: list[Tensor]
    shares: list[float]
    """How much each part counts in a squared distance."""

    def distance(self, change: Tensor, *, from_target: bool = False) -> float:
        """How far a change of the parameters moves the state, or how far a velocity is from the exact one."""
        pieces, total = change.split([matrix.shape[1] for matrix in self.matrices]), 0.0
        for piece, matrix, target, share in zip(pieces, self.matrices, self.targets, self.shares, strict=True):
            total += share * float((matrix @ piece.to(matrix.dtype) - from_target * target).norm()) ** 2
        return math.sqrt(total)


class _Flattened(Ansatz):
    """|ψ| to a power below 1."""

    def __init__(self, ansatz: Ansatz, power: float) -> None:
        super().__init__()
        self.ansatz, self.power = ansatz, power

    def forward(self, x: Tensor) -> Tensor:
        return self.power * self.ansatz(x).real

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        log_psi, gradient = self.ansatz.value_and_gradient(x)
        return self.power * log_psi.real, self.power * gradient.real


class Flow:
    """d log ψ/dt = -i E_L, or -E_L in imaginary time, fitted by least squares on weighted samples.

    The fit goes wrong first where ψ is small, so the samples come from a lower power of |ψ|. It nears 2 as the graph
    grows, which keeps the weights of one size.

    All stages of a step share one set of samples, weighted to their own |ψ|². The integrator then sees a smooth
    equation, and its error estimate is free of sampling noise.
    """

    def __init__(self, state: VariationalState, drive: Drive, imaginary: bool, diag_shift: float) -> None:
        self.state, self.drive, self.imaginary, self.diag_shift = state, drive, imaginary, diag_shift
        self.parts = [
            (state.serve(part), factor)
            for part, factor in state.ansatz.independent_parts()
            if part.trainable_parameters()
        ]
        self.parameters = [parameter for part, _ in self.parts for parameter in part.trainable_parameters()]
        # A bond's factor reaches its zeros early in a quench, and their surroundings need more of the samples.
        depth = 2 if any(isinstance(module, BondFactors) for module in state.ansatz.modules()) else 1
        self.power = 1 - min(0.5, depth / math.sqrt(state.hamiltonian.num_sites))

    @property
    def position(self) -> Tensor:
        return torch.cat([parameter.detach().flatten() for parameter in self.parameters])

    def move_to(self, position: Tensor) -> None:
        for parameter, values in zip(
            self.parameters, position.split([p.numel() for p in self.parameters]), strict=True
        ):
            parameter.copy_(values.view_as(parameter))

    def resample(self) -> None:
        """Draw new samples at the present parameters. The next `slope` must be taken there."""
        flattened = _Flattened(self.state.served, self.power)
        self.x = self.state.sampler.sample(flattened, self.state.chains).x.flatten(0, 1)
        self._sampled_from: Tensor | None = None

    def slope(self, time: float, position: Tensor) -> Slope:
        self.move_to(position)
        ansatz = self.state.served
        log_psi, _, energy = ansatz.local_values(self.drive(time).on(self.x.device), self.x)
        if not energy.isfinite().all():
            raise ComputationError("A local energy is NaN or infinite.")
        self._sampled_from = self.power * log_psi.real if self._sampled_from is None else self._sampled_from
        weights = (2 * (log_psi.real - self._sampled_from)).double().softmax(0)
        changes = torch.stack([-energy if self.imaginary else -1j * energy, energy], dim=1)

        fits, matrices, targets, shares = [], [], [], []
        power = energy.new_zeros(2, dtype=torch.float64)  # ½ dE/dt along the fits of both changes
        for part, factor in self.parts:
            dtype = torch.complex128 if part.is_complex else torch.float32
            stacked = part.is_complex and not self.parameters[0].is_complex()
            tangents = Tangents(part.jacobian(self.x, dtype), weights, stacked=stacked)
            wanted = tangents.embed((factor + 0j) * changes if part.is_complex else (factor * changes).real)
            fits.append(tangents.fit(wanted, self.diag_shift))
            matrices.append(tangents.matrix)
            targets.append(wanted[:, 0])
            shares.append(1 / abs(factor) ** 2)
            power += shares[-1] * (wanted[:, 1].conj() @ (tangents.matrix @ fits[-1])).real
        velocity, uphill = torch.cat(fits).T
        if not self.imaginary and power[1] > 0:
            # A holomorphic ansatz conserves the energy by itself. Any other takes the best fit that does.
            velocity = velocity - (power[0] / power[1]) * uphill
        return Slope(velocity, matrices, targets, shares)
