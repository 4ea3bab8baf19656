"""The points of a sweep."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchrotor.app import schema
from torchrotor.app.config import changed
from torchrotor.app.problem import blame, build_hamiltonian
from torchrotor.support.errors import InputError


class Point(NamedTuple):
    size: int | None
    value: Any
    name: str
    """Its folder, within the sweep's."""
    config: schema.Config
    parent: str | None
    """The point from which it starts."""


def points_of(config: schema.Config, sweep: schema.Sweep) -> Iterator[Point]:
    """Every point is checked here, before the first is run."""
    if sweep.sizes and config.hamiltonian.lattice is None:
        raise InputError("sweep.sizes needs hamiltonian.lattice, whose size it sets.")
    values = sweep.values
    if isinstance(values, schema.Span):
        space = np.geomspace if values.log else np.linspace
        values = [float(f"{value:.12g}") for value in space(values.start, values.stop, values.num)]
    first = None
    sizes: Sequence[int | None] = sweep.sizes or [None]
    for size in sizes:
        parent = first
        for index, value in enumerate(values):
            changes = {sweep.key: value} | ({} if size is None else {"hamiltonian.lattice.size": size})
            with blame(f"sweep.values[{index}]"):
                own = changed(config.model_copy(update={"sweep": None}), changes, "sweep.key")
                build_hamiltonian(own.hamiltonian)
            name = f"{index:03d}" if size is None else f"size{size}-{index:03d}"
            yield Point(size, value, name, own, parent)
            parent, first = name, first if index else name
