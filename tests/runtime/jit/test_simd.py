import numba
import numpy as np
import pytest

from egr_fem.runtime.jit.simd import (
    LANES,
    aligned,
    gather,
    load,
    magnitude,
    root,
    scatter_add,
    store,
    total,
    zeros,
)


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


@numba.njit
def moved(values, table, weights, result):
    for first in range(0, len(table), LANES):
        terms = magnitude(gather(values, table, first, 0, 3, 1)) * load(weights, 0, first)
        scatter_add(result, table, first, 1, terms)


def test_gathering_and_scattering_stop_at_the_end_of_the_table():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(5, 3))
    table = rng.integers(5, size=(LANES + 3, 2)).astype(np.uint32)
    result = np.zeros(5)
    moved(values.ravel(), table, 1.0 * (np.arange(2 * LANES) < len(table))[None], result)
    np.testing.assert_allclose(result, np.bincount(table[:, 1], np.abs(values[table[:, 0], 1]), 5))


def test_aligned_tables_start_on_a_cache_line():
    assert all(aligned((rows, LANES)).ctypes.data % 64 == 0 for rows in range(1, 20))
