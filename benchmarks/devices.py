"""The general model: circuits beside scqubits, and training against the references. Run nothing else meanwhile.

python benchmarks/devices.py [beside_scqubits] [ring] [step] [small] [large] [frustrated]
"""

import statistics
import sys
import tempfile
import time
import warnings
from pathlib import Path

import lightning.pytorch as pl
import numpy as np
from report import ROOT, Report

import torchrotor as tr
from torchrotor.app.config import load_config
from torchrotor.app.problem import build_hamiltonian

sys.path.insert(0, str(ROOT))
from tests.general import charged_array, dipoles, transmon


def shipped(name):
    return build_hamiltonian(load_config(ROOT / f"configs/{name}.yaml").hamiltonian)


def circuit(name, **options):
    return tr.read_circuit(ROOT / f"tests/data/circuit_{name}.yaml", **options)


def ring_file(folder, nodes):
    """Junctions from the ground through all nodes and back, with EJ/EC = 4."""
    path = Path(folder, "ring.yaml")
    path.write_text("branches:\n" + "".join(f"- [JJ, {i}, {(i + 1) % (nodes + 1)}, 4, 1]\n" for i in range(nodes + 1)))
    return path


def timed(work):
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def beside_scqubits(report):
    """Four levels of a ring of 4 nodes at the flux 0.3, to 1e-6. scqubits gets the least cut-off that reaches that."""
    import scqubits

    with tempfile.TemporaryDirectory() as folder:
        path = ring_file(folder, 4)
        exact = np.array(tr.solve(tr.read_circuit(path, flux=0.3), num_states=4, tol=1e-9).energies)
        theirs, set_up = timed(lambda: scqubits.Circuit(str(path), ext_basis="discretized"))
        setattr(theirs, theirs.external_fluxes[0].name, 0.3)
        for cut_off in range(3, 12):
            for name in theirs.cutoff_names:
                setattr(theirs, name, cut_off)
            if abs(theirs.eigenvals(4) - exact).max() < 1e-6:
                break
        times = {}
        for method in (None, "evals_scipy_sparse"):
            theirs.evals_method, theirs.evals_method_options = method, method and {"which": "SA", "tol": 1e-7}
            levels, times[method] = timed(lambda: theirs.eigenvals(4))
            assert abs(levels - exact).max() < 1e-6
        runs = [timed(lambda: tr.solve(tr.read_circuit(path, flux=0.3), num_states=4, tol=1e-6)) for _ in range(5)]
    ours, best = statistics.median(seconds for _, seconds in runs), min(times.values())
    report.show("our error", abs(runs[0][0].energies - exact).max(), at_most=1e-6)
    report.show("ours, from the file", ours, "s")
    report.show(f"scqubits at the cut-off {cut_off}: its default solver", times[None], "s")
    report.show("its fastest solver", best, "s")
    report.show("its set-up", set_up, "s")
    report.show("its fastest solver over ours", best / ours, "×")
    report.show("the same from the file", (set_up + best) / ours, "×", at_least=30)


def ring(report):
    """Four levels of a ring of 8 nodes at the flux 0.3, to 1e-5."""
    with tempfile.TemporaryDirectory() as folder:
        found = tr.solve(tr.read_circuit(ring_file(folder, 8), flux=0.3), num_states=4, tol=1e-5, progress=False)
    report.show(f"{found.basis_size:,} states", found.seconds, "s", at_most=120)


class StepClock(pl.Callback):
    def __init__(self):
        self.ends = []

    def on_train_batch_end(self, *_):
        self.ends.append(time.perf_counter())


def step(report):
    """A training step, over that of the plain model on the same graph."""

    def seconds(model):
        clock = StepClock()
        tr.train(model, max_steps=12, final_samples=2, progress=False, callbacks=[clock])
        return statistics.median(np.diff(clock.ends))

    disordered = tr.RotorHamiltonian(tr.lattice.chain(24), tr.disorder.Uniform(3.9, 4.1, seed=0))
    pairs = {
        "frustrated 6×6": (
            shipped("frustrated_array"),
            tr.RotorHamiltonian(tr.lattice.square(6, 6, periodic=True), 5.0),
        ),
        "dipolar chain 40": (dipoles(40), tr.RotorHamiltonian(tr.lattice.chain(40), 2.0, 0.5)),
        "array of 24, complex, against a disordered chain": (charged_array(24), disordered),
    }
    for name, (general, plain) in pairs.items():
        report.show(name, seconds(general) / seconds(plain), "×", at_most=3)


def accuracy(report, name, model, exact, **limits):
    state = tr.train(model, progress=False, **limits)
    bar, summary = state.energy.error / abs(exact), state.summary
    label = f"{name}: ± {bar:.0e}, {summary.steps} steps, {summary.seconds:.0f} s"
    report.show(label, (state.energy.mean - exact) / abs(exact), at_most=1e-4)


def small(report):
    """The relative error of each small reference, with the defaults, after 400 steps or 45 s of training."""
    models = {
        "transmon": transmon(15, 0.3, 0.25),
        "Cooper pair box at half a charge": transmon(1, 1, 0.5),
        "loop at the flux 0": circuit("loop"),
        "loop at the flux 0.5": circuit("loop", flux=0.5),
        "loop with flux and offsets": circuit("loop", flux=0.3, offset_charge=[0.1, 0.25, 0.4]),
        "tunable transmon": circuit("units", flux=0.25),
        "flux qubit": shipped("flux_qubit"),
        "plaquette with flux": tr.RotorHamiltonian(tr.lattice.square(2, 2), 5.0, flux=0.4),
        "gauge theory": shipped("gauge_theory"),
        "dipolar chain 4": dipoles(4),
    }
    for name, model in models.items():
        accuracy(report, name, model, tr.solve(model).energy, max_steps=400, max_seconds=45)
    accuracy(report, "dipolar chain 10", dipoles(10), -1.512007, max_steps=400, max_seconds=45)


def large(report):
    """The same against DMRG, after 120 s of training."""
    accuracy(report, "dipolar chain 40", dipoles(40), -6.75130, max_seconds=120)
    accuracy(report, "array of 24 with offset charges", charged_array(24), -25.1164246, max_seconds=120)


def frustrated(report):
    """The fully frustrated 6×6 torus: DMC with a rough and with a good guide."""
    model, state, walks = shipped("frustrated_array"), None, []
    for steps in (15, 100):
        state = tr.train(model, state, max_steps=steps, final_samples=20_000, progress=False)
        walks.append(tr.dmc(state, max_seconds=30, progress=False))
        print(f"  guide {state.energy.interval()}, DMC {walks[-1]}")
    report.show(
        "their distance", abs(walks[0].energy - walks[1].energy) / np.hypot(*(w.error for w in walks)), "σ", at_most=3
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    Report().run([beside_scqubits, ring, step, small, large, frustrated])
