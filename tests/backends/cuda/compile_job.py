"""Compiles every kernel at the shipped sizes for the architectures in argv, and prints each build's needs as JSON."""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from tests.backends.cuda.watching import counts
from torchrotor import Jastrow, Product, RotorHamiltonian, RotorNet, RotorRBM, lattice
from torchrotor.backends.cuda import boltzmann, launching, network, tables, trajectory

TYPES = {torch.float64: "*fp64", torch.float32: "*fp32", torch.int32: "*i32", torch.int16: "*i16"}
TOOL = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"


def deep_on_meta(hamiltonian, **options):
    net = RotorNet(hamiltonian, **options)
    known = tables.make_tables(net, torch.device("meta"))
    tables._KNOWN[net.to("meta").shells] = known
    return net


def launches():
    """Of the default ansätze."""
    square, keep = (lambda side: lattice.square(side, side, periodic=True)), np.array([True])
    with counts() as seen:
        for graph, dim, hidden in [
            (lattice.chain(7), 1, 35),
            (square(8), 1, 320),
            (square(16), 1, 1280),
            (square(4), 2, 80),
            (square(32), 1, 0),
        ]:
            n = graph.num_sites
            x = torch.empty(1000, n, dim + 1, dtype=torch.float64, device="meta")
            ansatz = RotorRBM(n, hidden, manifold=f"S{dim}") if hidden else Jastrow(graph)
            ansatz = (Product(ansatz, Jastrow(graph)) if dim > 1 else ansatz).to("meta")
            boltzmann.sweeps(ansatz, x, x[0, :, 0], keep, 0), boltzmann.value_and_gradient(ansatz, x)
        for dim, channels in [(1, 8), (2, 8)]:
            hamiltonian = RotorHamiltonian(square(8), manifold=f"S{dim}")
            net, x = (
                deep_on_meta(hamiltonian, channels=channels),
                torch.empty(1000, 64, dim + 1, dtype=torch.float64, device="meta"),
            )
            trajectory.trajectories(net, x, x[0, :, 0], keep, 0, 3)
            network.derivatives(net, x, x[0, :, 0]), network.jacobian(net, x, torch.float32)
    return {
        (function.__name__, *constants.values()): (function, *rest, constants)
        for function, *rest, constants in seen.kernels
    }


def build(function, warps, arguments, constants, architecture):
    """With the alignment that Triton finds at a real launch."""
    kinds = [TYPES[a.dtype] if isinstance(a, torch.Tensor) else "i32" if a < 2**31 else "i64" for a in arguments]
    signature = dict(zip(function.arg_names, kinds + ["constexpr"] * len(constants), strict=True))
    aligned = {(index,): [["tt.divisibility", 16]] for index, kind in enumerate(kinds) if kind[0] == "*"}
    source = ASTSource(function, signature, constants, aligned)
    built = triton.compile(
        source, target=GPUTarget("cuda", architecture, 32), options={"num_warps": warps, **launching.OPTIONS}
    )
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "kernel.cubin")).write_bytes(built.asm["cubin"])
        usage = subprocess.run([TOOL, "-res-usage", path], capture_output=True, text=True, check=True).stdout
    registers, stack = (int(re.search(rf"{name}:(\d+)", usage)[1]) for name in ("REG", "STACK"))
    own = sum(map(int, re.findall(r"__local_depot\d+\[(\d+)\]", built.asm["ptx"])))  # sin and cos keep a table there
    return {
        "registers": registers,
        "spilled": max(0, stack - 8 * -(-own // 8)),
        "shared": built.metadata.shared,
        "tf32": "tf32" in built.asm["ptx"],
    }


if __name__ == "__main__":
    for name, launch in launches().items():
        for architecture in map(int, sys.argv[1:]):
            print(
                json.dumps({"kernel": name, "architecture": architecture, **build(*launch, architecture)}), flush=True
            )
