"""The kernels of SR, in every layout and with their refinement."""

import math

import numpy as np
import pytest
import torch

from tests.optim.test_sr import batch, centred
from tests.support import configurations, on_threads, served, slow
from torchrotor import RotorRBM
from torchrotor.backends.cpu.sr.solve import refined_solve
from torchrotor.optim import OuterProducts, linear


def assert_same_solution(found, problem, tolerance=1e-5):
    for ours, expected in zip(found, linear.solve(problem, "samples", torch.float64), strict=True):
        assert np.linalg.norm(np.subtract(np.asarray(ours), np.asarray(expected))) < tolerance * np.linalg.norm(
            expected
        )


def problem_of(jacobian, energy, shift):
    prior = torch.linspace(-1, 1, jacobian.shape[1], dtype=torch.float64)
    return linear.Problem(jacobian, energy - energy.mean(), prior, shift, [len(energy)])


@pytest.mark.parametrize(("samples", "parameters"), [(2, 1), (129, 31), (200, 32), (257, 33), (700, 200), (70, 300)])
@pytest.mark.parametrize("layout", ["rows", "padded columns"])
def test_kernel_matches_the_library_solve(samples, parameters, layout):
    jacobian, energy = batch(samples, parameters)
    jacobian = jacobian.float() if layout == "rows" else jacobian.float().repeat(2, 1).T.contiguous().T[:samples]
    problem = problem_of(jacobian, energy, 3.0)
    one, two = (on_threads(count, lambda: refined_solve(problem, parameters < samples, math.inf)) for count in (1, 2))
    assert_same_solution(one, problem)
    assert_same_solution(two, problem)


@pytest.mark.parametrize("by_parameters", [True, False])
def test_refinement_removes_the_rounding_of_float32(by_parameters):
    left, right = (torch.linalg.qr(batch(size, 150, seed)[0]).Q for seed, size in enumerate((200, 180)))
    jacobian = (left * torch.logspace(0, -5, 150, dtype=torch.float64) @ right.T).float()
    problem = problem_of(jacobian, batch(200, 1)[1], 1e-7)
    exact = linear.solve(problem, "parameters", torch.float64).direction.numpy()

    def norm(change):
        return math.hypot(
            np.linalg.norm(centred(jacobian.double()) @ change) * 200**0.5, np.linalg.norm(change) / 1e7**0.5
        )

    rough, refined = (refined_solve(problem, by_parameters, trusted).direction.numpy() for trusted in (math.inf, 0))
    assert norm(refined - exact) < 2e-3 * norm(exact) < norm(rough - exact)


@pytest.mark.parametrize(("bias", "dim"), [(True, 1), (False, 1), slow(True, 2)])
@pytest.mark.parametrize("trusted_trace", [math.inf, 0])
def test_the_factors_of_an_rbm_give_the_step_of_its_whole_jacobian(bias, dim, trusted_trace):
    rbm, x = RotorRBM(5, 17, manifold=f"S{dim}", bias=bias, init_bias_range=0.5, seed=0), configurations(70, 5, dim)
    factors, whole = OuterProducts(*served(rbm, dim=dim).jacobian_factors(x)), rbm.jacobian(x)
    torch.testing.assert_close(factors.dense(), whole.float())
    problem = problem_of(whole, batch(70, 1)[1], 3.0)
    found = refined_solve(problem._replace(jacobian=factors), False, trusted_trace)
    assert_same_solution(found._replace(trace=np.square(centred(whole)).sum() * 70), problem)  # theirs is not centred
