"""The paper's computations, all at h = 5 and β = 1. Each is a small record whose `run` returns plain values."""

from dataclasses import dataclass
from typing import Any

import lightning.pytorch as pl
import torch
from scipy.optimize import minimize_scalar

import torchrotor as tr

Result = dict[str, Any]

SAMPLES, LEARNING_RATE, DIAG_SHIFT, TOLERANCE = 1000, 1e-2, 1e-6, 1e-15


def hamiltonian(graph: str, sites: int) -> tr.RotorHamiltonian:
    built = tr.lattice.square(2, 2) if graph == "square" else getattr(tr.lattice, graph)(sites)
    return tr.RotorHamiltonian(built, h=5.0, beta=1.0)


@dataclass(frozen=True)
class Solve:
    graph: str
    sites: int
    max_freq: int

    whole_cube: bool = False
    """Whether to use the paper's inverse iteration on the hypercube, and not LOBPCG in its sector of charge 0."""

    @property
    def cost(self) -> float:
        """Roughly, in seconds."""
        side = 2 * self.max_freq + 1
        return 1e-4 * side**self.sites if self.whole_cube else 5e-6 * side ** (self.sites - 1)

    def run(self) -> Result:
        problem = hamiltonian(self.graph, self.sites)
        options: Result = {"tol": 1e-8 if self.graph == "chain" else TOLERANCE}
        if self.whole_cube:
            options = {"method": "inverse_power", "tol": TOLERANCE, "cg_tol": TOLERANCE, "warm_start": False}
        found = tr.solve(problem, max_freq=self.max_freq, **options, progress=False)
        assert found.state is not None
        shells, sizes = found.state.frequencies.abs().amax(1).long(), found.state.coefficients[0].abs()
        amplitudes = sizes.new_zeros(int(shells.max()) + 1).scatter_reduce(0, shells, sizes, "amax")
        return {"energy": found.energy, "seconds": found.seconds, "amplitudes": amplitudes.tolist(), **found.details}


@dataclass(frozen=True)
class BestJastrow:
    """The least energy of the closed form with one weight on all bonds."""

    sites: int
    cost = 0.0

    def run(self) -> Result:
        chain = hamiltonian("chain", self.sites)
        best = minimize_scalar(lambda weight: float(tr.jastrow_chain_energy(chain, weight)), bounds=(0, 2))
        return {"energy": float(best.fun), "weight": float(best.x)}


@dataclass(frozen=True)
class Training:
    """Plain SR on the RBM, which starts as in the paper's code."""

    graph: str
    sites: int
    hidden: int
    steps: int
    chains: int
    spacing: int
    """Sweeps between samples."""
    burn_in: int
    """Sweeps before those of each step."""

    @property
    def cost(self) -> float:
        return self.steps * (5e-3 + 3e-5 * self.sites * self.hidden) * (10 if self.chains == 1 else 1)

    def run(self) -> Result:
        settings = tr.SRSettings(LEARNING_RATE, DIAG_SHIFT, momentum=0, max_step=None, decay_steps=None)
        history = _History()
        state = tr.train(
            hamiltonian(self.graph, self.sites),
            tr.RotorRBM(self.sites, self.hidden, init_weight_std=1 / self.sites, init_bias_range=1.0, seed=0),
            sampler=tr.MetropolisSampler(SAMPLES, self.chains, self.spacing, self.burn_in, step_size=3.5),
            optimizer=settings,
            max_steps=self.steps,
            final_samples=25 * self.steps,
            log_every=self.steps,
            callbacks=[history],
            device="cpu",
            progress=False,
        )
        assert state.summary is not None
        final = {"energy": state.energy.mean, "error": state.energy.error, "spread": state.energy.std}
        columns = dict(
            zip(("energies", "spreads", "gradients", "last_components"), zip(*history.rows, strict=True), strict=True)
        )
        return final | {"seconds": state.summary.seconds, **columns}


class _History(pl.Callback):
    def __init__(self) -> None:
        self.rows: list[tuple[float, ...]] = []

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule, outputs: Any, *_: Any) -> None:
        energy = outputs["local_energy"].numpy()
        gradient = torch.cat(
            [parameter.grad.flatten() for parameter in pl_module.parameters() if parameter.grad is not None]
        )
        self.rows.append((float(energy.mean()), float(energy.std()), float(gradient.norm()), abs(float(gradient[-1]))))


Experiment = Solve | BestJastrow | Training
