"""One polynomial factor for each bond. With complex weights it can have zeros, as a state soon does in a quench."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchrotor.ansatz.base import Ansatz, Derivatives
from torchrotor.problem.graph import Graph
from torchrotor.support.checks import require_instance
from torchrotor.support.errors import InputError

_POWERS = 3  # of a bond's own cosine that multiply each term: 0, 1 and 2
_MOST_WEIGHTS = 10**6
_NUMBERS_IN_CACHE = 2**17


class _Terms(NamedTuple):
    """What the value and all derivatives share. The batch is the last axis."""

    first: Tensor
    second: Tensor
    """The two rotors of each term, (bonds, terms, d + 1, batch)."""
    cosines: Tensor
    """u, (bonds, terms, batch). Term 0 is c. Odd terms start at the bond's one end, and even ones at its other."""
    powers: Tensor
    """c^p, (bonds, powers, batch)."""
    sums: Tensor
    """Σ_t w_pt u_t, (bonds, powers, batch)."""
    factors: Tensor
    """P, (bonds, batch)."""


class BondFactors(Ansatz):
    """ψ = Π_bonds P, with P = 1 + Σ_p Σ_t w_pt c^p u_t.

    c is the bond's own cosine. The u_t are c and the cosines from each end of the bond to every neighbour of either.
    It starts as ψ = 1, and since P is linear in the weights, no direction of change is ever closed to it. That makes it
    an ansatz for quenches from weak coupling, best times a `Jastrow` state.
    """

    ends: Tensor
    present: Tensor

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        require_instance(graph, Graph, "BondFactors takes a Graph, such as hamiltonian.graph")
        if (size := num_weights(graph)) > _MOST_WEIGHTS:
            raise InputError(f"BondFactors would have {size:,} weights on this graph. Use the deep ansatz.")
        self.graph = graph
        around = graph.adjacency().tolil().rows
        terms = [
            [(i, j), *((end, k) for k in sorted({*around[i], *around[j]} - {i, j}) for end in (i, j))]
            for i, j in graph.edges.tolist()
        ]
        most = max(map(len, terms), default=1)
        ends = np.array([own + own[:1] * (most - len(own)) for own in terms], dtype=np.int64).reshape(-1, most, 2)
        present = np.arange(most) < np.array([len(own) for own in terms]).reshape(-1, 1)
        self.register_buffer("ends", torch.tensor(ends), persistent=False)
        self.register_buffer("present", torch.tensor(present)[:, None].repeat(1, _POWERS, 1), persistent=False)
        self.weight = nn.Parameter(torch.zeros(_POWERS * int(present.sum()), dtype=torch.float64))

    def forward(self, x: Tensor) -> Tensor:
        return _log(self._terms(x).factors).sum(0)

    @torch.no_grad()
    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._evaluate(x, None)[:2]

    @torch.no_grad()
    def derivatives(self, x: Tensor, h: Tensor) -> Derivatives:
        return Derivatives(*self._evaluate(x, h)[1:])

    @torch.no_grad()
    def jacobian(self, x: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """∂/∂w_pt = c^p u_t / P."""
        terms = self._terms(x)
        rows = ((terms.powers / terms.factors[:, None])[:, :, None] * terms.cosines[:, None])[self.present]
        return (rows if self.weight.requires_grad else rows[:0]).T.to(dtype.to_complex() if self.is_complex else dtype)

    def is_holomorphic(self) -> bool:
        return True

    def extra_repr(self) -> str:
        return repr(self.graph)

    def _weights(self) -> Tensor:
        """w, (bonds, powers, terms), with 0 for the terms that only pad a bond with few neighbours."""
        return self.weight.new_zeros(self.present.shape).masked_scatter(self.present, self.weight)

    def _terms(self, x: Tensor) -> _Terms:
        if x.ndim != 3 or x.shape[1] != self.graph.num_sites:
            raise InputError(
                f"These bond factors take (batch, {self.graph.num_sites}, d + 1). They were given {tuple(x.shape)}. "
                "Build them on the Hamiltonian's graph."
            )
        by_site = x.permute(1, 2, 0).contiguous().to(self.weight.real.dtype)
        first, second = by_site[self.ends[..., 0]], by_site[self.ends[..., 1]]
        cosines = (first * second).sum(2)
        own = cosines[:, 0]
        powers = torch.stack([torch.ones_like(own), own, own * own], dim=1)
        sums = self._weights() @ cosines.to(self.weight.dtype)
        return _Terms(first, second, cosines, powers, sums, 1 + (powers * sums).sum(1))

    def _evaluate(self, x: Tensor, h: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        pieces = x.split(max(64, _NUMBERS_IN_CACHE // max(1, self.ends.numel()))) if x.is_cpu else (x,)
        log_psi, gradient, laplacian = map(torch.cat, zip(*(self._piece(part, h) for part in pieces), strict=True))
        return log_psi, gradient, laplacian

    def _piece(self, x: Tensor, h: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """log ψ, its gradient, and with h its Laplacian, which is Σ_bonds Σ_i h_i (Δ_i P / P - ‖∇_i P / P‖²)."""
        (first, second, cosines, powers, sums, factors), weights = self._terms(x), self._weights().mT
        at_first, at_second = second - cosines[:, :, None] * first, first - cosines[:, :, None] * second  # ∇u

        def on_the_bond(slopes: Tensor) -> Tensor:
            """Σ_t slopes_t ∇u_t at its two ends, (bonds, 2, d + 1, batch)."""
            along, own = slopes[:, :, None] * at_first, slopes[:, 0, None] * at_second[:, 0]
            return torch.stack([along[:, 0] + along[:, 1::2].sum(1), own + along[:, 2::2].sum(1)], dim=1)

        by_power = torch.stack([0 * powers[:, 0], powers[:, 0], 2 * powers[:, 1]], dim=1)  # d c^p / dc
        slopes = weights @ powers.to(weights.dtype)
        slopes[:, 0] += (by_power * sums).sum(1)
        slopes /= factors[:, None]  # ∂ log P / ∂u_t
        beyond = slopes[:, 1:, None] * at_second[:, 1:]
        pulls = torch.cat([on_the_bond(slopes), beyond[:, 0::2] + beyond[:, 1::2]], dim=1)
        sites = torch.cat([self.ends[:, 0], self.ends[:, 1::2, 1]], dim=1)
        gradient = pulls.new_zeros(x.shape[1], x.shape[2], len(x)).index_add_(0, sites.flatten(), pulls.flatten(0, 1))
        laplacian = slopes.new_zeros(len(x))
        if h is not None:
            h, of_own = h.to(cosines.dtype), torch.stack([at_first[:, 0], at_second[:, 0]], dim=1)
            mixed = on_the_bond(weights @ by_power.to(weights.dtype)) + sums[:, 2, None, None] * of_own
            bend = 2 * (h[sites[:, :2, None]] * (of_own * mixed).sum(2)).sum(1) / factors
            linear = (x.shape[2] - 1) * (h[self.ends].sum(-1, keepdim=True) * cosines * slopes).sum(1)  # Δ_i u = -d u
            laplacian = (bend - linear - (h[sites[..., None]] * (pulls * pulls).sum(2)).sum(1)).sum(0)
        return _log(factors).sum(0), gradient.permute(2, 0, 1), laplacian


def num_weights(graph: Graph) -> int:
    """Of BondFactors on this graph. A neighbour of both ends is counted twice."""
    degrees = np.bincount(graph.edges.ravel(), minlength=graph.num_sites)
    return int(_POWERS * (2 * degrees[graph.edges].sum(1) - 3).sum())


def _log(factors: Tensor) -> Tensor:
    """A real factor that turned negative would give ψ a node. Its sign changes no estimate."""
    if not factors.is_complex():
        return factors.abs().log()
    real, imag = factors.real.contiguous(), factors.imag.contiguous()  # torch's complex logarithm is 20 times slower
    return torch.complex(0.5 * (real * real + imag * imag).log(), imag.atan2(real))
