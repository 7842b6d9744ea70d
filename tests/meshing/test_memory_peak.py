"""The memory estimate, by which runs are refused, against the peak of a real solve."""

import re
import sys
from pathlib import Path

import pytest

import egr_fem
from egr_fem import Atoms, InputError, Medium
from egr_fem.meshing.memory import require_memory
from egr_fem.meshing.plan import plan_mesh
from egr_fem.meshing.surface.triangulate import exact_surfaces
from egr_fem.model.settings import MeshSettings

PEPTIDE = Path(__file__).parents[2] / "meshes/peptide.pqr"
CASES = {
    "degree 1": (Medium(salt=0.15), 0.5, 1),
    "degree 2": (Medium(salt=0.15), 0.6, 2),
    "degree 3": (Medium(salt=0.15), 0.9, 3),
    "nonlinear": (Medium(salt=0.15, nonlinear=True), 0.6, 2),
    "Stern layer": (Medium(salt=0.15, stern=2.0), 0.6, 2),
}


def warm_up(medium, degree):
    """Load the libraries and kernels, whose memory does not depend on the molecule."""
    egr_fem.solve(Atoms([[0, 0, 0]], [1], [2]), medium, h=1.5, degree=degree, forces=True)


def peak_gb():
    """Return this process's peak resident memory. `getrusage` would include that of its parent."""
    return 1024e-9 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def estimated_gb(medium, h, degree):
    """Return the estimate, as the refusal states it for a machine of one megabyte."""
    plan = plan_mesh(egr_fem.read_pqr(PEPTIDE), medium, MeshSettings(h=h), degree)
    with pytest.raises(InputError, match="GB of memory") as refusal:
        require_memory(exact_surfaces(plan.atoms, plan.settings, medium.stern), plan, 1e6)
    return float(re.search(r"about (\S+) GB", str(refusal.value))[1])


@pytest.mark.parametrize("case", CASES)
def test_the_estimate_covers_the_peak_of_a_solve_without_far_exceeding_it(mpirun, case):
    medium, h, degree = CASES[case]
    warm_up(medium, degree)  # Any compiling happens here, and not in the process that is measured.
    done = mpirun(1, "python", __file__, case)
    assert done.returncode == 0, done.stderr
    assert 1 < estimated_gb(medium, h, degree) / float(done.stdout) < 2.5


if __name__ == "__main__":
    medium, h, degree = CASES[sys.argv[1]]
    warm_up(medium, degree)
    before = peak_gb()
    egr_fem.solve(egr_fem.read_pqr(PEPTIDE), medium, h=h, degree=degree, forces=True)
    print(peak_gb() - before)
