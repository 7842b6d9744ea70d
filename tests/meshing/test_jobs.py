from mpi4py import MPI

import numpy as np
import pytest

from egr_fem import NumericalError
from egr_fem.meshing.jobs import Jobs, deal

WORLD = MPI.COMM_WORLD

HUGE_RESULT = """
from mpi4py import MPI
import numpy as np
from egr_fem.meshing.jobs import Jobs

def work(job):
    result = np.zeros(2**31 + 8 if job else 1, np.uint8)
    result[-1] = 7
    return result

jobs = Jobs(MPI.COMM_WORLD, [1, 1])
assert [(len(result), result[-1]) for result in jobs.run(work)] == [(1, 7), (2**31 + 8, 7)]
if MPI.COMM_WORLD.rank == 0:
    print("arrived")
"""


@pytest.mark.parametrize("ranks", [1, 2, 7])
def test_loads_differ_by_less_than_a_middling_job(ranks):
    costs = np.random.default_rng(ranks).exponential(size=40)
    loads = np.bincount(deal(costs.tolist(), ranks), costs, ranks)
    assert np.ptp(loads) <= np.median(costs)


@pytest.mark.parallel
@pytest.mark.parametrize("costs", [[5], [1, 9, 3, 3, 0, 7]])
def test_each_job_runs_once_and_results_come_in_order(costs):
    jobs = Jobs(WORLD, costs)
    expected = [job**2 for job in range(len(costs))]
    assert WORLD.allreduce(len(jobs.mine)) == len(costs)
    assert jobs.run(lambda job: job**2) == expected


@pytest.mark.parallel
def test_each_job_gets_the_inputs_of_all_ranks_and_its_result_stays_with_it():
    jobs = Jobs(WORLD, [3, 1, 4, 1, 5])
    received = jobs.deliver((job, (job, WORLD.rank)) for job in range(4))
    assert jobs.each(lambda job: sorted(received[job])) == {
        job: [(job, rank) for rank in range(WORLD.size) if job < 4] for job in jobs.mine
    }


@pytest.mark.parallel
def test_one_jobs_error_reaches_every_rank():
    def work(job):
        if job == 1:
            raise NumericalError("the second job's")

    with pytest.raises(NumericalError, match="the second job's"):
        Jobs(WORLD, [1, 1, 1]).run(work)


def test_a_result_may_be_longer_than_2_gib(mpirun):
    run = mpirun(2, "python", "-c", HUGE_RESULT)
    assert run.stdout.split() == ["arrived"] and run.returncode == 0, run.stderr
