"""Loops over sorted keys. Each works on one piece of a rank's states, and `in_pieces` spreads those over threads."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from torchrotor.backends.cpu.simd.compiling import kernel, kernel_part
from torchrotor.parallel.threads import kernel_threads

Integers = NDArray[np.int64]
Reals = NDArray[np.float64]
Result = TypeVar("Result")

PIECE = 4096  # states; the hash table of their neighbours then stays in the second-level cache
_STRETCH = 256
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def in_pieces(count: int, work: Callable[[int, int], Result]) -> Iterator[Result]:
    """work(first, end) for consecutive pieces of range(count), in order. There is always at least one."""
    firsts = range(0, max(count, 1), PIECE)
    ends = [min(first + PIECE, count) for first in firsts]
    if len(firsts) == 1 or (threads := kernel_threads()) == 1:
        yield from map(work, firsts, ends)
        return
    with ThreadPoolExecutor(threads) as pool:
        yield from pool.map(work, firsts, ends)


@kernel_part
def _first_at_least(keys: Integers, value: int) -> int:
    low, high = 0, len(keys)
    while low < high:
        middle = (low + high) // 2
        if keys[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


@kernel_part
def _match(rows: Integers, shift: int, keys: Integers, found: Integers) -> None:
    """found[i] = where rows[i] + shift stands in `keys`, or -1. Both are sorted, so this is one merge."""
    for row in range(len(rows)):
        found[row] = -1
    i, one = np.uint64(0), np.uint64(1)
    j = np.uint64(_first_at_least(keys, rows[0] + shift) if len(rows) else 0)
    while i < np.uint64(len(rows)) and j < np.uint64(len(keys)):  # without a branch, which could not be predicted
        wanted, there = rows[i] + shift, keys[j]
        found[i] = np.int64(j) if wanted == there else -1
        i += one * np.uint64(wanted <= there)
        j += one * np.uint64(wanted >= there)


@kernel
def matrix_rows(
    rows: Integers, diagonal: Reals, keys: Integers, shifts: Integers, values: Reals
) -> tuple[Integers, Integers, Reals]:
    """The lengths, columns and entries of these rows. `shifts` is sorted, and its 0 stands for the diagonal."""
    found = np.empty((len(shifts), len(rows)), np.int64)
    for s in range(len(shifts)):
        _match(rows, shifts[s], keys, found[s])
    lengths = np.empty(len(rows), np.int64)
    columns, entries = np.empty(found.size + 1, np.int64), np.empty(found.size + 1, values.dtype)
    filled = np.uint64(0)
    for i in range(len(rows)):
        before = filled
        for s in range(len(shifts)):
            columns[filled] = found[s, i]
            entries[filled] = values[s] if shifts[s] else diagonal[i]
            filled += np.uint64(found[s, i] >= 0)
        lengths[i] = filled - before
    return lengths, columns[:filled], entries[:filled]


@kernel
def shifted_overlaps(rows: Integers, left: Reals, keys: Integers, right: Reals, shifts: Integers) -> Reals:
    """Σ_i left[i]* · right[at rows[i] + shift], for each shift."""
    overlaps, found = np.zeros(len(shifts), left.dtype), np.empty(len(rows), np.int64)
    for s in range(len(shifts)):
        _match(rows, shifts[s], keys, found)
        total = overlaps[s]
        for i in range(len(rows)):
            total += left[i].conjugate() * right[np.uint64(max(found[i], 0))] * (found[i] >= 0)
        overlaps[s] = total
    return overlaps


@kernel
def outside_residuals(
    low: int, high: int, keys: Integers, vectors: Reals, shifts: Integers, values: Reals
) -> tuple[Integers, Reals]:
    """The keys in [low, high) that are one shift away from the basis and not in it, and Hψ on them.

    `vectors` is (keys, levels), and `shifts` starts with 0. Sums run in the order of the shifts, so they do not
    depend on how the basis is cut into pieces or ranks.
    """
    firsts, ends, total = np.empty_like(shifts), np.empty_like(shifts), 0
    for s in range(len(shifts)):
        firsts[s], ends[s] = _first_at_least(keys, low - shifts[s]), _first_at_least(keys, high - shifts[s])
        total += ends[s] - firsts[s]
    bits = 2
    while 2**bits < total + total // 4 + 1:
        bits += 1
    slots, mask = np.zeros(2**bits, np.uint32), np.uint64(2**bits - 1)  # a slot holds a place in `found`, plus 1
    found, sums, count = (
        np.empty(total + 1, np.int64),
        np.empty((total + 1, vectors.shape[1]), vectors.dtype),
        np.uint32(0),
    )
    for s in range(len(shifts)):
        for source in range(np.uint64(firsts[s]), np.uint64(ends[s])):
            key = keys[source] + shifts[s]
            mixed = np.uint64(key) * _GOLDEN
            slot = ((mixed ^ (mixed >> np.uint64(32))) * _GOLDEN) >> np.uint64(64 - bits)
            while slots[slot] and found[slots[slot]] != key:
                slot = (slot + np.uint64(1)) & mask
            if not slots[slot]:
                count = np.uint32(count + 1)
                slots[slot], found[count] = count, key
                for level in range(vectors.shape[1]):
                    sums[count, level] = 0
            for level in range(vectors.shape[1]):
                sums[slots[slot], level] += values[s].conjugate() * vectors[source, level]
    inside = ends[0] - firsts[0]  # they went in first
    return found[1 + inside : 1 + count], sums[1 + inside : 1 + count]


@kernel
def kinetic_energies(keys: Integers, bits: int, origin: Reals, matrix: Reals, fields: int) -> tuple[Reals, Integers]:
    """½ (ω - q)·h(ω - q) of each key of a Codec, and how far its stored entries reach from the centre.

    `origin` is ω - q at the centre.
    """
    energies, reach = np.zeros(len(keys)), np.zeros(len(keys), np.int64)
    half, sites = 2**bits // 2, len(origin)
    charges = np.empty((sites + 1, _STRETCH))  # the last row is minus the sum of the stored distances
    for first in range(0, len(keys), _STRETCH):
        own, sums, farthest = keys[first : first + _STRETCH], energies[first:], reach[first:]
        for i in range(len(own)):
            charges[sites, i] = 0
        for site in range(fields):
            for i in range(len(own)):
                distance = ((own[i] >> (bits * site)) & (2 * half - 1)) - half
                charges[site, i], farthest[i] = origin[site] + distance, max(farthest[i], abs(distance))
                charges[sites, i] -= distance
        for i in range(len(own) if fields < sites else 0):
            charges[fields, i] = origin[fields] + charges[sites, i]
        for site in range(sites):
            for other in range(site, sites):
                weight = matrix[site, other] * (0.5 if other == site else 1.0)
                for i in range(len(own) if weight else 0):
                    sums[i] += weight * (charges[site, i] * charges[other, i])
    return energies, reach


@kernel
def weigh(
    keys: Integers,
    residuals: Reals,
    diagonal: Reals,
    usable: NDArray[np.bool_],
    energies: Reals,
    importance: Reals,
    floor: float,
) -> tuple[Reals, Integers, Reals, Reals]:
    """The gains of each level and the blocked weight, then the keys, weights and amplitudes above the floor."""
    levels, count = len(energies), 0
    totals, kept, weights, amplitudes = (
        np.zeros(levels + 1),
        np.empty_like(keys),
        np.empty_like(diagonal),
        np.empty_like(residuals),
    )
    for i in range(len(keys)):
        weight = 0.0
        for level in range(levels):
            residual = residuals[i, level]
            # A state at the level's own energy mixes in with an amplitude near 1, and not an infinite one.
            amplitudes[count, level] = -residual / max(diagonal[i] - energies[level], abs(residual), 1e-300)
            gain = -(residual.conjugate() * amplitudes[count, level]).real
            totals[level] += gain
            weight += importance[level] * gain
        totals[levels] += weight * (not usable[i])
        kept[count], weights[count] = keys[i], weight
        count += usable[i] & (weight > floor)
    return totals, kept[:count].copy(), weights[:count].copy(), amplitudes[:count].copy()
