"""How far a state may still be from the ground state, judged from its samples and from the last steps."""

import math
from typing import Any

import lightning.pytorch as pl
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrotor.drivers.state import VariationalState
from torchrotor.problem.graph import Graph
from torchrotor.sampling.statistics import Estimate

Array = NDArray[np.float64]

_MOST_CORRELATED = 2048  # rotors, for the matrix of their correlations
_REMEMBERED_STEPS = 3000
_FEYNMAN_SHARE = 2 / 3  # his frequencies are upper bounds, and on small graphs up to a fifth too high
_CLEARLY = 3.5  # standard errors
_FEWEST_STEPS = 10  # through which to fit a trend, if there are so many


def softest_excitation(state: VariationalState, x: Tensor) -> float:
    """A low estimate of the gap above the ground state, from this rank's samples x, (samples, sites, d + 1).

    Multiplying ψ by Σ c_i x_i costs ω = (d/2) Σ h_i c_i² / Σ c_i c_j ⟨x_i·x_j⟩, as in Feynman's theory of helium. The
    stationary values ω₀ ≤ ω₁ ≤ … find heavy rotors, weak links and critical modes alike. An excitation without charge
    costs about ω₁ in an ordered state, and 2ω₀ in a disordered one.
    """
    hamiltonian, n = state.hamiltonian, state.hamiltonian.num_sites
    if hamiltonian.is_general:
        return _FEYNMAN_SHARE * _softest_of_any_charge(state, x)
    cost = hamiltonian.manifold.dim / 2 * hamiltonian.h.cpu()
    if n > _MOST_CORRELATED:  # the two halves of the system, turning against each other
        return 4 / float((1 / cost[cost > 0]).sum())
    rows = x.transpose(0, 1).flatten(1)
    correlations = state.chains.average(rows @ rows.T / len(x)).cpu()
    labels = torch.from_numpy(Graph(n, hamiltonian.graph.edges[hamiltonian.beta.cpu().numpy() != 0]).components())
    gaps = [hamiltonian.energy_scale()]
    for sites in (labels == label for label in labels.unique()):
        if sites.sum() > 1:
            weights = cost[sites].clamp(min=1e-9 * gaps[0]).rsqrt()  # a pinned rotor makes ω₀ = 0
            inverses = torch.linalg.eigvalsh(weights[:, None] * correlations[sites][:, sites] * weights)
            gaps.append(max(1 / float(inverses[-2].clamp(min=1e-300)), 2 / float(inverses[-1])))
        elif cost[sites].any():
            gaps.append(float(cost[sites]))
    return _FEYNMAN_SHARE * min(gaps)


def _softest_of_any_charge(state: VariationalState, x: Tensor) -> float:
    """The same with no symmetry to lean on: the least ½ ⟨∇f·h∇f⟩ / Var f over sums f of the cos θ_i and sin θ_i."""
    values, slopes = x.mT.flatten(1), torch.cat([-x[..., 1], x[..., 0]], dim=1)
    means, squares, costs = (
        state.chains.average(part / len(x)).cpu() for part in (values.sum(0), values.T @ values, slopes.T @ slopes)
    )
    costs *= torch.from_numpy(state.hamiltonian.charging()[0]).repeat(2, 2) / 2
    rates, modes = torch.linalg.eigh(costs)
    whitened = modes * rates.clamp(min=1e-9 * rates[-1]).rsqrt()
    return 1 / float(
        torch.linalg.eigvalsh(whitened.T @ (squares - means.outer(means)) @ whitened)[-1].clamp(min=1e-300)
    )


class Trend(pl.Callback):
    """Remembers the mean and the variance of each step's local energies."""

    def __init__(self) -> None:
        self.history: list[list[float]] = []

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: Any, outputs: Any, *_: Any) -> None:
        variance, mean = torch.var_mean(outputs["on_host"])
        self.history.append([float(mean), float(variance)])
        del self.history[:-_REMEMBERED_STEPS]

    def state_dict(self) -> dict[str, Any]:
        return {"history": torch.tensor(self.history, dtype=torch.float64)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history = state_dict["history"].tolist()

    def columns(self, last_step: int, independent_samples: float) -> dict[str, Array] | None:
        """The history under the names of metrics.csv, for steps that hold so many independent samples."""
        if not self.history:
            return None
        energies, spreads = np.array(self.history)[:, 0], np.sqrt(np.array(self.history)[:, 1])
        steps, errors = np.arange(1.0 - len(energies), 1) + last_step, spreads / math.sqrt(independent_samples)
        return {"step": steps, "energy": energies, "energy_error": errors, "energy_std": spreads}

    def still_falling(self, final: Estimate, state: VariationalState) -> bool:
        """Whether the energy fell by clearly more than its error bar over the last steps.

        The variance over the gap shows that with far less noise than the energy. It errs on the high side, so it must
        fall by twice as much.
        """
        if not self.history:
            return False
        energies, variances = np.array(self.history).T
        least = 3 * final.error + 1e-6 * state.hamiltonian.energy_scale()  # the second is float32's rounding
        last = slice(-max(3, len(energies) // 6), None)
        noise = _noise(energies[last], final.tau * variances[last].mean() / math.prod(state.sampler.shape))
        if np.median(energies[last]) - final.mean > _CLEARLY * noise + least:
            return True
        fall = _clear_fall(variances[-max(_FEWEST_STEPS, len(variances) // 3) :])
        return bool(fall and fall / softest_excitation(state, state.chains.mine) > 2 * least)


def _noise(energies: Array, variance_of_one: float) -> float:
    """Of their median. The scatter from step to step also holds what the chains' memory adds."""
    scatter = float(np.diff(energies).var()) / 2 if len(energies) > 3 else 0.0
    return 1.25 * math.sqrt(max(variance_of_one, scatter) / len(energies))


def _clear_fall(variances: Array) -> float:
    """How far an exponential through them falls, or 0 if that is no clear trend or under a tenth."""
    if len(variances) < 4 or variances.min() <= 0:
        return 0.0
    (slope, end), covariance = np.polyfit(np.linspace(-1, 0, len(variances)), np.log(variances), 1, cov=True)
    return math.exp(end) * math.expm1(-slope) if -slope > max(0.1, _CLEARLY * math.sqrt(covariance[0, 0])) else 0.0
