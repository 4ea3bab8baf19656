"""Beside NetKet, in the same run. Run nothing else meanwhile.

python benchmarks/peer.py [step] [race]

`race` renews its figure in docs/figures.
"""

import contextlib
import io
import statistics
import tempfile
import time

import matplotlib
from lightning.pytorch import Callback
from netket_rbm import Peer
from report import ROOT, Report
from training import ROUNDS, chain, our_step_ms

import torchrotor as tr
from torchrotor.app.plots.style import COLOURS, GUIDE, SETTINGS, panels

OUR_SECONDS, THEIR_SECONDS = 2, 60
# From a scan over the rate, the shift, the momentum and the moves between draws.
TUNED = {"moves": 40, "diag_shift": 1e-4, "momentum": 0.8, "decay_steps": 150}


def step(report):
    """A whole step of the same RBM, in turns: 1000 samples from 250 chains, 5 sweeps between draws.

    The target is held against NetKet's fastest step, and counts one of its moves of all rotors as one of our sweeps.
    """
    sampler = tr.MetropolisSampler(thinning=5)
    for sites, hidden, steps in ((7, 35, 200), (10, 100, 80)):
        hamiltonian, rbm = chain(sites, hidden)
        ours = tr.SRSettings().tuned(hamiltonian, rbm)
        variants = {
            "its fastest step": (5, None),
            "the same optimiser as ours": (5, ours["momentum"]),
            "its fastest, with as many proposals as ours": (5 * sites, None),
        }
        with contextlib.redirect_stdout(io.StringIO()):
            peers = [
                Peer(hamiltonian, rbm, moves, lr=ours["lr"], diag_shift=ours["diag_shift"], momentum=momentum)
                for moves, momentum in variants.values()
            ]
            rounds = [
                [our_step_ms(*chain(sites, hidden), sampler, steps), *(peer.step_ms() for peer in peers)]
                for _ in range(ROUNDS)
            ]
        mine, *theirs = map(statistics.median, zip(*rounds, strict=True))
        report.show(f"chain {sites}, m = {hidden}: torchrotor", mine, "ms")
        for index, (name, other) in enumerate(zip(variants, theirs, strict=True)):
            report.show(f"  NetKet, {name}: {other:.0f} ms", other / mine, "×", at_least=None if index else 10)


def race(report):
    """The spread of our default after 2 s of training, and that of NetKet with the paper's RBM after 60 s."""
    curves = {}
    for name, graph in (("chain of 10", tr.lattice.chain(10)), ("4×4", tr.lattice.square(4, 4))):
        hamiltonian, rbm = tr.RotorHamiltonian(graph, 5, 1), tr.RotorRBM(graph.num_sites, seed=0)
        with contextlib.redirect_stdout(io.StringIO()):
            peer = Peer(hamiltonian, rbm, lr=tr.SRSettings().tuned(hamiltonian, rbm)["lr"], **TUNED)
            theirs = peer.train(THEIR_SECONDS)
            goal, acceptance = peer.measure()
        report.show(f"{name}: NetKet after {len(theirs)} steps, {acceptance:.0%} accepted", goal)
        for seed in range(3):
            state, history = our_training(hamiltonian, OUR_SECONDS, seed)
            reached = next((f"{seconds:.2f} s" for seconds, spread in history if spread <= goal), "never")
            label = f"  seed {seed}: {state.energy.std:.3f} after {len(history)} steps; passed it at {reached}"
            report.show(label, goal / state.energy.std, "×", at_least=1)
        state, ours = our_training(hamiltonian, THEIR_SECONDS, 0)
        report.show(f"  ours after {THEIR_SECONDS} s: {state.energy.std:.4f}", goal / state.energy.std, "×")
        curves[name] = ours, theirs
    draw(curves)


def our_training(hamiltonian, seconds, seed):
    """With all defaults, and with the logs. The warm-up is on the clock."""
    history = []

    class Stopwatch(Callback):
        def on_train_start(self, *_):
            self.started = time.perf_counter()

        def on_train_batch_end(self, _, __, outputs, *___):
            history.append((time.perf_counter() - self.started, float(outputs["local_energy"].std())))

    with tempfile.TemporaryDirectory() as out:
        options = {"seed": seed, "final_samples": 100_000, "out": out, "callbacks": [Stopwatch()], "progress": False}
        return tr.train(hamiltonian, max_seconds=seconds, **options), history


def draw(curves):
    with matplotlib.rc_context(SETTINGS):
        figure, axes = panels(len(curves))
        for panel, (name, (ours, theirs)) in zip(axes, curves.items(), strict=True):
            panel.loglog(*zip(*theirs, strict=True), color=COLOURS[1], label="NetKet, the paper's RBM")
            panel.loglog(*zip(*ours, strict=True), color=COLOURS[0], linewidth=0.7, label="torchrotor, defaults")
            panel.axvline(OUR_SECONDS, **GUIDE)
            panel.set_title(name, loc="left", fontsize=10)
            panel.set(xlabel="seconds of training on 2 cores", ylabel="spread of the local energy")
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
        figure.savefig(ROOT / "docs/figures/race.png", dpi=150)


if __name__ == "__main__":
    Report().run([step, race])
