"""The rotor Hamiltonian, equation 1 of Stokes et al., arXiv 2107.07105."""

import copy
import zlib
from typing import Any

import torch
from torch import Tensor, nn

from torchrotor.problem.graph import Graph, edge_ends
from torchrotor.problem.manifold import Sphere
from torchrotor.problem.potential import Function, Potential
from torchrotor.problem.weights import Weights, edge_weights, from_networkx, vertex_weights, warn_of_order
from torchrotor.support.checks import require_count, require_instance, require_positive
from torchrotor.support.errors import InputError


class RotorHamiltonian(nn.Module):
    """H = -½ Σ_i h_i Δ_i + Σ_{ij in edges} β_ij V(r_ij) for rotors on a graph, with r_ij the angle between two.

    `h` is one number or one per site. `beta` is one number or one per edge, in the order of `graph.edges`,
    and may have either sign. Both can be a `Distribution`, a mapping by site or by edge, or with a NetworkX graph the
    name of an attribute.

    `manifold` is the sphere of each rotor: "S1", "S2" and so on. `potential` is "cosine" (2 - 2 cos r),
    "geodesic" (r²), or any function that maps a tensor of angles r to V(r).

    The Hamiltonian is a module so that `.to(device)` moves its weights.
    """

    h: Tensor
    beta: Tensor
    edges: Tensor

    def __init__(
        self,
        graph: Graph | Any,
        h: Weights = 1.0,
        beta: Weights = 1.0,
        *,
        manifold: Sphere | str = "S1",
        potential: str | Function | Potential = "cosine",
    ) -> None:
        super().__init__()
        if hasattr(graph, "nodes"):
            graph, h, beta = from_networkx(graph, h, beta)
        elif isinstance(graph, Graph):  # tensors come from another Hamiltonian, and so in this graph's order
            warn_of_order(graph, *(weights for weights in (h, beta) if not isinstance(weights, Tensor)))
        require_instance(graph, Graph, "Expected a Graph, such as lattice.chain(4), or one from NetworkX")
        self.graph = graph
        self.manifold, self.potential = Sphere.of(manifold), Potential.of(potential)
        buffers = {"h": vertex_weights(graph, h), "beta": edge_weights(graph, beta), "edges": graph.edges}
        for name, values in buffers.items():
            # Not persistent: loading a checkpoint must never replace the problem that the caller posed.
            self.register_buffer(name, torch.tensor(values), persistent=False)

    @property
    def num_sites(self) -> int:
        return self.graph.num_sites

    @property
    def is_paper_model(self) -> bool:
        """Whether the rotors are planar and the potential is the cosine."""
        return self.manifold.dim == 1 and self.potential.is_cosine

    def require_paper_model(self, what: str, remedy: str = "") -> None:
        if not self.is_paper_model:
            raise InputError(
                f"{what} needs the manifold S1 and the cosine potential, not {self.manifold} and the "
                f"{self.potential} one. {remedy}".strip()
            )

    def with_weights(self, h: Weights | None = None, beta: Weights | None = None) -> "RotorHamiltonian":
        """The same model on the same graph and device, with other weights."""
        h, beta = self.h if h is None else h, self.beta if beta is None else beta
        model = RotorHamiltonian(self.graph, h, beta, manifold=self.manifold, potential=self.potential)
        return model.to(self.h.device)

    def on(self, device: torch.device | str) -> "RotorHamiltonian":
        """Itself if it is on this device, and else a copy there. `to` would move it in place, for all who hold it."""
        return self if self.h.to(device) is self.h else self.shallow_copy().to(device)

    def shallow_copy(self) -> "RotorHamiltonian":
        """It shares the weights, but can be moved alone."""
        twin = copy.copy(self)
        twin._buffers = dict(self._buffers)
        return twin

    def check_configurations(self, x: Tensor) -> None:
        """Raise an InputError unless x has the shape (batch, sites, d + 1)."""
        if x.shape[1:] != (self.num_sites, self.manifold.dim + 1):
            raise InputError(
                f"Configurations must have the shape (batch, {self.num_sites}, {self.manifold.dim + 1}), "
                f"one unit vector for each rotor, not {tuple(x.shape)}."
            )

    def potential_energy(self, x: Tensor) -> Tensor:
        """Σ β_ij V(x_i, x_j) for configurations x of shape (batch, sites, d + 1). Returns (batch,)."""
        return self.beta.to(x.dtype) @ self.potential(*edge_ends(x, self.edges)).to(x.dtype)

    def kinetic_energy(self, gradient: Tensor, laplacian: Tensor) -> Tensor:
        """-½ Σ h_i Δ_i ψ / ψ, from ∇_i log ψ, (batch, sites, d + 1), and Σ h_i Δ_i log ψ, (batch,)."""
        weights = self.h.to(gradient.dtype).repeat_interleave(gradient.shape[-1])
        return -0.5 * (laplacian + gradient.flatten(1).square() @ weights)

    def stiffness(self) -> Tensor:
        """Σ_j |β_ij| for each site i, times the potential's strength."""
        bonds = self.potential.strength * self.beta.abs()
        return torch.zeros_like(self.h).index_add(0, self.edges.flatten(), bonds.repeat_interleave(2))

    def energy_scale(self) -> float:
        """About the energy of the stiffest one-particle excitation. It scales as h and β do.

        A free rotor costs d·h. A stiff one oscillates in the wells of its neighbours with a frequency of at
        most 2 √(h Σ_j |β_ij|). The scale joins the two limits in quadrature.
        """
        scale = float(torch.hypot(self.manifold.dim * self.h, 2 * self.h.sqrt() * self.stiffness().sqrt()).max())
        return scale or 1.0  # lone pinned rotors: H = 0

    def fingerprint(self, *settings: object) -> str:
        """A checksum that tells this problem, with these settings, from another."""
        arrays = b"".join(values.cpu().numpy().tobytes() for values in self.buffers())
        return f"{zlib.crc32(arrays + repr((self.extra_repr(), *settings)).encode()):08x}"

    def extra_repr(self) -> str:
        return f"{self.graph!r}, {self.manifold}, {self.potential}"


def sigma_model(
    graph: Graph, f: float, a: float = 1.0, *, manifold: Sphere | str = "S2", space_dim: int | None = None
) -> RotorHamiltonian:
    """The nonlinear sigma model with the coupling f, on a cubic lattice with the spacing a, in n = `space_dim`.

    It has h = f / aⁿ, β = aⁿ⁻² / 2f and V = r², as in the paper's appendix A. A chain, a square and a cubic lattice
    know their n.
    """
    if space_dim is None:
        if graph.geometry is None or not graph.geometry.is_cubic:
            raise InputError("The sigma model's weights are those of a chain, square or cubic lattice. Give space_dim.")
        space_dim = len(graph.geometry.shape)
    f, a, n = require_positive("f", f), require_positive("a", a), require_count("space_dim", space_dim)
    return RotorHamiltonian(graph, f / a**n, a ** (n - 2) / (2 * f), manifold=manifold, potential="geodesic")
