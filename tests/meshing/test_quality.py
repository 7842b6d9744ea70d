from mpi4py import MPI

import numpy as np
import pytest

from egr_fem import Atoms, Medium
from egr_fem.meshing.pipeline import make_domain, planned_surfaces
from egr_fem.meshing.plan import plan_mesh
from egr_fem.meshing.quality import count_relaxed
from egr_fem.model.settings import MeshSettings


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 2])
def test_every_node_off_its_surface_counts_as_relaxed_once(degree):
    comm = MPI.COMM_WORLD
    plan = plan_mesh(Atoms([[0, 0, 0]], [1], [2]), Medium(stern=1.0), MeshSettings(h=1.0), degree)
    surfaces = planned_surfaces(comm, plan)
    domain = make_domain(comm, plan, surfaces)
    assert count_relaxed(domain, surfaces) == 0
    domain.mesh.geometry.x[:] *= 1.01
    facets = comm.allreduce(sum(len(facets.pairs) for facets in domain.interfaces.values()))
    # By Euler's formula, two spheres of F triangles in all have F/2 + 4 corners and 3F/2 edges.
    expected = np.array([facets // 2 + 4, 3 * facets // 2])[:degree].sum()
    assert count_relaxed(domain, surfaces) == expected
