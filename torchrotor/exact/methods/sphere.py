"""The ground state of rotors on S², in a basis that is chosen by weight."""

import numpy as np
import torch
from scipy.sparse import coo_array

from torchrotor.exact.basis.partition import Basis
from torchrotor.exact.control.monitor import Monitor
from torchrotor.exact.eigensolvers.lobpcg import ROUNDING, lobpcg
from torchrotor.exact.growth.truncation import History
from torchrotor.exact.operators.sparse import MatrixOperator
from torchrotor.exact.operators.spherical import Keys, Reals, SphereModel, look_up
from torchrotor.exact.solution import Request, Solution
from torchrotor.problem.hamiltonian import RotorHamiltonian

_REDUCTION = 20  # of the error, at which a round aims
_BYTES_PER_HOP = 60


def solve_on_sphere(hamiltonian: RotorHamiltonian, request: Request, monitor: Monitor) -> Solution:
    """Grow the basis as `adaptive` does: by the second-order gain of each state just outside it."""
    model, scale = SphereModel(hamiltonian), hamiltonian.energy_scale()
    rounding = ROUNDING * (scale + 4 * float(hamiltonian.beta.abs().sum()))
    keys, vector, iterations = model.origin, np.ones(1), []
    history, tol, failure = History(2 * model.num_sites, rounding), max(request.tol, 20 * rounding), None
    if saved := monitor.stash.restore("sphere"):
        keys, vector = saved[0].numpy(), saved[1][0].numpy()
        history.load(saved[2])
    while True:
        monitor.stash.follow("sphere", 1, history.saved())
        sources, targets, values = model.hops(keys)
        places, inside = look_up(keys, targets)
        matrix = coo_array((values[inside], (places[inside], sources[inside])), shape=(len(keys),) * 2)
        operator = MatrixOperator(Basis(torch.from_numpy(keys), monitor.ranks), model.diagonal(keys), matrix)
        pairs = lobpcg(
            operator,
            torch.from_numpy(vector[None]),
            torch.tensor([tol], dtype=torch.float64),
            scale,
            request.max_iterations,
            monitor,
        )
        vector, energy = pairs.vectors[0].numpy(), float(pairs.energies[0])
        iterations.append(pairs.iterations)

        outside, which = np.unique(targets[~inside], return_inverse=True)
        pushes = np.bincount(which, (values * vector[sources])[~inside], len(outside))
        amplitudes = -pushes / np.maximum(np.maximum(model.diagonal(outside) - energy, abs(pushes)), 1e-300)
        gains = -pushes * amplitudes
        error = float(
            history.errors(len(keys), pairs.energies, torch.tensor([float(gains.sum())], dtype=torch.float64))
        )
        monitor.report(f"{len(keys):,} states: energy {energy:.12g}, truncation error {error:.1e}")
        if error <= tol and pairs.converged:
            break

        chosen, failure = _next_states(model, len(keys), outside, gains, error / tol, monitor)
        if not pairs.converged or monitor.out_of_time():
            failure = monitor.why_stopped(request.max_iterations)
        if failure:
            break
        keys, vector = np.append(keys, outside[chosen]), np.append(vector, amplitudes[chosen])
        keys, vector = np.sort(keys), vector[keys.argsort()]
    correlations, details = model.correlations(keys, vector), {"iterations": iterations}
    return Solution([energy], float(pairs.residuals[0]), error, len(keys), correlations, None, details, failure)


def _next_states(
    model: SphereModel, size: int, outside: Keys, gains: Reals, excess: float, monitor: Monitor
) -> tuple[Keys, str | None]:
    """Which outside states to take in, at an error of `excess` tolerances, and why the basis cannot grow, if so."""
    blocked = model.at_limit(outside)
    order = np.argsort(-np.where(blocked, 0, gains))
    wanted = np.searchsorted(gains[order].cumsum(), gains.sum() * (1 - 1 / min(_REDUCTION, 2 + 2 * excess)))
    chosen = order[: min(wanted + 1, 4 * size + 100)]
    if gains[blocked].sum() > gains.sum() / 2:
        return chosen, f"It needs l ≥ {model.highest}, more than so many rotors allow. Raise solver.tol."
    if _BYTES_PER_HOP * 12 * len(model.bonds) * (size + len(chosen)) > monitor.memory:
        return chosen, f"A larger basis does not fit in {monitor.memory / 1e9:.3g} GB. Raise solver.tol."
    return chosen[~blocked[chosen]], None
