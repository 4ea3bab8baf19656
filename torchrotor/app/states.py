"""The `ansatz` and `sampler` sections of a config as objects, and a run folder as a state. It needs no Lightning."""

from pathlib import Path

from torchrotor import run_files
from torchrotor.ansatz import Ansatz, Jastrow, Product, RotorRBM
from torchrotor.app import schema
from torchrotor.app.config import load_config
from torchrotor.app.problem import build_hamiltonian, complete_graph
from torchrotor.drivers import checkpoint
from torchrotor.drivers.state import VariationalState
from torchrotor.problem import Graph
from torchrotor.sampling import MetropolisSampler, SingleRotorRule


def load_state(folder: str | Path) -> VariationalState:
    """The state that `torchrotor train` left in a run folder, with its chains, on the CPU."""
    saved = checkpoint.read_checkpoint(Path(folder, run_files.CHECKPOINT))
    config = load_config(Path(folder, run_files.CONFIG))
    hamiltonian = build_hamiltonian(config.hamiltonian)
    ansatz = build_ansatz(config.ansatz, hamiltonian.graph, config.trainer.seed, config.trainer.fused)
    state = VariationalState(hamiltonian, ansatz, build_sampler(config.sampler))
    checkpoint.load_weights(state, saved, prefix="state.")
    return state


def build_sampler(section: schema.Sampler) -> MetropolisSampler:
    rule = SingleRotorRule(section.target_acceptance)
    return MetropolisSampler(**section.model_dump(exclude={"target_acceptance"}), rule=rule)


def build_ansatz(section: schema.Ansatz, graph: Graph, seed: int, fused: bool) -> Ansatz:
    match section:
        case schema.RBM():
            return RotorRBM(graph.num_sites, **section.model_dump(exclude={"kind"}), seed=seed, fused=fused)
        case schema.Jastrow():
            pairs = graph if section.pairs == "edges" else complete_graph(graph.num_sites)
            return Jastrow(pairs, section.init_weight, fused=fused)
        case schema.Product():  # equal factors that also start equal would stay equal
            seeds = [(1009 * seed + index + 1) % 2**62 for index in range(len(section.factors))]
            return Product(
                *(build_ansatz(part, graph, own, fused) for part, own in zip(section.factors, seeds, strict=True))
            )
