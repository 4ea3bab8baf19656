"""The default method: a basis of one charge sector, chosen by weight and grown until the energies converge."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchrotor.errors import InputError
from torchrotor.exact import frontier
from torchrotor.exact.fourier import FourierModel
from torchrotor.exact.levels import converge, fourier_solution, level_tolerances, residuals_for, with_missed_levels
from torchrotor.exact.lobpcg import ROUNDING, Eigenpairs
from torchrotor.exact.monitor import Monitor
from torchrotor.exact.operator import bytes_per_state
from torchrotor.exact.partition import Basis, even_cuts
from torchrotor.exact.seed import seed_levels
from torchrotor.exact.solution import Request, Solution
from torchrotor.exact.truncation import History
from torchrotor.problem.hamiltonian import RotorHamiltonian

_REDUCTION = 50  # of the error, at which a round aims
_MOST_GROWTH = 4  # new states in a round, for each old one
_FORECAST_FROM = 100_000  # states; a smaller basis says too little about the final one


class Growth(NamedTuple):
    basis: Basis
    pairs: Eigenpairs
    truncation_error: float
    iterations: list[int]
    failure: str | None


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
    history, label = History(model.num_sites, rounding), f"adaptive, charge {model.charge}, polish {polish}"
    if saved := monitor.stash.restore(label):
        keys, vectors, context = saved
        history.load(context["history"])
    else:
        keys, vectors = ranks.from_root(lambda: seed_levels(model, wanted))
        mine = slice(*even_cuts(len(keys), ranks.size)[ranks.rank : ranks.rank + 2])
        keys, vectors = keys[mine], vectors[:, mine]
        context = {"aims": [model.scale] * len(vectors), "floor": 1e-3 * rounding, "iterations": []}
    basis, iterations = Basis(keys, ranks), context["iterations"]
    aims = torch.tensor(context["aims"], dtype=torch.float64)  # the error that this round should leave
    floor = context["floor"]  # lighter states are not worth keeping as candidates
    del saved, keys
    # Several levels can be put in order only once their errors are well below their spacing.
    loosest = 0.01 * model.spacing if len(vectors) > 1 else math.inf
    while True:
        context = {"aims": aims.tolist(), "floor": floor, "iterations": iterations, "history": history.saved()}
        monitor.stash.follow(label, len(aims), context)
        operator = model.operator(basis)
        pairs = converge(model, operator, vectors, residuals_for(aims, model), request, monitor)
        del vectors
        iterations.append(pairs.iterations)
        tol = max(min(tolerance(pairs.energies), loosest), 4 * rounding)
        tolerances = level_tolerances(pairs.energies, wanted, tol)
        importance = (max(float(aims[0]), tol) / tolerances).clamp(max=1)
        outside = frontier.survey(model, basis, pairs.energies, pairs.vectors, importance, floor)
        errors = history.errors(basis.size, pairs.energies[:wanted], outside.gains)
        # A guard counts for as much as it could still sink below the last wanted level.
        error = float((errors - (pairs.energies - pairs.energies[wanted - 1]).clamp(min=0)).max())
        monitor.report(f"{basis.size:,} states: energy {pairs.energies[0]:.12g}, truncation error {error:.1e}")

        done = pairs.converged and bool((errors <= 0.95 * tolerances).all())
        if done and (better := with_missed_levels(model, operator, pairs, tolerances, request, monitor)) is not pairs:
            vectors = better.vectors
            history.skip_next()
            continue
        if done and polish:
            del outside
            residuals = residuals_for(tolerances, model)
            residuals[:wanted].clamp_(max=tol)
            pairs = converge(model, operator, pairs.vectors, residuals, request, monitor)
            iterations.append(pairs.iterations)
        residual = float(pairs.residuals[:wanted].max())
        error += residual**2 / model.gap  # what the eigensolver has left, under 5% of the tolerance if it converged
        if done or not pairs.converged or monitor.out_of_time():
            failure = None if done and pairs.converged else monitor.why_stopped(request.max_iterations)
            monitor.stash.keep(basis.keys, pairs.vectors, now=failure is not None)
            return Growth(basis, pairs, error, iterations, failure)

        cost = bytes_per_state(ranks.total(len(operator.matrix.values())) / basis.size + 1, len(aims))
        del operator
        if basis.size >= _FORECAST_FROM:
            history.refuse_if_hopeless(tol, cost, monitor.memory)
        reduction = min(_REDUCTION, 2 * float((errors / tolerances).max()))
        total, room = float(importance @ outside.gains), int(monitor.memory / cost) - basis.size
        most = min(_MOST_GROWTH * basis.size, int(0.8 * room))
        chosen = frontier.choose(outside, floor, total * (1 - 1 / reduction), most, ranks)
        count, gain = ranks.sum(torch.stack([chosen.sum(), outside.weights[chosen].sum()])).tolist()
        if outside.blocked > total / 2:
            failure = f"It needs |ω| > {model.codec.reach}, the most that so many rotors allow. Raise solver.tol."
            return Growth(basis, pairs, error, iterations, failure)
        if count > room or room < basis.size // 5:
            failure = f"A larger basis does not fit in {monitor.memory / 1e9:.3g} GB. Raise solver.tol."
            return Growth(basis, pairs, error, iterations, failure)

        aims = torch.maximum(outside.gains / reduction, 0.1 * tolerances)
        floor = (0.002 * gain / count if count else 0.01 * floor) / reduction
        basis, vectors = frontier.extended(basis, pairs.vectors, outside, chosen)
        del outside, pairs, chosen
