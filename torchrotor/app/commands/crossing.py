"""Where the curves of two sizes cross."""

import numpy as np
from numpy.typing import ArrayLike


def crossing(x: ArrayLike, difference: ArrayLike, error: ArrayLike) -> tuple[float, float] | None:
    """The zero of a noisy difference of two curves and its error, or None if it does not clearly change sign.

    Of several changes of sign, the one that most of the points agree with is taken. A straight line goes through
    the two points on either side. If they scatter about it by more than their errors, the error grows to match.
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
    design = np.vander((x[near] - centre) / unit, 2) / error[near, None]
    covariance = np.linalg.pinv(design.T @ design)
    slope, offset = line = covariance @ design.T @ pull[near]
    misfit = np.square(design @ line - pull[near]).sum() / max(len(design) - 2, 1)
    if not x[0] <= centre - unit * offset / slope <= x[-1]:  # the scan does not bracket it
        return None
    sensitivity = np.array([offset / slope**2, -1 / slope])
    return float(centre - unit * offset / slope), float(
        unit * np.sqrt(max(misfit, 1) * sensitivity @ covariance @ sensitivity)
    )
