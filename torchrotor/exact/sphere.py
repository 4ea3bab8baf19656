"""The ground state of rotors on S² with the cosine potential, in products of spherical harmonics chosen by weight.

H = Σ ½ h_i l_i (l_i + 1) + Σ β_ij (2 - 2 x_i·x_j). Starting from l = 0 keeps Σ m = 0 and Σ l even, as in the
positive ground state. A state's key has the digits l_i and m_i + `highest`.
"""

from collections.abc import Iterator
from itertools import combinations, product

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import coo_array

from torchrotor.errors import InputError
from torchrotor.exact.lobpcg import ROUNDING, lobpcg
from torchrotor.exact.monitor import Monitor
from torchrotor.exact.operator import MatrixOperator
from torchrotor.exact.partition import KEY_END, Basis
from torchrotor.exact.solution import Request, Solution
from torchrotor.exact.truncation import History
from torchrotor.problem.hamiltonian import RotorHamiltonian

Keys = NDArray[np.int64]
Reals = NDArray[np.float64]

MAX_ROTORS = 10
_REDUCTION = 20  # of the error, at which a round aims
_BYTES_PER_HOP = 60


class SphereModel:
    def __init__(self, hamiltonian: RotorHamiltonian) -> None:
        n = self.num_sites = hamiltonian.num_sites
        if n > MAX_ROTORS:
            raise InputError(f"solve holds up to {MAX_ROTORS} rotors on S2, and this graph has {n}. Use train and dmc.")
        self.h, self.bonds = (
            hamiltonian.h.numpy(),
            list(zip(hamiltonian.graph.edges, hamiltonian.beta.tolist(), strict=True)),
        )
        self.highest = max(top for top in range(1, 1000) if ((top + 1) * (2 * top + 1)) ** n < KEY_END)
        self.width = 2 * self.highest + 1
        self.radix = (self.highest + 1) * self.width
        self.origin = np.array([sum(self.highest * self.radix**site for site in range(n))])

    def numbers(self, keys: Keys, site: int) -> tuple[Keys, Keys]:
        """l and m."""
        degree, order = np.divmod(keys // self.radix ** int(site) % self.radix, self.width)
        return degree, order - self.highest

    def diagonal(self, keys: Keys) -> Reals:
        degrees = (self.numbers(keys, site)[0] for site in range(self.num_sites))
        kinetic = sum(h / 2 * degree * (degree + 1) for h, degree in zip(self.h, degrees, strict=True))
        return np.asarray(kinetic + 2.0 * sum(beta for _, beta in self.bonds))

    def at_limit(self, keys: Keys) -> NDArray[np.bool_]:
        return np.any([self.numbers(keys, site)[0] == self.highest for site in range(self.num_sites)], axis=0)

    def cosine(self, keys: Keys, i: int, j: int) -> Iterator[tuple[Keys, Keys, Reals]]:
        """The terms of x_i·x_j = z z' + ½ (x₊ x₋' + x₋ x₊'): which keys each acts on, where to, and how strongly."""
        first, second = self.numbers(keys, i), self.numbers(keys, j)
        for up_i, up_j, turn in product((-1, 1), (-1, 1), (-1, 0, 1)):
            values = _element(*first, up_i, turn) * _element(*second, up_j, -turn) * (0.5 if turn else 1.0)
            shift = (up_i * self.width + turn) * self.radix ** int(i)
            shift += (up_j * self.width - turn) * self.radix ** int(j)
            acts = np.flatnonzero(values)
            yield acts, keys[acts] + shift, values[acts]

    def hops(self, keys: Keys) -> tuple[Keys, Keys, Reals]:
        """All off-diagonal entries of H in these columns."""
        terms = [(a, to, -2 * beta * values) for ends, beta in self.bonds for a, to, values in self.cosine(keys, *ends)]
        sources, targets, values = map(np.concatenate, zip((keys[:0], keys[:0], np.empty(0)), *terms, strict=True))
        return sources, targets, values

    def correlations(self, keys: Keys, vector: Reals) -> torch.Tensor:
        matrix = np.eye(self.num_sites)
        for i, j in combinations(range(self.num_sites), 2):
            for sources, targets, values in self.cosine(keys, i, j):
                places, inside = _look_up(keys, targets)
                matrix[i, j] = matrix[j, i] = matrix[i, j] + (vector[places] * inside) @ (values * vector[sources])
        return torch.from_numpy(matrix)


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
        places, inside = _look_up(keys, targets)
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

        order = np.argsort(-np.where(model.at_limit(outside), 0, gains))
        wanted = np.searchsorted(gains[order].cumsum(), gains.sum() * (1 - 1 / min(_REDUCTION, 2 + 2 * error / tol)))
        chosen = order[: min(wanted + 1, 4 * len(keys) + 100)]
        if not pairs.converged or monitor.out_of_time():
            failure = monitor.why_stopped(request.max_iterations)
        elif gains[model.at_limit(outside)].sum() > gains.sum() / 2:
            failure = f"It needs l ≥ {model.highest}, more than so many rotors allow. Raise solver.tol."
        elif _BYTES_PER_HOP * 12 * len(model.bonds) * (len(keys) + len(chosen)) > monitor.memory:
            failure = f"A larger basis does not fit in {monitor.memory / 1e9:.3g} GB. Raise solver.tol."
        if failure:
            break
        chosen = chosen[~model.at_limit(outside[chosen])]
        keys, vector = np.append(keys, outside[chosen]), np.append(vector, amplitudes[chosen])
        keys, vector = np.sort(keys), vector[keys.argsort()]
    correlations, details = model.correlations(keys, vector), {"iterations": iterations}
    return Solution([energy], float(pairs.residuals[0]), error, len(keys), correlations, None, details, failure)


def _element(degree: Keys, order: Keys, up: int, turn: int) -> Reals:
    """⟨l + up, m + turn| x |l, m⟩, where x is cos θ for turn = 0, and sin θ exp(±iφ) for turn = ±1."""
    upper = degree + max(up, 0)
    if turn:
        along = degree + up * turn * order + (2 if up > 0 else 0)
        square = along * (along - 1)
    else:
        square = upper**2 - order**2
    return (-up * turn or 1) * np.sqrt(np.maximum(square, 0) / abs(4.0 * upper**2 - 1))


def _look_up(keys: Keys, targets: Keys) -> tuple[Keys, NDArray[np.bool_]]:
    places = np.minimum(np.searchsorted(keys, targets), len(keys) - 1)
    return places, keys[places] == targets
