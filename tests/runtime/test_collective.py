import traceback

from mpi4py import MPI

import pytest

from egr_fem import InputError, NumericalError
from egr_fem.runtime.collective import from_root, together

pytestmark = pytest.mark.parallel
WORLD = MPI.COMM_WORLD


@pytest.mark.parametrize("kind", [InputError, NumericalError, MemoryError])
@pytest.mark.any_ranks
def test_one_ranks_error_reaches_all(kind):
    with pytest.raises(kind, match="the last"), together(WORLD):
        if WORLD.rank == WORLD.size - 1:
            raise kind("the last rank's")


def test_a_fault_in_a_program_keeps_its_kind_and_its_traceback():
    def faulty():
        return {}["absent"]

    with pytest.raises(RuntimeError if WORLD.rank else KeyError) as caught:
        from_root(WORLD, faulty)
    assert not isinstance(caught.value, NumericalError)
    assert "in faulty" in "".join(traceback.format_exception(caught.value))


def test_the_roots_result_reaches_all():
    assert from_root(WORLD, lambda: WORLD.rank + 7) == 7
