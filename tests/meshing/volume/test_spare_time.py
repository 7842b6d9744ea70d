import os
import time

from mpi4py import MPI

import pytest

from egr_fem import NumericalError
from egr_fem.meshing.volume.spare_time import in_spare_time

WORLD = MPI.COMM_WORLD

pytestmark = pytest.mark.parallel


@pytest.fixture
def one_core():
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    yield
    os.sched_setaffinity(0, cores)


@pytest.mark.usefixtures("one_core")
def test_without_a_spare_core_no_rank_works_before_the_short_jobs_end():
    starts = []
    ended = 0.0
    with in_spare_time(WORLD, lambda: starts.append(time.monotonic())) as beside:
        beside(lambda: True)  # Rank 0's job would never end by itself.
        if WORLD.rank:
            time.sleep(0.05)
            ended = time.monotonic()
    last_end = WORLD.allreduce(ended, MPI.MAX)
    assert starts[0] >= (ended if WORLD.rank else last_end)


@pytest.mark.usefixtures("one_core")
def test_a_job_that_fails_leaves_no_rank_waiting():
    def jobs():
        with in_spare_time(WORLD, lambda: None) as beside:
            beside(lambda: True)
            if WORLD.rank == WORLD.size - 1:
                raise NumericalError("the last rank's")

    with pytest.raises(NumericalError, match="the last rank's"):
        jobs()
