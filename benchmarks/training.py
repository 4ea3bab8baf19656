"""The training benchmarks. Run nothing else meanwhile.

python benchmarks/training.py [accuracy] [memory] [protocol]
"""

import statistics
import tempfile
import time

from report import Report, run_program

CHAIN7 = ("train.py", "configs/chain7.yaml")
PAPER_STEP_MS = 530  # the paper's C++ code for chain 7, on one core of a comparable machine
ROUNDS = 5


def accuracy(report):
    """configs/chain7.yaml, as a user runs it, on three seeds."""
    for seed in range(3):
        result = run_program(*CHAIN7, "--trainer.seed", seed)
        bar = result["energy_error"] / result["reference_energy"]
        report.show(f"seed {seed}: relative error (± {bar:.1e})", result["relative_error"], at_most=1e-4)
        report.show(f"seed {seed}: spread of the local energy", result["energy_std"], at_most=0.11)
        report.show(f"seed {seed}: {result['steps']} steps and the final estimate", result["seconds"], "s", at_most=20)


def memory(report):
    """The peak memory of a short and of a long run of chain 7."""
    limits = ("--trainer.max_seconds", "null", "--trainer.max_steps")
    short, long = (run_program(*CHAIN7, *limits, steps)["peak_bytes"] for steps in (500, 4000))
    report.show("after 4000 steps", long / 1e9, "GB", at_most=1)
    report.show("growth since step 500", (long - short) / 1e6, "MB", at_most=10)


def protocol(report):
    """Chain 7 with the paper's 42,000 proposals a step: 250 chains, 4 sweeps of burn-in, 4 draws 5 sweeps apart."""
    from torchrotor import MetropolisSampler

    sampler = MetropolisSampler(num_samples=1000, num_chains=250, burn_in=4, thinning=5, step_size=3.5)
    step = statistics.median(our_step_ms(*chain(7, 35), sampler, steps=300) for _ in range(ROUNDS))
    report.show("a whole step", step, "ms", at_most=9)
    report.show("the paper's 530 ms over ours", PAPER_STEP_MS / step, "×")


def chain(sites, hidden):
    from torchrotor import RotorHamiltonian, RotorRBM, lattice

    return RotorHamiltonian(lattice.chain(sites), h=5, beta=1), RotorRBM(sites, hidden, seed=0)


def our_step_ms(hamiltonian, ansatz, sampler, steps, **options):
    """The mean time of a step in `train`, with Lightning's loop, TensorBoard and the metrics file."""
    from lightning.pytorch import Callback

    from torchrotor import train

    ends = []

    class Stopwatch(Callback):
        def on_train_batch_end(self, *_):
            ends.append(time.perf_counter())

    with tempfile.TemporaryDirectory() as out:
        options |= {"max_steps": steps + 10, "out": out, "callbacks": [Stopwatch()], "progress": False}
        train(hamiltonian, ansatz, sampler=sampler, **options)
    return (ends[-1] - ends[9]) / steps * 1e3


if __name__ == "__main__":
    Report().run([accuracy, memory, protocol])
