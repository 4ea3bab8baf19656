"""Gaps with the defaults against their references, ground state included. Run nothing else meanwhile.

python benchmarks/excited.py [chain4] [square] [circuit] [chain32] [critical]. SEEDS=1 runs one seed, and not three.
"""

import os

import numpy as np
from report import ROOT, Report

import torchrotor as tr

SEEDS = range(int(os.environ.get("SEEDS", 3)))


def gaps(report, model, ground, sectors, within, seconds):
    """`sectors` holds the exact levels of each charge. The time is that of them all, without compiling."""
    for seed in SEEDS:
        state = tr.train(model, seed=seed, progress=False)
        total = state.summary.seconds
        for charge, levels in sectors.items():
            found, exact = tr.excite(state, len(levels), charge=charge, seed=seed, progress=False), np.array(levels)
            deviations, total = abs(found.gaps - (exact - ground)), total + found.seconds
            label = f"seed {seed}, charge {charge}, {found.steps} steps, {max(deviations / found.gaps_error):.1f} σ"
            report.show(label, 100 * max(deviations / (exact - ground)), "%", at_most=within)
        report.show("time", total, "s", at_most=seconds)


def chain4(report):
    """Three neutral gaps and the charge gap of chain 4."""
    sectors = {0: [8.408092126711, 8.698392950012, 9.573543415919], 1: [6.125624792265]}
    gaps(report, tr.RotorHamiltonian(tr.lattice.chain(4), 5.0), 4.843832750301, sectors, 0.1, 60)


def square(report):
    """The same on 3×3, whose first level is a pair."""
    sectors = {0: [20.801817, 20.801817, 21.488173], 1: [18.503365]}
    gaps(report, tr.RotorHamiltonian(tr.lattice.square(3, 3), 5.0), 18.107502, sectors, 0.3, 180)


def circuit(report):
    """Two gaps of a loop of three nodes, with flux and offset charges."""
    model = tr.read_circuit(ROOT / "tests/data/circuit_loop.yaml", flux=0.3, offset_charge=[0.1, 0.25, 0.4])
    gaps(report, model, -15.4856123127, {None: [-9.6398633272, -7.4091647724]}, 0.3, 120)


def chain32(report):
    """The charge gap of a chain of 32 at h = 1, β = 0.25, which DMRG gives as 0.0982(1)."""
    model = tr.RotorHamiltonian(tr.lattice.chain(32), 1.0, 0.25)
    gaps(report, model, 0.0, {1: [0.0982]}, 1, 300)


def critical(report):
    """The charge gap of periodic 8×8 at the transition. The shipped sweep shows where the gaps of all sizes cross."""
    model = tr.RotorHamiltonian(tr.lattice.square(8, 8, periodic=True), 1.0, 0.087)
    for seed in SEEDS:
        state = tr.train(model, seed=seed, progress=False)
        found = tr.excite(state, 1, charge=1, seed=seed, progress=False)
        label = f"seed {seed}: {found.gaps[0]:.5f} after {found.steps} steps, with an error bar of"
        report.show(label, 100 * found.gaps_error[0] / found.gaps[0], "%", at_most=1)
        report.show("time", state.summary.seconds + found.seconds, "s", at_most=600)


if __name__ == "__main__":
    Report().run([chain4, square, circuit, chain32, critical])
