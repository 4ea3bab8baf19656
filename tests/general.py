"""General models, and their matrix from Kronecker products, with no code of the package."""

import math
from functools import reduce

import numpy as np
import scipy.sparse as sparse
import scipy.sparse.linalg

from torchrotor import Graph, RotorHamiltonian, Term, lattice


def transmon(ej, ec, offset):
    return RotorHamiltonian(Graph(1), 8 * ec, offset_charge=offset, terms=[Term(-ej, [0])])


def dipoles(n, g=0.5):
    terms = [Term(weight * g, [i, i + 1], [1, sign]) for i in range(n - 1) for weight, sign in ((-0.5, -1), (-1.5, 1))]
    return RotorHamiltonian(Graph(n), 2.0, terms=terms)


def charged_array(n):
    terms = [Term(-2.0, [i, i + 1], [1, -1]) for i in range(n - 1)] + [Term(-1.0, [i]) for i in range(n)]
    return RotorHamiltonian(Graph(n), 4.0, offset_charge=[0.3 * math.cos(i) for i in range(n)], terms=terms)


def gauge_theory():
    matrix = 4 * np.eye(4) - lattice.square(2, 2).adjacency().toarray()
    return RotorHamiltonian(Graph(4), kinetic_matrix=matrix, terms=[Term(4.0), *(Term(-1.0, [i]) for i in range(4))])


def everything(offset=(0.1, 0.25, 0.4)):
    """Each part of the general model at once."""
    return RotorHamiltonian(
        Graph(3, [(0, 1), (2, 0)]),
        beta=[1.0, -0.5],
        kinetic_matrix=[[3, 1, 0], [1, 3, -0.5], [0, -0.5, 2]],
        offset_charge=offset,
        phase=[0.3, -1.1],
        terms=[Term(-1.5, [0]), Term(0.5, [1, 2], [1, -2], 0.4), Term(0.7, [], [], 1.0)],
    )


def random_model(seed, n=3):
    """Some seeds lack some parts, and some conserve the charge or its parity."""
    rng = np.random.default_rng(seed)
    factor, (matrix, offset, phased) = rng.normal(size=(n, n)), rng.random(3) < 0.6
    terms = []
    for _ in range(3):
        sites = rng.permutation(n)[: rng.integers(1, n + 1) if seed % 3 == 0 else 2]
        multiples = rng.choice([-2, -1, 1, 1], len(sites)) if seed % 3 == 0 else [1, 1 if seed % 3 == 1 else -1]
        terms.append(Term(rng.normal(), sites, multiples, phased * rng.uniform(-3, 3)))
    return RotorHamiltonian(
        lattice.chain(n),
        beta=rng.normal(0, 0.5, n - 1),
        kinetic_matrix=np.diag(rng.uniform(3, 6, n)) + matrix * factor @ factor.T / 2,
        offset_charge=offset * rng.uniform(-1.2, 1.2, n),
        phase=phased * rng.uniform(-3, 3, n - 1),
        terms=terms,
    )


class Cube:
    """Operators on the frequencies |ω| ≤ cut, for the cosine potential."""

    def __init__(self, n, cut):
        self.n, self.omega = n, np.arange(-cut, cut + 1.0)

    def product(self, factors):
        return reduce(sparse.kron, [factors.get(i, sparse.identity(len(self.omega))) for i in range(self.n)]).tocsr()

    def charge(self, site, offset=0.0):
        return self.product({site: sparse.diags(self.omega - offset)})

    def wave(self, sites, multiples, phase=0.0):
        """exp(i(m·θ - phase))."""
        shifts = {site: sparse.eye(len(self.omega), k=-m) for site, m in zip(sites, multiples, strict=True)}
        return np.exp(-1j * phase) * self.product(shifts)

    def cos(self, *term):
        return (self.wave(*term) + self.wave(*term).conj().T) / 2

    def sin(self, *term):
        return (self.wave(*term) - self.wave(*term).conj().T) / 2j

    def matrix(self, model):
        kinetic, offset = model.charging()
        total = sum(
            h / 2 * self.charge(i, offset[i]) @ self.charge(j, offset[j]) for (i, j), h in np.ndenumerate(kinetic)
        )
        phases = [0.0] * len(model.beta) if model.phase is None else model.phase.tolist()
        for edge, beta, phase in zip(model.graph.edges, model.beta.tolist(), phases, strict=True):
            total = total + 2 * beta * (self.product({}) - self.cos(edge, [1, -1], phase))
        return sum((weight * self.cos(*term) for weight, *term in model.terms), total).tocsr()

    def levels(self, model, count=1, charge=None):
        """The energies, and the vectors as columns."""
        totals = sum(self.charge(site).diagonal() for site in range(self.n))
        inside = np.flatnonzero(np.full(len(totals), True) if charge is None else totals == charge)
        block, vectors = self.matrix(model)[inside][:, inside], np.zeros((len(totals), count), complex)
        if len(inside) < 400:
            energies, found = np.linalg.eigh(block.toarray())
        else:
            start = np.random.default_rng(0).random(len(inside))
            energies, found = scipy.sparse.linalg.eigsh(block, count + 2, which="SA", v0=start, tol=1e-13)
        order = energies.argsort()[:count]
        vectors[inside] = found[:, order]
        return energies[order], vectors
