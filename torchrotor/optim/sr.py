"""Stochastic reconfiguration with SPRING momentum."""

import math
from collections.abc import Callable, Iterable
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from torchrotor import defaults
from torchrotor.checks import require_positive
from torchrotor.errors import ComputationError, InputError
from torchrotor.optim import linear
from torchrotor.optim.fused.solve import solve_fused
from torchrotor.optim.jacobians import OuterProducts
from torchrotor.optim.linear import Problem, Space, Step
from torchrotor.parallel.ranks import ALONE, Ranks

Precision = Literal["auto", "double"]

# In float32, OᵀO comes out wrong by about 1e-8 of its trace. Momentum carries that error through 1/(1 - μ)
# steps, and "auto" accepts it while the total stays under 15% of λ.
_SINGLE_PRECISION_TRACE = 1.5e7
_REFINED_TO = 0.02  # the total that is left of it where the CPU kernels refine their solution
_REFINABLE_TRACE = 1e9  # times λ; beyond it, refining the kernels' solution takes longer than float64
_FACTORS_FROM = 0.75  # parameters for each sample, beyond which the larger Gram matrix, from factors, is cheaper


class SR(torch.optim.Optimizer):
    """Imaginary-time evolution, projected on the ansatz: θ ← θ - lr·δ.

    With O the centred Jacobian and ε the centred local energies, both over √N,

        δ = μ δ' + (OᵀO + λ)⁻¹ Oᵀ (ε - μ O δ'),

    where δ' is the last δ. μ = 0 is Sorella's SR, and μ > 0 is SPRING (Goldshlager, Abrahamsen and Lin,
    arXiv 2401.10190). After a step, each parameter's `grad` holds the energy gradient 2 Oᵀε.

    Args:
        params: The parameters, as one group. Those that need no gradient are left out.
        lr: The step in imaginary time, so its unit is 1/energy.
        diag_shift: λ.
        momentum: μ, from 0 up to but not including 1.
        max_step: The cap on lr·‖Oδ‖, the distance by which the state moves. None lifts it.
        space: Whether to solve a system the size of the "parameters" or of the "samples". δ is the same.
        precision: That of the solve. "auto" takes float32 while its rounding is negligible beside λ, or can be
            refined away.
        fused: Whether to use the compiled kernels on the CPU.
        damping: Adds damping·(lr·spread)² to λ, as in the method of Levenberg and Marquardt. While the local
            energy still scatters widely, this keeps a deep network's weights within reach of their linearisation.
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        lr: float,
        diag_shift: float = defaults.DIAG_SHIFT,
        momentum: float = defaults.MOMENTUM,
        max_step: float | None = defaults.MAX_STEP,
        space: Space = "auto",
        precision: Precision = "auto",
        fused: bool = True,
        damping: float = 0.0,
    ) -> None:
        if not 0 <= momentum < 1:
            raise InputError(f"momentum must be at least 0 and below 1, not {momentum!r}.")
        for name, value, choices in (("space", space, Space), ("precision", precision, Precision)):
            if value not in get_args(choices):
                raise InputError(f"{name} must be one of {', '.join(get_args(choices))}, not {value!r}.")
        settings = {
            "lr": require_positive("lr", lr),
            "diag_shift": require_positive("diag_shift", diag_shift),
            "momentum": momentum,
            "max_step": None if max_step is None else require_positive("max_step", max_step),
            "space": space,
            "precision": precision,
            "fused": fused,
            "damping": damping and require_positive("damping", damping),
        }
        super().__init__(params, settings)

    @property
    def jacobian_dtype(self) -> torch.dtype:
        """The cheapest precision in which to hand over the Jacobian.

        Even a solve in float64 can take it in float32: that moves O's singular values by far less than √λ.
        """
        return torch.float64 if self.param_groups[0]["precision"] == "double" else torch.float32

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise InputError("SR solves for all parameters at once, so it takes a single parameter group.")
        super().add_param_group(param_group)

    def step(  # type: ignore[override]  # like L-BFGS, it needs more than gradients
        self,
        closure: Callable[[], Any] | None = None,
        *,
        jacobian: Tensor | OuterProducts,
        local_energy: Tensor,
        ranks: Ranks = ALONE,
    ) -> Any:
        """Take a step from ∂ log ψ / ∂θ, (samples, parameters), and the local energies, (samples,).

        If either is not finite, it raises a ComputationError and changes nothing. With `ranks`, each passes its own
        samples, and all take the step that one process would take from all of them.
        """
        loss = None if closure is None else closure()
        group = self.param_groups[0]
        parameters = [parameter for parameter in group["params"] if parameter.requires_grad]
        sizes = [parameter.numel() for parameter in parameters]
        if local_energy.ndim != 1 or jacobian.shape != (len(local_energy), sum(sizes)):
            raise InputError(
                f"SR needs a Jacobian of shape (samples, {sum(sizes)}) and local energies of shape (samples,), "
                f"not {tuple(jacobian.shape)} and {tuple(local_energy.shape)}."
            )
        if not sum(sizes):
            return loss
        jacobian, local_energy = jacobian.detach() if isinstance(jacobian, Tensor) else jacobian, local_energy.detach()
        with torch.no_grad():
            state = self.state[group["params"][0]]  # the state is global, so it is kept in one place, as in L-BFGS
            if "direction" not in state or len(state["direction"]) != sum(sizes):
                state["direction"] = parameters[0].new_zeros(sum(sizes))
            # The factors 1/√N go into λ, which saves a pass over O. Energies are counted in units of the
            # initial 1/lr, so that float32 serves a problem in any units.
            counts = ranks.lengths(local_energy)
            count, unit, energies = sum(counts), 1 / self.defaults["lr"], ranks.join(local_energy, counts)
            target, shift = (local_energy - energies.mean()).div_(unit), group["diag_shift"]
            if group.get("damping"):  # a checkpoint of format 1 has none
                shift += group["damping"] * float((group["lr"] * energies).var().nan_to_num(0, 0))
            prior = state["direction"] * (group["momentum"] / unit)
            solution = self._solve(Problem(jacobian, target, prior, count * shift, counts, ranks), state)
            if not math.isfinite(solution.distance):
                finite = energies.isfinite().all()
                raise ComputationError("The SR step overflowed." if finite else "A local energy is NaN or infinite.")

            rate, distance = group["lr"], solution.distance * unit / math.sqrt(count)
            if group["max_step"] is not None and rate * distance > group["max_step"]:
                rate = group["max_step"] / distance
            direction, gradient = solution.direction * unit, solution.gradient * (2 * unit / count)
            for parameter, change, slope in zip(parameters, direction.split(sizes), gradient.split(sizes), strict=True):
                parameter.sub_(change.view_as(parameter), alpha=rate)
                parameter.grad = slope.view_as(parameter).to(parameter.dtype)
            state["direction"].copy_(direction)
        return loss

    def takes_factors(self, samples: int, ranks: Ranks = ALONE) -> bool:
        """Whether a step of so many samples is faster with the Jacobian as OuterProducts."""
        group = self.param_groups[0]
        size = sum(parameter.numel() for parameter in group["params"] if parameter.requires_grad)
        return self._runs_fused(ranks) and not linear.in_parameter_space(group["space"], _FACTORS_FROM * samples, size)

    def load_kernels(self, jacobian: Tensor | OuterProducts, ranks: Ranks = ALONE) -> None:
        """Solve a small problem with such a Jacobian, so that the kernels compile now. Nothing changes."""
        if self._runs_fused(ranks):
            target, prior = (torch.zeros(size, dtype=torch.float64) for size in jacobian.shape)
            solve_fused(Problem(jacobian, target, prior, 1.0, [len(target)]), False, math.inf)

    def _runs_fused(self, ranks: Ranks) -> bool:
        group = self.param_groups[0]
        return bool(group["fused"] and group["precision"] == "auto" and group["params"][0].is_cpu and ranks.size == 1)

    def _solve(self, problem: Problem, state: dict[str, Any]) -> Step:
        """Solve in float32 if that is allowed and accurate. It is tried only if it would have done last time."""
        group, solution, fused = self.param_groups[0], None, self._runs_fused(problem.ranks)
        by_parameters = linear.in_parameter_space(group["space"], sum(problem.counts), len(problem.prior))
        trusted = _SINGLE_PRECISION_TRACE * (1 - group["momentum"]) * problem.shift
        limit = _REFINABLE_TRACE * problem.shift if fused else trusted
        if isinstance(problem.jacobian, OuterProducts) and self.takes_factors(sum(problem.counts), problem.ranks):
            by_parameters = False
        else:
            problem = problem.dense()
        if group["precision"] == "auto" and not state.get("needs_double"):
            if fused:
                solution = solve_fused(problem, by_parameters, trusted, _REFINED_TO * (1 - group["momentum"]))
            else:
                solution = linear.solve(problem, group["space"], torch.float32)
        if solution is None or solution.trace > limit:
            solution = linear.solve(problem.dense(), group["space"], torch.float64)
        state["needs_double"] = solution.trace > limit
        return solution
