"""The paper's basis, ‖ω‖∞ ≤ max_freq: one charge sector of it with LOBPCG, or all of it with inverse iteration."""

from dataclasses import replace
from functools import partial

import torch

from torchrotor.exact.basis.partition import Basis
from torchrotor.exact.control.monitor import Monitor
from torchrotor.exact.eigensolvers.inverse_power import inverse_power
from torchrotor.exact.eigensolvers.levels import converge, fourier_solution, level_tolerances, with_missed_levels
from torchrotor.exact.growth.seed import seed_levels
from torchrotor.exact.methods.adaptive import distance_from_exact
from torchrotor.exact.operators.fourier import FourierModel
from torchrotor.exact.operators.harmonics import MAX_HARMONIC
from torchrotor.exact.operators.sparse import bytes_per_state
from torchrotor.exact.solution import Request, Solution
from torchrotor.problem.hamiltonian import RotorHamiltonian
from torchrotor.support import defaults
from torchrotor.support.errors import InputError
from torchrotor.support.memory import require_memory


def solve_sector(hamiltonian: RotorHamiltonian, request: Request, monitor: Monitor) -> Solution:
    assert request.max_freq is not None
    model, ranks = _cube_model(hamiltonian, request.charge, request.max_freq), monitor.ranks
    seed_keys, seeds = ranks.from_root(partial(seed_levels, model, request.num_states, request.max_freq))
    keys = _box(model, request.max_freq, len(seeds), monitor)
    keys = torch.cat([part[model.codec.decode(part)[:, -1].abs() <= request.max_freq] for part in keys.split(2**18)])
    basis, _ = Basis.balanced(keys, torch.empty(1, len(keys), dtype=torch.int8), ranks)
    guess = seeds.new_zeros(len(seeds), len(basis.keys))
    mine = torch.isin(seed_keys, basis.keys)
    guess[:, torch.searchsorted(basis.keys, seed_keys[mine])] = seeds[:, mine]

    operator, guess = model.operator(basis), monitor.stash.guess(f"sector, charge {request.charge}", guess)
    # A rough pass puts the levels in order, and tells how far the guards lie above them.
    pairs = converge(model, operator, guess, guess.real.new_full((len(guess),), 1e-2 * model.scale), request, monitor)
    iterations = [pairs.iterations]
    for check in (True, False):
        tolerances = level_tolerances(pairs.energies, request.num_states, request.tol)
        pairs = converge(model, operator, pairs.vectors, tolerances, request, monitor)
        iterations.append(pairs.iterations)
        if check and pairs.converged:
            pairs = with_missed_levels(model, operator, pairs, tolerances, request, monitor)
    del operator
    failure = None if pairs.converged else monitor.why_stopped(request.max_iterations)
    error = distance_from_exact(hamiltonian, pairs.energies[: request.num_states], request, monitor)
    return fourier_solution(model, basis, pairs, request, error, failure, {"iterations": iterations})


def solve_inverse_power(hamiltonian: RotorHamiltonian, request: Request, monitor: Monitor) -> Solution:
    assert request.max_freq is not None
    hamiltonian.require_plain("solver.method inverse_power", "Use auto.")
    model = _cube_model(hamiltonian, None, request.max_freq)
    basis = Basis(_box(model, request.max_freq, 1, monitor), monitor.ranks)
    lower_bound = -model.potential_bound or -model.scale  # without an edge, H - 0 is singular
    pairs, cg_iterations, failure = inverse_power(model.operator(basis), lower_bound, request, monitor)
    reference = replace(request, tol=max(request.tol, 1e-10 * model.scale), max_iterations=defaults.MAX_ITERATIONS)
    error = distance_from_exact(hamiltonian, pairs.energies, reference, monitor)
    details = {"lower_bound": lower_bound, "outer_iterations": pairs.iterations, "cg_iterations": cg_iterations}
    return fourier_solution(model, basis, pairs, request, error, failure, details)


def _cube_model(hamiltonian: RotorHamiltonian, charge: int | None, max_freq: int) -> FourierModel:
    """With every harmonic that connects two states of the cube."""
    if not hamiltonian.potential.is_cosine and max_freq > MAX_HARMONIC:
        raise InputError(f"With the {hamiltonian.potential} potential, solver.max_freq is limited to {MAX_HARMONIC}.")
    model = FourierModel(hamiltonian, charge, highest=2 * max_freq)
    if not hamiltonian.potential.is_cosine and max_freq + int(model.codec.centre.abs().max()) > model.codec.reach:
        raise InputError(f"solver.max_freq is too high for {model.num_sites} rotors with this potential. Lower it.")
    return model


def _box(model: FourierModel, max_freq: int, levels: int, monitor: Monitor) -> torch.Tensor:
    """This rank's share of the hypercube's keys, after a check that the whole solve fits."""
    codec, side = model.codec, 2 * max_freq + 1
    count = side**codec.num_fields
    require_memory(
        count * bytes_per_state(len(model.shifts) + 1, levels, model.values.dtype),
        f"The hypercube with solver.max_freq = {max_freq} has up to {count:.3g} states and",
        "Lower solver.max_freq, or leave it out so that the basis is chosen by weight.",
        available=monitor.memory,
    )
    if max_freq + int(codec.centre.abs().max()) > codec.reach:
        raise InputError(
            f"{model.num_sites} rotors allow frequencies up to {codec.reach}. Lower solver.max_freq or solver.charge."
        )
    return codec.box(-max_freq, side, monitor.ranks)
