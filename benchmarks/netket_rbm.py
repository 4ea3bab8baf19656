"""The paper's RBM in NetKet, set up to be as fast as we could make it.

NetKet has no rotors, so they are particles in a periodic cell of length 2π, with the mass 1/h. It runs in float32,
which is twice as fast as its default. Chunks, and the Jacobian on the fly, were slower.
"""

import math
import os
import time
import warnings

os.environ["NETKET_ENABLE_X64"] = os.environ["JAX_ENABLE_X64"] = "0"
warnings.filterwarnings("ignore", module="netket|jax")  # on float32, and on its slower drivers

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
            units = r + jnp.log(jax.scipy.special.i0e(r))
            return units.sum(-1) + cos @ c[:, 0] + sin @ c[:, 1]

    return RotorRBM()


class Peer:
    """NetKet's driver for our Hamiltonian and initial parameters, with 1000 samples from 250 chains.

    Its rule moves all rotors at once, `moves` times between draws. With `momentum` it takes our step, SPRING with a
    Cholesky solve. With None it takes plain SR by conjugate gradients, which is its fastest step.
    """

    def __init__(self, hamiltonian, model, moves, *, lr, diag_shift, momentum, decay_steps=math.inf, chunk_size=None):
        """`model` is a RotorRBM or a flax module. `chunk_size` is NetKet's."""
        if not isinstance(model, linen.Module):
            model = rotor_rbm(*(parameter.detach().float().numpy() for parameter in model.parameters()))
        n, beta, (first, second) = hamiltonian.num_sites, hamiltonian.beta.float().numpy(), hamiltonian.graph.edges.T
        cell = nk.experimental.geometry.Cell(d=1, L=2 * math.pi, pbc=True)
        space = nk.experimental.hilbert.Particle(N=n, geometry=cell)
        kinetic = nk.operator.KineticEnergy(space, mass=1 / float(hamiltonian.h[0]))
        self.operator = kinetic + nk.operator.PotentialEnergy(
            space, lambda theta: jnp.sum(beta * (2 - 2 * jnp.cos(theta[first] - theta[second])))
        )
        width = 2.2 / math.sqrt(len(beta))  # a third to a half of the moves are accepted
        self.state = nk.vqs.MCState(
            nk.sampler.MetropolisGaussian(space, sigma=width, n_chains=250, sweep_size=moves),
            model,
            chunk_size=chunk_size,
            n_samples=1000,
            n_discard_per_chain=0,
            seed=0,
            sampler_seed=0,
        )
        descent = nk.optimizer.Sgd(lambda step: lr / 2 / (1 + step / decay_steps))  # its direction is twice ours
        shared = {"variational_state": self.state}
        if momentum is None:
            plain = nk.optimizer.SR(qgt=nk.optimizer.qgt.QGTJacobianDense, diag_shift=diag_shift)
            self.driver = nk.driver.VMC(self.operator, descent, preconditioner=plain, **shared)
        else:
            options = {"diag_shift": diag_shift, "momentum": momentum, "mode": "real", "on_the_fly": False}
            self.driver = nk.driver.VMC_SR(self.operator, descent, **options, **shared)
        self.run(2)  # leaves all compiling behind

    def run(self, steps, **options):
        self.driver.run(steps, show_progress=False, **options)
        jax.block_until_ready(self.state.parameters)

    def step_ms(self, steps=8):
        started = time.perf_counter()
        self.run(steps)
        return (time.perf_counter() - started) / steps * 1e3

    def train(self, seconds):
        """The time and the spread of the local energy at each step."""
        history = []

        def note(_, logged, __):
            history.append((time.perf_counter() - started, math.sqrt(logged["Energy"].variance)))
            return history[-1][0] < seconds

        started = time.perf_counter()
        self.run(2, callback=note)  # whatever the callback still compiles is off the clock
        history, started = [], time.perf_counter()
        self.run(10**6, callback=note)
        return history

    def measure(self, batches=30):
        """The spread on fresh samples, and their acceptance rate."""
        energies = []
        for _ in range(batches):
            self.state.reset()
            energies.append(self.state.expect(self.operator))
        variance = jnp.mean(jnp.array([found.variance for found in energies]))
        return math.sqrt(variance), float(self.state.sampler_state.acceptance)
