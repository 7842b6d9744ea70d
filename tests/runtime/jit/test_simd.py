import numba
import numpy as np
import pytest

from egr_fem.runtime.jit.simd import LANES, aligned, load, root, store, total, zeros


@numba.njit
def mixed(table, out):
    a = load(table, 0, 3)
    b = load(table, 1, LANES)
    store(out, 1, 1, (2 - a) * b / root(a + 0.5) + zeros())
    return total(a * b)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_lanes_do_what_numpy_does(dtype):
    table = np.random.default_rng(0).random((2, 2 * LANES)).astype(dtype)
    out = np.zeros((2, 12), dtype)
    a = table[0, 3 : 3 + LANES]
    b = table[1, LANES:]
    expected = np.zeros((2, 12))
    expected[1, 1 : 1 + LANES] = (2 - a) * b / np.sqrt(a + 0.5)
    assert mixed(table, out) == pytest.approx(a @ b)
    assert np.allclose(out, expected)


def test_aligned_tables_start_on_a_cache_line():
    assert all(aligned((rows, LANES)).ctypes.data % 64 == 0 for rows in range(1, 20))
