"""The family of wavefunctions in which moving one rotor is a cheap, incremental update."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrotor.support.errors import InputError


class Neighbours(NamedTuple):
    """Pair couplings by site. Those of site i are the entries offsets[i] : offsets[i + 1]."""

    offsets: NDArray[np.int64]
    sites: NDArray[np.int64]
    pairs: NDArray[np.int64]
    """Where each entry's coupling stands in the form's `couplings`."""


class BoltzmannForm(NamedTuple):
    """log ψ = Σ_k u(‖Σ_j a_kj x_j + b_k‖²) + Σ_j c_j·x_j + Σ_{ij} w_ij x_i·x_j + constant.

    The RBM, the Jastrow state and all their products have this form. u is that of `hidden_unit`.
    """

    weight: Tensor
    """a: (hidden, sites)."""
    hidden_bias: Tensor
    """b: (hidden, d + 1)."""
    visible_bias: Tensor
    """c: (sites, d + 1), or zeros (sites, 1) in a state that suits every sphere."""
    pairs: NDArray[np.int64]
    """The sites ij of each coupling, (pairs, 2). They stay on the host, so no sweep has to fetch them."""
    couplings: Tensor
    """w: (pairs,)."""
    fused: bool
    """False keeps this state in plain torch."""

    @classmethod
    def product(cls, forms: Sequence["BoltzmannForm"]) -> "BoltzmannForm":
        """The form of a product of wavefunctions."""
        return cls(
            weight=torch.cat([form.weight for form in forms]),
            hidden_bias=torch.cat([form.hidden_bias for form in forms if len(form.weight)] or [forms[0].hidden_bias]),
            visible_bias=torch.stack(torch.broadcast_tensors(*(form.visible_bias for form in forms))).sum(0),
            pairs=np.concatenate([form.pairs for form in forms]),
            couplings=torch.cat([form.couplings for form in forms]),
            fused=all(form.fused for form in forms),
        )

    def runs_fused(self, x: Tensor) -> bool:
        """Kept for programs written against release 0.1.0, as `ReleasedQueries` is."""
        return self.fused and x.is_cpu and self.weight.is_cpu and x.shape[-1] <= 4

    def biases(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """b and c, with as many components as the configurations x, after a check that those fit."""
        if x.shape[-2] != self.weight.shape[1]:
            raise InputError(
                f"The ansatz has {self.weight.shape[1]} rotors, but the configurations have {x.shape[-2]}."
            )
        if self.visible_bias.shape[1] not in (1, x.shape[-1]):
            raise InputError(
                f"The ansatz is built for S{self.visible_bias.shape[1] - 1}, but the rotors lie on S{x.shape[-1] - 1}."
            )
        return self.hidden_bias.reshape(len(self.weight), x.shape[-1]), self.visible_bias.expand(-1, x.shape[-1])

    def neighbours(self) -> Neighbours:
        """Each coupling, listed under both of its sites."""
        ends = self.pairs.ravel()
        if not len(ends):
            return Neighbours(np.zeros(self.weight.shape[1] + 1, dtype=np.int64), ends, ends)
        order = np.argsort(ends, kind="stable")
        return Neighbours(
            np.searchsorted(ends[order], np.arange(self.weight.shape[1] + 1)), ends[order ^ 1], order // 2
        )
