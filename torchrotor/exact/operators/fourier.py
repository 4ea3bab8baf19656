"""The Hamiltonian in the basis exp(iω·θ), equation 19 of Stokes et al., arXiv 2107.07105.

    (Hc)(ω) = (½ Σ h_i ω_i² + 2 Σ β_ij) c(ω) - Σ β_ij [c(ω + e_i - e_j) + c(ω - e_i + e_j)]

Another potential, V = v_0 + 2 Σ v_k cos kθ, has β v_0 on the diagonal, and hops of k quanta with β v_k.

It conserves the charge Σ ω_i. The ground state is positive, so it has charge 0 for either sign of β.
"""

import numpy as np
import torch
from torch import Tensor

from torchrotor.exact.basis.keys import Codec
from torchrotor.exact.basis.partition import KEY_BITS, Basis, Halo
from torchrotor.exact.operators import kernels
from torchrotor.exact.operators.harmonics import harmonics_within
from torchrotor.exact.operators.sparse import SparseOperator
from torchrotor.exact.state import FourierState
from torchrotor.problem.hamiltonian import RotorHamiltonian
from torchrotor.support.errors import InputError

MAX_ROTORS = KEY_BITS // 3 + 1  # three bits for each rotor but the last


class FourierModel:
    """H on the frequencies of one charge sector, or with `charge=None` on all of them.

    It keeps the potential's harmonics up to `highest`, or else so many that the rest adds under a quarter of `tol`.
    """

    def __init__(
        self, hamiltonian: RotorHamiltonian, charge: int | None, tol: float = 0.0, highest: int | None = None
    ) -> None:
        n = self.num_sites = hamiltonian.num_sites
        if n > MAX_ROTORS:
            raise InputError(
                f"The Fourier basis holds up to {MAX_ROTORS} rotors, and this graph has {n}: even |ω| ≤ 1 gives "
                f"about 1e{(n - 1) * np.log10(3):.0f} states. Use solver.method dmrg for a chain or strip, or train."
            )
        self.charge = charge
        self.h, beta = hamiltonian.h.cpu().double(), hamiltonian.beta.cpu().double()
        self.codec = Codec(cheapest_frequencies(self.h, charge or 0), fixed_sum=charge is not None)
        self.omitted = 0.0
        """How far the omitted harmonics can shift a level."""
        if highest is None or hamiltonian.potential.is_cosine:
            harmonics, self.omitted = harmonics_within(hamiltonian, tol / 4, self.codec.half // 2)
        else:
            harmonics = hamiltonian.potential.harmonics(highest)
        self.highest = len(harmonics) - 1
        self.codec.reach = self.codec.half - 1 - self.highest
        ends = self.codec.strides[hamiltonian.edges.cpu()[beta != 0]]
        quanta = (harmonics[1:].abs() > 1e-14 * hamiltonian.potential.strength).nonzero() + 1
        self.shifts = (quanta * torch.cat([ends[:, 0] - ends[:, 1], ends[:, 1] - ends[:, 0]])).flatten()
        self.values = (harmonics[quanta] * beta[beta != 0].repeat(2)).flatten()
        self.constant = float(harmonics[0] * beta.sum())
        self.potential_bound = float(beta.abs().sum() * (2 * harmonics.abs().sum() - harmonics[0].abs()))
        self.scale = hamiltonian.energy_scale()
        self.spacing = float(self.h[self.h > 0].min()) if self.h.any() else self.scale
        """The cost of a quantum on the heaviest rotor, which sets the distance between levels."""
        self.gap = self.spacing / n
        """The cost of turning all rotors together, which is as a rule the softest motion."""
        self.magnitude = self.scale + self.potential_bound + float(self.h @ self.codec.centre.double() ** 2)
        """The size of the terms that add up to a low energy, which sets the level of rounding."""

    def diagonal(self, keys: Tensor) -> tuple[Tensor, Tensor]:
        """H's diagonal at these keys, and whether the codec can also hold all their neighbours."""
        codec = self.codec
        kinetic, reach = kernels.kinetic_energies(
            keys.numpy(), codec.bits, codec.centre.numpy(), self.h.numpy(), codec.num_fields
        )
        return torch.from_numpy(kinetic + self.constant), torch.from_numpy(reach <= codec.reach)

    def operator(self, basis: Basis) -> SparseOperator:
        return SparseOperator(basis, self.diagonal(basis.keys)[0], self.shifts, self.values)

    def state(self, basis: Basis, vectors: Tensor) -> FourierState:
        """The vectors as wavefunctions. The sign makes the ground state positive."""
        origin = self.codec.encode(self.codec.centre)
        sign = 1 - 2 * (basis.ranks.sum(vectors[:, basis.keys == origin].sum(1)) < 0).double()
        return FourierState(self.codec.decode(basis.keys), sign[:, None] * vectors, basis.ranks)

    def correlations(self, basis: Basis, vector: Tensor) -> Tensor:
        """⟨cos(θ_i - θ_j)⟩ = Σ_ω c(ω) c(ω + e_i - e_j), (sites, sites)."""
        i, j = torch.triu_indices(self.num_sites, self.num_sites, offset=1)
        matrix = torch.eye(self.num_sites, dtype=torch.float64)
        matrix[i, j] = matrix[j, i] = _shifted_overlaps(basis, vector, self.codec.strides[i] - self.codec.strides[j])
        return matrix

    def hopping_energy(self, basis: Basis, vector: Tensor) -> float:
        """The mean of H's off-diagonal part."""
        forward = self.shifts > 0
        return 2 * float(self.values[forward] @ _shifted_overlaps(basis, vector, self.shifts[forward]))


def _shifted_overlaps(basis: Basis, vector: Tensor, shifts: Tensor) -> Tensor:
    """Σ_key c(key) c(key + shift) for each shift."""
    halo, rows, left = Halo(basis, -shifts), basis.keys.numpy(), vector.numpy()
    others = halo.keys.numpy(), halo.extend(vector).numpy(), shifts.numpy()
    parts = kernels.in_pieces(len(rows), lambda a, b: kernels.shifted_overlaps(rows[a:b], left[a:b], *others))
    return basis.ranks.sum(torch.from_numpy(np.sum(list(parts), axis=0)))


def cheapest_frequencies(h: Tensor, charge: int) -> Tensor:
    """The ω with this charge and the least kinetic energy."""
    softness = (h == 0).double() if (h == 0).any() else 1 / h
    omega = (abs(charge) * softness / softness.sum()).floor().long()
    for _ in range(abs(charge) - int(omega.sum())):
        omega[(h * (2 * omega + 1)).argmin()] += 1
    return omega if charge >= 0 else -omega
