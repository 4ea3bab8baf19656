"""The paper's five plots, as two figures."""

from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from paper.protocol import GRAPHS, Protocol
from paper.running import Results
from torchrotor.app.plots.style import MARKERS, SETTINGS, panels

_WINDOW = 250  # steps in the rolling mean
_CUT_OFF = r"cut-off $\omega_\mathrm{max}$"


def draw(protocol: Protocol, results: Results, folder: Path) -> list[Path]:
    done = {item: result for item, result in results.items() if "failure" not in result}
    with matplotlib.rc_context(SETTINGS):
        figures = {
            folder / "paper_eigensolver.png": _eigensolver(protocol, done),
            folder / "paper_convergence.png": _convergence(protocol, done),
        }
        for path, figure in figures.items():
            figure.savefig(path)
    return list(figures)


def _eigensolver(protocol: Protocol, results: Results) -> Figure:
    figure, (decay, error, outer, inner) = panels(4)
    for (graph, name), marker in zip(GRAPHS.items(), MARKERS, strict=False):
        *coarse, finest = (item for item in protocol.spectrum(graph) if item in results)
        decay.semilogy(np.maximum(results[finest]["amplitudes"], 1e-20), marker=marker, label=name)
        best = results[finest]["energy"]
        errors = [max(abs(results[item]["energy"] - best), np.spacing(best)) for item in coarse]
        error.semilogy([item.max_freq for item in coarse], errors, marker=marker)

        counted = {item.max_freq: results[item] for item in protocol.counts(graph) if item in results}
        outer.plot(list(counted), [found["outer_iterations"] for found in counted.values()], marker=marker)
        low, mean, high = ([take(found["cg_iterations"]) for found in counted.values()] for take in (min, np.mean, max))
        inner.plot(list(counted), mean, marker=marker)
        inner.fill_between(list(counted), low, high, alpha=0.2, linewidth=0)
    decay.set(xlabel=r"$\|\omega\|_\infty$", ylabel=r"largest $|\hat\psi(\omega)|$")
    decay.legend()
    error.set(xlabel=_CUT_OFF, ylabel="error of the energy")
    outer.set(xlabel=_CUT_OFF, ylabel="inverse iterations", ylim=(0, None))
    inner.set(xlabel=_CUT_OFF, ylabel="CG iterations in each", ylim=(0, None))
    return figure


def _convergence(protocol: Protocol, results: Results) -> Figure:
    figure, axes = panels(len(GRAPHS))
    for panel, (graph, name) in zip(axes, GRAPHS.items(), strict=True):
        if protocol.convergence(graph) not in results:
            continue
        exact = [results[item]["energy"] for item in protocol.spectrum(graph) if item in results][-1]
        errors = np.array(results[protocol.convergence(graph)]["energies"]) / exact - 1
        window = min(_WINDOW, len(errors))
        rolling = np.convolve(errors, np.full(window, 1 / window), "valid")
        panel.semilogy(abs(errors), ".", markersize=1, alpha=0.2, label="each step")
        panel.semilogy(range(window - 1, len(errors)), abs(rolling), label=f"mean of {window}")
        panel.set(xlabel="step", ylabel="relative error of the energy", ylim=(1e-6, 2))
        panel.legend(title=name, loc="upper right", markerscale=6)
    return figure
