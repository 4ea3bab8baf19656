"""The Hamiltonian in the basis exp(iω·θ), as in equation 19 of Stokes et al., arXiv 2107.07105.

The kinetic energy is diagonal, and a cosine Re(a exp(im·θ)) moves the frequencies by ±m:

    (Hc)(ω) = [½ (ω - q)·h(ω - q) + constant] c(ω) + ½ Σ_cosines [a c(ω - m) + a* c(ω + m)]

If every m sums to 0, H conserves the charge Σ ω_i. Without offset charges the ground state is positive, so it has 0.
"""

import numpy as np
import torch
from torch import Tensor

from torchrotor.exact.basis.keys import Codec
from torchrotor.exact.basis.partition import KEY_BITS, Basis
from torchrotor.exact.operators import kernels
from torchrotor.exact.operators.harmonics import harmonics_within
from torchrotor.exact.operators.overlaps import between_levels, shifted_overlaps
from torchrotor.exact.operators.sparse import SparseOperator
from torchrotor.exact.state import FourierState
from torchrotor.problem.charges import cheapest_charges
from torchrotor.problem.hamiltonian import RotorHamiltonian
from torchrotor.support.errors import InputError

MAX_ROTORS = KEY_BITS // 3 + 1  # three bits for each rotor but the last


class FourierModel:
    """H on the frequencies of one charge sector, or with `charge=None` on all of them.

    It keeps the potential's harmonics up to `highest`, or else so many that the rest adds under a quarter of `tol`.
    Models whose vectors must fit each other share their `centre`.
    """

    def __init__(
        self,
        hamiltonian: RotorHamiltonian,
        charge: int | None,
        tol: float = 0.0,
        highest: int | None = None,
        centre: Tensor | None = None,
    ) -> None:
        n = self.num_sites = hamiltonian.num_sites
        if n > MAX_ROTORS:
            raise InputError(
                f"The Fourier basis holds up to {MAX_ROTORS} rotors, and this graph has {n}: even |ω| ≤ 1 gives "
                f"about 1e{(n - 1) * np.log10(3):.0f} states. Use solver.method dmrg for a chain or strip, or train."
            )
        self.charge, self.is_general, self.h = charge, hamiltonian.is_general, hamiltonian.h.cpu().double()
        centre = cheapest_frequencies(hamiltonian, charge) if centre is None else centre
        self.codec = codec = Codec(centre, fixed_sum=charge is not None)
        kinetic, offset = hamiltonian.charging()
        self.layout = codec.bits, centre.numpy() - offset, kinetic, codec.num_fields
        """What `kernels.kinetic_energies` takes after the keys."""
        self.omitted = 0.0
        """How far the omitted harmonics can shift a level."""
        if highest is None or hamiltonian.potential.is_cosine:
            harmonics, self.omitted = harmonics_within(hamiltonian, tol / 4, codec.half // 2)
        else:
            harmonics = hamiltonian.potential.harmonics(highest)
        self.highest = len(harmonics) - 1
        moves, amplitudes, self.constant = hamiltonian.cosines(harmonics).merged()
        moves = torch.from_numpy(moves.toarray())
        codec.reach = codec.half - 1 - max([self.highest, *moves.abs().amax(1).tolist()])
        if self.is_general and codec.reach < 1:
            raise InputError(f"The Fourier basis cannot hold {n} rotors with such multiples. Use dmrg, or train.")
        values = torch.from_numpy((amplitudes if amplitudes.imag.any() else amplitudes.real) / 2)
        self.shifts, self.values = torch.cat([moves, -moves]) @ codec.strides, torch.cat([values.conj(), values])
        constant = self.constant if self.is_general else hamiltonian.beta.abs().sum() * harmonics[0]
        self.potential_bound = float(abs(amplitudes).sum() + abs(constant))
        self.scale = hamiltonian.energy_scale()
        costs = np.linalg.eigvalsh(kinetic) if self.is_general else self.h.numpy()
        self.spacing = float(costs[costs > 0].min()) if costs.any() else self.scale
        """The cost of a quantum on the heaviest rotor, which sets the distance between levels."""
        self.gap = self.spacing / n
        """The cost of turning all rotors together, which is as a rule the softest motion."""
        self.magnitude = self.scale + self.potential_bound + float(self.layout[1] @ kinetic @ self.layout[1])
        """The size of the terms that add up to a low energy, which sets the level of rounding."""

    def diagonal(self, keys: Tensor) -> tuple[Tensor, Tensor]:
        """H's diagonal at these keys, and whether the codec can also hold all their neighbours."""
        kinetic, reach = kernels.kinetic_energies(keys.numpy(), *self.layout)
        return torch.from_numpy(kinetic + self.constant), torch.from_numpy(reach <= self.codec.reach)

    def operator(self, basis: Basis) -> SparseOperator:
        return SparseOperator(basis, self.diagonal(basis.keys)[0], self.shifts, self.values)

    def blended(self, other: "FourierModel", share: float, basis: Basis) -> SparseOperator:
        """The operator of (1 - share) H + share H'."""
        shifts, which = torch.cat([self.shifts, other.shifts]).unique(return_inverse=True)
        values = torch.cat([(1 - share) * self.values, share * other.values])
        diagonal = self.diagonal(basis.keys)[0].lerp(other.diagonal(basis.keys)[0], share)
        return SparseOperator(basis, diagonal, shifts, values.new_zeros(len(shifts)).index_add_(0, which, values))

    def phased(self, basis: Basis, vectors: Tensor) -> Tensor:
        """With a positive coefficient at the centre, which makes a ground state without offset charges positive."""
        central = basis.ranks.sum(vectors[:, basis.keys == self.codec.encode(self.codec.centre)].sum(1))
        return torch.where(central == 0, 1, central.sgn().conj())[:, None] * vectors

    def state(self, basis: Basis, vectors: Tensor) -> FourierState:
        return FourierState(self.codec.decode(basis.keys), vectors, basis.ranks)

    def correlations(self, basis: Basis, vector: Tensor) -> Tensor:
        """⟨cos(θ_i - θ_j)⟩ = Re Σ_ω c(ω)* c(ω + e_i - e_j), (sites, sites)."""
        i, j = torch.triu_indices(self.num_sites, self.num_sites, offset=1)
        matrix, strides = torch.eye(self.num_sites, dtype=torch.float64), self.codec.strides
        matrix[i, j] = matrix[j, i] = shifted_overlaps(basis, vector, strides[i] - strides[j]).real
        return matrix

    def hopping_energy(self, basis: Basis, vector: Tensor) -> float:
        """The mean of H's off-diagonal part."""
        forward = self.shifts > 0
        return 2 * float((self.values[forward] * shifted_overlaps(basis, vector, self.shifts[forward])).real.sum())

    def matrix_elements(self, basis: Basis, vectors: Tensor) -> dict[str, Tensor]:
        """⟨a|O_i|b⟩ for O = n, cos θ and sin θ, each (sites, levels, levels). The last two leave a charge sector."""
        omega = self.codec.decode(basis.keys)
        charges = basis.ranks.sum(torch.stack([(vectors.conj() * column) @ vectors.T for column in omega.T]))
        lowering = (
            torch.zeros_like(charges) if self.charge is not None else between_levels(basis, vectors, self.codec.strides)
        )
        found = {"n": charges, "cos": (lowering.mH + lowering) / 2, "sin": (lowering.mH - lowering) / 2j}
        return {name: values.to(torch.complex128) for name, values in found.items()}


def cheapest_frequencies(hamiltonian: RotorHamiltonian, charge: int | None) -> Tensor:
    """The ω with this charge, or with any, and the least kinetic energy."""
    if hamiltonian.is_general:
        return torch.from_numpy(cheapest_charges(*hamiltonian.charging(), charge))
    h, charge = hamiltonian.h.cpu().double(), charge or 0
    softness = (h == 0).double() if (h == 0).any() else 1 / h
    omega = (abs(charge) * softness / softness.sum()).floor().long()
    for _ in range(abs(charge) - int(omega.sum())):
        omega[(h * (2 * omega + 1)).argmin()] += 1
    return omega if charge >= 0 else -omega
