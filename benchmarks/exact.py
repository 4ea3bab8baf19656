"""The exact solver's benchmarks. Run nothing else meanwhile.

python benchmarks/exact.py [references] [large] [eigsh] [paper] [ranks] [refusal]
"""

import json
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from report import PEAK_UNIT, ROOT, Report, run_program

PAPER_CHAIN5_SECONDS = 18.5  # the paper's C++ code with max_freq = 5, on one core of a comparable machine
CHAIN7, CHAIN10, SQUARE = 9.666733411408, 14.48918146, 18.107502147

# Graph, h, β, the energy, and its stated error. They come from sparse diagonalisation in SciPy, converged in its
# cut-off, and those at h = 1, β = 0.5 from Metz, Pescia and Carleo, arXiv 2409.06415.
REFERENCES = [
    (("chain", 2), 5, 1, 1.624508994646, 1e-11),
    (("chain", 3), 5, 1, 3.235395679877, 1e-11),
    (("chain", 4), 5, 1, 4.843832750301, 1e-11),
    (("chain", 5), 5, 1, 6.451625600513, 1e-11),
    (("chain", 6), 5, 1, 8.059215209794, 1e-11),
    (("chain", 7), 5, 1, CHAIN7, 1e-11),
    (("chain", 8), 5, 1, 11.274224679400, 1e-10),
    (("chain", 10), 5, 1, CHAIN10, 1e-8),
    (("ring", 6), 5, 1, 9.577701269776, 1e-11),
    (("square", 2, 2), 5, 1, 6.266447694592, 1e-11),
    (("complete", 4), 5, 1, 8.338844704773, 1e-11),
    (("square", 3, 3), 5, 1, SQUARE, 1e-9),
    (("complete", 3), 1, -1, -7.619749081314, 1e-11),
    (("chain", 4), 0.2, 2, 1.766623071908, 1e-11),
    (("star", 4), [1, 2, 3, 4], [1, -0.5, 0.25], 0.323448135515, 1e-11),
    (("chain", 4), 1, 0.5, 1.806638532, 1e-9),
    (("chain", 8), 1, 0.5, 4.141059578, 1e-9),
]


def references(report):
    """Every reference energy with up to 10 rotors, to its stated error or 1e-9."""
    from torchrotor import solve

    for graph, h, beta, energy, error in REFERENCES:
        allowed = max(error, 1e-9)
        found = solve(hamiltonian(*graph, h=h, beta=beta), tol=allowed / 2, progress=False)
        name = f"{' '.join(map(str, graph))}, h = {h}, β = {beta} ({found.seconds:.1f} s)"
        report.show(name, abs(found.energy - energy), at_most=allowed)


def large(report):
    """`solve_pde.py`, as a user runs it."""
    from torchrotor import solve

    chain12 = solve(hamiltonian("chain", 12), method="dmrg", tol=1e-6, progress=False).energy
    for kind, size, tol, energy, seconds, gigabytes in (
        ("chain", 7, 1e-9, CHAIN7, 0.5, None),
        ("chain", 10, 1e-7, CHAIN10, 10, 3),
        ("square", 3, 1e-7, SQUARE, 10, 3),
        ("chain", 12, 1e-5, chain12, 300, None),
    ):
        result = run_program(*solve_words(kind, size), "--solver.tol", tol)
        name = f"{kind} {size}, {result['basis_size']:,} states"
        report.show(f"{name}: error", abs(result["energy"] - energy), at_most=tol)
        report.show(f"{name}: time", result["seconds"], "s", at_most=seconds)
        report.show(f"{name}: peak memory", result["peak_bytes"] / 1e9, "GB", at_most=gigabytes)


def eigsh(report):
    """Chain 6 by default, beside SciPy's eigsh on the max_freq = 5 hypercube, whose matrix is given to it."""
    import scipy.sparse.linalg

    from torchrotor import solve

    sys.path.insert(0, str(ROOT))
    from tests.support import kronecker_matrix

    chain = hamiltonian("chain", 6)
    runs = [solve(chain, progress=False) for _ in range(5)]
    matrix, _ = kronecker_matrix(chain, 5)
    started = time.perf_counter()
    (energy,) = scipy.sparse.linalg.eigsh(matrix, k=1, which="SA", return_eigenvectors=False)
    theirs, ours = time.perf_counter() - started, statistics.median(run.seconds for run in runs)
    report.show("difference in energy", abs(energy - runs[0].energy), at_most=1e-8)
    report.show("eigsh", theirs, "s")
    report.show("torchrotor", ours, "s")
    report.show("speed-up", theirs / ours, "×", at_least=200)


def paper(report):
    """The paper's method on chain 5 with max_freq = 5, and both of its tolerances at 1e-15."""
    from torchrotor import solve

    options = {"method": "inverse_power", "max_freq": 5, "progress": False}
    runs = [solve(hamiltonian("chain", 5), **options) for _ in range(3)]
    seconds = statistics.median(run.seconds for run in runs)
    report.show(f"{runs[0].details['outer_iterations']} outer iterations", seconds, "s")
    report.show("the paper's 18.5 s over ours", PAPER_CHAIN5_SECONDS / seconds, "×", at_least=3)
    report.show("with CG started from 0", solve(hamiltonian("chain", 5), **options, warm_start=False).seconds, "s")


def ranks(report):
    """3×3 to 1e-8 on one and on two ranks of one thread each, in turns."""
    rounds = [[run_ranks(1), run_ranks(2), run_ranks(2, "--apart")] for _ in range(3)]
    one, two, apart = (statistics.median(run["seconds"] for run in runs) for runs in zip(*rounds, strict=True))
    report.show("basis", rounds[0][0]["basis_size"], at_least=1e6)
    report.show("one rank", one, "s")
    report.show("two ranks", two, "s")
    report.show("speed-up", one / two, "×", at_least=1.5)
    report.show("what the machine gives two whole solves side by side", 2 * one / apart, "×")
    report.show("one rank: memory above the imports", rounds[0][0]["bytes"] / 1e9, "GB")
    share = statistics.median(pair["bytes"] / single["bytes"] for single, pair, _ in rounds)
    report.show("the larger of two ranks, as a share of that", share, at_most=0.6)


def refusal(report):
    """4×4 to 1e-8, which cannot fit."""
    started = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *map(str, solve_words("square", 4))], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 2, done.stderr
    print(f"  {done.stderr.splitlines()[-1]}")
    report.show("until the refusal, imports included", time.perf_counter() - started, "s")


def hamiltonian(kind, *size, h=5, beta=1):
    from torchrotor import Graph, RotorHamiltonian, lattice

    special = {
        "ring": lambda n: lattice.chain(n, periodic=True),
        "star": lambda n: Graph(n, [(0, k) for k in range(1, n)]),
    }
    return RotorHamiltonian((special.get(kind) or getattr(lattice, kind))(*size), h, beta)


def solve_words(kind, size):
    return "solve_pde.py", "configs/square3x3.yaml", "--hamiltonian.lattice", f"{{kind: {kind}, size: {size}}}"


def run_ranks(count, *flags):
    with tempfile.TemporaryDirectory() as folder:
        launcher = ("-m", "torch.distributed.run", "--nproc-per-node", str(count), "--master-addr", "127.0.0.1")
        out = Path(folder, "out.json")
        subprocess.run([sys.executable, *launcher, __file__, "--as-rank", out, *flags], check=True, capture_output=True)
        return json.loads(out.read_text())


def as_rank(out):
    import psutil
    import torch

    from torchrotor import solve
    from torchrotor.parallel.launch import join_ranks

    torch.set_num_threads(1)
    world = join_ranks()
    solve(hamiltonian("chain", 2), group=world.group, progress=False)  # loads the kernels
    before = psutil.Process().memory_info().rss
    group = None if "--apart" in sys.argv else world.group
    found = solve(hamiltonian("square", 3, 3), tol=1e-8, group=group, progress=False)
    used = world.gather(torch.tensor(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * PEAK_UNIT - before))
    if world.rank == 0:
        figures = {"seconds": found.seconds, "basis_size": found.basis_size, "bytes": int(used.max())}
        Path(out).write_text(json.dumps(figures))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--as-rank"]:
        as_rank(sys.argv[2])
    else:
        Report().run([ranks, large, refusal, references, eigsh, paper])
