"""The tables in Markdown. A cell has our value, and the paper's in brackets."""

import statistics
from collections.abc import Iterable, Sequence

from paper import published
from paper.experiments import BestJastrow, Result
from paper.protocol import GRAPHS, Protocol
from paper.running import Results
from torchrotor.sampling.statistics import interval

_FAILED = "failed"


def tables(protocol: Protocol, results: Results) -> dict[str, str]:
    """By the names that they have on the docs page."""
    rows = {
        "four-rotors": (
            ("Graph", "Energy", "Within 1e-12 from ω_max", "Outer iterations", "CG iterations", "RBM", "Spread"),
            [_four_rotors(protocol, results, graph) for graph in GRAPHS],
        ),
        "table-1-exact": (
            ("n", *(f"{what} at ω_max = {top}" for top in published.CUT_OFFS for what in ("Energy", "Seconds"))),
            [_chain_solves(protocol, results, length) for length in protocol.lengths],
        ),
        "table-1-variational": (
            ("n", "RBM", "Spread", "Seconds", "Jastrow"),
            [_chain_states(protocol, results, length) for length in protocol.lengths],
        ),
        "table-2": (
            ("Hidden units", "", *(f"Step {step}" for step in published.STEPS), "Energy"),
            [row for width in protocol.widths for row in _width(width, results[protocol.width_training(width)])],
        ),
    }
    return {name: _markdown(*table) for name, table in rows.items()}


def _four_rotors(protocol: Protocol, results: Results, graph: str) -> list[str]:
    energies = {
        item.max_freq: results[item]["energy"] for item in protocol.spectrum(graph) if "energy" in results[item]
    }
    counted = [results[item] for item in protocol.counts(graph) if "energy" in results[item]][-1]
    best, trained = [*energies.values()][-1], results[protocol.convergence(graph)]
    settled = next(cut_off for cut_off, energy in energies.items() if energy - best < 1e-12)
    counts = str(counted["outer_iterations"]), f"{statistics.mean(counted['cg_iterations']):.1f}"
    state = [_FAILED] * 2 if "failure" in trained else [_energy(trained), f"{trained['spread']:.2g}"]
    return [GRAPHS[graph], f"{best:.12f}", str(settled), *counts, *state]


def _chain_solves(protocol: Protocol, results: Results, length: int) -> list[str]:
    theirs, cells = published.TABLE_1[length], [str(length)]
    for item, seconds in zip(protocol.chain_solves(length), theirs.solve_seconds, strict=True):
        if "failure" in (ours := results[item]):
            cells += [_FAILED] * 2
        else:
            cells += [f"{ours['energy']:.9f} ({theirs.energy})", f"{ours['seconds']:.2f} ({seconds})"]
    return cells


def _chain_states(protocol: Protocol, results: Results, length: int) -> list[str]:
    theirs, ours = published.TABLE_1[length], results[protocol.chain_training(length)]
    jastrow = f"{results[BestJastrow(length)]['energy']:.5f} ({theirs.jastrow})"
    if "failure" in ours:
        return [str(length), *[_FAILED] * 3, jastrow]
    spread, seconds = f"{ours['spread']:.2g} ({theirs.spread})", f"{ours['seconds']:.0f} ({theirs.rbm_seconds})"
    return [str(length), f"{_energy(ours)} ({theirs.rbm})", spread, seconds, jastrow]


def _width(width: int, ours: Result) -> list[list[str]]:
    if "failure" in ours:
        return [[str(width), *[_FAILED] * (len(published.STEPS) + 2)]]
    theirs = published.TABLE_2[width]

    def cells(key: str, form: str, beside: Sequence[float] | None = None) -> Iterable[str]:
        for index, step in enumerate(published.STEPS):
            value = format(ours[key][step], form) if step < len(ours[key]) else "none"
            yield value if beside is None else f"{value} ({beside[index]:{form}})"

    return [
        [str(width), "Spread", *cells("spreads", ".2f", theirs.spreads), f"{_energy(ours)} ({theirs.energy})"],
        ["", "Gradient's norm", *cells("gradients", ".1e"), ""],
        ["", "Its last component", *cells("last_components", ".1e", theirs.gradients), ""],
    ]


def _energy(result: Result) -> str:
    return interval(result["energy"], result["error"])


def _markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(cells)} |" for cells in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])
