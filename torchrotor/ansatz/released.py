"""Methods of release 0.1.0 that users' programs may call. Nothing in the package does: ask `state.backend`."""

from typing import Any, Self

from torch import Tensor


class ReleasedQueries:
    """Of an Ansatz. A test holds the answers to the choice that a state really makes."""

    def fused_network(self, x: Tensor) -> Self | None:
        """The ansatz, if it is a deep one that the numba back end serves at the configurations x."""
        owner = next(kind for kind in type(self).__mro__ if "forward" in vars(kind))
        deep = (owner.__module__, owner.__name__) == ("torchrotor.ansatz.network.module", "RotorNet")
        return self if deep and vars(self)["fused"] and x.is_cpu else None

    def runs_fused(self: Any, x: Tensor) -> bool:
        """Whether the numba back end samples it at the configurations x."""
        form = self.boltzmann_form()
        return self.fused_network(x) is not None if form is None else bool(form.runs_fused(x))
