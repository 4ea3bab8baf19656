"""The paper's RBM in NetKet, as the peer of the speed benchmark.

NetKet has no rotors, so they are particles in a periodic cell of length 2π, with the mass 1/h.
"""

import math
import time

import jax
import jax.numpy as jnp
import netket as nk
from flax import linen


def rotor_rbm(weight, hidden_bias, visible_bias):
    """A flax module that starts from these parameters."""

    class RotorRBM(linen.Module):
        @linen.compact
        def __call__(self, theta):
            a = self.param("a", lambda _: jnp.asarray(weight))
            b = self.param("b", lambda _: jnp.asarray(hidden_bias))
            c = self.param("c", lambda _: jnp.asarray(visible_bias))
            cos, sin = jnp.cos(theta), jnp.sin(theta)
            r = jnp.sqrt((cos @ a.T + b[:, 0]) ** 2 + (sin @ a.T + b[:, 1]) ** 2)
            units = r + jnp.log(2 * math.pi * jax.scipy.special.i0e(r))
            return units.sum(-1) + cos @ c[:, 0] + sin @ c[:, 1]

    return RotorRBM()


def vmc_driver(hamiltonian, rbm, sampler, moves_per_sweep, *, lr, diag_shift, momentum):
    """NetKet's driver for the same Hamiltonian, initial parameters, chains, samples and sweeps as ours."""
    n = hamiltonian.num_sites
    first, second = hamiltonian.graph.edges.T
    beta = hamiltonian.beta.numpy()
    space = nk.experimental.hilbert.Particle(N=n, geometry=nk.experimental.geometry.Cell(d=1, L=2 * math.pi, pbc=True))
    operator = nk.operator.KineticEnergy(space, mass=1 / float(hamiltonian.h[0])) + nk.operator.PotentialEnergy(
        space, lambda theta: jnp.sum(beta * (2 - 2 * jnp.cos(theta[first] - theta[second])))
    )
    draws, chains = sampler.shape
    state = nk.vqs.MCState(
        nk.sampler.MetropolisGaussian(space, sigma=1.0, n_chains=chains, sweep_size=sampler.thinning * moves_per_sweep),
        rotor_rbm(*(parameter.detach().numpy() for parameter in rbm.parameters())),
        n_samples=draws * chains,
        n_discard_per_chain=0,
        seed=0,
        sampler_seed=0,
    )
    # With the Jacobian stored, NetKet is faster at these sizes than with its default, `on_the_fly`.
    return nk.driver.VMC_SR(
        operator,
        nk.optimizer.Sgd(lr),
        variational_state=state,
        diag_shift=diag_shift,
        momentum=momentum,
        on_the_fly=False,
    )


def step_ms(driver, steps=8):
    """The mean time of a step, after two steps that leave all compiling behind."""
    for count in (2, steps):
        started = time.perf_counter()
        driver.run(count, show_progress=False)
        jax.block_until_ready(driver.state.parameters)
    return (time.perf_counter() - started) / steps * 1e3
