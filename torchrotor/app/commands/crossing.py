"""Where the curves of a sweep's sizes cross, and the limit of those crossings for a large lattice."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

Rows = Sequence[Mapping[str, Any]]

# Each with the power of the size that makes it the same for all sizes at a critical point. The most reliable is last.
_SCALE_FREE = (("binder_cumulant", 0), ("correlation_length", -1), ("gap", 1))
_CLEAR_MISFIT = 4  # χ² for each degree of freedom
_DRIFT = 2.2  # 1/ν + ω, which is 2.3 for plane rotors and 2.2 for spheres in two dimensions


def crossings_of(rows: Rows) -> Iterator[dict[str, Any]]:
    """Between neighbouring sizes."""
    if not all(isinstance(row["value"], int | float) for row in rows):
        return
    sizes = sorted({row["size"] for row in rows if row["size"] is not None})
    for name, power in _SCALE_FREE:
        for pair in pairwise(sizes if all(row.get(name) is not None for row in rows) else ()):
            small, large = (
                np.array([(row[name], row[f"{name}_error"]) for row in rows if row["size"] == size]).T * size**power
                for size in pair
            )
            values = [row["value"] for row in rows if row["size"] == pair[0]]
            if found := crossing(values, large[0] - small[0], np.hypot(large[1], small[1])):
                yield {"observable": name, "sizes": list(pair), "value": found[0], "value_error": found[1]}


def transition_of(rows: Rows) -> dict[str, Any] | None:
    """The limit of the crossings of the most reliable observable that has two, on a lattice that grows in a plane.

    Neighbouring crossings share a size, so their errors are added as if they were fully correlated. The distance from
    the last crossing counts as an error too, because the sizes are too small to test the law of the drift.
    """
    sites, found = {row["size"]: row["num_sites"] for row in rows}, list(crossings_of(rows))
    for name, _ in reversed(_SCALE_FREE):
        if len(own := [each for each in found if each["observable"] == name]) < 2:
            continue
        sizes = sorted({size for each in own for size in each["sizes"]})
        if round(np.log(sites[sizes[-1]] / sites[sizes[0]]) / np.log(sizes[-1] / sizes[0])) != 2:
            return None  # the crossings of a chain drift as a logarithm
        drift = [np.prod(each["sizes"], dtype=float) ** (-_DRIFT / 2) for each in own]
        values, errors = np.array([(each["value"], each["value_error"]) for each in own]).T
        weights = np.linalg.pinv(np.vander(drift, 2) / errors[:, None])[1] / errors
        value = float(weights @ values)
        error = float(np.hypot(abs(weights) @ errors, value - values[-1]))
        return {"observable": name, "sizes": sizes, "value": value, "value_error": error}
    return None


def crossing(x: ArrayLike, difference: ArrayLike, error: ArrayLike) -> tuple[float, float] | None:
    """The zero of a noisy difference of two curves and its error, or None if it does not clearly change sign.

    Of several changes of sign, the one that most of the points agree with is taken. A straight line goes through
    the two points on either side, or a parabola if they clearly bend. If they scatter about it by more than their
    errors, the error grows to match.
    """
    x, difference, error = np.array([x, difference, error], dtype=float)[:, np.argsort(np.asarray(x))]
    if len(x) < 2 or not (error > 0).all() or not np.isfinite(difference).all():
        return None
    pull = difference / error
    changes = np.flatnonzero(pull[:-1] * pull[1:] <= 0) + 1
    if not len(changes) or min(pull.max(), -pull.min()) < 1:
        return None
    split = max(changes, key=lambda place: abs(np.tanh(pull[:place]).sum() - np.tanh(pull[place:]).sum()))
    near, centre, unit = slice(max(split - 2, 0), split + 2), x[split], np.ptp(x)
    for terms in (2, 3):
        design = np.vander((x[near] - centre) / unit, terms) / error[near, None]
        covariance = np.linalg.pinv(design.T @ design)
        curve = covariance @ design.T @ pull[near]
        misfit = np.square(design @ curve - pull[near]).sum() / max(len(design) - terms, 1)
        if misfit < _CLEAR_MISFIT or len(design) < 4:
            break
    zero = min(np.roots(curve), key=lambda root: abs(root - (x[split - 1] - centre) / unit / 2), default=np.inf)
    if np.imag(zero) or not x[0] <= centre + unit * np.real(zero) <= x[-1]:  # the scan does not bracket it
        return None
    sensitivity = np.vander([zero], terms)[0] / np.polyval(np.polyder(curve), zero)
    return float(centre + unit * zero), float(unit * np.sqrt(max(misfit, 1) * sensitivity @ covariance @ sensitivity))
