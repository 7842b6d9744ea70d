from mpi4py import MPI

import pytest

from egr_fem import InputError, NumericalError
from egr_fem.runtime.collective import from_root, together

pytestmark = pytest.mark.parallel
WORLD = MPI.COMM_WORLD


@pytest.mark.parametrize(("raised", "seen"), [(InputError, InputError), (KeyError, NumericalError)])
def test_one_ranks_error_reaches_all(raised, seen):
    with pytest.raises(seen, match="the last"), together(WORLD):
        if WORLD.rank == WORLD.size - 1:
            raise raised("the last rank's")


def test_the_roots_result_reaches_all():
    assert from_root(WORLD, lambda: WORLD.rank + 7) == 7
