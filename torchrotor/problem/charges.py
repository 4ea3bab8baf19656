"""The integer charges n_i of planar rotors: which cost the least, and which sums of them the potential conserves."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

Reals = NDArray[np.float64]
Integers = NDArray[np.int64]


def cheapest_charges(kinetic: Reals, offset: Reals, total: int | None = None) -> Integers:
    """Charges n, with this total if one is given, whose ½ (n - q)·K(n - q) no single move lowers."""
    softness = np.linalg.solve(kinetic, np.ones(len(offset)))
    best = offset if total is None else offset + (total - offset.sum()) * softness / softness.sum()
    charges, own = np.round(best - 1e-9 * np.sign(best)).astype(np.int64), kinetic.diagonal() / 2
    while True:
        pull = kinetic @ (charges - offset)
        costs = {1: own + pull, -1: own - pull}  # of adding and of removing a quantum
        if total is not None and (sign := int(np.sign(total - charges.sum()))):
            charges[costs[sign].argmin()] += sign
            continue
        transfers = costs[1][:, None] + costs[-1] - kinetic
        up, down = np.unravel_index(transfers.argmin(), transfers.shape)
        options = [(transfers[up, down], {up: 1, down: -1})]
        options += [(cost.min(), {cost.argmin(): sign}) for sign, cost in costs.items() if total is None]
        gain, change = min(options, key=lambda option: option[0])
        if gain > -1e-9 * own.max():
            return charges
        charges[list(change)] += list(change.values())


def count_conserved(moves: csr_array) -> tuple[int, bool]:
    """How many independent sums of the charges these moves conserve, and whether one is conserved modulo a number.

    Euclid's algorithm brings the moves into echelon form. Every charge can change alone if all pivots are ±1.
    """
    pivots: dict[int, dict[int, int]] = {}
    for start, end in zip(moves.indptr[:-1], moves.indptr[1:], strict=True):
        row = dict(zip(moves.indices[start:end].tolist(), moves.data[start:end].tolist(), strict=True))
        while row:
            site = max(row)
            if site not in pivots:
                pivots[site] = row
                break
            pivot = pivots[site]
            times = row[site] // pivot[site]
            row = {key: rest for key in {*row, *pivot} if (rest := row.get(key, 0) - times * pivot.get(key, 0))}
            if site in row:
                pivots[site], row = row, pivot
    return moves.shape[1] - len(pivots), any(abs(row[site]) > 1 for site, row in pivots.items())
