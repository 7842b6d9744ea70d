"""The order of the rows in the result files, against NumPy's sort."""

import numpy as np
import pytest

from egr_fem.io.results.sorting import lexical_order


@pytest.mark.parametrize(("count", "values"), [(0, 1), (1, 1), (500, 4), (500, 300), (500, 10**9)])
def test_the_order_is_numpys_however_many_keys_are_tied(count, values):
    keys = np.random.default_rng(0).integers(values, size=(3, count)).astype(float)
    order = lexical_order(keys)
    assert sorted(order) == list(range(count))
    np.testing.assert_array_equal(keys[:, order], keys[:, np.lexsort(keys)])
