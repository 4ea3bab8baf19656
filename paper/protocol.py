"""Which experiments stand behind each figure and table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from paper import published
from paper.experiments import SAMPLES, BestJastrow, Experiment, Solve, Training

GRAPHS = {"square": "2×2", "complete": "complete"}  # of four rotors


@dataclass(frozen=True)
class Protocol:
    """The defaults are the paper's own."""

    whole_cube: bool = True
    """Whether energies and amplitudes too come from inverse iteration. The iteration counts always do."""
    one_chain: bool = True
    """Or 250, which persist, so that they need no burn-in and only two sweeps between samples."""
    cut_offs: Sequence[int] = range(1, 33)
    counted_cut_offs: Sequence[int] = range(1, 33)
    steps: int = 10_000
    table_1_steps: int = 10_000
    lengths: Sequence[int] = tuple(published.TABLE_1)
    widths: Sequence[int] = tuple(published.TABLE_2)

    def spectrum(self, graph: str) -> list[Solve]:
        return [Solve(graph, 4, cut_off, self.whole_cube) for cut_off in self.cut_offs]

    def counts(self, graph: str) -> list[Solve]:
        return [Solve(graph, 4, cut_off, whole_cube=True) for cut_off in self.counted_cut_offs]

    def convergence(self, graph: str) -> Training:
        return Training(graph, 4, 20, self.steps, *self._sampling(spacing=5))

    def chain_solves(self, length: int) -> list[Solve]:
        return [Solve("chain", length, cut_off, self.whole_cube) for cut_off in published.CUT_OFFS]

    def chain_training(self, length: int) -> Training:
        return Training("chain", length, 5 * length, self.table_1_steps, *self._sampling(spacing=5))

    def width_training(self, width: int) -> Training:
        return Training("chain", 10, width, self.steps, *self._sampling(spacing=10))

    def experiments(self) -> Iterator[Experiment]:
        for graph in GRAPHS:
            yield from self.spectrum(graph) + self.counts(graph)
            yield self.convergence(graph)
        for length in self.lengths:
            yield from self.chain_solves(length)
            yield self.chain_training(length)
            yield BestJastrow(length)
        yield from map(self.width_training, self.widths)

    def _sampling(self, spacing: int) -> tuple[int, int, int]:
        """The paper drops a fifth as many proposals as it samples from."""
        return (1, spacing, SAMPLES * spacing // 5) if self.one_chain else (250, 2, 0)


EXACT = Protocol()
QUICK = Protocol(whole_cube=False, one_chain=False, counted_cut_offs=(*range(1, 9), 10), table_1_steps=2000)
