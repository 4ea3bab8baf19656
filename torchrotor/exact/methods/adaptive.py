"""The default method: a basis of one charge sector, chosen by weight and grown until the energies converge."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrotor.exact.basis.partition import Basis, even_cuts
from torchrotor.exact.control.monitor import Monitor
from torchrotor.exact.eigensolvers.levels import (
    converge,
    fourier_solution,
    level_tolerances,
    residuals_for,
    with_missed_levels,
)
from torchrotor.exact.eigensolvers.lobpcg import ROUNDING, Eigenpairs
from torchrotor.exact.growth import frontier
from torchrotor.exact.growth.seed import seed_levels
from torchrotor.exact.growth.truncation import History
from torchrotor.exact.operators.fourier import FourierModel
from torchrotor.exact.operators.sparse import bytes_per_state
from torchrotor.exact.solution import Request, Solution
from torchrotor.problem.hamiltonian import RotorHamiltonian
from torchrotor.support.errors import InputError

_REDUCTION = 50  # of the error, at which a round aims
_MOST_GROWTH = 4  # new states in a round, for each old one
_FORECAST_FROM = 100_000  # states; a smaller basis says too little about the final one


class Growth(NamedTuple):
    basis: Basis
    pairs: Eigenpairs
    truncation_error: float
    iterations: list[int]
    failure: str | None


@dataclass
class _Plan:
    """What one round hands to the next, beside the basis and its vectors."""

    history: History
    aims: Tensor
    """The error that the round should leave in each level."""
    floor: float
    """States of less weight are not worth keeping as candidates."""
    iterations: list[int]

    def saved(self) -> dict[str, Any]:
        return vars(self) | {"aims": self.aims.tolist(), "history": self.history.saved()}


def solve_adaptive(hamiltonian: RotorHamiltonian, request: Request, monitor: Monitor) -> Solution:
    model = FourierModel(hamiltonian, request.charge, request.tol)
    growth = grow(model, request, monitor, lambda _: request.tol - model.omitted)
    return fourier_solution(
        model,
        growth.basis,
        growth.pairs,
        request,
        growth.truncation_error + model.omitted,
        growth.failure,
        {"iterations": growth.iterations},
    )


def distance_from_exact(hamiltonian: RotorHamiltonian, energies: Tensor, request: Request, monitor: Monitor) -> float:
    """The error of energies from a fixed basis or grid, measured against an adaptive solve ten times as accurate."""

    def distance(reference: Tensor) -> float:
        return float((energies - reference[: len(energies)]).abs().max())

    try:
        model = FourierModel(hamiltonian, request.charge, max(request.tol, 1e-8 * hamiltonian.energy_scale()))
        growth = grow(model, request, monitor, lambda found: max(distance(found) / 10, request.tol), polish=False)
    except InputError:  # the reference cannot fit
        return math.inf
    return distance(growth.pairs.energies) + growth.truncation_error + model.omitted


def grow(
    model: FourierModel,
    request: Request,
    monitor: Monitor,
    tolerance: Callable[[Tensor], float],
    *,
    polish: bool = True,
) -> Growth:
    """Solve, survey the frontier and take in its heaviest states, until the error is within tolerance(energies).

    With `polish`, the residuals of the wanted levels end within that tolerance too.
    """
    ranks, wanted, rounding = monitor.ranks, request.num_states, ROUNDING * model.magnitude
    label = f"adaptive, charge {model.charge}, polish {polish}"
    basis, vectors, plan = _first_round(model, wanted, monitor, label)
    # Several levels can be put in order only once their errors are well below their spacing.
    loosest = 0.01 * model.spacing if len(vectors) > 1 else math.inf
    while True:  # each `del` frees an array of the basis's size before the next is made
        monitor.stash.follow(label, len(plan.aims), plan.saved())
        operator = model.operator(basis)
        pairs = converge(model, operator, vectors, residuals_for(plan.aims, model), request, monitor)
        del vectors
        plan.iterations.append(pairs.iterations)
        tol = max(min(tolerance(pairs.energies), loosest), 4 * rounding)
        tolerances = level_tolerances(pairs.energies, wanted, tol)
        importance = (max(float(plan.aims[0]), tol) / tolerances).clamp(max=1)
        outside = frontier.survey(model, basis, pairs.energies, pairs.vectors, importance, plan.floor)
        errors = plan.history.errors(basis.size, pairs.energies[:wanted], outside.gains)
        # A guard counts for as much as it could still sink below the last wanted level.
        error = float((errors - (pairs.energies - pairs.energies[wanted - 1]).clamp(min=0)).max())
        monitor.report(f"{basis.size:,} states: energy {pairs.energies[0]:.12g}, truncation error {error:.1e}")

        done = pairs.converged and bool((errors <= 0.95 * tolerances).all())
        if done and (better := with_missed_levels(model, operator, pairs, tolerances, request, monitor)) is not pairs:
            vectors = better.vectors
            plan.history.skip_next()
            continue
        if done and polish:
            del outside
            residuals = residuals_for(tolerances, model)
            residuals[:wanted].clamp_(max=tol)
            pairs = converge(model, operator, pairs.vectors, residuals, request, monitor)
            plan.iterations.append(pairs.iterations)
        residual = float(pairs.residuals[:wanted].max())
        error += residual**2 / model.gap  # what the eigensolver has left, under 5% of the tolerance if it converged
        if done or not pairs.converged or monitor.out_of_time():
            failure = None if done and pairs.converged else monitor.why_stopped(request.max_iterations)
            monitor.stash.keep(basis.keys, pairs.vectors, now=failure is not None)
            return Growth(basis, pairs, error, plan.iterations, failure)

        cost = bytes_per_state(
            ranks.total(len(operator.matrix.values())) / basis.size + 1, len(plan.aims), operator.dtype
        )
        del operator
        if basis.size >= _FORECAST_FROM:
            plan.history.refuse_if_hopeless(tol, cost, monitor.memory)
        reduction = min(_REDUCTION, 2 * float((errors / tolerances).max()))
        total_gain = float(importance @ outside.gains)
        chosen, failure = _next_states(model, basis, outside, plan, total_gain, reduction, cost, monitor)
        if failure is not None:
            return Growth(basis, pairs, error, plan.iterations, failure)
        plan.aims = torch.maximum(outside.gains / reduction, 0.1 * tolerances)
        basis, vectors = frontier.extended(basis, pairs.vectors, outside, chosen)
        del outside, pairs, chosen


def _first_round(model: FourierModel, num_states: int, monitor: Monitor, label: str) -> tuple[Basis, Tensor, _Plan]:
    """What was saved under this label, or else a small seed."""
    ranks, rounding = monitor.ranks, ROUNDING * model.magnitude
    history = History(model.num_sites, rounding)
    if saved := monitor.stash.restore(label):
        keys, vectors, context = saved
        history.load(context["history"])
        aims, floor, iterations = context["aims"], context["floor"], context["iterations"]
    else:
        keys, vectors = ranks.from_root(lambda: seed_levels(model, num_states))
        mine = slice(*even_cuts(len(keys), ranks.size)[ranks.rank : ranks.rank + 2])
        keys, vectors = keys[mine], vectors[:, mine]
        aims, floor, iterations = [model.scale] * len(vectors), 1e-3 * rounding, []
    return Basis(keys, ranks), vectors, _Plan(history, torch.tensor(aims, dtype=torch.float64), floor, iterations)


def _next_states(
    model: FourierModel,
    basis: Basis,
    outside: frontier.Frontier,
    plan: _Plan,
    total_gain: float,
    reduction: float,
    bytes_each: float,
    monitor: Monitor,
) -> tuple[Tensor, str | None]:
    """A mask of the candidates that cut the error by `reduction`, and why the basis cannot grow, if it cannot.

    The plan's floor sinks to suit the next round.
    """
    room = int(monitor.memory / bytes_each) - basis.size
    most = min(_MOST_GROWTH * basis.size, int(0.8 * room))
    chosen = frontier.choose(outside, plan.floor, total_gain * (1 - 1 / reduction), most, basis.ranks)
    count, gain = basis.ranks.sum(torch.stack([chosen.sum(), outside.weights[chosen].sum()])).tolist()
    plan.floor = (0.002 * gain / count if count else 0.01 * plan.floor) / reduction
    if outside.blocked > total_gain / 2:
        return chosen, f"It needs |ω| > {model.codec.reach}, the most that so many rotors allow. Raise solver.tol."
    if count > room or room < basis.size // 5:
        return chosen, f"A larger basis does not fit in {monitor.memory / 1e9:.3g} GB. Raise solver.tol."
    return chosen, None
