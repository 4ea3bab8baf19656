"""The sparse Fourier Hamiltonian against one built from Kronecker products."""

import numpy as np
import pytest
import torch

from tests.support import kronecker_matrix
from torchrotor import Graph, RotorHamiltonian
from torchrotor.exact.basis.keys import Codec
from torchrotor.exact.basis.partition import Basis
from torchrotor.exact.growth import frontier
from torchrotor.exact.operators import kernels
from torchrotor.exact.operators.fourier import FourierModel
from torchrotor.exact.operators.sparse import index_type
from torchrotor.parallel.ranks import Ranks

HAMILTONIAN = RotorHamiltonian(Graph(4, [(0, 1), (3, 1), (2, 0), (1, 2)]), h=[1, 2, 0, 4], beta=[1, -0.5, 0.25, 0])


def cube(max_freq):
    model = FourierModel(HAMILTONIAN, charge=None)
    return model, Basis(model.codec.box(-max_freq, 2 * max_freq + 1, Ranks()), Ranks())


@pytest.fixture(autouse=True)
def many_pieces(monkeypatch):
    monkeypatch.setattr(kernels, "PIECE", 37)


def test_the_hypercube_matrix_is_valid_csr_with_the_papers_entries():
    model, basis = cube(2)
    matrix = model.operator(basis).matrix
    parts = matrix.crow_indices(), matrix.col_indices(), matrix.values()
    torch.sparse_csr_tensor(*parts, size=matrix.shape, check_invariants=True)
    assert matrix.col_indices().dtype == torch.int32
    np.testing.assert_allclose(matrix.to_dense(), kronecker_matrix(HAMILTONIAN, 2)[0].toarray(), atol=1e-14)


def test_the_product_kernel_matches_torch():
    model, basis = cube(4)
    operator = model.operator(basis)
    vector, image = torch.tensor(np.random.default_rng(0).normal(size=(2, basis.size)))
    overlap = operator.apply(vector, image, shift=-3.0)
    torch.testing.assert_close(image, operator.matrix @ vector + 3 * vector)
    assert overlap == pytest.approx(float(vector @ image), rel=1e-12)


def test_the_frontier_holds_the_second_order_energy():
    (model, inner), (_, outer) = cube(2), cube(3)
    matrix, inside = kronecker_matrix(HAMILTONIAN, 3)[0], torch.isin(outer.keys, inner.keys).numpy()
    energies, vectors = torch.linalg.eigh(model.operator(inner).matrix.to_dense())
    energies, vectors = energies[:2] - 3, vectors.T[:2].contiguous()  # lowered, to keep all denominators large
    residuals = matrix[~inside][:, inside] @ vectors.numpy().T
    gains = residuals**2 / (matrix.diagonal()[~inside, None] - energies.numpy())
    found = frontier.survey(model, inner, energies, vectors, torch.ones(2, dtype=torch.float64), floor=1e-12)
    np.testing.assert_allclose(found.gains, gains.sum(0), rtol=1e-12)
    assert sorted(found.keys.tolist()) == outer.keys.numpy()[~inside][gains.sum(1) > 1e-12].tolist()


@pytest.mark.parametrize("sites", [1, 2, 12, 21])
def test_keys_round_trip_up_to_their_reach(sites):
    codec = Codec(torch.arange(sites), fixed_sum=True)
    steps = torch.tensor(np.random.default_rng(0).integers(-codec.reach - 1, codec.reach + 2, (50, sites)))
    steps[:, -1] -= steps.sum(1)
    assert torch.equal(codec.decode(codec.encode(codec.centre + steps)).long(), codec.centre + steps)


def test_indices_widen_before_they_overflow():
    assert (index_type(2**31 - 1), index_type(2**31)) == (np.int32, np.int64)
