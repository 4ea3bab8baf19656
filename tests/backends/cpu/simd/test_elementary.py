import numba
import numpy as np
import pytest

from torchrotor.backends.cpu.simd.elementary import cos_sin, log, split_mix
from torchrotor.backends.cpu.simd.lanes import LANES, load, rsqrt, store


@numba.njit
def evaluate(positive, angle, out):
    for start in range(0, len(angle), LANES):
        store(out, (0, start), log(load(positive, (start,))))
        store(out, (1, start), rsqrt(load(positive, (start,))))
        cos, sin = cos_sin(load(angle, (start,)))
        store(out, (2, start), cos)
        store(out, (3, start), sin)


@numba.njit
def sequence(seed, count):
    return [split_mix(np.uint64(seed), np.uint64(index)) for index in range(count)]


@pytest.mark.parametrize(("dtype", "rounding", "series"), [(np.float32, 4e-7, 1e-6), (np.float64, 1e-14, 1e-10)])
def test_functions_match_numpy(dtype, rounding, series):
    positive = np.geomspace(1e-30, 1e30, 40 * LANES).astype(dtype)
    angle = np.linspace(-np.pi, np.pi, 40 * LANES).astype(dtype)
    out = np.empty((4, len(angle)), dtype)
    evaluate(positive, angle, out)
    np.testing.assert_allclose(out[0], np.log(positive.astype(float)), rtol=rounding, atol=rounding)
    np.testing.assert_allclose(out[1], positive.astype(float) ** -0.5, rtol=rounding)
    np.testing.assert_allclose(out[2:], [np.cos(angle.astype(float)), np.sin(angle.astype(float))], atol=series)


def test_split_mix_gives_the_published_sequence():
    assert sequence(1234567, 3) == [6457827717110365317, 3203168211198807973, 9817491932198370423]
