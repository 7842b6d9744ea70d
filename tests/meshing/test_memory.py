import re
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest

from egr_fem import InputError, Medium, Membrane
from egr_fem.meshing.build import flat_domain
from egr_fem.meshing.memory import Machine, machine_memory, machines_of, require_memory, solves_that_fit
from egr_fem.meshing.plan import plan_mesh, with_membrane
from egr_fem.meshing.surface.triangulate import exact_surfaces
from egr_fem.model.settings import MeshSettings

GROUPS = {
    "a job under version 2": (
        "0::/slurm/job_7/step_0/task_1\n",
        {
            "slurm/job_7/memory.max": "5000",
            "slurm/job_7/step_0/memory.max": "max",
            "slurm/job_8/memory.max": "9",
        },
    ),
    "a job under version 1": (
        "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n0::/\n",
        {
            "memory/memory.limit_in_bytes": "9223372036854771712",
            "memory/slurm/job_7/memory.limit_in_bytes": "8000",
            "memory/slurm/job_7/step_0/memory.limit_in_bytes": "5000",
            "memory/other/memory.limit_in_bytes": "9",
        },
    ),
    "a container that sees its own group as the root": ("0::/docker/1f\n", {"memory.max": "5000"}),
}


@pytest.mark.parametrize("name", GROUPS)
def test_the_tightest_limit_of_the_own_group_and_its_parents_counts(tmp_path, name):
    own, limits = GROUPS[name]
    files = {"proc/self/cgroup": own} | {
        f"sys/fs/cgroup/{path}": f"{text}\n" for path, text in limits.items()
    }
    for path, text in files.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    assert machine_memory(tmp_path) == 5000


def test_without_groups_the_whole_machine_counts(tmp_path):
    with open("/proc/meminfo") as file:
        assert machine_memory(tmp_path) == 1024 * int(file.readline().split()[1])


def test_a_machine_has_the_least_memory_that_its_ranks_report():
    ranks = [("a", 8), ("a", 8), ("b", 4), ("b", 3), ("c", 9)]
    assert machines_of(ranks) == [Machine(8, 2), Machine(3, 2), Machine(9, 1)]


def needed_gb(atoms, memory, machines, **options):
    """Return what the refusal says is needed, or None if there is none."""
    plan = plan_mesh(atoms, Medium(), MeshSettings(**options), 2)
    try:
        require_memory(exact_surfaces(atoms, plan.settings, 0.0), plan, memory, machines)
    except InputError as refusal:
        return float(re.search(r"about (\S+) GB", str(refusal))[1])
    return None


def test_the_solve_needs_eight_times_the_memory_for_each_refinement(cage):
    coarse, fine = (needed_gb(cage, 1e6, [], refine=levels) for levels in (0, 2))
    assert fine == pytest.approx(64 * coarse, rel=0.01)


def test_only_the_coarse_mesh_must_fit_where_it_is_made(cage):
    plenty = 1e18
    small = [Machine(1e9, 1)]
    assert needed_gb(cage, plenty, small, h=0.05) > 1
    assert needed_gb(cage, plenty, small, h=0.8, refine=4) is None


def test_each_machine_holds_the_shares_of_its_own_ranks(cage):
    one, ten = (needed_gb(cage, 1e18, [Machine(1e5, ranks)]) for ranks in (1, 10))
    first = needed_gb(cage, 1e18, [Machine(1e3, 1), Machine(1e18, 99)])
    last = needed_gb(cage, 1e18, [Machine(1e18, 99), Machine(1e3, 1)])
    assert ten == one
    assert first == last == pytest.approx(one / 100, rel=0.01)


@pytest.mark.parametrize("extra", ["spots", "thin membrane"])
def test_the_estimate_grows_with_the_cells_that_spots_and_levels_add(cage, extra):
    plain = plan_mesh(cage, Medium(), MeshSettings(h=1.2), 1)
    if extra == "spots":
        finer = replace(plain, spots=np.array([[0, 0, 0, 0.3, 0.03]]))
    else:
        finer = with_membrane(plain, Membrane(0.6, 0.0))
    surfaces = exact_surfaces(cage, plain.settings)
    estimates, cells = [], []
    for plan in (plain, finer):
        with pytest.raises(InputError, match="GB of memory") as refusal:
            require_memory(surfaces, plan, 1e3)
        estimates.append(float(re.search(r"about (\S+) GB", str(refusal.value))[1]))
        cells.append(len(flat_domain(MPI.COMM_SELF, plan, surfaces, 1e10).regions))
    assert cells[1] > 2 * cells[0]
    assert 0.6 < (estimates[1] / estimates[0]) / (cells[1] / cells[0]) < 1.7


def test_frames_share_ranks_only_when_memory_is_short(cage):
    plan = plan_mesh(cage, Medium(), MeshSettings(), 2)
    surfaces = exact_surfaces(cage, plan.settings, 0.0)
    counts = [solves_that_fit(surfaces, plan, [Machine(memory, 8)]) for memory in 1e7 * 2.0 ** np.arange(12)]
    assert counts == sorted(counts)
    assert (counts[0], counts[-1]) == (1, 8) and len(set(counts)) > 2
    require_memory(surfaces, plan, 1e7 * 2 ** counts.index(8) / 8)
