"""The numbers in the paper's two tables."""

from typing import NamedTuple


class ChainRow(NamedTuple):
    energy: float
    """At both cut-offs."""
    solve_seconds: tuple[float, float]
    """At each. The chain of seven ran on 16 cores."""
    rbm: float
    spread: float
    rbm_seconds: float
    jastrow: float


class WidthRow(NamedTuple):
    spreads: tuple[float, ...]
    """At `STEPS`, as are the gradients."""
    gradients: tuple[float, ...]
    energy: float


CUT_OFFS = (5, 7)
TABLE_1 = {
    2: ChainRow(1.625, (0.04, 0.04), 1.625, 1.2e-3, 364, 1.627),
    3: ChainRow(3.235, (0.2, 0.2), 3.235, 2.1e-2, 721, 3.254),
    4: ChainRow(4.844, (1, 4), 4.844, 4.4e-2, 2029, 4.882),
    5: ChainRow(6.452, (20, 116), 6.454, 6.6e-2, 2667, 6.509),
    6: ChainRow(8.059, (392, 3768), 8.058, 8.9e-2, 3934, 8.136),
    7: ChainRow(9.667, (894, 9579), 9.669, 1.0e-1, 5573, 9.763),
}

STEPS = (100, 500, 5000, 9999)
TABLE_2 = {
    20: WidthRow((0.44, 0.19, 0.17, 0.17), (1.1e-2, 7.2e-4, 1.3e-3, 4.4e-3), 14.489),
    40: WidthRow((0.41, 0.18, 0.17, 0.15), (1.3e-2, 3.7e-3, 6.5e-3, 3.5e-3), 14.488),
    60: WidthRow((0.36, 0.20, 0.16, 0.16), (1.7e-2, 3.9e-3, 5.0e-3, 2.7e-3), 14.495),
    80: WidthRow((0.41, 0.19, 0.15, 0.15), (5.9e-3, 2.2e-2, 1.7e-3, 2.4e-3), 14.493),
    100: WidthRow((0.44, 0.19, 0.15, 0.15), (5.0e-4, 1.8e-4, 6.6e-4, 1.0e-5), 14.496),
}
